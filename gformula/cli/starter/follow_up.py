"""Guesses the keys of [visits]: when follow-up begins and ends, and the intervals for it."""

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import GAP, Guess
from gformula.cli.starter.hints import hinted, unit_named
from gformula.data.layouts.grid import DAYS
from gformula.numerics.arrays import Array
from gformula.outcomes import SURVIVAL
from gformula.prose import means_death

MOST_INTERVALS, MOST_WITH_START_TIMES = 20, 40
FEW_LEFT, FEW_LEFT_SHARE = 20, 0.05  # the intervals end while more people are still followed
ROUND_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 50, 60, 100)


def times_per_person(guess: Guess) -> list[str]:
    """The columns without a role that could hold one time for each person."""
    names = [name for name in guess.unused if not guess.varies(name)]
    dates = [name for name in names if name in guess.dates]
    if guess.time in guess.dates or (not guess.time and _exit_is_a_date(guess)):
        return dates
    return [n for n in names if guess.is_kind(n, "continuous") and not guess.is_coded(n)]


def _exit_is_a_date(guess: Guess) -> bool:
    """It takes a date of entry too. Dates of birth and entry may stand beside a number of days."""
    others = set(guess.dates) - {*hinted("birth", guess.dates), *hinted("entry", guess.dates)}
    if exit_ := guess.visits.get("exit"):
        return exit_ in guess.dates
    return len(guess.dates) > 1 and bool(others)


def find_exit(guess: Guess) -> str | None:
    names = [name for name in times_per_person(guess) if guess.values[name].notna().mean() > 0.5]
    names = [name for name in names if not hinted("birth", [name])]
    if guess.time:  # then the data can tell: nobody leaves before their last record
        last = guess.values[guess.time][guess.is_last].to_numpy()
        names = [name for name in names if (guess.per_person(name) < last).mean() < 0.02]
    spans = [
        name
        for name in hinted("span", names)
        if not any(hinted(role, [name]) for role in ("entry", "treatment", "earlier"))
        and not name.lower().startswith("age")
    ]
    likely = hinted("exit", names) or [name for name in spans if _may_be_exit(guess, name)]
    return max(likely, key=lambda name: guess.values[name].mean(), default=None)


def _may_be_exit(guess: Guess, name: str) -> bool:
    """A unit in the name is too little: years of schooling and of smoking have one too."""
    bare = name.lower().strip("s") in ("t", "time", "day", "week", "month", "year", "duration")
    is_calendar_year = guess.values[name].between(1900, 2100).all()
    is_likely = bare or "time" in name.lower() or hinted("outcome", [name]) or name in guess.dates
    return bool(is_likely and not is_calendar_year)


def set_event(guess: Guess, name: str) -> None:
    """Make the outcome an event that [visits] dates, from its status or from its own time."""
    found = guess.visits
    if guess.layout == "long":
        found["date"] = guess.time
    guess.layout, guess.outcome, guess.outcome_kind = "dated", "had_event", SURVIVAL
    if guess.is_coded(name):
        found["status"] = name
        final = guess.values[name].groupby(guess.person).last()
        guess.event_code = _event_code(guess, name, final)
        guess.had_event = np.asarray(final == guess.event_code)
    else:
        found["event"] = name
        guess.had_event = ~np.isnan(guess.per_person(name))
    if "stop" not in found and (exit_ := find_exit(guess)):
        found["exit"] = exit_


def _event_code(guess: Guess, name: str, final: pd.Series) -> float | None:
    """The label that means death or an event; of bare codes, the commonest but for the lowest."""
    column, by_frequency = guess.columns[name], list(final.value_counts().index)
    labels = {code: column.label_of(code) for code in by_frequency}
    events = [code for code in labels if means_death(labels[code])] or [
        code
        for code, label in labels.items()
        if hinted("outcome", [label]) and not label.lower().startswith(("no", "event-free"))
    ]
    if hinted("censoring", [name]) and column.kind == "binary":
        return None  # a 1 means censored in some tables and an event in others
    if not events and not column.is_text:
        events = [code for code in by_frequency if code != min(by_frequency)]
    return float(events[0]) if events else None


