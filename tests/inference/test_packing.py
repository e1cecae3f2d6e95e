"""A user's own functions on their way to the workers."""

import subprocess
import sys
import threading
import types

import pandas as pd
import pytest

import gformula as gf

DATA = pd.DataFrame({"x": range(20)})
# Importing multiprocessing first, as scikit-learn does, gives the script a second name.
SCRIPT = """
import multiprocessing
from numpy import tanh
from scipy.special import expit
import pandas as pd
import gformula as gf

def estimate(frame):
    return {"p": expit(tanh(frame["x"].mean() / 20))}

data = pd.DataFrame({"x": range(20)})
two, one = (gf.infer(data, estimate, seed=1, n_jobs=n).estimates for n in (2, 1))
pd.testing.assert_frame_equal(two, one, check_exact=True)
"""


@pytest.mark.slow
def test_a_script_that_imports_ufuncs_by_name(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_function_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(gf.InputError, match=r"cannot be sent to other processes .* Use n_jobs=1"):
        gf.infer(DATA, lambda frame: {"x": frame["x"].mean() + lock.locked()}, n_jobs=2)


def test_a_function_from_a_module_that_the_workers_lack(monkeypatch):
    module = types.ModuleType("only_here")
    module.estimate = lambda frame: {"x": frame["x"].mean()}
    module.estimate.__module__, module.estimate.__qualname__ = "only_here", "estimate"
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(gf.InputError, match=r"a worker cannot load .*only_here.* Install"):
        gf.infer(DATA, module.estimate, n_jobs=2)
