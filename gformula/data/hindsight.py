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
class Histories:
    """People's rows in order of time, and how the follow-up of each ended."""

    rows: pd.DataFrame  # numbers, with NaN for blanks
    person: Array  # of each row: ascending, and numbered from 0
    time: Array
    duration: Array  # per person, as is the next
    had_event: Array | None  # None where the outcome is a measurement

    @cached_property
    def is_last(self) -> Array:
        return last_rows(self.person)

    @cached_property
    def varies(self) -> pd.Series:
        by_person = self.rows.groupby(self.person)
        return (by_person.max() > by_person.min()).any()

    @cached_property
    def first(self) -> pd.DataFrame:
        """Each person's first row. A value that never changes may stand on any row."""
        first = self.rows[np.roll(self.is_last, 1)].reset_index(drop=True)
        constant = self.rows.loc[:, ~self.varies].groupby(self.person).first()
        return first.fillna(constant.reset_index(drop=True))


def from_the_future(histories: Histories, names: Collection[str]) -> dict[str, str]:
    """Those of the named columns that reveal the future, and what each reveals."""
    found: dict[str, str] = {}
    for test in (_end_of_follow_up, _final_status, _ending_flags, _summaries, _next_values):
        for name, revealed in test(histories, list(names)):
            found.setdefault(name, revealed)
    return found


def _in_step(values: Array, times: Array) -> float:
    """From -1 to 1: of the pairs with different times, how many the values put in that order."""
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(times))[:MOST_RANKED]
    values, times = values[known], times[known]
    if len(known) < FEWEST or not np.ptp(values) or not np.ptp(times):
        return 0.0
    off_the_mode = len(times) - np.unique(times, return_counts=True)[1].max()
    if off_the_mode < FEWEST or abs(np.corrcoef(values, times)[0, 1]) < 0.5:
        return 0.0
    later = times[:, None] > times
    return float(np.sign(values[:, None] - values)[later].mean())


def _end_of_follow_up(histories: Histories, names: list[str]) -> Iterator[tuple[str, str]]:
    """Judged on those with events, as the date of entry may fix when the others are censored."""
    ended = histories.had_event
    if ended is None:
        ended = histories.duration < histories.duration.max()
    first, duration = histories.first[ended], histories.duration[ended]
    values = {name: first[name].to_numpy() for name in names if first[name].nunique() > 2}
    alone = [name for name in values if abs(_in_step(values[name], duration)) > NEARLY_ALL]
    starts = {name: start for name, start in values.items() if name not in alone}
    entry = histories.time[np.roll(histories.is_last, 1)][ended]
    # An age at exit gives it away only beside the age at entry.
    paired = [
        name
        for name, start in starts.items()
        if any(
            _in_step(start - other, duration) > NEARLY_ALL for other in (*starts.values(), entry)
        )
    ]
    for name in (*alone, *paired):
        yield name, "when each person's follow-up will end"


def _final_status(histories: Histories, names: list[str]) -> Iterator[tuple[str, str]]:
    had_event, duration = histories.had_event, histories.duration
    if had_event is None or had_event.sum() < FEWEST:
        return
    lost = ~had_event & (duration < duration.max())
    for name in (name for name in names if not histories.varies[name]):
        values = histories.first[name]
        for flags in (values.notna(), values.isin(values[had_event].unique()[:5])):
            if not flags[had_event].all() or flags.mean() ** had_event.sum() > BY_CHANCE:
                continue
            # A cancer of men has its events among men too, but men are also lost, or survive.
            never_lost = (1 - flags.mean()) ** lost.sum() < BY_CHANCE and not flags[lost].any()
            if had_event[flags].mean() > NEARLY_ALL or never_lost or means_death(name):
                yield name, "who will have the event"


def _ending_flags(histories: Histories, names: list[str]) -> Iterator[tuple[str, str]]:
    """A 1 that is never followed by another row, where chance would often have it so."""
    for name in (name for name in names if histories.varies[name]):
        values = histories.rows[name].dropna()
        flagged, is_last = (histories.rows[name] == 1).to_numpy(), histories.is_last
        if not values.isin((0, 1)).all() or not is_last[flagged].all():
            continue
        before_the_end = flagged & (histories.time < histories.time.max())
        if before_the_end.sum() >= FEWEST and is_last.mean() ** flagged.sum() < BY_CHANCE:
            yield name, "that follow-up is about to end"


def _summaries(histories: Histories, names: list[str]) -> Iterator[tuple[str, str]]:
    """One value per person that was worked out from all their rows."""
    baseline_names = [name for name in names if not histories.varies[name]]
    rows = histories.rows.loc[:, histories.varies]
    for other in rows if baseline_names else ():
        by_person, first = rows[other].groupby(histories.person), histories.first[other]
        is_binary, close = rows[other].nunique() == 2, 0.01 * rows[other].std()
        summaries = {"highest": by_person.max(), "lowest": by_person.min()}
        summaries |= {"last": by_person.last(), "mean": by_person.mean()}
        began = pd.Series(histories.time).where(rows[other].to_numpy() > rows[other].min())
        began = began.groupby(histories.person).min().to_numpy()
        for name in baseline_names:
            at_baseline = histories.first[name]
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


def _next_values(histories: Histories, names: list[str]) -> Iterator[tuple[str, str]]:
    """A column that runs one row ahead of another, and is not merely followed by its lag."""
    rows, is_last = histories.rows[:MOST_ROWS], histories.is_last[:MOST_ROWS]
    varying = [name for name in rows if histories.varies[name]]
    for name, other in permutations(varying, 2):
        values = rows[name].to_numpy()
        may_lead = name in names and (re.search(NEXT, name) or np.isnan(values[is_last]).all())
        if may_lead and runs_ahead(values, rows[other].to_numpy(), is_last):
            yield name, f"the next value of {other}"


def runs_ahead(values: Array, others: Array, is_last: Array) -> bool:
    """Whether each row's value is what the other column holds on the person's next row."""
    following = np.roll(others, -1)
    changes = ~is_last & ~np.isnan(values + following + others) & (following != others)
    steady = ~is_last & ~np.isnan(values + following)
    if changes.sum() < FEWEST:
        return False
    return all(
        np.isclose(values, following, rtol=1e-6)[rows].mean() > NEARLY_ALL
        for rows in (changes, steady)
    )
