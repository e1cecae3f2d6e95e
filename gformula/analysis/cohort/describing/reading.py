"""How the data were read, in words that someone who knows the study can confirm or deny."""

from collections.abc import Iterator
from textwrap import fill

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import count_of, listing
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.plan.plan import Plan
from gformula.populations.members import Members
from gformula.reporting.manuscript import as_text
from gformula.topics.participants import time_followed

MOST_LEVELS, MOST_COLUMNS, MOST_ROWS = 6, 4, 6


def reading_in_words(prepared: Prepared) -> str:
    """Describe the people, the outcome and the treatments as they were read."""
    sentences = [*_follow_up(prepared), *_outcome(prepared), *_treatments(prepared)]
    lines = (fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in sentences)
    return "\n".join(["How the data were read:", *lines])


def _limits(prepared: Prepared) -> Array:
    """Give the times at which the intervals begin and end."""
    plan = prepared.plan.in_cohort_time
    return np.array([plan.starts_at, *plan.ends])


def _amount(time: float, prepared: Prepared, is_length: bool = False) -> str:
    """Write a time, or a length of time, with its unit."""
    spec, number = prepared.spec, show_number(float(f"{time:.4g}"))
    if unit := spec.report.time_unit or (spec.visits and spec.visits.unit):
        return f"{number} {unit}"
    return number if is_length else f"{spec.time} {number}"


def _follow_up(prepared: Prepared) -> Iterator[str]:
    """Say how many people there are, and for how long they are followed."""
    cohort, plan = prepared.cohort.follow_up, prepared.plan.in_cohort_time
    people = count_of(len(cohort), "person", "people")
    if (in_file := prepared.flow.in_file) > len(cohort):
        people += f" of the {in_file:,} in the file"
    if len(cohort.times) == 1 and not prepared.spec.visits:
        yield f"{people}, with one row each."
        return
    lengths = time_followed(prepared.plan, prepared.provenance, Members.of(cohort))
    median = _amount(float(np.median(lengths)), prepared, is_length=True)
    yield (
        f"{people}, in {count_of(len(cohort.times), 'interval')} that end at "
        f"{_amount(plan.ends[-1], prepared)}. The median follow-up is {median}."
    )


def _outcome(prepared: Prepared) -> Iterator[str]:
    """Say how follow-up ends, or what a measured outcome averages."""
    cohort, plan = prepared.cohort.follow_up, prepared.plan.in_cohort_time
    name = plan.outcome.name
    if cohort.outcome:
        values = cohort.values(name)[cohort.exists(name) & ~cohort.blanks(name)]
        mean = values.mean()
        average = f"is 1 in {mean:.1%}" if cohort.columns[name].levels else f"averages {mean:.4g}"
        yield f"{name} is no event in time. It {average} over {count_of(len(values), 'value')}."
        return
    ended = np.bincount(cohort.ending, minlength=4)
    is_there_at_the_end = cohort.risk_sets.last == len(cohort.times) - 1
    completed = (is_there_at_the_end & (cohort.ending == FOLLOWED)).sum()
    parts = [f"{ended[EVENT]:,} have the event ({name})"]
    if plan.competing:
        parts.append(f"{ended[COMPETING]:,} have {plan.competing.name} first")
    parts.append(f"{ended[CENSORED] + ended[FOLLOWED] - completed:,} are censored")
    yield (
        f"{', '.join(parts)}, and {completed:,} are followed to the end. The crude risk by then is "
        f"{_crude_risk(cohort, plan):.1%}."
    )


def _crude_risk(cohort: Cohort, plan: Plan) -> float:
    """Estimate everyone's risk by the last time, with no model at all."""
    hazards = np.zeros((2, len(cohort.times)))
    for index in range(len(cohort.times)):
        weights = cohort.risk_sets.select(index, cohort.weights)
        ended = np.bincount(cohort.endings(index), weights, minlength=4)
        events = np.array([ended[EVENT], plan.competes * ended[COMPETING]])
        if known := ended[FOLLOWED] + events.sum():
            hazards[:, index] = events / known
    risks, _ = plan.outcome_kind.curves(*hazards)
    return float(risks[-1])


