"""Finds columns that hold what could be known only later, such as the end of follow-up.

Adjusting for one gives estimates that look precise and mean nothing. Each test asks for a
relation that is all but exact, as no real predictor comes near that.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from gformula.numerics.arrays import Array, last_rows
from gformula.prose import means_death

FEWEST = 10  # people, on whom a finding may rest
MOST_RANKED = 400  # people, as every pair of them is compared
MOST_ROWS = 3000
NEARLY_ALL = 0.95
BY_CHANCE = 1e-6
EVER = r"(?i)(^|[_. ])ever|ever($|[_. ])"
NEXT = r"(?i)next|lead|future"


@dataclass(frozen=True)
class PeopleRows:
    """People's rows in order of time, and how the follow-up of each ended."""

    rows: pd.DataFrame  # numbers, with NaN for blanks
    person: Array  # of each row: ascending, and numbered from 0
    time: Array
    duration: Array  # per person, as is the next
    had_event: Array | None  # None where the outcome is a measurement

    @cached_property
    def is_last(self) -> Array:
        """Which rows are a person's last."""
        return last_rows(self.person)

    @cached_property
    def varies(self) -> pd.Series:
        """By column, whether anyone has two different values of it."""
        by_person = self.rows.groupby(self.person)
        return (by_person.max() > by_person.min()).any()

    @cached_property
    def first(self) -> pd.DataFrame:
        """Each person's first row. A value that never changes may stand on any row."""
        first = self.rows[np.roll(self.is_last, 1)].reset_index(drop=True)
        constant = self.rows.loc[:, ~self.varies].groupby(self.person).first()
        return first.fillna(constant.reset_index(drop=True))


def from_the_future(people: PeopleRows, names: Collection[str]) -> dict[str, str]:
    """Give those of the named columns that reveal the future, and what each reveals."""
    found: dict[str, str] = {}
    for test in (_end_of_follow_up, _final_status, _ending_flags, _summaries, _next_values):
        for name, revealed in test(people, list(names)):
            found.setdefault(name, revealed)
    return found


def _in_step(values: Array, times: Array) -> float:
    """Measure, from -1 to 1, how far the values put people in the order of their times.

    It is 0 where too few people, or too weak a correlation, could show it.
    """
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(times))[:MOST_RANKED]
    values, times = values[known], times[known]
    if len(known) < FEWEST or not np.ptp(values) or not np.ptp(times):
        return 0.0
    off_the_mode = len(times) - np.unique(times, return_counts=True)[1].max()
    if off_the_mode < FEWEST or abs(np.corrcoef(values, times)[0, 1]) < 0.5:
        return 0.0
    later = times[:, None] > times
    return float(np.sign(values[:, None] - values)[later].mean())


def _end_of_follow_up(people: PeopleRows, names: list[str]) -> Iterator[tuple[str, str]]:
    """Find the columns whose first value tells when follow-up will end.

    It is judged on those with events, as the date of entry may fix when the others are censored.
    """
    ended = people.had_event
    if ended is None:
        ended = people.duration < people.duration.max()
    first, duration = people.first[ended], people.duration[ended]
    values = {name: first[name].to_numpy() for name in names if first[name].nunique() > 2}
    alone = [name for name in values if abs(_in_step(values[name], duration)) > NEARLY_ALL]
    starts = {name: start for name, start in values.items() if name not in alone}
    others = (*starts.values(), people.time[np.roll(people.is_last, 1)][ended])
    # An age at exit gives it away only beside the age at entry.
    paired = [
        name
        for name, start in starts.items()
        if any(_in_step(start - other, duration) > NEARLY_ALL for other in others)
    ]
    for name in (*alone, *paired):
        yield name, "when each person's follow-up will end"


