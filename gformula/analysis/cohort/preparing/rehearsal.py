"""On a first run, has an idle worker compile the estimators while this process does the imputer."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import GformulaError
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.diagnostics import diagnose
from gformula.inference.pool import leave_to_a_worker, started_early
from gformula.numerics.cache import cache_is_empty
from gformula.numerics.streams import draw_bootstrap, stream
from gformula.plan.checks import filled_at_random
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan

PEOPLE = 500


def rehearse(plan: Plan, cohort: Cohort) -> None:
    """Have a worker estimate on a few people, if nothing has been compiled yet.

    Its numbers are thrown away. The compiled code reaches the other processes through the cache.
    """
    if started_early() and cache_is_empty():
        people = np.unique(np.linspace(0, len(cohort) - 1, PEOPLE).astype(np.intp))
        leave_to_a_worker(
            partial(_estimate, replace(plan, only_checking=True), cohort.take(people))
        )


def _estimate(plan: Plan, cohort: Cohort) -> None:
    with np.errstate(all="ignore"), suppress(GformulaError):  # so few people may defeat a model
        completed, rng = CompletedCohort(plan, filled_at_random(cohort)), stream(0)
        estimators = Estimators(plan, cohort)
        diagnose(estimators, completed, rng)
        estimators.on(completed)(draw_bootstrap(len(cohort), rng), rng)
