"""Each estimator's natural course, beside what was observed."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.errors import GformulaError
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.observed import Observed
from gformula.measures import MEASURES
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE


class _Agreement(NamedTuple):
    """One observed value beside the modelled one."""

    variable: str
    kind: str
    time: float
    observed: float
    modelled: float
    sd: float
    se: float


def natural_course_table(
    findings: Mapping[str, Findings], completed: CompletedCohort
) -> pd.DataFrame:
    """The models lose nobody, so what was observed is weighted for every way of being lost."""
    plan = completed.plan
    if NATURAL_COURSE not in plan.strategies:
        return pd.DataFrame()
    try:
        observed = Observed(completed, all_modelled=True)
    except GformulaError:  # a diagnostic stops no run
        observed = Observed(completed)
    rows = [
        {"estimator": name, **agreement._asdict()}
        for name, found in findings.items()
        for agreement in (
            *_of_outcomes(plan, observed, found.curves, ESTIMATORS[name].has_every_time),
            *_of_variables(completed, observed, found.natural_means),
        )
    ]
    return pd.DataFrame(rows)


def _of_outcomes(
    plan: Plan, observed: Observed, curves: Curves, has_every_time: bool
) -> Iterator[_Agreement]:
    arm, kind = list(plan.strategies).index(NATURAL_COURSE), plan.outcome_kind.measure
    for index in range(plan.due.start, plan.reported[-1] + 1) if has_every_time else plan.reported:
        time, sd = plan.times[index], np.nan if MEASURES[kind].of_risks else observed.sd[index]
        seen, modelled = observed.outcome[index, 0], curves.outcome[index, arm, 0]
        yield _Agreement(plan.outcome.name, kind, time, seen, modelled, sd, observed.se[index])
        if plan.competing and plan.competes:
            seen, modelled = observed.competing[index, 0], curves.competing[index, arm, 0]
            se = observed.competing_se[index]
            yield _Agreement(plan.competing.name, kind, time, seen, modelled, sd, se)


def _of_variables(
    completed: CompletedCohort, observed: Observed, means: list[dict[str, float]]
) -> Iterator[_Agreement]:
    plan = completed.plan
    if len(plan.times) == 1:
        return
    equations = {equation.name: equation for equation in plan.variables}
    for snapshot, simulated in zip(completed.snapshots, means, strict=False):
        for variable, mean in simulated.items():
            if variable == plan.in_cohort_time.timeline.time:
                continue
            seen = observed.means[snapshot.index][variable]
            if variable in equations:
                sd = snapshot.array(equations[variable].node).std()
            else:  # the share at one level
                sd = np.sqrt(max(seen * (1 - seen), 0))
            time, se = (
                plan.times[snapshot.index],
                sd / np.sqrt(observed.effective_size[snapshot.index]),
            )
            yield _Agreement(variable, "variable", time, seen, mean, sd, se)