def choose_intervals(guess: Guess) -> None:
    """Find the entry, then limits that reach as far as enough people are followed."""
    found = guess.visits
    entry = _entry(guess)
    if "exit" in found:
        leaving = guess.per_person(found["exit"])
    elif guess.time:
        leaving = guess.values[found.get("stop", guess.time)][guess.is_last].to_numpy()
    else:
        leaving = np.full(len(entry), np.nan)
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


def _entry(guess: Guess) -> Array:
    """Each person's time zero, in the numbers or days of the data."""
    found, people = guess.visits, guess.person.max() + 1
    names = times_per_person(guess)
    if birth := hinted("birth", [name for name in names if name in guess.dates]):
        found["birth"] = birth[0]
    if guess.time:
        first = guess.per_person(guess.time)
        early = [
            n for n in names if n in guess.dates and (guess.per_person(n) <= first).mean() > 0.9
        ]
    else:
        first, leaving = np.zeros(people), found.get("exit", found.get("event", GAP))
        early = [
            name
            for name in names
            if leaving in guess.values
            and not (guess.values[name] > guess.values[leaving]).any()
            and (name in guess.dates or unit_named(name) == unit_named(leaving))
        ]
    complete = [name for name in early if not np.isnan(guess.per_person(name)).any()]
    if named := [name for name in hinted("entry", complete) if name not in found.values()]:
        found["entry"] = named[0]
        return guess.per_person(named[0])
    if not guess.time and (found.get("exit") in guess.dates or found.get("event") in guess.dates):
        found["entry"] = GAP
        guess.candidates["entry"] = complete
        return np.full(people, np.nanmin(guess.values[guess.dates]))
    if guess.time in guess.dates or (guess.time and _begins_with_first_row(guess, first)):
        found["entry"] = guess.time
        return first
    return np.zeros(people)


def _begins_with_first_row(guess: Guess, first: Array) -> bool:
    """Numbers count from 0, unless follow-up plainly begins at other times."""
    if "stop" not in guess.visits:
        return bool(np.median(first) > 0 and (first > 0).mean() > 0.1)
    last_stop = guess.values[guess.visits["stop"]][guess.is_last].to_numpy()
    ended_by_zero = guess.had_event is not None and (guess.had_event & (last_stop <= 0)).any()
    return bool((first > 0).any() or (last_stop < 0).any() or ended_by_zero)


def _choose_units(guess: Guess, horizon: float, usual_gap: float, is_regular: bool) -> float:
    """Returns how many of the data's units make one unit of the limits."""
    clocks = [guess.visits[role] for role in ("date", "stop", "exit") if role in guess.visits]
    is_stated = any(name in (*guess.dates, *guess.durations) for name in clocks)
    named = None if is_stated else next(filter(None, map(unit_named, clocks)), None)
    guess.recorded_in = guess.unit = named or "days"
    if guess.unit == "days" and (is_stated or (named and not is_regular)):
        is_yearly = usual_gap > 300 or horizon > 20 * DAYS["years"]
        guess.unit = "years" if is_yearly else "months" if horizon > 2 * DAYS["years"] else "days"
        if 25 < usual_gap <= 300:
            guess.unit = "months"
    return DAYS[guess.unit] / DAYS[guess.recorded_in]


def _step(least: float, usual_gap: float, is_regular: bool) -> float:
    """A round length of interval: about that between visits, and long enough to have few."""
    if is_regular and usual_gap == round(usual_gap, 3):
        return float(usual_gap * np.ceil(least / usual_gap / 2))
    steps = np.unique(np.outer([0.01, 0.1, 1, 100], ROUND_STEPS))
    return float(
        steps[min(int(np.searchsorted(steps, max(least, 0.9 * usual_gap))), len(steps) - 1)]
    )
