"""The data reach local workers without being written anywhere."""

import errno
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.inference import sharing
from tests.helpers import ROOT

posix = pytest.mark.skipif(os.name != "posix", reason="uses process groups or file descriptors")
DATA = pd.DataFrame(np.random.default_rng(1).normal(size=(20_000, 2)), columns=["x", "y"])
MARK = 1234.5678
SLOW_JOB = f"""
import os, time, pandas as pd, gformula as gf

def slow(frame, parent=os.getpid()):
    if os.getpid() != parent:
        print("working", flush=True)
    time.sleep(0.05)
    return frame["x"].mean()

gf.infer(pd.DataFrame(dict(x=[{MARK}] * 200_000)), slow, bootstraps=5000, n_jobs=2)
"""


def infer(n_jobs, **keys):
    return gf.infer(
        DATA, gf.linear("y ~ x"), bootstraps=40, seed=1, n_jobs=n_jobs, **keys
    ).estimates


@pytest.fixture
def as_on_macos(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    monkeypatch.setattr(sharing, "PROCESSES", tmp_path / "absent")


def test_only_an_address_is_sent_and_every_reader_sees_the_bytes(rng):
    payload = rng.integers(256, size=1_000_001, dtype=np.uint8)
    with sharing.shared(payload) as shared:
        sent = pickle.dumps(shared)
        view = pickle.loads(sent)
        np.testing.assert_array_equal(shared, payload)
    assert len(sent) < 1000 and not view.flags.writeable
    np.testing.assert_array_equal(view, payload)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, "multiprocessing"])
def test_handing_over_a_descriptor_gives_the_serial_numbers(backend, as_on_macos):
    with joblib.parallel_config(backend) if backend else nullcontext():
        on_workers = infer(2)
    pd.testing.assert_frame_equal(on_workers, infer(1), check_exact=True)


@posix
@pytest.mark.slow
def test_killing_every_process_at_once_leaves_no_data(tmp_path):
    places = dict.fromkeys(("TMPDIR", "JOBLIB_TEMP_FOLDER"), str(tmp_path))
    with subprocess.Popen(
        [sys.executable, "-c", SLOW_JOB],
        stdout=subprocess.PIPE,
        cwd=ROOT,
        env=os.environ | places,
        start_new_session=True,
    ) as process:
        line = process.stdout.readline()
        os.killpg(process.pid, signal.SIGKILL)
    left = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert b"working" in line and not any(np.float64(MARK).tobytes() in held for held in left)


@posix
def test_a_full_temporary_folder_gives_one_line(as_on_macos, monkeypatch, tmp_path):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(gf.GformulaError, match=r"No space left.*temporary folder.*--jobs 1"):
        infer(2, out=tmp_path)
    pd.testing.assert_frame_equal(infer(1, out=tmp_path), infer(1), check_exact=True)


def test_a_machine_without_semaphores_is_explained():
    script = "from gformula.inference.pool import map_on_workers; map_on_workers(abs, [1, 2], 2)"
    without = os.environ | {"JOBLIB_MULTIPROCESSING": "0"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, cwd=ROOT, env=without
    )
    assert b"GformulaError: the workers cannot be set up" in done.stderr.splitlines()[-1]
