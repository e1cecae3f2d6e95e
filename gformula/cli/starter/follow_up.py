"""Guesses the keys of [visits]: how follow-up ends, when it begins, and the intervals for it."""

import numpy as np
import pandas as pd

from gformula.cli.starter.exits import CLEARLY, chance_of_being_shorter, complement_of
from gformula.cli.starter.guess import NONE, Guess, UndecidedError
from gformula.data.hints import hinted, unit_named
from gformula.numerics.arrays import Array
from gformula.prose import means_death
from gformula.spec.data import DAYS

MOST_INTERVALS, MOST_WITH_START_TIMES = 20, 40
FEW_LEFT, FEW_LEFT_SHARE = 20, 0.05  # the intervals end while more people are still followed
ROUND_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 50, 60, 100)


def set_event(guess: Guess, name: str, exit_: str | None) -> None:
    """Make the outcome an event that [visits] dates, from its status or from its own time."""
    found = guess.visits
    if guess.layout == "long":
        found["date"] = guess.time
    guess.layout, guess.outcome = "dated", "had_event"
    found["status" if guess.is_coded(name) else "event"] = name
    if exit_:
        found["exit"] = exit_
        if other := complement_of(guess, exit_):
            found["exit 2"] = other
    if "event" in found:
        guess.had_event = ~np.isnan(guess.per_person(name))
        return
    guess.event_codes = _event_codes(guess, name)
    happened = guess.values[name].isin(guess.event_codes)
    guess.had_event = np.asarray(happened.groupby(guess.person).any())


def _event_codes(guess: Guess, name: str) -> list[float]:
    """Give the codes of a status that mean a death or the event, and none if that is unclear."""
    column, final = guess.columns[name], guess.values[name].groupby(guess.person).last()
    codes = [float(code) for code in final.value_counts().index]  # the commonest first
    codes += [code for code in guess.values[name].dropna().unique() if code not in codes]
    labels = {code: column.label_of(code) for code in codes}
    if name.upper() == "CNSR":
        return [0.0]
    if deaths := sorted(code for code in codes if means_death(labels[code])):
        return deaths
    for code, label in labels.items():
        if hinted("outcome", [label]) and not label.lower().startswith(("no", "event-free")):
            return [code]
    if column.is_text and column.kind != "binary":
        return []
    shorter = {c: chance_of_being_shorter(guess.exits(), (final == c).to_numpy()) for c in codes}
    if hinted("censoring", [name]):  # a 1 means censored in some tables and an event in others
        return [c for c in codes if len(codes) == 2 and shorter[c] > 0.5 + CLEARLY]
    longest_followed = min(codes, key=shorter.__getitem__)
    censoring = longest_followed if len(codes) > 2 and 0 not in codes else min(codes)
    event = next(code for code in codes if code != censoring)
    is_named = bool(hinted("death", [name])) and event == 1
    outlasts = shorter[event] < 0.5 - (CLEARLY if 0 in codes else CLEARLY / 2)
    return [] if outlasts and not (is_named or guess.time) else [event]


