"""A results folder may hold the user's own files, and other programs may hold ours."""

import errno
import io
import os
import shutil
import signal
import threading
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.inference.job import Job
from gformula.inference.store import Store
from gformula.signals import ending_as_interrupt
from tests.analysis.results.test_saving import assert_identical, infer
from tests.helpers import ROOT, command, hiv_analysis

USERS = [
    *("tables/imputed_cohort.csv", "tables/sensitivity.csv", "figures/sensitivity.png"),
    *("replicates/lab/run_1.npz", "replicates/notes.partial", "manuscript/draft.docx"),
]
ANALYSIS = """
data = { file = "cohort.csv" }
outcome = { formula = "y ~ a", type = "continuous" }
strategies = { on = { a = 1 } }
inference = { bootstraps = 0, seed = 1 }
"""


def plant(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"the user's {name}")


def are_intact(folder, names):
    return all((folder / name).read_text() == f"the user's {name}" for name in names)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.fixture
def project(tmp_path):
    pd.DataFrame({"a": [0, 1] * 20, "y": np.arange(40.0)}).to_csv(tmp_path / "cohort.csv")
    (tmp_path / "analysis.toml").write_text(ANALYSIS)
    plant(tmp_path, USERS)
    return tmp_path


def test_overwriting_a_project_folder_loses_nothing(project):
    in_the_way = ["estimates.csv", "manifest.json", "figures/forest.png", "replicates/all.npz"]
    plant(project, in_the_way)
    line = "run", project / "analysis.toml", "--out", project, "--jobs", 1, "--overwrite"
    first = command(*line)
    assert first.exit_code == 0
    for name in map(Path, in_the_way):
        kept = name.with_suffix(f".kept{name.suffix}")
        assert (project / kept).read_text() == f"the user's {name.as_posix()}"
        assert f"{project / name} is not as gformula wrote it" in first.output
    assert "kept as" not in command(*line).output
    assert are_intact(project, USERS) and len(gf.load(project).estimates)


def test_the_demo_and_init_keep_what_they_overwrite(project, monkeypatch):
    monkeypatch.setattr("gformula.cli._run", lambda *_, **__: None)
    cohort = (project / "cohort.csv").read_bytes()
    printed = command("demo", "--out", project, "--overwrite", "--jobs", 1).output
    assert "cohort.kept.csv" in printed and (project / "cohort.kept.csv").read_bytes() == cohort
    command("init", project / "cohort.kept.csv", "--out", project / "analysis.toml", "--overwrite")
    assert (project / "analysis.kept.toml").read_text() == ANALYSIS
    assert (project / "analysis.kept2.toml").exists()


def test_a_report_names_what_is_in_its_way_and_changes_nothing(project):
    result = gf.Analysis.from_file(project / "analysis.toml").run()
    plant(project, ["report.html", "figures/forest.png"])
    before = contents(project)
    with pytest.raises(gf.InputError, match=r"figures/forest\.png, report\.html.*Rename"):
        result.write_report(project)
    assert contents(project) == before
    for name in ("report.html", "figures/forest.png"):
        (project / name).rename(project / f"{name}.mine")
    assert result.write_report(project).exists() and are_intact(project, USERS)


def test_a_file_of_ours_that_was_edited_is_kept(tmp_path):
    first = infer(tmp_path)
    plant(tmp_path, ["estimates.csv"])
    with pytest.warns(gf.GformulaWarning, match=r"kept as estimates\.kept\.csv"):
        infer(tmp_path)
    assert (tmp_path / "estimates.kept.csv").read_text() == "the user's estimates.csv"
    assert_identical(gf.load(tmp_path), first)


def test_a_users_copy_of_replicates_is_neither_read_nor_removed(tmp_path):
    infer(tmp_path, seed=2)
    copy = shutil.copy(tmp_path / "replicates/all.npz", tmp_path / "replicates/my_copy.npz")
    infer(tmp_path, overwrite=True)
    assert_identical(infer(tmp_path, bootstraps=30), infer(None, bootstraps=30))
    assert copy.exists()


def test_a_folder_without_a_record_gives_up_only_what_its_manifest_and_report_name(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/1", tmp_path / "saved")
    gf.load(folder).write_report(folder)
    (folder / ".written").unlink()
    users = ["tables/imputed_cohort.csv", "figures/thresholds.png"]
    plant(folder, users)
    infer(folder, overwrite=True)
    assert are_intact(folder, users)
    assert [path.name for path in (folder / "figures").iterdir()] == ["thresholds.png"]
    assert not (folder / "tables/sensitivity.csv").exists()
    assert [path.name for path in (folder / "replicates").iterdir()] == ["all.npz"]


def test_a_record_cannot_reach_outside_its_folder(tmp_path):
    infer(tmp_path / "results")
    plant(tmp_path, ["thesis.docx"])
    (tmp_path / "results/.written").write_text(f"../thesis.docx\n{tmp_path / 'thesis.docx'}\n")
    infer(tmp_path / "results", overwrite=True)
    assert are_intact(tmp_path, ["thesis.docx"])


@pytest.fixture
def hold(monkeypatch):
    """As on Windows, a held file cannot be renamed, replaced or removed, nor perhaps opened."""
    held, sleep = [], time.sleep

    def guard(function):
        def guarded(*paths, **options):
            for path in (path for path in paths[:2] if isinstance(path, str | Path)):
                if any(is_held(Path(path), function.__name__) for is_held in held):
                    raise PermissionError(errno.EACCES, "It is being used by another process")
            return function(*paths, **options)

        return guarded

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guard(getattr(os, name)))
    monkeypatch.setattr(io, "open", guard(io.open))
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(seconds / 1000))
    return held


