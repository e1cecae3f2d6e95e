"""Estimators of what would happen to a cohort under each strategy. Each follows `base`."""

from gformula.estimators.cohort.base import CohortEstimator
from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.estimators.cohort.sequential.estimator import Sequential
from gformula.estimators.cohort.structural.estimator import Structural
from gformula.estimators.cohort.targeted import Targeted
from gformula.estimators.cohort.weighting.estimator import Weighting
from gformula.registry import Registry

# An estimator's place here chooses its random stream, so a new one goes last.
ESTIMATORS: Registry[type[CohortEstimator]] = Registry(
    "estimator", [Parametric, Sequential, Weighting, Targeted, Structural]
)