def choose_intervals(guess: Guess) -> None:
    """Choose the unit, and limits that reach as far as enough people are followed."""
    found = guess.visits
    entry, leaving = guess.entries(), guess.exits()
    if "event" in found:
        leaving = np.fmin(leaving, guess.per_person(found["event"]))
    guess.duration = np.nan_to_num(leaving - entry)
    few = min(max(FEW_LEFT, int(FEW_LEFT_SHARE * len(entry))), len(entry) // 4)
    horizon = float(np.sort(guess.duration)[-few - 1]) or float(guess.duration.max()) or 1.0
    gaps = guess.values[guess.time].groupby(guess.person).diff() if guess.time else pd.Series()
    is_regular = gaps.nunique() == 1 and guess.values[guess.time].nunique() < 1000
    usual_gap = float(np.nan_to_num(gaps.median())) if is_regular or "stop" not in found else 0.0
    scale = _choose_units(guess, horizon, usual_gap, is_regular)
    most = MOST_INTERVALS if usual_gap else MOST_WITH_START_TIMES
    step = _step(horizon / scale / most, usual_gap / scale, is_regular)
    count = max(int(horizon / scale / step + 0.02), 1)
    guess.limits = [float(f"{index * step:.10g}") for index in range(count + 1)]
    if "stop" not in found and usual_gap and not is_regular:
        guess.carry_forward = float(f"{2 * max(step, usual_gap / scale):.2g}")


def find_entry(guess: Guess) -> None:
    """Find the columns with each person's entry and date of birth, if there are any."""
    found = guess.visits
    dates = [name for name in guess.times_per_person() if name in guess.dates]
    if birth := hinted("birth", dates):
        found["birth"] = birth[0]
    if entry := guess.named("entry") or (guess.told.entry != NONE and _likely_entry(guess)):
        found["entry"] = entry


def _likely_entry(guess: Guess) -> str | None:
    """Give the column at which follow-up seems to begin. None means that times count from 0."""
    found = guess.visits
    names = [
        name for name in guess.times_per_person() if not np.isnan(guess.per_person(name)).any()
    ]
    if guess.time:
        first = guess.per_person(guess.time)
        dates = [name for name in names if name in guess.dates]
        early = [name for name in dates if (guess.per_person(name) <= first).mean() > 0.9]
        if named := hinted("entry", early):
            return named[0]
        begins = guess.time in guess.dates or _begins_with_first_row(guess, first)
        return guess.time if begins else None
    leaving = found.get("exit") or found["event"]
    early = [name for name in names if not (guess.per_person(name) > guess.exits()).any()]
    if leaving not in guess.dates:
        return _numbered_entry(guess, leaving, early)
    spans = [span for name in guess.constant_times() for span in _spans_to(guess, name, leaving)]
    for likely in ([name for name in early if name in spans], hinted("entry", early), early):
        if len({guess.per_person(name).tobytes() for name in likely}) == 1:
            return likely[0]
    raise UndecidedError("entry", "Follow-up needs a date on which it begins.", early)


def _spans_to(guess: Guess, name: str, date: str) -> list[str]:
    """Give the dates from which this number is the time until that date."""
    spans = [] if name in guess.dates else guess.spans_between_dates(name)
    return [early for early, late in spans if late == date]


def _numbered_entry(guess: Guess, leaving: str, early: list[str]) -> str | None:
    """Give the column of numbers at which follow-up begins.

    There is none where the exit is itself a length of follow-up, and not an age or a day's number.
    """
    alike = [name for name in early if unit_named(name) == unit_named(leaving)]
    if named := hinted("entry", alike):
        return named[0]
    exits = pd.Series(guess.exits())
    if exits.min() < 0.25 * exits.median():
        return None
    if related := [name for name in early if exits.corr(pd.Series(guess.per_person(name))) > 0.3]:
        raise UndecidedError(
            "entry",
            f"{leaving} is never near 0, so it may be an age or a date. If it counts from each "
            "person's entry, give --entry none.",
            related,
        )
    return None


def _begins_with_first_row(guess: Guess, first: Array) -> bool:
    """Tell whether follow-up plainly begins with each person's first row, and not at 0."""
    if "stop" not in guess.visits:
        return bool(np.median(first) > 0 and (first > 0).mean() > 0.1)
    last_stop = guess.values[guess.visits["stop"]][guess.is_last].to_numpy()
    ended_by_zero = guess.had_event is not None and (guess.had_event & (last_stop <= 0)).any()
    return bool((first > 0).any() or (last_stop < 0).any() or ended_by_zero)


def _choose_units(guess: Guess, horizon: float, usual_gap: float, is_regular: bool) -> float:
    """Set the units of the data and of the limits, and give how many of one make the other."""
    clocks = [guess.visits[role] for role in ("date", "stop", "exit") if role in guess.visits]
    is_stated = any(map(guess.states_unit, clocks))
    named = None if is_stated else next(filter(None, map(unit_named, clocks)), None)
    guess.recorded_in = guess.unit = named or "days"
    if guess.unit == "days" and (is_stated or (named and not is_regular)):
        is_yearly = usual_gap > 300 or horizon > 20 * DAYS["years"]
        guess.unit = "years" if is_yearly else "months" if horizon > 2 * DAYS["years"] else "days"
        if 25 < usual_gap <= 300:
            guess.unit = "months"
    if is_stated and guess.in_decimal_years:
        guess.unit = "years"
    return DAYS[guess.unit] / DAYS[guess.recorded_in]


def _step(least: float, usual_gap: float, is_regular: bool) -> float:
    """Choose a round length of interval: about that between visits, and at least `least`.

    Regular visits keep a multiple of their own gap, of at least half that length.
    """
    if is_regular and usual_gap == round(usual_gap, 3):
        return float(usual_gap * np.ceil(least / usual_gap / 2))
    steps = np.unique(np.outer([0.01, 0.1, 1, 100], ROUND_STEPS))
    long_enough = steps[steps >= max(least, 0.9 * usual_gap)]
    return float(min(long_enough, default=steps[-1]))
