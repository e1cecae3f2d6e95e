"""The first run after installing compiles in two processes, and must agree with every later one."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort.preparing import preparation
from tests.helpers import hiv_analysis


def test_the_rehearsal_reaches_a_replicate(monkeypatch):
    """Its errors are ignored in a run, where a fault would only show as lost time."""
    drawn, draw = [], preparation.draw_bootstrap
    monkeypatch.setattr(preparation, "started_early", lambda: True)
    monkeypatch.setattr(preparation, "cache_is_empty", lambda: True)
    monkeypatch.setattr(preparation, "leave_to_a_worker", lambda task: task())
    monkeypatch.setattr(
        preparation, "draw_bootstrap", lambda size, rng: drawn.append(size) or draw(size, rng)
    )
    preparation.prepare(hiv_analysis(), gf.examples.hiv_cohort(900))
    assert drawn == [preparation.PEOPLE_REHEARSED]


@pytest.mark.slow
def test_freshly_compiled_code_gives_the_numbers_of_cached_code(tmp_path):
    gf.examples.hiv_cohort(1500).to_csv(tmp_path / "cohort.csv", index=False)
    models = gf.examples.hiv.ANALYSIS_FILE.read_text("utf-8").partition("[imputation]")[0]
    (tmp_path / "analysis.toml").write_text(f"{models}[inference]\nbootstraps = 60\nseed = 1\n")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for out, jobs in (("fresh", "2"), ("cached", "1")):
        line = [sys.executable, "-m", "gformula", "run", "analysis.toml", "--out", out]
        subprocess.run([*line, "--jobs", jobs], cwd=tmp_path, env=environment, check=True)
    fresh, cached = (gf.load(tmp_path / out).estimates for out in ("fresh", "cached"))
    assert fresh["se"].notna().any()
    pd.testing.assert_frame_equal(fresh, cached, check_exact=True)
