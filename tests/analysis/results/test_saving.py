"""Results folders: interruption, reuse, other people's files, and clusters."""

import errno
import os
import re
import signal
import subprocess
import sys
import threading
import time

import joblib
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.results.folder import locked
from gformula.inference import job
from gformula.inference.job import Job
from gformula.numerics.streams import stream
from tests.helpers import REFERENCE, codes, command, hiv_analysis, text_of

GAPS = pd.read_csv(REFERENCE / "simulated.csv")[["x", "z_gaps", "w_gaps"]]
MODEL = gf.linear("w_gaps ~ x")


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(gf.Result, "_write_report", lambda *_: None)


@pytest.fixture
def computed(monkeypatch):
    """The keys of the replicates that this process works out."""
    keys, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, batch: (keys.extend(batch.tolist()), run(job, batch))[1]
    )
    return keys


@pytest.fixture(scope="module")
def long_job(children, tmp_path_factory):
    """An analysis file that takes a few seconds, and its uninterrupted numbers."""
    folder = tmp_path_factory.mktemp("job")
    children.to_csv(folder / "cohort.csv", index=False)
    text = gf.examples.hiv.ANALYSIS_FILE.read_text().replace("bootstraps = 200", "bootstraps = 50")
    (folder / "analysis.toml").write_text(text)
    return folder / "analysis.toml", gf.Analysis.from_file(folder / "analysis.toml").run(n_jobs=1)


def infer(out, data=GAPS, estimator=MODEL, **keys):
    return gf.infer(
        data,
        estimator,
        **{"imputer": "emb", "bootstraps": 20, "seed": 1, "n_jobs": 1, "out": out, **keys},
    )


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first.estimates, second.estimates, check_exact=True)
    pd.testing.assert_frame_equal(
        first.replicates.to_frame(), second.replicates.to_frame(), check_exact=True
    )


def wait_for_batches(out, count, alive):
    deadline = time.monotonic() + 180
    while len(list(out.glob("replicates/*.npz"))) < count:
        assert alive() and time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(os.name != "posix", reason="uses process groups")
