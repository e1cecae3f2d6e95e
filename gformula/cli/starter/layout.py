"""Guesses what a row is: a person, an interval, a visit, or a span from start to stop."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from gformula.cli.starter.exits import are_named_as_a_pair
from gformula.cli.starter.guess import NONE, Guess, UndecidedError
from gformula.cli.starter.survey import MOST_LEVELS
from gformula.data.hindsight import runs_ahead
from gformula.data.hints import hinted
from gformula.data.readers.raw_table import loose
from gformula.errors import InputError
from gformula.intake.assemble import LEAST_ATTENDANCE, followed_at
from gformula.numerics.arrays import last_rows

TIMED = re.compile(r"(.*?[^\d_. ]|.*\d(?=[_. ]))[_. ]?(\d+)")


def find_layout(guess: Guess) -> None:
    """Settle the layout and the column of times, and put the rows in order."""
    told = guess.named("time")
    if len(np.unique(guess.person)) == len(guess.person):
        if told:
            raise InputError(
                f"--time is {told}, but no id repeats. Name the column that identifies a person "
                f"with --id. If {told} is each person's time of follow-up, give it as --exit."
            )
        guess.person = np.arange(len(guess.person))
        _stack_if_wide(guess, guess.told.outcome)
        return
    clocks = _clocks(guess)
    if _find_start_stop(guess, [told] if told else clocks, clocks):
        return
    guess.time = told or _likely_clock(guess, clocks)
    guess.sort()
    if (stop := guess.named("exit")) and guess.varies(stop):
        guess.layout, guess.visits = "dated", {"date": guess.time, "stop": stop}
        return
    _ask_about_each_rows_end(guess)
    if guess.states_unit(guess.time) or not _is_grid(guess):
        guess.layout, guess.visits = "dated", {"date": guess.time}
    else:
        guess.layout = "long"


def _clocks(guess: Guess) -> list[str]:
    """Give the columns that have a value of its own on each of a person's rows."""

    def is_clock(name: str) -> bool:
        recorded = guess.values[name].notna()
        rows = pd.DataFrame({"person": guess.person, "time": guess.values[name]})[recorded]
        # The run points out any blank, but a form that holds only a person's facts has no date.
        least = 0.3 if name in guess.dates and guess.varies(name) else 0.95
        return bool(recorded.mean() > least and rows.duplicated().mean() < 0.05)

    names = [n for n in guess.values if hinted("time", [n]) or not guess.is_kind(n, "binary")]
    return [name for name in names if not guess.is_text(name) and is_clock(name)]


def _likely_clock(guess: Guess, clocks: list[str]) -> str:
    """Choose the column that says when each row was recorded, and ask if none seems to."""
    rising = [n for n in clocks if guess.only_rises(n) and guess.values[n].nunique() > 2]
    likely = hinted("time", clocks) or rising or [n for n in clocks if _starts_afresh(guess, n)]
    likely = [name for name in likely if not _is_each_rows_follow_up(guess, name)]
    if not likely:
        raise UndecidedError(
            "time",
            f"{guess.id} repeats, but no column seems to say when each row was recorded. If each "
            "row is a unit of its own, as an eye is, give --id none. If each is another kind of "
            "event, save those of one kind as a file.",
            clocks,
        )
    return min(likely, key=lambda n: (_is_counter(guess, n, clocks), guess.values[n].nunique()))


def _ask_about_each_rows_end(guess: Guess) -> None:
    """Ask about rows that have an end of their own and do not join up, as they are no visits."""
    names = [name for name in guess.unused if guess.varies(name) and not guess.is_coded(name)]
    ends = [name for name in names if hinted("stop", [name])]
    if ends and guess.told.exit != NONE:
        raise UndecidedError(
            "exit",
            f"{guess.id} repeats, and each row seems to have an end of its own. Name it if the "
            "rows are one person's spells. If each is a unit of its own, give --id none; and if "
            "they are visits, --exit none.",
            ends,
        )


def _starts_afresh(guess: Guess, name: str) -> bool:
    """Tell whether most people's values of a column begin at the same one."""
    values = guess.values[name]
    shared = values.groupby(guess.person).min().value_counts(normalize=True).max()
    return bool(shared > 0.8 and values.nunique() > 2)


def _is_each_rows_follow_up(guess: Guess, name: str) -> bool:
    """Tell whether a column is each row's own time of follow-up, as where each row is an eye.

    Then events fall on any row, and no time is a first visit.
    """
    if name in guess.dates or _starts_afresh(guess, name):
        return False
    statuses = [n for n in guess.values if loose(n) == loose(guess.told.outcome or "")]
    is_last = guess.values[name] == guess.values[name].groupby(guess.person).transform("max")
    return any(
        guess.is_coded(status) and guess.varies(status) and guess.values[status][~is_last].std() > 0
        for status in hinted("outcome", statuses or guess.values)
    )


def _is_counter(guess: Guess, name: str, clocks: list[str]) -> bool:
    """Tell whether a column numbers visits whose real, irregular dates are in another."""
    if not re.search(r"(?i)visit|num|seq|^n$", name) or name in guess.dates:
        return False
    dated = [other for other in hinted("span", clocks) if other != name]
    by_number = guess.values[dated].groupby(guess.values[name])
    return bool((by_number.nunique() > 1).any().any()) and not hinted("span", [name])


