"""Compiled code never outlives its sources, and its cache never stops a run."""

import os
import pickle
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from gformula.models.logistic import expit
from tests.helpers import ROOT

EXPIT = """
import numpy as np
from numba.core import event
from gformula.models.logistic import expit
with event.install_recorder("numba:compile") as compiling:
    print(expit(np.zeros(1))[0], len(compiling.buffer))
"""


def expit_of_zero(package_in=ROOT, before="", **variables):
    """In a new process. Returns it, and whether its code came from the cache."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    environment |= {name: str(value) for name, value in variables.items()}
    line = [sys.executable, "-c", before + EXPIT]
    value, compiled = subprocess.check_output(line, cwd=package_in, env=environment).split()
    return float(value), int(compiled) == 0


def test_a_change_to_a_function_reaches_those_that_call_it(tmp_path):
    shutil.copytree(ROOT / "gformula", tmp_path / "gformula", ignore=lambda *_: ["__pycache__"])
    cache = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert expit_of_zero(tmp_path, **cache) == (0.5, False)
    assert expit_of_zero(tmp_path, **cache) == (0.5, True)
    (source,) = (tmp_path / "gformula").rglob("elementary.py")
    source.write_text(source.read_text().replace("* power_of_two)", "* power_of_two * 3)"))
    (earlier,) = (tmp_path / "cache").glob("gformula/*/last-used")
    os.utime(earlier, (0, 0))
    assert expit_of_zero(tmp_path, **cache) == (0.25, False)
    assert not earlier.parent.exists() and not list((tmp_path / "gformula").rglob("*.nbi"))


@pytest.mark.slow
def test_a_damaged_cache_is_made_again(tmp_path):
    expit_of_zero(NUMBA_CACHE_DIR=tmp_path)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert expit_of_zero(NUMBA_CACHE_DIR=tmp_path) == (0.5, False)
    assert expit_of_zero(NUMBA_CACHE_DIR=tmp_path) == (0.5, True)


@pytest.mark.slow
def test_versions_for_different_types_share_no_file(tmp_path):
    """Or two workers that saved them at once could leave one's code under the other's name."""
    singles = EXPIT.partition("with")[0] + "expit(np.zeros(1, np.float32))"
    expit_of_zero(before=singles, NUMBA_CACHE_DIR=tmp_path)
    for_singles, for_doubles = tmp_path.rglob("*expit*.nbc")
    assert for_singles.parent != for_doubles.parent
    assert expit_of_zero(NUMBA_CACHE_DIR=tmp_path) == (0.5, True)


def test_a_loop_is_sent_to_a_worker_by_name():
    assert pickle.loads(pickle.dumps(expit)) is expit


@pytest.mark.slow
def test_a_cache_on_a_full_disk_stops_nothing(tmp_path):
    full = "import os\ndef full(*_): raise OSError(28, 'No space left')\nos.replace = full\n"
    assert expit_of_zero(before=full, NUMBA_CACHE_DIR=tmp_path) == (0.5, False)


@pytest.mark.skipif(os.name != "posix", reason="uses owners and HOME")
@pytest.mark.parametrize("planted", [False, True])
@pytest.mark.slow
def test_compiling_needs_no_writable_home(planted, tmp_path):
    cache = tmp_path / f"gformula-cache-{os.getuid()}"
    if planted:  # by someone else, who could put code there
        cache.mkdir()
        cache.chmod(0o777)
    assert expit_of_zero(HOME=os.devnull, TMPDIR=tmp_path) == (0.5, False)
    assert bool(list(cache.rglob("*.nbi"))) != planted


@pytest.mark.parametrize(
    ("name", "version", "machine", "allowed"),
    [
        *[("llvmlite", "0.45.1", "x86_64", True), ("llvmlite", "0.46.0", "x86_64", False)],
        *[("llvmlite", "0.46.0", "arm64", True), ("numba", "0.63.0", "x86_64", False)],
    ],
)
def test_the_versions_that_a_mac_may_install(name, version, machine, allowed):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    applying = [
        needed
        for needed in map(Requirement, listed)
        if needed.name == name and (not needed.marker or needed.marker.evaluate(mac))
    ]
    assert all(version in needed.specifier for needed in applying) == allowed


@pytest.mark.slow
def test_checking_indices_takes_no_unchecked_code_from_the_cache(tmp_path):
    expit_of_zero(NUMBA_CACHE_DIR=tmp_path)
    assert expit_of_zero(NUMBA_CACHE_DIR=tmp_path, NUMBA_BOUNDSCHECK=1) == (0.5, False)