@pytest.mark.parametrize(
    "name", ["estimates.csv", "tables/missingness.csv", "manifest.json", "replicates/all.npz"]
)
def test_a_file_that_is_open_elsewhere_stops_an_overwrite_before_any_loss(name, tmp_path, hold):
    infer(tmp_path)
    before = contents(tmp_path)
    hold.append(lambda path, action: path == tmp_path / name and action != "open")
    with pytest.raises(gf.GformulaError, match=f"{Path(name).name} cannot be.*close it"):
        infer(tmp_path, seed=2, overwrite=True)
    assert contents(tmp_path) == before
    hold.clear()
    infer(tmp_path, seed=2, overwrite=True)
    assert_identical(gf.load(tmp_path), infer(None, seed=2))


def test_a_scanner_that_holds_each_new_file_for_a_moment_stops_nothing(tmp_path, hold):
    tries = {}

    def is_scanned(path, action):
        tries[path, action] = tries.get((path, action), 0) + 1
        return path.suffix in (".partial", ".npz") and tries[path, action] <= 2

    hold.append(is_scanned)
    saved = infer(tmp_path)
    hold.clear()
    assert_identical(gf.load(tmp_path), saved)
    assert_identical(saved, infer(None))


def test_replicates_that_cannot_be_opened_are_not_taken_for_damaged(tmp_path, hold):
    infer(tmp_path)
    before = contents(tmp_path)
    hold.append(lambda path, action: path.name == "all.npz" and action == "open")
    with pytest.raises(gf.GformulaError, match=r"all\.npz cannot be read.*close it"):
        infer(tmp_path, bootstraps=5)
    hold.clear()
    assert contents(tmp_path) == before


def test_any_changed_byte_is_noticed_or_harmless(tmp_path):
    infer(tmp_path, bootstraps=3)
    store, path = Store(tmp_path / "replicates"), tmp_path / "replicates/all.npz"
    (whole,), content = store.load(), path.read_bytes()
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        for batch in store.load():
            np.testing.assert_equal(batch[:4], whole[:4])
    path.write_bytes(content[:100] + b"?" + content[101:])
    assert_identical(infer(tmp_path, bootstraps=3), infer(None, bootstraps=3))


def test_an_interrupted_overwrite_carries_on(tmp_path, monkeypatch):
    done, run = [], Job.run

    def counted(job, keys):
        if len(done) > 20 and not (tmp_path / "stopped").exists():
            (tmp_path / "stopped").touch()
            raise KeyboardInterrupt
        done.extend(keys)
        return run(job, keys)

    expected = infer(None)
    infer(tmp_path, seed=2)
    monkeypatch.setattr(Job, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        infer(tmp_path, overwrite=True)
    assert_identical(infer(tmp_path, overwrite=True), expected)
    assert len(done) <= 42 + 2  # one of each order is redone


@pytest.mark.parametrize("kind", ["cohort", "table"])
def test_replicates_of_an_earlier_revision_are_redone(kind, children, tmp_path, monkeypatch):
    def run():
        if kind == "table":
            return infer(tmp_path, imputer="chained")
        return hiv_analysis(inference={"bootstraps": 4}).run(children, out=tmp_path, n_jobs=1)

    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)
    first, path = run(), tmp_path / "replicates/all.npz"
    with np.load(path) as archive:
        saved = {name: archive[name] for name in ("keys", "values", "variances", "causes")}
    saved["values"][-1] = 0.76
    np.savez(path, **saved)
    assert gf.load(tmp_path).replicates.bootstrap_first[-1, -1, 0] == 0.76
    again = run()
    assert_identical(again, first)
    assert_identical(gf.load(tmp_path), first)


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_waits_until_a_batch_is_packed(tmp_path, monkeypatch, ctrl_c):
    opened, open_member = [], zipfile.ZipFile.open

    def interrupted(archive, *given, **options):
        member = open_member(archive, *given, **options)
        opened.append(archive)
        ctrl_c()
        return member

    monkeypatch.setattr(zipfile.ZipFile, "open", interrupted)
    with pytest.raises(KeyboardInterrupt):
        infer(tmp_path)
    assert opened[0].fp is None  # it was closed, so it has nothing to print when it is collected


def test_ctrl_c_within_a_finaliser_is_not_lost(ctrl_c):
    class Unlucky:
        def __del__(self):
            ctrl_c()

    with pytest.raises(KeyboardInterrupt), ending_as_interrupt():
        Unlucky()
        for _ in range(1000):
            threading.Event().wait(0.01)
