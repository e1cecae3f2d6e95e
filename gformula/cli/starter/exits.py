"""Guesses which column says when each person's follow-up ended."""

import re

import numpy as np
import pandas as pd

from gformula.cli.starter.guess import NONE, Guess, UndecidedError
from gformula.data.hints import MOSTLY, SLIPS, as_flags, goes_with, hinted, stands_for_never
from gformula.numerics.arrays import Array

CONVENTIONS = {"cnsr": "aval", "_d": "_t"}  # CDISC's and Stata's: a status, and its time
BARE = ("t", "time", "day", "week", "month", "year", "duration")
TIME_PART = r"^(t|time|days?|date|dt|do|ed)_?|_?(time|days?|date|dat|dt)$"
STATUS_PART = r"^(d|s|e|status|event)_?|_?(status|stat|event|ind)$"
CLEARLY = 0.25  # how far from a half the chance lies that an event has the shorter time


def chance_of_being_shorter(times: Array, chosen: Array) -> float:
    """Give the chance that one of those chosen has a shorter time than one of the others."""
    ranks = pd.Series(times).rank().to_numpy()
    ours, others = ranks[chosen & ~np.isnan(ranks)], ranks[~chosen & ~np.isnan(ranks)]
    if not (len(ours) and len(others)):
        return 0.5
    return float(0.5 + (others.mean() - ours.mean()) / (len(ours) + len(others)))


def find_exit(guess: Guess, outcome: str) -> str | None:
    """Find the column that says when follow-up ended, and ask if several could.

    It is None only where no column looks like a time of follow-up, or the user has said that there
    is none.
    """
    if told := guess.named("exit"):
        return told
    if guess.told.exit == NONE:
        return None
    names = [name for name in _possible_exits(guess, outcome) if name != guess.told.treatment]
    for name in names:
        if CONVENTIONS.get(outcome.lower()) == name.lower():
            return name
    scores = {name: _score(guess, name, outcome, names) for name in names}
    best = [name for name in names if scores[name] == max(scores.values()) > 0]
    lengths = [name for name in best if not any(_is_end_of(guess, name, n) for n in best)]
    if lengths and _are_one_time(guess, lengths):
        return _as_a_date(guess, max(lengths, key=lambda name: guess.values[name].nunique()))
    if doubtful := best or [name for name in names if _is_unexplained(guess, name, outcome)]:
        raise UndecidedError(
            "exit",
            "Some column seems to say when each person's follow-up ended, but which is unclear. If "
            "everyone was followed for the same time, give --exit none.",
            doubtful,
        )
    return None


def _possible_exits(guess: Guess, outcome: str) -> list[str]:
    """Give the columns whose kind, name and blanks do not rule them out as the exit."""
    is_dated = guess.time in guess.dates if guess.time else outcome in guess.dates or None
    names = [
        name
        for name in guess.constant_times()
        if is_dated in (None, name in guess.dates)
        and name not in (outcome, guess.named("entry"))
        and not any(hinted(role, [name]) for role in ("birth", "id", "centre"))
        and np.isnan(_filled(guess, name)).mean() < (0.9 if outcome in guess.dates else 0.1)
    ]
    if guess.time:  # nobody leaves before their last record
        last = guess.values[guess.time][guess.is_last].to_numpy()
        names = [name for name in names if (guess.per_person(name) < last).mean() < SLIPS]
    return names


def complement_of(guess: Guess, name: str) -> str | None:
    """Give the column that has a time for those who lack this one, as a date of death may."""
    blank = np.isnan(guess.per_person(name))
    for other in guess.constant_times() if blank.sum() > SLIPS * len(blank) else ():
        fills = ~np.isnan(guess.per_person(other))
        is_alike = other != name and (other in guess.dates) == (name in guess.dates)
        is_an_end = hinted("exit", [other]) or hinted("death", [other])
        if is_alike and is_an_end and fills[blank].all() and not fills.all():
            return other
    return None


def _filled(guess: Guess, name: str) -> Array:
    """Give each person's time in a column, or in its complement if that is later."""
    return np.fmax(guess.per_person(name), guess.per_person(complement_of(guess, name) or name))


