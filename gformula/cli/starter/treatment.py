"""Guesses the treatment, and whether it is fixed at entry or begins during follow-up."""

import numpy as np

from gformula.cli.starter.exits import (
    are_named_as_a_pair,
    constant_times,
    exits_of,
    times_per_person,
)
from gformula.cli.starter.follow_up import entries_of
from gformula.cli.starter.guess import GAP, Guess, Start, UndecidedError
from gformula.data.columns import Column
from gformula.data.hindsight import FEWEST
from gformula.data.hints import hinted
from gformula.data.time_pairs import MOSTLY, SLIPS, falls_in_follow_up, goes_with, stands_for_never
from gformula.errors import InputError
from gformula.numerics.arrays import Array

STARTED = "treated"  # the name of a treatment that the data give by its start
MOST_OTHER_STARTS = 4


def find_treatment(guess: Guess) -> None:
    name = guess.named("treatment") or _likely_treatment(guess)
    if name != GAP and name not in guess.unused:
        raise InputError(f"--treatment is {name}, which is the outcome or a time. Name another.")
    if name == GAP or not (start := _start_of(guess, name)):
        guess.treatment = name
        return
    if guess.layout != "dated":
        raise InputError(
            f"{start.time} says when treatment began, but no column says when follow-up ended. "
            "Name one with --exit, or give the treatment as 0 and 1 at each time."
        )
    guess.treatment = _add_start(guess, STARTED, start)
    for time in filter(lambda time: _is_another_start(guess, time), times_per_person(guess)):
        if len(guess.starts) <= MOST_OTHER_STARTS:
            other = Start(time, _flag_of(guess, time))
            _add_start(guess, f"{other.flag or other.time}_yet", other)


def _add_start(guess: Guess, name: str, start: Start) -> str:
    name = name if name not in guess.values else f"{name}_by_then"
    guess.starts[name], guess.columns[name] = start, Column(name, "binary", (0.0, 1.0))
    return name


def has_started(guess: Guess, start: Start) -> Array:
    if start.flag:
        return np.asarray(guess.per_person(start.flag) == 1)
    return np.asarray(guess.per_person(start.time) < exits_of(guess))


def _is_flag(guess: Guess, name: str) -> bool:
    return guess.is_kind(name, "binary") and not guess.varies(name)


def _is_after_entry(guess: Guess, time: str) -> bool:
    times, entries = guess.per_person(time), entries_of(guess)
    if time in guess.dates:
        return bool((times > entries).sum() > 0.1 * (~np.isnan(times)).sum())
    return falls_in_follow_up(time, times, entries, exits_of(guess))


def _start_of(guess: Guess, name: str) -> Start | None:
    """Where the column is a time of starting, or a flag of 'ever' beside one."""
    if _is_start(guess, name):
        return Start(name, _flag_of(guess, name) if guess.layout == "dated" else None)
    if not _is_flag(guess, name) or guess.outcome_kind is None or not guess.outcome_kind.is_event:
        return None
    flags, exits, on_the_scale = guess.per_person(name), exits_of(guess), times_per_person(guess)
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
                return Start(time, name)
        reason = f"{name} seems to begin during follow-up. Name the column with its time."
        raise UndecidedError("treatment", reason, likely)
    for time in (t for t in constant_times(guess) if t in guess.dates and t not in on_the_scale):
        if goes_with(flags, guess.per_person(time), np.full(len(flags), np.nan)):
            raise UndecidedError(
                "treatment",
                f"{time} seems to say when {name} began, but follow-up is not in dates. Name a "
                "column with the time from entry to that start, or dates with --entry and --exit.",
                on_the_scale,
            )
    return None


def _flag_of(guess: Guess, time: str) -> str | None:
    flags = [name for name in guess.unused if _is_flag(guess, name)]
    flags.sort(key=lambda name: not are_named_as_a_pair(time, name))
    for name in flags:
        if are_named_as_a_pair(time, name) or goes_with(
            guess.per_person(name), guess.per_person(time), exits_of(guess)
        ):
            return name
    return None


def _is_start(guess: Guess, name: str) -> bool:
    """A number is one if it is blank or the exit for some, and its name or its values say so."""
    if name in (*guess.dates, *guess.durations):
        return not guess.varies(name)
    if guess.layout != "dated" or name not in times_per_person(guess):
        return False
    starts = guess.per_person(name)
    is_named = hinted("span", [name]) or hinted("start", [name])
    some_never = (~(starts < exits_of(guess))).mean() > SLIPS
    return bool(some_never and (is_named or _is_after_entry(guess, name)))


def _is_another_start(guess: Guess, time: str) -> bool:
    """Something else that happens to some people during follow-up, and may lead to treatment."""
    times, exits = guess.per_person(time), exits_of(guess)
    treated = guess.per_person(guess.starts[guess.treatment].time)
    during = times < exits
    is_time = time in guess.dates or hinted("span", [time]) or stands_for_never(times, exits)
    return bool(
        is_time
        and not hinted("death", [time])
        and FEWEST <= during.sum() < len(times)
        and _is_after_entry(guess, time)
        and not _comes_only_after(during, times, treated, exits)
    )


def _comes_only_after(during: Array, times: Array, starts: Array, exits: Array) -> bool:
    """As the end of a treatment does: nobody has it first."""
    return not (during & ~((starts <= times) & (starts < exits))).any()


def _likely_treatment(guess: Guess) -> str:
    starts = [n for n in guess.unused if guess.layout == "dated" and _is_start(guess, n)]
    possible = [*starts, *filter(guess.is_coded, guess.unused)]
    suggested = [name for name in hinted("treatment", possible) if not hinted("earlier", [name])]
    # Beside the treatment's start or its value at each time, one value per person is "ever".
    likely = [name for name in suggested if name in starts or guess.varies(name)] or suggested
    if len(likely) == 1:
        return likely[0]
    guess.candidates["treatment"] = [*likely, *(name for name in possible if name not in likely)]
    return GAP
