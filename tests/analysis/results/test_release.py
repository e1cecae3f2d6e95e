"""A manifest never states a rule on small counts beside a file that was made under a weaker one."""

import itertools
import json
import os
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import gformula as gf
from tests.analysis.results.test_users_files import are_intact, contents, plant
from tests.helpers import ROOT, command, two_times

pytestmark = pytest.mark.filterwarnings("ignore::gformula.GformulaWarning")

DATA = two_times(300)
NONE, FIVE, ELEVEN = {}, {"min_count": 5}, {"min_count": 11}
ROUNDED = {"min_count": 5, "round_counts": 10}
EDITED = ["report.html", "summary.txt", "estimates.csv", "tables/flow.csv"]
OWN = ["tables/people.csv", "tables/flow.kept.csv", "figures/mine/a.png", "manuscript/draft.docx"]
LEFT_OVER = ["tables/old.csv.partial", "figures/old.png.withdrawn", "report.html.withdrawn"]
KEPT = "not-for-release"


def analysis(rule):
    return gf.Analysis(
        id="id",
        time="t",
        variables=[gf.Binary("L ~ 1"), gf.Binary("A ~ L")],
        outcome=gf.Survival("Y ~ A + L"),
        strategies={"always": {"A": 1}},
        estimation={"simulations": 300},
        inference={"bootstraps": 0, "seed": 1},
        report=rule,
    )


def run(rule, out, **keys):
    return analysis(rule).run(DATA, out=out, n_jobs=1, **keys)


@pytest.fixture
def quick_report(monkeypatch):
    """Stand in for the slow drawing. Each rule has a figure that no other writes."""

    def files(view, workers):
        rule = f"{view.rule.min_count}_{view.rule.step}"
        names = ["summary.txt", f"figures/only_{rule}.png", "manuscript/tables.md", "report.html"]
        return dict.fromkeys(names, f"made under {rule}".encode())

    monkeypatch.setattr("gformula.analysis.results.result.output_files", files)
    monkeypatch.setattr(os, "fsync", lambda _: None)


def released(folder):
    """The files that releasing.md calls fit to release, and any left over beside them."""
    starts = ("report.", "summary.", "estimates.", "coverage.", "figures", "tables", "manuscript")
    return {name: held for name, held in contents(folder).items() if str(name).startswith(starts)}


def whole(folder):
    """The same as a set, with each that is half written or half removed under its own name."""
    return {
        (name.with_suffix("") if name.suffix in (".partial", ".withdrawn") else name, held)
        for name, held in released(folder).items()
        if held
    }


def stated(folder):
    if not (folder / "manifest.json").exists():
        return NONE
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    words = manifest.get("analysis", {}).get("report", {})
    return {key: words[key] for key in ("min_count", "round_counts") if words.get(key)}


@contextmanager
def at_each_step(folder, call):
    """Call a function before every write, rename and removal in a folder, and within each write."""

    def watched(function):
        def step(path, *given, **options):
            is_read = function.__name__ == "open" and "w" not in str(given[:1] or options)
            if is_read or not Path(path).is_relative_to(folder) or Path(path).name == ".lock":
                return function(path, *given, **options)
            call()
            done = function(path, *given, **options)
            if function.__name__ == "open":
                done.close()
                call()
                return function(path, *given, **options)
            return done

        return step

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        patch.setattr(Path, "open", watched(Path.open))
        yield


@pytest.fixture
def change(quick_report, tmp_path):
    """Make a used folder under one rule, and a judge of it on its way to another."""

    def made(before, after):
        folder, users = tmp_path / "results", [*EDITED, *OWN]
        run(before, folder)
        fresh = {json.dumps(before): released(folder)}
        plant(folder, [*users, *LEFT_OVER])
        at_first = whole(folder)
        run(after, tmp_path / "fresh")
        fresh[json.dumps(after)] = released(tmp_path / "fresh")

        def judge(folder):
            assert {f"the user's {name}".encode() for name in users} <= {*contents(folder).values()}
            if rule := stated(folder):
                # What the user put beside the earlier manifest was not our doing.
                is_earlier = rule == before and whole(folder) <= at_first
                assert is_earlier or whole(folder) <= fresh[json.dumps(rule)].items()

        return folder, judge, fresh[json.dumps(after)]

    return made


