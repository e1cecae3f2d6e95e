"""Messages are ranked, said once, set aside on request, and all explained in the manual."""

import ast
import dataclasses
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.results.writeup import report_page
from gformula.messages.codes import CODES, SEVERITY_OF
from gformula.topics.protocol import analysis_file
from tests.generated.cohorts import Shape, laid_out, long_cohort
from tests.helpers import POINT, ROOT, codes, command, text_of, warning_codes

SHAPE = Shape("long", 4, "survival", False, "normal", "switching", False, "none", ())
DATA = long_cohort(np.random.default_rng(1), SHAPE, size=300)
SOUND = gf.Analysis(
    id="id",
    time="t",
    variables=[gf.Normal("L ~ lag(L) + lag(A) + age"), gf.Binary("A ~ L + lag(A)")],
    outcome=gf.Survival("Y ~ A + L + age"),
    strategies={"on": {"A": 1}},
    estimation={"simulations": 2000},
    inference=POINT,
)
UNUSED = {
    "variables": [gf.Normal("L ~ lag(L) + age"), gf.Binary("A ~ L + lag(A)")],
    "outcome": gf.Survival("Y ~ L + age"),
}
# In the order of the run: a note, few followers, a bias, and last what makes it all meaningless.
FAULTY = SOUND.replace(
    eligible=["age > 30"],
    **UNUSED,
    strategies={"erratic": {"A": [1, 0, 1, 0]}},
    estimation={"subgroups": ["sex"]},
)
ANALYSIS_FILE = """
data.file = "cohort.csv"
outcome = { formula = "y ~ x", type = "continuous" }
strategies = { on = { a = 1 } }
inference.bootstraps = 0
"""


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty")
    return FAULTY.run(DATA, out=folder, n_jobs=1), folder


def answer_box(folder):
    return re.search(
        r'(?s)<div class="answer.*?</div>', (folder / "report.html").read_text("utf-8")
    )[0]


def test_the_manual_explains_every_code_under_its_severity():
    page, listed = (ROOT / "docs/messages.md").read_text("utf-8"), {}
    for section in page.split("\n## ")[2:]:
        rows = re.findall(r"(?m)^\| `(\w+)` \| .+ \| .+ \| .+ \|$", section)
        listed[section.partition("\n")[0].lower()] = sorted(rows)
    assert listed == {severity: sorted(names) for severity, names in CODES.items()}


def test_the_source_uses_every_code_and_no_other():
    used = set()
    for path in (ROOT / "gformula").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in (
                "message",
                "note",
            ):
                # A code may be one of two, by a condition. An interval's own is not written out.
                code = node.args[0]
                choices = [code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]
                used |= {getattr(choice, "value", "interval_method") for choice in choices}
    # Those two are given only to the messages of folders from before there were codes.
    assert used == set(SEVERITY_OF) - {"unranked_warning", "unranked_note"}
    assert len(SEVERITY_OF) == sum(map(len, CODES.values()))


def test_the_worst_comes_first_everywhere(faulty):
    result, folder = faulty
    severities = [said.severity for said in result.messages]
    assert list(dict.fromkeys(severities)) == ["invalid", "biased", "imprecise", "note"]
    assert severities == sorted(severities, key=list(CODES).index)
    assert codes(result)[0] == "treatment_unused"
    assert [*result.warnings, *result.notes] == [said.text for said in result.messages]
    assert gf.load(folder).messages == result.messages
    saved = pd.read_csv(folder / "tables/messages.csv")
    assert saved["code"].tolist() == codes(result) and saved["severity"].tolist() == severities
    checked = FAULTY.check(DATA)
    for shown, numbers in (
        (str(result), "Risk of Y (%)"),
        (result._repr_html_(), "Risk of Y (%)"),
        (str(checked), "events"),
    ):
        order = ("treatment_unused", "subgroup_unmodelled", numbers, "few_followers")
        assert sorted(order, key=shown.index) == list(order)
    assert "No errors" not in str(checked) and codes(checked)[0] == "treatment_unused"
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.messages[0].text = ""


def test_the_box_with_the_answer_shows_the_worst_severity(faulty, tmp_path):
    result, folder = faulty
    assert 'class="answer invalid"' in answer_box(folder) and "verdict" in answer_box(folder)
    page = (folder / "report.html").read_text("utf-8")
    assert page.index("treatment_unused") < page.index("subgroup_unmodelled") < page.index("<h2")
    serious = [said.code for said in result.messages if said.is_serious]
    for accepted, style in ((serious[:1], "biased"), (serious, "")):
        page = report_page(result._with_words(gf.Report(accepted=accepted))._view, [], {})
        assert f'class="answer {style}"' in page and ('class="verdict"' in page) == bool(style)
        assert 'class="aside"' in page and 'class="warnings accepted"' in page


def test_a_sound_analysis_has_no_warning():
    result = SOUND.run(DATA)
    assert warning_codes(result) == [] and "Possibly" not in str(result)


