"""Clusters: read-only installations, schedulers, memory limits, and file systems without locks."""

import errno
import itertools
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest

import gformula as gf
from gformula.analysis.cohort.preparing import memory
from gformula.analysis.results.folder import locked
from gformula.signals import ending_as_interrupt
from tests.helpers import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="uses signals, owners or fcntl")
DATA = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)), columns=["x", "y"])


def infer(**keys):
    return gf.infer(DATA, gf.linear("y ~ x"), bootstraps=40, seed=1, **keys).estimates


SLOW_JOB = """
import os, time, pandas as pd, gformula as gf

def slow(frame, parent=os.getpid()):
    if os.getpid() != parent:
        print("working", flush=True)
    time.sleep(0.05)
    return {"x": frame["x"].mean()}

try:
    gf.infer(pd.DataFrame({"x": [1.0, 2, 3, 4]}), slow, bootstraps=5000, n_jobs=2)
except KeyboardInterrupt:
    raise SystemExit(130)
"""


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 130), ("SIGKILL", -9)])
@pytest.mark.slow
def test_no_worker_outlives_a_run(name, status):
    process = psutil.Popen([sys.executable, "-c", SLOW_JOB], stdout=subprocess.PIPE, cwd=ROOT)
    assert b"working" in process.stdout.readline()
    workers = process.children()
    process.send_signal(getattr(signal, name))
    try:
        process.communicate(timeout=60)  # which returns once every worker has closed its output
    finally:
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.kill()
    assert process.returncode == status and len(workers) >= 2


def test_a_run_leaves_the_callers_signal_handlers_as_they_were():
    before = signal.getsignal(signal.SIGTERM)
    infer(n_jobs=1)
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    ("line", "job", "limit", "used"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max", "anon"),
        (
            "4:memory:/slurm/job_7/step_0",
            "memory/slurm/job_7",
            "memory.limit_in_bytes",
            "total_rss",
        ),
    ],
)
def test_the_limit_of_a_jobs_own_control_group(line, job, limit, used, tmp_path, monkeypatch):
    (tmp_path / job / "step_0").mkdir(parents=True)
    (tmp_path / job / "step_0" / limit).write_text("max\n")
    (tmp_path / job / limit).write_text(f"{10**12 + 10**8}\n")
    (tmp_path / job / "memory.stat").write_text(f"{used} {10**12}\nfile 5000000\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/elsewhere\n{line}\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "cgroup")
    assert memory.available_bytes() == 10**8


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    owner = tmp_path / ".owner"
    with locked(tmp_path):
        record = owner.read_text()
        with pytest.raises(gf.InputError, match="another run is writing"):
            infer(out=tmp_path, n_jobs=1)
    owner.write_text(record.replace(socket.gethostname(), "another-node"))
    with pytest.raises(gf.InputError, match=r"stale: delete .*\.owner"):
        infer(out=tmp_path, n_jobs=1)
    owner.unlink()
    first = infer(out=tmp_path, n_jobs=1)
    ended = 2**22 + 1  # above any process number
    owner.write_text(record.replace(str(os.getpid()), str(ended), 1))
    pd.testing.assert_frame_equal(infer(out=tmp_path, n_jobs=1), first)
    assert not owner.exists()


def test_a_backend_that_returns_everything_at_once():
    with joblib.parallel_config("multiprocessing"):
        on_workers = infer(n_jobs=2)
    pd.testing.assert_frame_equal(on_workers, infer(n_jobs=1), check_exact=True)


def test_an_interrupt_inside_a_compiled_loop_is_no_failed_replicate():
    calls = itertools.count()

    def estimator(frame):
        if next(calls) == 5:
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
        return frame["x"].mean()

    with pytest.raises(KeyboardInterrupt):
        gf.infer(DATA, estimator, bootstraps=200, n_jobs=1)


@pytest.mark.slow
def test_a_fault_found_while_workers_start_is_reported_cleanly(tmp_path):
    (tmp_path / "analysis.toml").write_text("x = 1")
    command = [sys.executable, "-m", "gformula", "run", "analysis.toml", "--jobs", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith("Error: found 2 problems.")
    assert len(done.stderr.splitlines()) == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_can_be_terminated():
    with ending_as_interrupt():
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        if not (child := os.fork()):
            os._exit(signal.getsignal(signal.SIGTERM) != signal.SIG_DFL)
    assert os.waitpid(child, 0)[1] == 0
