import os

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import gformula as gf
from tests.helpers import hiv_analysis

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="session")
def children():
    return gf.examples.hiv_cohort(600, seed=3).query("month <= 6").reset_index(drop=True)


@pytest.fixture(scope="session")
def complete_children():
    cohort = gf.examples.hiv_cohort(600, seed=3, missing=False)
    return cohort.query("month <= 6").reset_index(drop=True)


@pytest.fixture(scope="session")
def result(children):
    inference = gf.examples.hiv_analysis().inference.replace(bootstraps=12, imputations=3)
    return hiv_analysis(inference=inference).run(children, n_jobs=1)