def test_an_accepted_message_is_no_warning_and_is_still_listed(faulty):
    everything = warning_codes(faulty[0])
    analysis = FAULTY.replace(report={"accepted": everything})
    with warnings.catch_warnings():
        warnings.simplefilter("error", gf.GformulaWarning)
        result = analysis.run(DATA)
    assert result.warnings == analysis.check(DATA).warnings == []
    assert result.messages == faulty[0].messages
    assert all(code in str(result).partition("accepted")[2] for code in everything)
    with pytest.raises(gf.InputError, match="Did you mean 'few_followers'"):
        gf.Report(accepted=["few_folowers"])


def test_a_message_is_accepted_from_the_file_without_running_again(tmp_path):
    frame = pd.DataFrame(
        np.random.default_rng(1).integers(2, size=(90, 3)), columns=["a", "x", "y"]
    )
    frame.to_csv(tmp_path / "cohort.csv")
    file, folder = tmp_path / "analysis.toml", tmp_path / "results"
    file.write_text(ANALYSIS_FILE)
    command("run", file, "--out", folder, "--jobs", 1)
    assert 'class="answer invalid"' in answer_box(folder)
    file.write_text(f"{ANALYSIS_FILE}report.accepted = {warning_codes(gf.load(folder))}")
    command("report", folder, "--analysis", file)
    assert "verdict" not in answer_box(folder)
    assert "treatment_unused" in (folder / "report.html").read_text("utf-8")


def test_what_several_estimators_find_is_said_once():
    rising = DATA.assign(Y=DATA["Y"].mask((DATA["t"] == 3) & (DATA["id"] % 5 > 0), 1))
    estimators = ["parametric", "sequential", "ipw", "tmle"]
    analysis = SOUND.replace(
        strategies={"erratic": {"A": [1, 0, 1, 0]}},
        estimation={"estimator": estimators, "min_probability": 0.2},
    )
    found = warning_codes(analysis.run(rising))
    assert {"natural_course_drifts", "weights_floored"} <= set(found)
    assert len(found) == len(set(found))


@pytest.fixture(scope="module")
def with_alternatives():
    unused = {"outcome": {"formula": "Y ~ L"}, "variables": {"L": {"formula": "L ~ lag(L) + age"}}}
    alternatives = {"older": {"eligible": ["age > 40"]}, "a": unused, "b": unused | {"until": 3}}
    analysis = SOUND.replace(strategies=FAULTY.strategies, alternatives=alternatives)
    return analysis, analysis.run(DATA)


def test_what_alternatives_repeat_is_said_once(with_alternatives):
    for result in (with_alternatives[1], with_alternatives[0].check(DATA)):
        found = {said.code: said for said in result.messages}
        assert len(found) == len(result.messages)
        assert found["few_followers"].analyses == ("main", "older", "a", "b")
        assert found["treatment_unused"].analyses == ("a", "b")
        assert "'a' and 'b'" in found["treatment_unused"].text


def test_an_alternatives_notes_are_kept(with_alternatives):
    left_out = (DATA.query("t == 0")["age"] <= 40).sum()
    assert re.search(
        f"'older'.* {left_out} people", text_of(with_alternatives[1], "people_left_out")
    )


def test_an_alternatives_fault_does_not_condemn_the_answer(with_alternatives):
    page = report_page(with_alternatives[1]._view, [], {})
    assert 'class="answer "' in page and 'class="aside"' in page


def test_a_folder_from_before_codes_keeps_its_warnings_and_notes(tmp_path):
    result = gf.load(shutil.copytree(ROOT / "tests/formats/1", tmp_path / "saved"))
    assert result.warnings == result.manifest["warnings"] != []
    assert result.notes == result.manifest["notes"]
    assert set(warning_codes(result)) == {"unranked_warning"}
    assert "Possibly biased" not in str(result) and result.warnings[0][:40] in " ".join(
        str(result).split()
    )


def test_after_entry_of_zero_is_an_answer():
    shape = dataclasses.replace(SHAPE, layout="visits")
    records, keys = laid_out(np.random.default_rng(1), DATA, shape)
    late = records[(records["day"] == 0) & (records["id"] % 5 == 0) & (records["stop"] > 5)]
    records = pd.concat(
        [records.assign(L=records["L"].mask(records.index.isin(late.index))), late.assign(day=2)]
    )
    analysis = SOUND.replace(**keys, imputation={"method": "emb"})
    deliberate = analysis.replace(visits={"after_entry": 0})
    asked, answered = analysis.run(records), deliberate.run(records)
    assert "first_value_later" in codes(asked) and "first_value_later" not in codes(answered)
    assert str(len(late)) in text_of(answered, "counted_missing")
    pd.testing.assert_frame_equal(asked.estimates, answered.estimates)
    assert "after_entry = 0" in analysis_file(answered._view)


def test_late_entry_of_false_is_an_answer():
    blank = (DATA["t"] == 0) & (DATA["id"] % 5 == 0) & (DATA["Y"] == 0)
    data = DATA.assign(**{name: DATA[name].mask(blank) for name in "LAY"})
    analysis = SOUND.replace(imputation={"method": "emb"})
    assert "blank_first_rows" in codes(analysis.check(data))
    assert "blank_first_rows" not in codes(analysis.replace(late_entry=False).check(data))