@pytest.mark.slow
def test_a_run_that_is_interrupted_and_then_killed_carries_on(
    long_job, tmp_path, computed, no_report
):
    analysis, serial = long_job
    line = [sys.executable, "-m", "gformula", "run", analysis, "--out", tmp_path, "--jobs"]
    stops = (
        (signal.SIGINT, "2", 12, 130),
        (signal.SIGTERM, "1", 2, 130),
        (signal.SIGKILL, "1", 2, -9),
    )
    for stop, jobs, more, status in stops:
        batches = len(list(tmp_path.glob("replicates/*.npz"))) + more
        process = subprocess.Popen(
            [*line, jobs],
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        wait_for_batches(tmp_path, batches, lambda process=process: process.poll() is None)
        os.killpg(process.pid, stop)
        errors = process.communicate(timeout=60)[1].decode()
        assert process.returncode == status and "Traceback" not in errors
    with pytest.raises(gf.InputError, match="has not finished"):
        gf.load(tmp_path)
    next(tmp_path.glob("replicates/*.npz")).write_bytes(b"cut short")
    assert command("run", analysis, "--out", tmp_path, "--jobs", 1).exit_code == 0
    assert 0 < len(computed) < 1000
    assert_identical(gf.load(tmp_path), serial)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, computed):
    writes, fsync = iter(range(1000)), os.fsync

    def fills_up(descriptor):
        if next(writes) >= 8:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with (
        monkeypatch.context() as patch,
        pytest.raises(gf.GformulaError, match=r"No space left.*run the same command"),
    ):
        patch.setattr(os, "fsync", fills_up)
        infer(tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    computed.clear()
    resumed = infer(tmp_path)
    assert len(computed) < 30
    assert_identical(resumed, infer(None))


def test_more_bootstraps_and_methods_reuse_what_is_there(children, tmp_path, computed, no_report):
    hiv_analysis(inference=gf.Inference(bootstraps=5)).run(children, out=tmp_path, n_jobs=1)
    computed.clear()
    larger = hiv_analysis(
        inference=gf.Inference(bootstraps=6, imputations=3, methods=["von_hippel", "mi_boot"]),
        report={"outcome": "dying"},
    )
    extended = larger.run(children, out=tmp_path, n_jobs=1)
    assert len(computed) == (3 + 18 + 18) - (2 + 10) + 2  # one of each saved order is redone
    assert_identical(
        extended, larger.replace(inference={"seed": extended.seed}).run(children, n_jobs=1)
    )


def test_other_results_are_never_mixed_in_or_overwritten(children, tmp_path, no_report):
    first = hiv_analysis().run(children, out=tmp_path)
    others = {
        "data": (hiv_analysis(), children.assign(age=children["age"] + 1)),
        "strategies": (hiv_analysis(strategies={"immediate": {"art": 0}}), children),
        "seed": (hiv_analysis(inference={"seed": 2}), children),
    }
    for difference, (analysis, data) in others.items():
        with pytest.raises(gf.InputError, match=f"differs in {difference}.*--overwrite"):
            analysis.run(data, out=tmp_path)
    assert_identical(gf.load(tmp_path), first)
    (tmp_path / "tables/mine.csv").write_text("kept")
    replaced = analysis.run(data, out=tmp_path, overwrite=True)
    assert_identical(replaced, analysis.run(data))
    assert (tmp_path / "tables/mine.csv").exists()


def test_a_changed_function_is_noticed(tmp_path):
    def quantile(share):
        return lambda d: d["w_gaps"].quantile(share)

    infer(tmp_path, estimator=quantile(0.5))
    with pytest.raises(gf.InputError, match="does not reproduce"):
        infer(tmp_path, estimator=quantile(0.9))


@pytest.mark.parametrize("changed", [job.IMPUTATION, job.IMPUTE_FIRST, job.BOOTSTRAP_FIRST])
def test_a_folder_of_other_random_numbers_opens_and_is_not_extended(
    changed, children, tmp_path, monkeypatch, no_report
):
    def analysis(bootstraps):
        keys = {"methods": ["mi_boot", "boot_mi"], "imputations": 2, "seed": 1}
        return hiv_analysis(inference=gf.Inference(bootstraps=bootstraps, **keys))

    def earlier_stream(seed, purpose, *index):
        return stream(seed + (purpose == changed), purpose, *index)

    with monkeypatch.context() as patch:
        patch.setattr(job, "stream", earlier_stream)
        earlier = analysis(4).run(children, out=tmp_path, n_jobs=1)
    with pytest.raises(gf.InputError, match=r"does not reproduce.*--overwrite"):
        analysis(6).run(children, out=tmp_path, n_jobs=1)
    assert_identical(gf.load(tmp_path), earlier)
    replaced = analysis(6).run(children, out=tmp_path, n_jobs=1, overwrite=True)
    assert_identical(replaced, analysis(6).run(children, n_jobs=1))


def test_someone_elses_files_and_a_second_writer(tmp_path):
    with locked(tmp_path), pytest.raises(gf.InputError, match=r"another run is writing.*\.lock"):
        infer(tmp_path)
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(gf.InputError, match=r"already has a estimates\.csv"):
        infer(tmp_path)
    assert (tmp_path / "estimates.csv").read_text() == "mine"


def test_removing_a_subsample_is_named_as_the_difference(rng, tmp_path, no_report):
    data = pd.DataFrame({"a": rng.integers(2, size=1000), "y": rng.normal(size=1000)})
    whole = gf.Analysis(
        outcome=gf.ContinuousOutcome("y ~ a"),
        strategies={"no": {"a": 0}, "yes": {"a": 1}},
        inference={"bootstraps": 5, "seed": 1},
    )
    whole.replace(inference={"subsample": 500}).run(data, out=tmp_path, n_jobs=1)
    with pytest.raises(gf.InputError, match=r"it differs in subsample\."):
        whole.run(data, out=tmp_path, n_jobs=1)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_numbers(long_job, tmp_path, no_report):
    distributed = pytest.importorskip("distributed")
    analysis, serial = long_job
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        workers, running, killed = [worker.pid for worker in cluster.workers.values()], [True], []

        def kill_one():
            wait_for_batches(tmp_path, 13, lambda: running)
            os.kill(workers[0], getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(not (tmp_path / "estimates.csv").exists())

        killer = threading.Thread(target=kill_one)
        killer.start()
        outcome = command(
            "run", analysis, "--out", tmp_path, "--scheduler", cluster.scheduler_address
        )
        running.clear()
        killer.join()
        assert outcome.exit_code == 0 and killed == [True]
        assert_identical(gf.load(tmp_path), serial)

        with distributed.Client(cluster), joblib.parallel_config("dask"):
            remote = infer(
                None,
                estimator=lambda d: {"mean": d["w_gaps"].mean(), "pid": os.getpid()},
                n_jobs=-1,
            )
        assert os.getpid() not in remote.replicates.bootstrap_first[1:, :, 1]
        assert remote.estimates["upper"][0] == pytest.approx(
            infer(None, estimator=lambda d: d["w_gaps"].mean()).estimates["upper"][0]
        )


@pytest.fixture
def one_worker():
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
    ):
        yield cluster


@pytest.mark.slow
def test_a_cluster_of_one_worker_does_the_work(one_worker):
    keys = {"estimator": lambda d: {"pid": os.getpid()}, "n_jobs": -1}
    results = [infer(None, scheduler=one_worker.scheduler_address, **keys)]
    with one_worker.get_client(), joblib.parallel_config("dask"):
        results.append(infer(None, **keys))
    for result in results:
        assert os.getpid() not in result.replicates.bootstrap_first[1:]


@pytest.mark.slow
def test_a_replicate_that_kills_every_worker_ends_the_run(one_worker, monkeypatch):
    def deadly(frame, client=os.getpid()):  # noqa: B008
        if os.getpid() != client:
            os._exit(1)
        return 1.0

    def run():
        with pytest.raises(gf.GformulaError, match="workers keep dying"):
            infer(None, estimator=deadly, scheduler=one_worker.scheduler_address, n_jobs=2)
        ended.set()

    monkeypatch.setattr("gformula.inference.runner.RETRIES", 1)
    ended = threading.Event()
    threading.Thread(target=run, daemon=True).start()
    assert ended.wait(180)


def test_a_folder_holds_no_ids_even_where_warnings_point_to_a_row(children, tmp_path):
    data = children.assign(child="patient-" + children["child"].astype(str))
    data.loc[4, "waz"] = 999
    data.to_csv(tmp_path / "a.csv", index=False)
    variables = list(hiv_analysis().variables)
    variables[1] = variables[1].replace(bounds=[5, 100], when="cd4 > 200", otherwise="lag(cd4pct)")
    result = hiv_analysis(variables=variables).run(tmp_path / "a.csv", out=tmp_path / "results")
    assert re.search(
        r"a\.csv, line 6:.*month 0, waz is 999", text_of(result, "likely_missing_code")
    )
    assert {"outside_bounds", "otherwise_contradicted"} <= set(codes(result))
    for path in (tmp_path / "results").rglob("*.*"):
        assert b"patient-" not in path.read_bytes(), path
