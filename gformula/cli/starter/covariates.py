"""Guesses the treatment, and which of the other columns it is safe to adjust for."""

import numpy as np
import pandas as pd

from gformula.cli.starter.follow_up import times_per_person
from gformula.cli.starter.guess import GAP, Guess
from gformula.cli.starter.hints import hinted
from gformula.cli.starter.outcome import named_column
from gformula.data.columns import Column
from gformula.data.hindsight import FEWEST, Histories, from_the_future, runs_ahead
from gformula.data.layouts.grid import DAYS
from gformula.errors import InputError

MOSTLY_BLANK = 0.8
STARTED = "treated"  # the name of a treatment that the data give by its start


def find_treatment(guess: Guess, given: str | None) -> None:
    name = named_column(guess, given, "--treatment") if given else _likely_treatment(guess)
    if name != GAP and name not in guess.unused:
        raise InputError(f"--treatment is {name}, which is the outcome or a time. Name another.")
    if name == GAP or not _is_start(guess, name):
        guess.treatment = name
        return
    if guess.layout != "dated":
        raise InputError(
            f"{name} says when treatment began, but no column says when follow-up ended. Add one, "
            "or give the treatment as 0 and 1."
        )
    guess.visits["start"] = name
    guess.treatment = STARTED if STARTED not in guess.values else f"{STARTED}_by_then"
    guess.columns[guess.treatment] = Column(guess.treatment, "binary", (0.0, 1.0))


def _is_start(guess: Guess, name: str) -> bool:
    """A number is a start if its name says so, and it is blank or the exit for the untreated."""
    if name in (*guess.dates, *guess.durations):
        return not guess.varies(name)
    if guess.layout != "dated" or name not in times_per_person(guess):
        return False
    starts = guess.per_person(name)
    last_rows = guess.values[guess.is_last]
    leaving = last_rows[guess.visits.get("exit") or guess.visits.get("stop") or name].to_numpy()
    is_named = hinted("span", [name]) or hinted("start", [name])
    return bool(is_named and (~(starts < leaving)).mean() > 0.02)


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


def find_covariates(guess: Guess) -> None:
    for name in guess.unused:
        if reason := _reason_against(guess, name):
            guess.left_out[name] = reason
    for name, revealed in _revealing(guess).items():
        guess.left_out[name] = f"It seems to reveal {revealed}."
    guess.varying = [name for name in guess.unused if guess.varies(name)]
    guess.baseline = [name for name in guess.unused if name not in guess.varying]
    for name in list(guess.varying):
        if (rate := _steady_rate(guess, name)) is None:
            continue
        guess.varying.remove(name)
        if np.nanstd(guess.per_person(name)) > 0:
            guess.rising[name] = rate
        else:
            guess.left_out[name] = "It is another measure of time."
    entry = guess.visits.get("entry", "")
    if "age" in entry.lower() and entry in guess.columns:  # time counts from an age
        if guess.varies(entry):
            guess.rising[entry] = DAYS[guess.unit] / DAYS[guess.recorded_in]
        else:
            guess.baseline.append(entry)


def _reason_against(guess: Guess, name: str) -> str | None:
    values, is_baseline = guess.values[name], not guess.varies(name)
    if name in guess.dates:
        return "It holds dates."
    if (hinted("id", [name]) and values.nunique() > FEWEST) or (values.diff() == 1)[1:].all():
        return "It looks like an identifier."
    if hinted("weight", [name]):
        return "It looks like a weight. Sampling weights go under 'weights' in [data]."
    if is_baseline and hinted("later", [name]) and not hinted("earlier", [name]):
        return "Its name suggests that it was not known at entry."
    if is_baseline and (later := _later_time(guess, name)):
        return later
    blanks = np.isnan(guess.per_person(name)) if is_baseline else values.isna()
    if blanks.mean() > MOSTLY_BLANK:
        return f"{blanks.mean():.0%} of it is blank."
    for other in () if is_baseline else filter(guess.varies, guess.values):
        is_lag = runs_ahead(guess.values[other].to_numpy(), values.to_numpy(), guess.is_last)
        if is_lag and other != name and guess.values[other][guess.is_last].notna().any():
            return f"It is the previous value of {other}, which formulas write as lag({other})."
    return None


def _later_time(guess: Guess, name: str) -> str | None:
    """With one row per person, other events and starts are columns of times and flags."""
    if guess.layout != "dated" or "exit" not in guess.visits:
        return None
    leaving, by_person = guess.per_person(guess.visits["exit"]), guess.per_person(name)
    never = {}  # for each column of later times, who has none
    for other in (*times_per_person(guess), *guess.left_out, guess.visits.get("start", "")):
        if other not in guess.values or guess.is_coded(other):
            continue
        times = guess.per_person(other)
        is_named = other in guess.dates or hinted("span", [other])
        if (times > leaving).mean() < 0.02 and (
            (times == leaving).mean() > 0.1 or (is_named and np.isnan(times).mean() > 0.1)
        ):
            never[other] = ~(times < leaving)
    if name in never:
        return "It seems to be the time of something that happened during follow-up."
    for other, flags in never.items():
        if guess.is_coded(name) and abs(pd.Series(by_person).corr(pd.Series(1.0 * flags))) > 0.9:
            return f"It seems to say whether {other} came before the end of follow-up."
    return None


def _revealing(guess: Guess) -> dict[str, str]:
    if guess.layout == "single":
        return {}
    time = guess.values[guess.time].to_numpy() if guess.time else np.zeros(len(guess.person))
    duration = guess.duration
    if duration is None:
        duration = time[guess.is_last] - time[np.roll(guess.is_last, 1)]
    names, entry = guess.unused, guess.visits.get("entry", "")
    context = [name for name in (guess.treatment, guess.outcome) if name in guess.values]
    if not guess.time and entry in guess.values:
        time = guess.values[entry].to_numpy()
    rows = guess.values[[*names, *context]]
    return from_the_future(Histories(rows, guess.person, time, duration, guess.had_event), names)


def _steady_rate(guess: Guess, name: str) -> float | None:
    """How fast a column rises that only keeps time, as an age does, per unit of the analysis."""
    if not guess.is_kind(name, "continuous") or not guess.only_rises(name):
        return None
    values, time = guess.values[name], guess.values[guess.time].where(guess.values[name].notna())
    risen = values - values.groupby(guess.person).transform("first")
    passed = time - time.groupby(guess.person).transform("first")
    rate = float((risen * passed).sum() / (passed**2).sum())
    is_whole = (values.dropna() % 1 == 0).all()
    is_age = "age" in name.lower() or "year" in name.lower()
    if not (risen - rate * passed).abs().quantile(0.99) <= (
        1.0 if is_whole and is_age else 0.02 * risen.max()
    ):
        counts_rows = (values.groupby(guess.person).diff().dropna() == 1).all()
        return rate if counts_rows else None
    if guess.layout == "dated":
        rate *= DAYS[guess.unit] / DAYS[guess.recorded_in]
    usual = np.array([one / other for one in DAYS.values() for other in DAYS.values()])
    nearest = float(usual[np.abs(np.log(usual / rate)).argmin()])
    return nearest if abs(nearest / rate - 1) < 0.1 else rate
