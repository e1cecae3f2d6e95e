"""Cross-fitting: a learner may overfit, so each prediction is by one that never saw the person."""

from collections.abc import Iterator

import numpy as np

from gformula.models.families.learner import LearnerFamily
from gformula.models.model import Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort

FOLDS = 5


def is_cross_fitted(model: Model) -> bool:
    return isinstance(model.family, LearnerFamily)


def folds(completed: CompletedCohort, people: Array) -> Iterator[Array]:
    """Flag the rows of each fold in turn.

    A cluster stays together, as do a bootstrap's copies of a person. People are sorted by follow-
    up, so dealing them out in turn spreads the events evenly.
    """
    fold_of = completed.plan.population.units(completed.cohort.people[people]) % FOLDS
    return (fold_of == fold for fold in np.unique(fold_of))
