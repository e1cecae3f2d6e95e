"""Guesses what a row is: a person, an interval, a visit, or a spell from start to stop."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import Guess
from gformula.cli.starter.hints import hinted
from gformula.data.hindsight import runs_ahead
from gformula.data.layouts.assemble import LEAST_ATTENDANCE, followed_at
from gformula.data.readers.raw_table import loose
from gformula.errors import InputError
from gformula.numerics.arrays import last_rows

TIMED = re.compile(r"(.*?[^\d_. ]|.*\d(?=[_. ]))[_. ]?(\d+)")


def find_layout(guess: Guess, outcome: str | None) -> None:
    if len(np.unique(guess.person)) == len(guess.person):
        guess.person = np.arange(len(guess.person))
        _stack_if_wide(guess, outcome)
        return
    clocks = _clocks(guess)
    if not _find_spells(guess, clocks):
        clocks = (
            list(dict.fromkeys([*hinted("time", clocks), *filter(guess.only_rises, clocks)]))
            or clocks
        )
        guess.time = min(
            hinted("time", clocks) or clocks,
            key=lambda name: (_is_counter(guess, name, clocks), guess.values[name].nunique()),
        )
        guess.sort()
        if guess.time in (*guess.dates, *guess.durations) or not _is_grid(guess):
            guess.layout, guess.visits = "dated", {"date": guess.time}
        else:
            guess.layout = "long"


def _clocks(guess: Guess) -> list[str]:
    """The columns that give each of a person's rows its own value."""
    table = guess.values
    clocks = [
        name
        for name in table
        if (name in guess.dates or not guess.columns[name].is_text)
        and (hinted("time", [name]) or not guess.is_kind(name, "binary"))
        and table[name].notna().mean() > 0.95  # the run points out any blank
        and pd.DataFrame({"p": guess.person, "t": table[name]}).duplicated().mean() < 0.05
    ]
    if not clocks:
        raise InputError(
            f"{guess.id} repeats, but no column gives each of a person's rows its own time. Add "
            "one, or keep one row per person."
        )
    return clocks


def _is_counter(guess: Guess, name: str, clocks: list[str]) -> bool:
    """Whether it numbers visits whose real dates are in another column, and are irregular."""
    if not re.search(r"(?i)visit|num|seq|^n$", name) or name in guess.dates:
        return False
    dated = [other for other in hinted("span", clocks) if other != name]
    by_number = guess.values[dated].groupby(guess.values[name])
    return bool((by_number.nunique() > 1).any().any()) and not hinted("span", [name])


def _find_spells(guess: Guess, clocks: list[str]) -> bool:
    """Start/stop rows, known by each stop being the next row's start."""
    table = guess.values
    for start in clocks:
        order = np.lexsort((table[start], guess.person))
        is_last = last_rows(guess.person[order])
        for stop in (name for name in clocks if name != start):
            starts, stops = table[start].to_numpy()[order], table[stop].to_numpy()[order]
            if (stops >= starts).mean() > 0.9 and runs_ahead(stops, starts, is_last):
                guess.layout, guess.time = "dated", start
                guess.visits = {"date": start, "stop": stop}
                guess.sort()
                return True
    return False


def _is_grid(guess: Guess) -> bool:
    """Whether people share their times, give or take some that they skip."""
    interval = guess.values[guess.time].rank(method="dense").to_numpy(int) - 1
    last = guess.is_last
    first = np.roll(last, 1)
    spanned = (interval[last] - interval[first] + 1).sum()
    attended = (np.bincount(interval) >= LEAST_ATTENDANCE * followed_at(interval, last)).all()
    return bool(attended and len(interval) > 0.5 * spanned)


def _stack_if_wide(guess: Guess, outcome: str | None) -> None:
    by_stem: dict[str, dict[float, str]] = defaultdict(dict)
    for name in guess.columns:
        if match := TIMED.fullmatch(name):
            by_stem[match[1]][float(match[2])] = name
    stems = {stem: by_time for stem, by_time in by_stem.items() if len(by_time) > 1}
    times = sorted({time for by_time in stems.values() for time in by_time})
    is_outcome = [
        loose(outcome) in map(loose, (stem, *by_time.values()))
        if outcome
        else hinted("outcome", [stem])
        for stem, by_time in stems.items()
    ]
    # One run of numbered columns, as x1, x2 and x3, may be no more than a list of covariates.
    if not any(is_outcome) and (len(stems) < 2 or len(times) > 0.6 * sum(map(len, stems.values()))):
        return
    guess.waves = {
        name: (stem, time) for stem, by_time in stems.items() for time, name in by_time.items()
    }
    guess.layout, guess.time = "wide", "wave" if "time" in guess.values else "time"
    for name, (stem, _) in guess.waves.items():
        column = guess.columns.pop(name)
        is_plain = guess.left_out.pop(name, None) is None and not guess.is_kind(stem, "continuous")
        if is_plain or stem not in guess.columns:
            guess.columns[stem] = column
    for stem, by_time in by_stem.items():
        for time, name in by_time.items():
            if stem not in stems and time in times[1:] and name != outcome:
                guess.left_out[name] = "It seems to be measured once, after follow-up has begun."
    baseline = guess.values.drop(columns=list(guess.waves))
    frames = [
        baseline.assign(
            **{guess.time: time},
            **{
                stem: guess.values[by_time[time]]
                for stem, by_time in stems.items()
                if time in by_time
            },
        )
        for time in times
    ]
    long = pd.concat(frames, ignore_index=True)
    kept = long[list(stems)].notna().any(axis=1).to_numpy() | (long.index < len(baseline))
    guess.values, guess.person = long[kept], np.tile(guess.person, len(times))[kept]
    guess.sort()