CHANGES = [(NONE, ELEVEN), (FIVE, ELEVEN), (FIVE, ROUNDED), (ELEVEN, FIVE), (ELEVEN, NONE)]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(("before", "after"), [*CHANGES, (FIVE, FIVE)])
def test_a_kill_at_any_step_would_leave_nothing_unsafe(before, after, overwrite, change):
    folder, judge, fresh = change(before, after)
    rules = []

    def look():
        judge(folder)
        rules.append(stated(folder))

    with at_each_step(folder, look):
        run(after, folder, overwrite=overwrite)
    judge(folder)
    assert len(rules) > 40 and (rules[0], rules[-1]) == (before, after)
    if after:
        assert released(folder) == fresh and are_intact(folder / KEPT, [*EDITED, *OWN])
    else:
        assert are_intact(folder, OWN) and (folder / "report.kept.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after", "overwrite", "fault"),
    [
        (NONE, ELEVEN, False, KeyboardInterrupt()),
        (FIVE, ELEVEN, True, KeyboardInterrupt()),
        (ELEVEN, FIVE, False, OSError(28, "No space left on device")),
    ],
)
def test_a_run_that_is_stopped_at_any_step_is_safe_and_carries_on(
    before, after, overwrite, fault, change
):
    used, judge, fresh = change(before, after)
    for last in itertools.count():
        folder, steps = shutil.copytree(used, used.with_name(str(last))), itertools.count()

        def stop(steps=steps, last=last):
            if next(steps) == last:
                raise fault

        with at_each_step(folder, stop), suppress(KeyboardInterrupt, gf.GformulaError):
            run(after, folder, overwrite=overwrite)
        if next(steps) <= last:
            break
        judge(folder)
        run(after, folder, overwrite=overwrite)
        judge(folder)
        assert released(folder) == fresh
    assert last > 40


def test_the_user_is_told_and_no_kept_file_replaces_another(quick_report, tmp_path):
    run(NONE, tmp_path)
    for text in ("first", "second"):
        (tmp_path / "tables/flow.csv").write_text(text)
        with pytest.warns(gf.GformulaWarning, match=rf"{KEPT}: tables/flow\.csv"):
            run(ELEVEN, tmp_path)
    kept = contents(tmp_path / KEPT)
    assert kept == {Path("tables/flow.csv"): b"first", Path("tables/flow.kept.csv"): b"second"}


def test_a_report_is_not_written_among_results_of_another_rule(quick_report, tmp_path):
    results = {name: run(rule, tmp_path / name) for name, rule in (("none", NONE), ("11", ELEVEN))}
    before = contents(tmp_path)
    for name, other in itertools.permutations(results):
        with pytest.raises(gf.InputError, match="another rule"):
            results[name].write_report(tmp_path / other)
    assert contents(tmp_path) == before


def test_a_report_alone_replaces_all_of_one_without_a_rule(quick_report, tmp_path):
    run(NONE, None).write_report(tmp_path / "used")
    plant(tmp_path / "used", ["summary.txt", *OWN])
    for name in ("used", "fresh"):
        run(ELEVEN, None).write_report(tmp_path / name)
    assert released(tmp_path / "used") == released(tmp_path / "fresh")
    assert are_intact(tmp_path / "used" / KEPT, ["summary.txt", *OWN])


def test_redrawing_moves_the_users_files_and_refuses_an_edited_table(quick_report, tmp_path):
    run(ELEVEN, tmp_path)
    fresh = released(tmp_path)
    plant(tmp_path, ["report.html", *OWN, *LEFT_OVER])
    done = command("report", tmp_path)
    assert done.exit_code == 0 and KEPT in done.output
    assert released(tmp_path) == fresh and are_intact(tmp_path / KEPT, ["report.html", *OWN])
    table = tmp_path / "tables/flow.csv"
    table.write_text(table.read_text().replace("300", "299"))
    done = command("report", tmp_path)
    assert done.exit_code == 2 and "flow.csv" in done.output and "299" in table.read_text()


@pytest.mark.parametrize("name", ["1", "1-of-0.2"])
def test_an_early_folder_cannot_tell_what_was_edited_so_all_is_kept(name, quick_report, tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats" / name, tmp_path / "saved")
    plant(folder, ["estimates.csv"])
    before = released(folder)
    run(ELEVEN, folder, overwrite=True)
    run(ELEVEN, tmp_path / "fresh")
    assert released(folder) == released(tmp_path / "fresh")
    assert contents(folder / KEPT) == before


@pytest.mark.slow
def test_a_coverage_study_and_a_real_report(tmp_path):
    def study(rule, out):
        analysis(rule).replace(inference={"bootstraps": 5}).coverage(
            DATA, runs=2, out=out, n_jobs=1
        )

    for write, edited in ((study, "coverage.csv"), (run, "report.html")):
        used, fresh = tmp_path / edited / "used", tmp_path / edited / "fresh"
        write(NONE, used)
        plant(used, [edited, *OWN])
        write(ELEVEN, used)
        write(ELEVEN, fresh)
        assert released(used).keys() == released(fresh).keys()
        assert are_intact(used / KEPT, [edited, *OWN])
