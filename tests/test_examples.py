"""The true risks that come with the example registries are those of their simulations."""

import numpy as np
import pytest

from gformula.examples.registry import LOOK_BACK, REGISTRY_RISKS, SUPPLY, _People
from gformula.examples.statins import STATIN_RISKS, _course

pytestmark = pytest.mark.slow
HORIZON = 720  # days
STARTS, FOLLOW_UP, HIGH_LDL = range(4, 13), 8, 3.0  # the trials of the manual's tutorial


def registry_true_risks(people, seed):
    """Work out `REGISTRY_RISKS`, by giving the same simulated new users each drug in turn."""
    rng = np.random.default_rng(seed)
    cohort = _People.drawn(people, rng)
    eligible = (cohort.starts - cohort.registered >= LOOK_BACK) & ~cohort.earlier_stroke
    protections = SUPPLY * cohort.fills(rng), np.zeros(people), np.full(people, HORIZON)
    risks = {}
    for name, protected in zip(REGISTRY_RISKS, protections, strict=True):
        stroke, death = cohort.stroke_and_death(protected, rng)
        risks[name] = float((stroke <= np.minimum(death, HORIZON))[eligible].mean())
    return risks


def statin_true_risks(people, seed):
    """Work out `STATIN_RISKS`, by holding each trial in the same simulated people."""

    def outcomes(start, level, quarters):
        given = dict.fromkeys(range(start, start + quarters), level)
        course = list(_course(people, np.random.default_rng([seed, start]), given))
        is_new = ~np.any([past.attack | (past.statin == 1) for past in course[:start]], axis=0)
        attacks = np.any([later.attack for later in course[start : start + FOLLOW_UP]], axis=0)
        return np.asarray(attacks[is_new & (course[start].ldl > HIGH_LDL)])

    arms = (0.0, FOLLOW_UP), (1.0, FOLLOW_UP), (0.0, 1), (1.0, 1)
    return {
        name: float(np.concatenate([outcomes(start, *arm) for start in STARTS]).mean())
        for name, arm in zip(STATIN_RISKS, arms, strict=True)
    }


def test_the_registrys_truths():
    assert registry_true_risks(2_000_000, seed=2) == pytest.approx(REGISTRY_RISKS, abs=0.001)


def test_the_statin_tutorials_truths():
    assert statin_true_risks(100_000, seed=2) == pytest.approx(STATIN_RISKS, abs=0.002)
