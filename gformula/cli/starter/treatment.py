"""Guesses the treatment, and whether it is fixed at entry or begins during follow-up."""

import numpy as np

from gformula.cli.starter.exits import are_named_as_a_pair
from gformula.cli.starter.guess import GAP, Guess, UndecidedError
from gformula.data.columns import Column
from gformula.data.hindsight import FEWEST
from gformula.data.hints import (
    MOSTLY,
    SLIPS,
    falls_in_follow_up,
    goes_with,
    hinted,
    stands_for_never,
)
from gformula.errors import InputError
from gformula.numerics.arrays import Array
from gformula.spec.data import Dated

STARTED = "treated"  # the name of a treatment that the data give by its start
MOST_OTHER_STARTS = 4


def find_treatment(guess: Guess) -> None:
    """Settle the treatment. If a time gives its start, take other such starts as covariates."""
    name = guess.named("treatment") or _likely_treatment(guess)
    if name != GAP and name not in guess.unused:
        raise InputError(f"--treatment is {name}, which is the outcome or a time. Name another.")
    if name == GAP or not (start := _start_of(guess, name)):
        guess.treatment = name
        return
    if guess.layout != "dated":
        raise InputError(
            f"{start.date} says when treatment began, but no column says when follow-up ended. "
            "Name one with --exit, or give the treatment as 0 and 1 at each time."
        )
    guess.treatment = _add_start(guess, STARTED, start)
    for time in filter(lambda time: _is_another_start(guess, time), guess.times_per_person()):
        if len(guess.starts) <= MOST_OTHER_STARTS:
            other = Dated(time, _flag_of(guess, time))
            _add_start(guess, f"{other.status or other.date}_yet", other)


def _add_start(guess: Guess, name: str, start: Dated) -> str:
    """Add a column that is 1 from a start on, and give its name."""
    name = name if name not in guess.values else f"{name}_by_then"
    guess.starts[name], guess.columns[name] = start, Column(name, "binary", (0.0, 1.0))
    return name


def has_started(guess: Guess, start: Dated) -> Array:
    """Flag the people who start during follow-up."""
    if start.status:
        return np.asarray(guess.per_person(start.status) == 1)
    return np.asarray(guess.per_person(start.date) < guess.exits())


def _is_flag(guess: Guess, name: str) -> bool:
    """Tell whether a column is binary and has one value for each person."""
    return guess.is_kind(name, "binary") and not guess.varies(name)


def _is_after_entry(guess: Guess, time: str) -> bool:
    """Tell whether a column holds times that, for a fair share of people, come after entry."""
    times, entries = guess.per_person(time), guess.entries()
    if time in guess.dates:
        return bool((times > entries).sum() > 0.1 * (~np.isnan(times)).sum())
    return falls_in_follow_up(time, times, entries, guess.exits())


def _start_of(guess: Guess, name: str) -> Dated | None:
    """Give a treatment's start, if its column is a time of starting or a flag beside one."""
    if _is_start(guess, name):
        return Dated(name, _flag_of(guess, name) if guess.layout == "dated" else None)
    if not _is_flag(guess, name) or guess.had_event is None:
        return None
    flags, exits, on_the_scale = guess.per_person(name), guess.exits(), guess.times_per_person()
    paired = [
        time
        for time in on_the_scale
        if (goes_with(flags, guess.per_person(time), exits) and _is_after_entry(guess, time))
        or are_named_as_a_pair(time, name)
    ]
    if paired:
        named = [time for time in paired if are_named_as_a_pair(time, name)]
        likely = named or hinted("start", paired) or paired
        first = guess.values[likely].min(axis=1)
        for time in likely:  # a start comes before a stop, or a response
            if (guess.values[time] == first)[flags[guess.person] == 1].mean() > MOSTLY:
                return Dated(time, name)
        reason = f"{name} seems to begin during follow-up. Name the column with its time."
        raise UndecidedError("treatment", reason, likely)
    for time in (t for t in guess.constant_times() if t in guess.dates and t not in on_the_scale):
        if goes_with(flags, guess.per_person(time), np.full(len(flags), np.nan)):
            raise UndecidedError(
                "treatment",
                f"{time} seems to say when {name} began, but follow-up is not in dates. Name a "
                "column with the time from entry to that start, or dates with --entry and --exit.",
                on_the_scale,
            )
    return None


def _flag_of(guess: Guess, time: str) -> str | None:
    """Give the flag that says whether anything happened at this time, if there is one."""
    flags = [name for name in guess.unused if _is_flag(guess, name)]
    named = [name for name in flags if are_named_as_a_pair(time, name)]
    times, exits = guess.per_person(time), guess.exits()
    alike = (name for name in flags if goes_with(guess.per_person(name), times, exits))
    return named[0] if named else next(alike, None)


def _is_start(guess: Guess, name: str) -> bool:
    """Tell whether a column could be the time at which something starts.

    A number could if it is blank or the exit for some, and its name or its values say so.
    """
    if guess.states_unit(name):
        return not guess.varies(name)
    if guess.layout != "dated" or name not in guess.times_per_person():
        return False
    starts = guess.per_person(name)
    is_named = hinted("span", [name]) or hinted("start", [name])
    some_never = (~(starts < guess.exits())).mean() > SLIPS
    return bool(some_never and (is_named or _is_after_entry(guess, name)))


def _is_another_start(guess: Guess, time: str) -> bool:
    """Tell whether a column dates something else in follow-up, which may lead to treatment."""
    times, exits = guess.per_person(time), guess.exits()
    treated = guess.per_person(guess.starts[guess.treatment].date)
    during, is_after_start = times < exits, (treated <= times) & (treated < exits)
    is_time = time in guess.dates or hinted("span", [time]) or stands_for_never(times, exits)
    return bool(
        is_time
        and not hinted("death", [time])
        and FEWEST <= during.sum() < len(times)
        and _is_after_entry(guess, time)
        and (during & ~is_after_start).any()  # unlike the end of a treatment, it may come first
    )


def _likely_treatment(guess: Guess) -> str:
    """Give the one column that looks like a treatment, or list candidates and give the gap."""
    starts = [n for n in guess.unused if guess.layout == "dated" and _is_start(guess, n)]
    possible = [*starts, *filter(guess.is_coded, guess.unused)]
    suggested = [name for name in hinted("treatment", possible) if not hinted("earlier", [name])]
    # Beside the treatment's start or its value at each time, one value per person is "ever".
    likely = [name for name in suggested if name in starts or guess.varies(name)] or suggested
    if len(likely) == 1:
        return likely[0]
    guess.candidates["treatment"] = [*likely, *(name for name in possible if name not in likely)]
    return GAP
