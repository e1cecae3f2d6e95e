"""Other references, horizons, figures for a column, and the Word file."""

import shutil
import zipfile

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gformula as gf
from gformula.inference.job import Job
from gformula.reporting.figures.style import SINGLE
from gformula.topics.curves import bands_hide_each_other
from tests.helpers import ROOT, hiv_analysis, value

HOSTILE = "<w:t>=1+1 & \x07 {x} $a$"
KEYS = ["estimator", "measure", "strategy", "subgroup", "time", "method", "variable"]


def analysis(reference):
    return hiv_analysis(
        estimation={
            "estimator": ["parametric", "tmle"],
            "reference": reference,
            "times": [3, 12],
            "measures": ["hazard_ratio", "rmst"],
        },
        inference={"bootstraps": 8, "methods": ["von_hippel", "rubin"]},
        report={"title": HOSTILE, "labels": {"deferred": HOSTILE}},
    )


@pytest.fixture(scope="module")
def data():
    return gf.examples.hiv_cohort(1500).query("month <= 12")


@pytest.fixture(scope="module")
def first(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    return analysis("immediate").run(data, n_jobs=1, out=folder), folder


@pytest.fixture(scope="module")
def fresh(data):
    return analysis("deferred").run(data, n_jobs=1)


@pytest.mark.slow
def test_another_reference_computes_no_bootstrap_and_equals_a_fresh_run(
    data, first, fresh, tmp_path, monkeypatch
):
    folder, computed, estimate = shutil.copytree(first[1], tmp_path / "r"), [], Job.estimate
    monkeypatch.setattr(
        Job, "estimate", lambda job, key: computed.append(key) or estimate(job, key)
    )
    again = analysis("deferred").run(data, n_jobs=1, out=folder)
    # One of each store is redone as a check. TMLE's variances need the original data again.
    assert len([key for key in computed if key.order]) <= 2
    for result in (again, gf.load(folder)):
        pd.testing.assert_frame_equal(result.estimates, fresh.estimates, check_dtype=False)
        np.testing.assert_allclose(
            result.replicates.bootstrap_first, fresh.replicates.bootstrap_first
        )


@pytest.mark.slow
def test_any_two_strategies_from_a_saved_folder(first, fresh):
    found = gf.load(first[1]).contrast("natural course", "deferred").set_index(KEYS)
    expected = fresh.estimates.query(
        "strategy == 'natural course' and reference != '' and method != 'rubin'"
    )
    columns = ["estimate", "se", "lower", "upper", "p_value"]
    pd.testing.assert_frame_equal(
        found[columns].sort_index(),
        expected.set_index(KEYS)[columns].sort_index(),
        check_index_type=False,
    )
    with pytest.raises(gf.InputError, match="Did you mean 'deferred'"):
        first[0].contrast("immediate", "defered")


def test_a_folder_of_the_first_format_gives_contrasts_too():
    saved = gf.load(ROOT / "tests/formats/1")
    row = saved.estimates.query("measure == 'risk_difference'").iloc[-1]
    mirrored = saved.contrast(row["reference"], row["strategy"]).query(
        "measure == 'risk_difference'"
    )
    assert mirrored["lower"].iloc[-1] == pytest.approx(-row["upper"])


@pytest.mark.slow
def test_one_table_gives_several_horizons(first):
    table = first[0].table("text", time=[3, 12], measures=["risk"])
    for time, end in ((3, 6), (12, 15)):
        risk = 100 * value(first[0], "risk", "immediate", time=time, method="von_hippel")
        assert any(
            f"By {end} months" in line and f"{risk:.1f} (" in line for line in table.splitlines()
        )


@pytest.mark.slow
def test_fewer_times_keep_the_start_of_the_curves(data, first):
    every = analysis("immediate").replace(estimation={"times": None}).run(data, n_jobs=1)
    assert set(first[0].estimates["time"]) == {3, 12}
    for estimator in ("parametric", "tmle"):
        ours, theirs = (r.plot_curves(estimator=estimator).lines[1] for r in (first[0], every))
        np.testing.assert_allclose(ours.get_xydata(), theirs.get_xydata())


@pytest.mark.slow
def test_plots_take_strategies_and_colours_and_have_a_legend(first):
    result = first[0]
    for plot in (
        result.plot_curves,
        result.plot_contrasts,
        result.plot_forest,
        result.plot_alternatives,
    ):
        ax = plot(strategies=["natural course"], colors=["red"])
        assert [text.get_text() for text in ax.legend().get_texts()] == ["natural course"]
        assert ax.get_legend_handles_labels()[0][0].get_color() == "red"
    ax = result.plot_curves(strategies=["deferred", "immediate"], colors={"immediate": "green"})
    assert [line.get_color() for line in ax.get_legend_handles_labels()[0]][1] == "green"
    assert len(result.plot_panels(strategies="immediate")) == 1
    with pytest.raises(gf.InputError, match="A reference has no contrast"):
        result.plot_contrasts(strategies=["immediate"])


@pytest.mark.parametrize(
    "plot", ["plot_curves", "plot_contrasts", "plot_forest", "plot_alternatives"]
)
@pytest.mark.slow
def test_a_plot_keeps_room_for_its_data_on_one_column(first, plot):
    figure, ax = pyplot.subplots(figsize=(SINGLE, 3.6), layout="constrained")
    getattr(first[0], plot)(ax)
    figure.canvas.draw()
    assert ax.get_position().width > 0.3
    assert figure.get_tightbbox().width <= SINGLE + 0.02


@pytest.mark.slow
def test_the_word_file_has_every_part_and_keeps_text_as_text(first, tmp_path):
    path = first[1] / "manuscript/manuscript.docx"
    document = docx.Document(path)
    headings = [p.text for p in document.paragraphs if p.style.name.startswith("Heading")]
    assert headings[-5:] == ["Methods", "Results", "References", "Tables", "Figures"]
    text = " ".join(paragraph.text for paragraph in document.paragraphs)
    assert document.paragraphs[0].text == HOSTILE.replace("\x07", " ")
    risk = 100 * value(first[0], "risk", "immediate", method="von_hippel")
    assert f"was {risk:.1f}% (95% CI" in text
    assert "1. Robins J." in text
    assert any(
        cell.text.startswith(f"{risk:.1f} (")
        for row in document.tables[2].rows
        for cell in row.cells
    )
    assert text.count("Figure ") - 1 == len(document.inline_shapes) >= 3
    with zipfile.ZipFile(path) as archive:
        assert b"instrText" not in archive.read("word/document.xml")
    gf.load(first[1]).write_report(tmp_path)
    assert (tmp_path / "manuscript/manuscript.docx").read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_report_of_twelve_strategies_and_three_subgroups_stays_readable(data, tmp_path):
    typed = {f"below {n}": {"art": f"start_when(cd4 < {n})"} for n in range(100, 1201, 100)}
    result = hiv_analysis(
        strategies=typed,
        estimation={"reference": "below 100", "subgroups": ["male", "south", "age < 2"]},
    ).run(data, n_jobs=1, out=tmp_path)
    tables = docx.Document(tmp_path / "manuscript/manuscript.docx").tables
    assert max(len(table.rows) for table in tables) <= 25
    for figure in (tmp_path / "figures").glob("*.png"):
        assert pyplot.imread(figure).shape[0] / 300 * 2.54 < 24, figure.name
    assert result.table("text").count("\n") == 13 * 7


@pytest.mark.parametrize(("shift", "hidden"), [(0.0, True), (0.5, False)])
def test_bands_are_compared_at_the_times_that_both_strategies_show(shift, hidden):
    one = pd.DataFrame({"strategy": "one", "time": range(4), "lower": [0.0, 1.0, 2.0, 3.0]})
    other = one.iloc[[1, 3]].assign(strategy="other", lower=lambda rows: rows["lower"] + shift)
    rows = pd.concat([one, other]).assign(upper=lambda rows: rows["lower"] + 0.2)
    assert bands_hide_each_other(rows) == hidden
