"""Gathers what the fit to the original data shows, before any replicate."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from gformula.analysis.cohort.checking.rules import rule_warnings
from gformula.analysis.cohort.checking.shapes import shape_messages
from gformula.analysis.cohort.checking.structure import structure_warnings
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.data.hindsight import PeopleRows, from_the_future
from gformula.errors import count_of, listing
from gformula.estimators.cohort.base import Unestimable
from gformula.messages import Message, message
from gformula.outcomes import COMPETING, EVENT
from gformula.prose import joined, times_in_words
from gformula.topics import messages_about
from gformula.topics.base import Study

FEW_AT_FIRST = 30

MOST_PEOPLE = 5000


def original_data_messages(prepared: Prepared, study: Study) -> Iterator[Message]:
    """Give all that there is to say of an analysis, once it is fitted to the original data."""
    plan = prepared.plan
    yield from prepared.messages
    yield from hindsight_warnings(prepared)
    yield from _unestimable(study)
    yield from messages_about(study.tables, study)
    yield from _few_at_first(prepared, study.clock)
    yield from rule_warnings(plan, prepared.supplied[0] if prepared.supplied else prepared.cohort)
    yield from structure_warnings(plan)
    for findings in study.diagnostics.findings.values():
        yield from findings.messages
    learns = any(p.learner is not None for p in (*prepared.spec.variables, *prepared.spec.endings))
    # Cross-fitted TMLE with its own variances is what a learner calls for.
    if learns and (prepared.schedule.bootstraps or plan.settings.estimator != ("tmle",)):
        yield message(
            "learner_bootstrap",
            "The bootstrap may not be valid for a machine-learning model: its estimates can "
            "be biased by more than their standard error, so treat these intervals as "
            "descriptive.",
        )
    yield from shape_messages(prepared, study.imputed)
    if prepared.written.sweep and not (prepared.spec.outcome.better or plan.outcome_kind.better):
        yield message(
            "comparison_skipped",
            "No rule of the sweep is called best, as the outcome might be wanted low or high. "
            'Set better = "lower" or "higher" in [outcome], which needs no new replicate.',
        )


def _few_at_first(prepared: Prepared, clock: str) -> Iterator[Message]:
    """Warn where late entry leaves few people at the first time, to whom the estimates refer."""
    sizes, times = prepared.cohort.follow_up.risk_sets.sizes, prepared.plan.times
    if prepared.plan.late_entry and sizes[0] < FEW_AT_FIRST <= max(sizes):
        later = next(time for time, size in zip(times, sizes, strict=True) if size >= FEW_AT_FIRST)
        yield message(
            "few_at_first",
            f"The estimates refer to only {count_of(sizes[0], 'person', 'people')}, those "
            f"present at {times_in_words(times[:1], clock)}. To start from more, leave out "
            f"{'the limits' if prepared.spec.visits else 'the rows'} before "
            f"{times_in_words([later], clock)}.",
        )


def _unestimable(study: Study) -> Iterator[Message]:
    """Warn of terms that a strategy depends on and that the data cannot estimate."""
    by_model: dict[str, dict[Unestimable, list[float]]] = defaultdict(dict)
    for findings in study.diagnostics.findings.values():
        for key, times in findings.unestimable.items():
            by_model[key.model][key] = times
    for model, unestimable in by_model.items():
        terms = list(dict.fromkeys(key.term for key in unestimable))
        strategies = list(dict.fromkeys(f"'{key.strategy}'" for key in unestimable))
        when = times_in_words(chain.from_iterable(unestimable.values()), study.clock)
        yield message(
            "unestimable_term",
            f"In {model}, the {'term' if len(terms) == 1 else 'terms'} {listing(terms, 4)} "
            "cannot be estimated, being constant in the data or following from other terms. "
            f"This matters for {joined(strategies)} at {when}, where no effect is assumed. "
            "Simplify that model, or choose a strategy that some people follow.",
            about=(model, *terms),
        )


def hindsight_warnings(prepared: Prepared) -> Iterator[Message]:
    """Warn of each column in a formula or rule that seems to reveal the future.

    Auxiliaries are let be, as imputing may rightly draw on later information.
    """
    request, cohort = prepared.request, prepared.cohort.follow_up
    used = [name for name in (*request.baseline, *request.varying) if name in cohort.columns]
    used = [name for name in dict.fromkeys(used) if name != request.outcome]
    found = from_the_future(_histories(cohort, used), used) if len(cohort.times) > 1 else {}
    if grid := prepared.spec.grid():
        found |= {name: what for name, what in grid.future_columns.items() if name in used}
    for name, revealed in found.items():
        yield message(
            "future_column",
            f"{name} seems to reveal {revealed}, which nobody could know when an interval "
            "begins. Using it makes the estimates meaningless. Remove it from every formula "
            "and rule.",
        )


def _histories(cohort: Cohort, names: list[str]) -> PeopleRows:
    """Lay out these columns person by person, for an even sample of a large cohort."""
    if len(cohort) > MOST_PEOPLE:
        cohort = cohort.take(np.linspace(0, len(cohort) - 1, MOST_PEOPLE).astype(np.intp))
    risk_sets = cohort.risk_sets
    people = risk_sets.row_people()
    order = np.argsort(people, kind="stable")
    rows = {
        name: cohort.values(name)[
            people if cohort.columns[name] in cohort.baseline_columns else slice(None)
        ]
        for name in names
    }
    return PeopleRows(
        rows=pd.DataFrame(rows, index=range(len(people))).take(order).reset_index(drop=True),
        person=people[order],
        time=cohort.times[risk_sets.row_times()[order]],
        duration=cohort.times[risk_sets.last] - cohort.times[risk_sets.first],
        had_event=None if cohort.outcome else np.isin(cohort.ending, (EVENT, COMPETING)),
    )
