"""Guesses the outcome and its type, and the other ways in which a table's follow-up ends."""

import numpy as np

from gformula.cli.starter.exits import CONVENTIONS, find_exit
from gformula.cli.starter.follow_up import set_event
from gformula.cli.starter.guess import GAP, NONE, Guess, UndecidedError
from gformula.data.hints import hinted
from gformula.data.readers.raw_table import loose
from gformula.errors import InputError
from gformula.outcomes import BINARY, CONTINUOUS, SURVIVAL
from gformula.prose import means_death


def find_outcome(guess: Guess) -> None:
    """Settle the outcome's column, and read it as a dated event, an event by row or as values."""
    given, name = guess.told.outcome, guess.named("outcome") or _likely_outcome(guess)
    if name == GAP:
        return
    guess.outcome = name
    may_be_dated = _may_be_dated_event(guess, name)
    exit_ = find_exit(guess, name) if may_be_dated and "stop" not in guess.visits else None
    if may_be_dated and (exit_ or guess.layout == "dated"):
        set_event(guess, name, exit_)
    elif guess.layout == "single" and _is_a_time_with_a_status(guess, name):
        raise UndecidedError(
            "outcome",
            f"{name} seems to be a time of follow-up, which for some people ends without the "
            f"event. Name the column that says how it ended, with --exit {name}. If {name} is "
            "known in full for everyone, give --exit none.",
            [status for status in guess.unused if guess.is_coded(status)],
        )
    elif guess.is_text(name) or name in guess.dates:
        raise InputError(
            f"{name} holds {'dates' if name in guess.dates else 'text'}, and no column says when "
            "follow-up ended. Add one, or code the outcome as a number, or as Yes and No."
        )
    elif guess.layout != "single" and _marks_an_event(guess, name):
        _set_endings(guess)
    else:
        guess.repeated = guess.varies(name)
    for column, (_, time) in guess.waves.items():
        if given and loose(column) == loose(given) and time < guess.times[-1]:
            guess.data_keys["until"] = time, f"the time of {column}"
    if guess.layout in ("long", "wide") and guess.measured_outcome:
        _set_other_endings(guess)


def outcome_type(guess: Guess) -> str:
    """Decide the outcome's `type`, from the way in which its column has been read."""
    if guess.measured_outcome:
        return (BINARY if guess.is_kind(guess.outcome, "binary") else CONTINUOUS).name
    return GAP if guess.outcome == GAP else SURVIVAL.name


def _likely_outcome(guess: Guess) -> str:
    """Give the one column that looks like the outcome, or else list candidates and give the gap."""
    for name in guess.unused:
        if CONVENTIONS.get(name.lower(), "") in map(str.lower, guess.unused):
            return name
    names = [name for name in guess.unused if not hinted("censoring", [name])]
    suggested = [name for name in hinted("outcome", names) if not hinted("earlier", [name])]
    if guess.layout in ("long", "wide"):
        events = [name for name in names if _ends_rows(guess, name)]
        final = [name for name in names if _only_at_the_end(guess, name)]
        likely = [name for name in suggested if name in events] or events or final or suggested
    else:
        # Of a status and the date that goes with it, the status is named.
        likely = [name for name in suggested if guess.is_coded(name)] or suggested
    if len(likely) == 1:
        return likely[0]
    guess.candidates["outcome"] = likely or [name for name in names if not guess.is_text(name)]
    return GAP


def _only_at_the_end(guess: Guess, name: str) -> bool:
    """Tell whether a column is blank at every time but the last."""
    return bool(guess.values[name][guess.values[guess.time] < guess.times[-1]].isna().all())


def _ends_rows(guess: Guess, name: str) -> bool:
    """Tell whether a 1 is on nobody's row but their last.

    A wide table may repeat it in the columns that follow.
    """
    values, last = guess.values[name], guess.is_last
    if not guess.is_kind(name, "binary") or values[~last].isna().all():
        return False
    if guess.layout == "wide" and (hinted("outcome", [name]) or name == guess.outcome):
        return guess.varies(name) and guess.only_rises(name)
    return not (values[~last] == 1).any()


def _marks_an_event(guess: Guess, name: str) -> bool:
    """Tell whether a column of 0 and 1 should be read as an event.

    A final status on every row is too, so that the run asks for it to be put right.
    """
    is_final_status = guess.is_kind(name, "binary") and means_death(name) and guess.only_rises(name)
    return _ends_rows(guess, name) or (is_final_status and not _only_at_the_end(guess, name))


def _may_be_dated_event(guess: Guess, name: str) -> bool:
    """Tell whether a column is a status that goes with an exit or a stop, or an event's time."""
    if guess.layout == "wide":
        return False
    some_never = guess.values[name].isna().any() and not guess.varies(name)
    is_time = name in guess.dates or bool(hinted("span", [name]) and some_never)
    if "stop" in guess.visits:
        recurs = guess.is_kind(name, "binary")
        return is_time or recurs or (guess.is_coded(name) and _set_at_last_rows(guess, name))
    if guess.varies(name):
        return guess.layout == "dated" and _ends_rows(guess, name)
    if guess.layout == "long" and _ends_rows(guess, name):
        return False
    return is_time or guess.is_coded(name)


def _is_a_time_with_a_status(guess: Guess, name: str) -> bool:
    """Tell whether the named outcome seems a time of follow-up, with its status beside it."""
    if guess.told.exit == NONE or not guess.is_kind(name, "continuous") or guess.is_coded(name):
        return False
    statuses = [n for n in guess.unused if guess.is_coded(n)]
    statuses = hinted("outcome", statuses) + hinted("censoring", statuses)
    is_named = hinted("span", [name]) or hinted("exit", [name]) or name.upper() == "AVAL"
    return bool(is_named and statuses)


def _set_at_last_rows(guess: Guess, name: str) -> bool:
    """Tell whether a column says something only on each person's last row, or never changes."""
    return guess.values[name][~guess.is_last].nunique() <= 1 or not guess.varies(name)


def _set_endings(guess: Guess) -> None:
    """Read the outcome as an event that ends a person's rows."""
    values, time = guess.values, guess.values[guess.time]
    happened = values[guess.outcome] == 1
    guess.had_event = np.bincount(guess.person, happened) > 0
    ends = time.where(happened).groupby(guess.person).min().fillna(time.groupby(guess.person).max())
    guess.duration = np.asarray(ends - time.groupby(guess.person).min())
    _set_other_endings(guess)
    if guess.layout == "wide" and values[guess.outcome][time == time.min()].isna().all():
        guess.data_keys["wide_events"] = "end", "GUESS: an event's column means by that time"


def _set_other_endings(guess: Guess) -> None:
    """Choose censoring and any competing event among the other flags that end people's rows."""
    endings = [name for name in guess.unused if _ends_rows(guess, name)]
    guess.censoring = next(iter(hinted("censoring", endings)), None)
    events = [name for name in endings if name != guess.censoring]
    if not guess.measured_outcome:
        apart = [n for n in events if not (guess.values[n] + guess.values[guess.outcome] > 1).any()]
        guess.competing = next(iter(apart), None)
    for name in (name for name in events if name != guess.competing):
        guess.left_out[name] = "It marks an ending. If that prevents the outcome, use [competing]."
