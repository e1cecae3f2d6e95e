import time

import numba

from gformula import progress


def wait_for(words, capsys):
    seen, limit = "", time.monotonic() + 30
    while words not in seen and time.monotonic() < limit:
        time.sleep(0.02)
        seen += capsys.readouterr().err
    return seen


def test_a_long_stage_is_named_and_a_short_one_is_not(capsys, monkeypatch):
    with progress.showing_progress(True):
        progress.stage("Reading")
        progress.stage("Fitting")
        monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0.0)
        assert wait_for("\n", capsys) == "Fitting...\n"
        numba.njit(lambda x: x + 1)(1)
        assert "Fitting, and compiling" in wait_for("compiling", capsys)


def test_the_library_is_silent_unless_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0.0)
    with progress.showing_progress(False):
        progress.stage("Fitting")
        time.sleep(2 * progress.TICK_SECONDS)
    assert not capsys.readouterr().err