def _final_status(people: PeopleRows, names: list[str]) -> Iterator[tuple[str, str]]:
    """Find the constant columns whose value, or whose being recorded, tells who has the event."""
    had_event, duration = people.had_event, people.duration
    if had_event is None or had_event.sum() < FEWEST:
        return
    lost = ~had_event & (duration < duration.max())
    for name in (name for name in names if not people.varies[name]):
        values = people.first[name]
        for flags in (values.notna(), values.isin(values[had_event].unique()[:5])):
            if not flags[had_event].all() or flags.mean() ** had_event.sum() > BY_CHANCE:
                continue
            # A cancer of men has its events among men too, but men are also lost, or survive.
            never_lost = (1 - flags.mean()) ** lost.sum() < BY_CHANCE and not flags[lost].any()
            if had_event[flags].mean() > NEARLY_ALL or never_lost or means_death(name):
                yield name, "who will have the event"


def _ending_flags(people: PeopleRows, names: list[str]) -> Iterator[tuple[str, str]]:
    """Find the flags whose 1 is never followed by a row, where chance would often have it so."""
    for name in (name for name in names if people.varies[name]):
        values = people.rows[name].dropna()
        flagged, is_last = (people.rows[name] == 1).to_numpy(), people.is_last
        if not values.isin((0, 1)).all() or not is_last[flagged].all():
            continue
        before_the_end = flagged & (people.time < people.time.max())
        if before_the_end.sum() >= FEWEST and is_last.mean() ** flagged.sum() < BY_CHANCE:
            yield name, "that follow-up is about to end"


def _summaries(people: PeopleRows, names: list[str]) -> Iterator[tuple[str, str]]:
    """Find the constant columns that were worked out from all of a person's rows."""
    baseline_names = [name for name in names if not people.varies[name]]
    rows = people.rows.loc[:, people.varies]
    for other in rows if baseline_names else ():
        by_person, first = rows[other].groupby(people.person), people.first[other]
        is_binary, close = rows[other].nunique() == 2, 0.01 * rows[other].std()
        summaries = {"highest": by_person.max(), "lowest": by_person.min()}
        summaries |= {"last": by_person.last(), "mean": by_person.mean()}
        began = pd.Series(people.time).where(rows[other].to_numpy() > rows[other].min())
        began = began.groupby(people.person).min().to_numpy()
        for name in baseline_names:
            at_baseline = people.first[name]
            for word, summary in summaries.items():
                changed = (summary - first).abs() > close
                # Beside a very skewed variable's spread, any small number would be close.
                agrees = (at_baseline - summary).abs() <= min(close, 0.1 * at_baseline.std())
                if changed.sum() < FEWEST or agrees[changed].mean() < NEARLY_ALL:
                    continue
                # With two values, those who never change must agree too, or it may be an arm.
                is_named = bool(re.search(EVER, name)) and at_baseline.nunique() == 2
                if not is_binary or agrees[at_baseline.notna()].all() or is_named:
                    yield name, f"the {word} value that {other} will take"
            if is_binary and _in_step(at_baseline.to_numpy(), began) > NEARLY_ALL:
                yield name, f"when {other} will begin"


def _next_values(people: PeopleRows, names: list[str]) -> Iterator[tuple[str, str]]:
    """Find the columns that run one row ahead of another, which is not merely their lag."""
    rows, is_last = people.rows[:MOST_ROWS], people.is_last[:MOST_ROWS]
    varying = [name for name in rows if people.varies[name]]
    for name, other in permutations(varying, 2):
        values = rows[name].to_numpy()
        may_lead = name in names and (re.search(NEXT, name) or np.isnan(values[is_last]).all())
        if may_lead and runs_ahead(values, rows[other].to_numpy(), is_last):
            yield name, f"the next value of {other}"


def runs_ahead(values: Array, others: Array, is_last: Array) -> bool:
    """Tell whether each row's value is what the other column holds on the person's next row."""
    following = np.roll(others, -1)
    changes = ~is_last & ~np.isnan(values + following + others) & (following != others)
    steady = ~is_last & ~np.isnan(values + following)
    if changes.sum() < FEWEST:
        return False
    agrees = np.isclose(values, following, rtol=1e-6)
    return all(agrees[rows].mean() > NEARLY_ALL for rows in (changes, steady))