def _score(guess: Guess, name: str, outcome: str, names: list[str]) -> int:
    """Rate a column as the outcome's exit, from 0 to 9.

    The values decide where they can, and names break ties.
    """
    times = _filled(guess, name)
    alike = {
        other: guess.per_person(other)
        for other in (*guess.constant_times(), outcome)
        if other != name
        and not guess.is_coded(other)
        and (other in guess.dates) == (name in guess.dates)
    }
    status = guess.per_person(outcome)
    if are_named_as_a_pair(name, outcome):
        return 9
    if guess.values[outcome].nunique() == 2 and not hinted("death", [outcome]):
        for longer in (alike[other] for other in names if other in alike):
            flags, sooner = as_flags(status), times < longer
            is_cut_off = stands_for_never(times, longer) and goes_with(flags, times, longer)
            if not (is_cut_off and (times == longer)[flags == 0].mean() > MOSTLY):
                continue
            # The outcome's own time, cut off at another. Or it ends with that or with a death.
            if sooner[flags == 1].mean() > MOSTLY or (flags[sooner] == 1).all():
                return 8
    ends_others = any(stands_for_never(other, times) for other in alike.values())
    if outcome in guess.dates or not guess.is_coded(outcome):
        ends_others |= bool((status == times).sum() > 0.5 * (~np.isnan(status)).sum())
    if any(stands_for_never(times, alike[other]) for other in names if other in alike):
        return 0
    if hinted("entry", [name]) or hinted("earlier", [name]) or _is_part_of_a_date(guess, name):
        return 0
    if hinted("exit", [name]) or name.lower().strip("s_") in BARE:
        return 3 + ends_others
    if hinted("treatment", [name]) or name.lower().startswith("age"):
        return 0
    is_a_time = "time" in name.lower() or (hinted("span", [name]) and hinted("outcome", [name]))
    return 2 * ends_others + bool(is_a_time or _is_the_last_date(guess, name, alike))


def _is_the_last_date(guess: Guess, name: str, alike: dict[str, Array]) -> bool:
    """Tell whether a date follows all others and seems an end, as when a study closes."""
    times = guess.per_person(name)
    is_latest = all((other > times).mean() < SLIPS for other in alike.values())
    closing = pd.Series(times).value_counts(normalize=True).max()
    if not (name in guess.dates and alike and is_latest):
        return False
    ends_a_length = any(_is_end_of(guess, name, length) for length in guess.constant_times())
    return bool(closing > 0.1 or guess.time or ends_a_length)


def _is_part_of_a_date(guess: Guess, name: str) -> bool:
    """Tell whether a number seems to be a calendar year or month."""
    values = guess.values[name].dropna()
    is_a_month = name.lower() == "month" and guess.dates and values.isin(range(1, 13)).all()
    return name not in guess.dates and bool(is_a_month or values.between(1900, 2100).all())


def are_named_as_a_pair(time: str, status: str) -> bool:
    """Tell whether two names suggest a time and its status.

    Such are t_rel and d_rel, T3 and D3, ptime and pstat, rtime and recur, or edrel and rel.
    """
    time, status = time.lower(), status.lower()
    stem, found = re.subn(TIME_PART, "", time, count=1)
    if not (found and stem):
        return False
    is_initial = time == f"{status[0]}time"
    return stem in (status, re.sub(STATUS_PART, "", status, count=1)) or is_initial


def _is_end_of(guess: Guess, name: str, length: str) -> bool:
    """Tell whether a column is the date or the age at which another's length of time ends."""
    if length == name or length in guess.dates:
        return False
    if name in guess.dates:
        return any(late == name for _, late in guess.spans_between_dates(length))
    entries = guess.values[name] - guess.values[length]
    others = set(guess.constant_times()) - {name, length}
    return any(((entries - guess.values[n]).abs() < 0.01).mean() > 1 - SLIPS for n in others)


def _are_one_time(guess: Guess, names: list[str]) -> bool:
    """Tell whether these columns are the same follow-up in several units."""
    table = pd.DataFrame({name: _filled(guess, name) for name in names})
    return bool((table.corr() > 0.99).all().all())


def _as_a_date(guess: Guess, name: str) -> str:
    """Prefer to a length of follow-up the date at which it ends, as dates state their unit."""
    spans = [] if name in guess.dates or guess.time else guess.spans_between_dates(name)
    return next((late for _, late in spans if guess.values[late].notna().all()), name)


def _is_unexplained(guess: Guess, name: str, outcome: str) -> bool:
    """Tell whether a column may be an exit, although nothing marks it as one.

    A number may if events come with its short times, more than with any predictor's.
    """
    if name in guess.dates:
        others = [d for d in guess.dates if not hinted("birth", [d]) and d != name]
        return bool(others) and not guess.time and not hinted("entry", [name])
    if not guess.is_coded(outcome) or guess.time or _is_part_of_a_date(guess, name):
        return False
    status, times = guess.per_person(outcome), guess.per_person(name)
    shorter = [chance_of_being_shorter(times, status == code) for code in np.unique(status)]
    is_named = hinted("span", [name]) and not name.lower().startswith("age")
    if guess.is_kind(outcome, "binary") and not hinted("censoring", [outcome]):
        shorter = shorter[1:2]
    return max(shorter) > 0.5 + (CLEARLY / 2 if is_named else CLEARLY)