def _find_start_stop(guess: Guess, possible_starts: list[str], clocks: list[str]) -> bool:
    """Settle on start/stop rows, if each stop is the next row's start or the day before."""
    table = guess.values
    for start in possible_starts:
        order = np.lexsort((table[start], guess.person))
        is_last = last_rows(guess.person[order])
        for stop in (name for name in clocks if name != start):
            starts, stops = table[start].to_numpy()[order], table[stop].to_numpy()[order]
            days_apart = [d for d in (0, 1) if runs_ahead(stops + d, starts, is_last)]
            if (stops >= starts).mean() > 0.9 and days_apart and (stops > starts).mean() > 0.5:
                guess.stop_included = days_apart[0] == 1
                guess.layout, guess.time = "dated", start
                guess.visits = {"date": start, "stop": stop}
                guess.sort()
                return True
    return False


def _is_grid(guess: Guess) -> bool:
    """Tell whether people share their times, give or take some that they skip."""
    interval = guess.values[guess.time].rank(method="dense").to_numpy(int) - 1
    last = guess.is_last
    first = np.roll(last, 1)
    spanned = (interval[last] - interval[first] + 1).sum()
    attended = (np.bincount(interval) >= LEAST_ATTENDANCE * followed_at(interval, last)).all()
    return bool(attended and len(interval) > 0.5 * spanned)


def _is_one_of_several_events(guess: Guess, outcome: str | None) -> bool:
    """Tell whether the numbers in names count events and not times.

    They do in t1, d1, t2 and d2, or in etime1 and etime2.
    """
    if not (outcome and TIMED.fullmatch(outcome) and outcome in guess.values):
        return False
    if guess.is_coded(outcome):
        statuses = [name for name in guess.values if name[:-1] == outcome[:-1]]
        return any(are_named_as_a_pair(time, name) for time in guess.values for name in statuses)
    return "time" in outcome.lower() and bool(guess.values[outcome].isna().any())


def _are_alike(guess: Guess, by_time: dict[float, str]) -> bool:
    """Tell whether numbered columns could be one variable, and not a flag and an amount."""
    has_flag = any(guess.is_kind(n, "binary") and guess.is_coded(n) for n in by_time.values())
    most = max(guess.values[name].nunique() for name in by_time.values())
    return len(by_time) > 1 and not (has_flag and most > MOST_LEVELS)


def _stack_if_wide(guess: Guess, outcome: str | None) -> None:
    """Turn the table into long rows, if its numbered columns seem to be variables over time."""
    by_stem: dict[str, dict[float, str]] = defaultdict(dict)
    for name in guess.columns:
        if match := TIMED.fullmatch(name):
            by_stem[match[1]][float(match[2])] = name
    stems = {stem: by_time for stem, by_time in by_stem.items() if _are_alike(guess, by_time)}
    times = sorted({time for by_time in stems.values() for time in by_time})
    timed = {loose(name) for stem, by_time in stems.items() for name in (stem, *by_time.values())}
    has_outcome = loose(outcome) in timed if outcome else hinted("outcome", stems)
    if guess.told.exit not in (None, NONE) or _is_one_of_several_events(guess, outcome):
        return
    # One run of numbered columns, as x1, x2 and x3, may be no more than a list of covariates.
    if not has_outcome and (len(stems) < 2 or len(times) > 0.6 * sum(map(len, stems.values()))):
        return
    named = [name for name in (outcome, guess.told.treatment) if name]
    if len(named) == 2 and timed.isdisjoint(map(loose, named)):
        for by_time in stems.values():  # with one treatment and one outcome, these come between
            later = sorted(by_time)[1:]
            guess.left_out |= {by_time[time]: "It seems to be measured later." for time in later}
        return
    guess.waves = {name: (stem, time) for stem in stems for time, name in stems[stem].items()}
    guess.layout, guess.time = "wide", "wave" if "time" in guess.values else "time"
    for name, (stem, _) in guess.waves.items():
        column = guess.columns.pop(name)
        is_plain = guess.left_out.pop(name, None) is None and not guess.is_kind(stem, "continuous")
        if is_plain or stem not in guess.columns:
            guess.columns[stem] = column
    for by_time in by_stem.values():
        for time, name in by_time.items():
            if len(by_time) == 1 and time in times[1:] and name != outcome:
                guess.left_out[name] = "It seems to be measured once, after follow-up has begun."
    baseline, frames = guess.values.drop(columns=list(guess.waves)), []
    for time in times:
        at_time = {stem: guess.values[stems[stem][time]] for stem in stems if time in stems[stem]}
        frames.append(baseline.assign(**{guess.time: time}, **at_time))
    long = pd.concat(frames, ignore_index=True)
    kept = long[list(stems)].notna().any(axis=1).to_numpy() | (long.index < len(baseline))
    guess.values, guess.person = long[kept], np.tile(guess.person, len(times))[kept]
    guess.sort()