def _treatments(prepared: Prepared) -> Iterator[str]:
    """Say what each treatment is at first, and for how many people it changes."""
    cohort = prepared.cohort.follow_up
    people, intervals = cohort.risk_sets.row_people(), cohort.risk_sets.row_times()
    for name in (name for name in prepared.spec.treatments if name in cohort.columns):
        column, values = cohort.columns[name], cohort.values(name)
        if len(values) != len(people):
            continue
        by_person = pd.Series(values).groupby(people)
        first, changes = by_person.first(), by_person.max() > by_person.min()
        if column.kind == "binary" and changes.any():
            times = pd.Series(_limits(prepared)[intervals]).where(values == 1)
            began = times.groupby(people).min()[first == 0].dropna()
            later = f" (median: {_amount(began.median(), prepared)})" if len(began) else ""
            yield (
                f"{name} is 1 from the first interval for {(first == 1).sum():,}, from a later one "
                f"for {len(began):,}{later}, and never for {(by_person.max() == 0).sum():,}."
            )
            continue
        spread = f"has a median of {first.median():.4g}"
        if first.nunique() <= MOST_LEVELS:
            tally = first.value_counts().sort_index().items()
            spread = "is " + listing((f"{column.label_of(v)} for {n:,}" for v, n in tally), 6)
        change = f"It later changes for {changes.sum():,}." if changes.any() else ""
        never = "It never changes." if len(cohort.times) > 1 else ""
        yield f"At first {name} {spread}. {change or never}"


def two_people(prepared: Prepared) -> str:
    """Show the rows of one person who has an event and of one who does not.

    These are people's own data: never save them.
    """
    cohort = prepared.cohort.follow_up
    people = cohort.risk_sets.row_people()
    treatments = [name for name in prepared.spec.treatments if name in cohort.columns]
    others = [column.name for column in (*cohort.varying, *cohort.baseline_columns)]
    names = list(dict.fromkeys([*treatments, *filter(None, [cohort.outcome]), *others]))
    changes = np.zeros(len(cohort), dtype=bool)
    for name in (name for name in treatments if cohort.columns[name] in cohort.varying):
        changes |= np.asarray(pd.Series(cohort.values(name)).groupby(people).nunique() > 1)
    # Short histories are easiest to check, if they show a change of treatment.
    length = np.abs(np.bincount(people, minlength=len(cohort)) - MOST_ROWS / 2)
    order = np.lexsort((length, ~changes, cohort.ending != EVENT))
    unlike = np.lexsort((length, changes, cohort.ending == EVENT))
    chosen = list(dict.fromkeys([order[0], *unlike[:2]]))[:2]
    rows = [_rows_of(int(person), names[:MOST_COLUMNS], prepared) for person in chosen]
    return f"Two people's rows, as they were read (never saved):\n{as_text(pd.concat(rows))}"


def _rows_of(person: int, names: list[str], prepared: Prepared) -> pd.DataFrame:
    """Tabulate one person's values, leaving out the middle of a long history."""
    cohort, plan = prepared.cohort.follow_up, prepared.plan.in_cohort_time
    provenance = prepared.provenance
    own = np.flatnonzero(cohort.risk_sets.row_people() == person)
    intervals = cohort.risk_sets.row_times()[own]
    table = {provenance.person_word: [str(provenance.ids[cohort.people[person]])] * len(own)}
    if len(cohort.times) > 1:
        limits = _limits(prepared)
        table["interval"] = [f"{limits[i]:.5g} to {limits[i + 1]:.5g}" for i in intervals]
    for name in names:
        column, values = cohort.columns[name], cohort.values(name)
        values = values[own] if column in cohort.varying else values[[person] * len(own)]
        table[name] = _shown(column.decode(values))
    if len(cohort.times) > 1 or not cohort.outcome:
        endings = {EVENT: plan.outcome.name, COMPETING: "competing event", CENSORED: "censored"}
        last = endings.get(int(cohort.ending[person]), "no more rows")
        table["ends with"] = [""] * (len(own) - 1) + [last]
    frame = pd.DataFrame(table)
    if len(frame) > MOST_ROWS:
        frame.iloc[MOST_ROWS - 3] = "..."
        frame = pd.concat([frame[: MOST_ROWS - 2], frame[-2:]])
    return frame


def _shown(values: Array) -> list[str]:
    return [
        "" if pd.isna(value) else f"{value:.5g}" if isinstance(value, float) else str(value)
        for value in values
    ]
