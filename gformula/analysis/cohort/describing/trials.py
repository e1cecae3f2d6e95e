"""Who entered which trial. Eligibility is that of the first imputation."""

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.tables import follow_up_table
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import EVENT
from gformula.expressions.syntax import name
from gformula.manifest import ANALYSED, AT_A_START, KNOWN, MEETING
from gformula.numerics.arrays import Array
from gformula.plan.trials.enrolment import Enrolled
from gformula.plan.trials.timeline import TrialTimeline


def different_people(enrolled: Enrolled, flags: Array | slice = slice(None)) -> int:
    return int(np.count_nonzero(np.bincount(enrolled.persons[flags])))


def trial_tables(prepared: Prepared, enrolled: Enrolled) -> dict[str, pd.DataFrame]:
    by_time = follow_up_table(enrolled)
    people = [different_people(enrolled, slice(size)) for size in enrolled.risk_sets.sizes]
    return {
        "flow": _flow(prepared, enrolled),
        "trials": _by_start(prepared, enrolled),
        "trial_follow_up": by_time.assign(person_trials=by_time["at_risk"], at_risk=people),
    }


def _timeline(prepared: Prepared) -> TrialTimeline:
    assert isinstance(prepared.plan.timeline, TrialTimeline)
    return prepared.plan.timeline


def _flow(prepared: Prepared, enrolled: Enrolled) -> pd.DataFrame:
    """Someone is left out by the condition after which they have no trial left."""
    enrolment, risk_sets = _timeline(prepared).enrolment, enrolled.source.risk_sets
    verdicts = np.hstack([enrolment.verdicts(enrolled.source_rows, at) for at in enrolment.starts])
    people = np.concatenate([risk_sets.people(at) for at in enrolment.starts])
    names = [AT_A_START, KNOWN, *(MEETING + text for text in prepared.spec.eligible)]
    kept = np.logical_and.accumulate(np.vstack([np.ones(len(people), bool), verdicts]))
    steps = [
        (step, len(np.unique(people[flags])), int(flags.sum()))
        for step, flags in zip(names, kept, strict=True)
        if step != KNOWN or not flags.all()
    ]
    before = [(step, count, np.nan) for step, count in prepared.flow.steps]
    table = pd.DataFrame(
        [*before, *steps, (ANALYSED, *steps[-1][1:])], columns=["step", "people", "person_trials"]
    )
    table.insert(2, "left_out", -np.diff(table["people"], prepend=table["people"][0]))
    return table.assign(person_trials_left_out=0 - table["person_trials"].diff())


def _by_start(prepared: Prepared, enrolled: Enrolled) -> pd.DataFrame:
    """`starting` counts those whose treatment is not what it was in the interval before."""
    plan, starts = prepared.plan, _timeline(prepared).enrolment.starts
    changes = np.zeros(len(enrolled), dtype=bool)
    for treatment in map(name, plan.treatments):
        now, before = plan.timeline.on_joining(enrolled, [treatment, plan.scope.lag(treatment)])
        changes |= np.abs(now - before) > 0

    def by_start(flags: Array | slice) -> Array:
        return np.bincount(enrolled.starts[flags], minlength=starts[-1] + 1)[starts]

    return pd.DataFrame(
        {
            "start": enrolled.source.times[starts],
            "at_risk": np.take(enrolled.source.risk_sets.sizes, starts),
            "eligible": by_start(slice(None)),
            "starting": by_start(changes),
            "events": by_start(enrolled.ending == EVENT),
        }
    )
