"""Refuses a sequence of trials that has nobody to compare."""

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import InputError
from gformula.expressions.syntax import name
from gformula.plan.checks import filled_at_random
from gformula.plan.plan import Plan
from gformula.plan.rules import outcomes_of
from gformula.plan.trials.enrolment import CohortRows, Enrolment


def require_eligible(enrolment: Enrolment, rows: CohortRows, texts: tuple[str, ...]) -> None:
    verdicts = np.hstack([enrolment.verdicts(rows, start) for start in enrolment.starts])
    is_anyone_left = np.asarray(np.logical_and.accumulate(verdicts).any(axis=1))
    if not is_anyone_left[0]:
        raise InputError(
            "nobody has been under follow-up for long enough at any of the 'starts' for their "
            "lags to be known. Choose later ones."
        )
    if not is_anyone_left.all():
        raise InputError(
            f"'eligible' leaves nobody in any trial after {texts[is_anyone_left.argmin() - 1]}. "
            "Check that condition."
        )


def require_starters(plan: Plan, cohort: Cohort) -> None:
    """It also tries each rule on every row of the trials."""
    snapshots = plan.snapshots(filled_at_random(cohort))
    recorded = plan.timeline.population(cohort)
    for rule in plan.rules:
        treatment, first = name(rule.column.name), snapshots[0]
        for snapshot in snapshots[1:]:
            list(outcomes_of([rule], snapshot, plan.timeline.derive))
        ruled = [
            after.array(treatment) for _, after in outcomes_of([rule], first, plan.timeline.derive)
        ]
        values = recorded.values(rule.column.name)
        known = np.unique(values[: first.size][~np.isnan(values[: first.size])])
        if len(known) != 1 or not rule.column.levels:
            continue
        if not any((given == known[0]).any() for given in ruled) or not np.nanstd(values):
            label = rule.column.label_of(known[0])
            raise InputError(
                f"nobody starts in any trial: {treatment.key} is {label} for everyone who is "
                f"eligible, so nobody follows {rule.title}. A condition on earlier treatment must "
                f"leave out the trial's own first interval, as lag(ever({treatment.key})) == 0 "
                "does. Otherwise, choose other 'starts'."
            )
