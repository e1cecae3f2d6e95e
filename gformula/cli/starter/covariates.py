"""Guesses which of the other columns it is safe to adjust for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.cli.starter.exits import are_named_as_a_pair
from gformula.cli.starter.guess import Guess
from gformula.cli.starter.treatment import has_started
from gformula.data.hindsight import BY_CHANCE, FEWEST, PeopleRows, from_the_future, runs_ahead
from gformula.data.hints import MOSTLY, SLIPS, as_flags, goes_with, hinted, stands_for_never
from gformula.numerics.arrays import Array
from gformula.spec.data import DAYS

MOSTLY_BLANK = 0.8
MOST_CODES = 10
MANY = 1000  # rows, among which an amount in whole numbers would repeat


def find_covariates(guess: Guess) -> None:
    """Sort the unused columns into baseline, varying and rising ones, and those left out."""
    for name in guess.unused:
        if reason := _reason_against(guess, name):
            guess.left_out[name] = reason
    for name, revealed in _revealing(guess).items():
        guess.left_out[name] = f"It seems to reveal {revealed}."
    for name in guess.unused:
        if copied := _recoded_from(guess, name):
            guess.left_out[name] = f"It seems to repeat {copied}."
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
    guess.varying += [name for name in guess.starts if name != guess.treatment]
    entry = guess.visits.get("entry", "")
    if "age" in entry.lower() and entry in guess.columns:  # time counts from an age
        if guess.varies(entry):
            guess.rising[entry] = DAYS[guess.unit] / DAYS[guess.recorded_in]
        else:
            guess.baseline.append(entry)


def _reason_against(guess: Guess, name: str) -> str | None:
    """Say why a column should not be adjusted for, or give None."""
    values, is_baseline = guess.values[name], not guess.varies(name)
    if name in guess.dates:
        return "It holds dates."
    is_a_serial = values.is_unique and len(values) > MANY and (values % 1 == 0).all()
    is_a_serial |= (values.diff() == 1)[1:].all()
    if is_a_serial or (hinted("id", [name]) and values.nunique() > FEWEST):
        return "It looks like an identifier."
    if hinted("bookkeeping", [name]):
        return "It belongs to the program that made the file."
    if hinted("centre", [name]) and guess.is_kind(name, "continuous"):
        return "It numbers centres. Use factor() in a formula, or 'cluster' in [data]."
    if hinted("weight", [name]):
        return "It looks like a weight. Sampling weights go under 'weights' in [data]."
    if is_baseline and hinted("later", [name]) and not hinted("earlier", [name]):
        return "Its name suggests that it was not known at entry."
    if is_baseline and (later := _later_time(guess, name) or _follows_a_start(guess, name)):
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
    """Say why a column seems to be the time or the flag of something after entry, if it does.

    With one row per person, other events and starts are columns of times and flags.
    """
    if guess.layout != "dated" or "exit" not in guess.visits:
        return None
    if name in guess.constant_times() and (date := _runs_past_entry(guess, name)):
        return f"It seems to be a time until {date}, which comes after entry."
    lifetime = guess.visits.get("birth"), guess.visits.get("entry")
    if name in guess.constant_times() and lifetime in guess.spans_between_dates(name):
        return "It repeats the age that 'ages' works out."
    later = dict(_later_times(guess))
    if name in later:
        return "It seems to be the time of something that happened during follow-up."
    if guess.values[name].nunique() != 2:
        return None
    flags = as_flags(guess.per_person(name))
    for other, times in later.items():
        is_paired = any(goes_with(either, times, guess.exits()) for either in (flags, 1 - flags))
        if is_paired or are_named_as_a_pair(other, name):
            return f"It seems to say whether {other} came before the end of follow-up."
    for other, times in later.items():
        had_it = ~np.isnan(times) if np.isnan(times).any() else times < guess.exits()
        is_rare = had_it.mean() < 0.25 and had_it.mean() ** (flags == 1).sum() < BY_CHANCE
        if is_rare and had_it[flags == 1].mean() > MOSTLY:
            return f"It is 1 almost only for those with a {other}, which comes after entry."
    return None


def _later_times(guess: Guess) -> Iterator[tuple[str, Array]]:
    """Yield the columns that seem to be the time of something after entry, with their values."""
    exits, are_dates = guess.exits(), guess.visits["exit"] in guess.dates
    flags = [name for name in guess.values if guess.is_kind(name, "binary")]
    for name in guess.values:
        is_on_the_scale = name in guess.dates if are_dates else guess.is_kind(name, "continuous")
        if guess.is_coded(name) or guess.varies(name) or not is_on_the_scale:
            continue
        times, is_named = guess.per_person(name), are_dates or hinted("span", [name])
        if (
            stands_for_never(times, exits)
            or stands_for_never(exits, times)
            or (is_named and np.isnan(times).mean() > 0.1 and (times > exits).mean() < SLIPS)
            or any(are_named_as_a_pair(name, flag) for flag in flags)
        ):
            yield name, times


def _runs_past_entry(guess: Guess, name: str) -> str | None:
    """Give the date after entry up to which this number counts, if there is one."""
    exit_ = guess.visits["exit"]
    if name in guess.dates:
        return None
    origins = [guess.visits.get("entry", "")]
    if exit_ not in guess.dates:
        origins = [early for early, _ in guess.spans_between_dates(exit_)]
    for origin in (origin for origin in origins[:1] if origin in guess.dates):
        for _, late in guess.spans_between_dates(name):
            if (guess.per_person(late) > guess.per_person(origin) + 1).mean() > 0.1:
                return late
    return None


def _follows_a_start(guess: Guess, name: str) -> str | None:
    """Say so if a column is recorded only for those who started the treatment."""
    if not (start := guess.starts.get(guess.treatment)):
        return None
    started, recorded = has_started(guess, start), ~np.isnan(guess.per_person(name))
    if (~started).sum() >= FEWEST and recorded[~started].mean() <= SLIPS:
        return "It is recorded only for those who were treated."
    return None


def _recoded_from(guess: Guess, name: str) -> str | None:
    """Give the treatment if this column settles it, or an earlier covariate that it recodes."""
    values = guess.values[name]
    for other in (guess.treatment, *guess.unused[: guess.unused.index(name)]):
        if other not in guess.values or not 1 < values.nunique() <= MOST_CODES:
            continue
        if guess.values[other].nunique() > MOST_CODES:
            continue
        table = pd.crosstab(values, guess.values[other]).to_numpy()
        if table.sum() < max(2 * FEWEST, 0.9 * values.count()):
            continue
        exceptions = table.sum() - table.max(axis=1).sum()
        if other != guess.treatment:
            if exceptions == 0 and table.shape[0] == table.shape[1]:
                return other
        elif exceptions <= SLIPS * (table.sum() - table.sum(axis=0).max()):
            return other
    return None


def _revealing(guess: Guess) -> dict[str, str]:
    """Give the unused columns that reveal the future, and what each reveals."""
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
    return from_the_future(PeopleRows(rows, guess.person, time, duration, guess.had_event), names)


def _steady_rate(guess: Guess, name: str) -> float | None:
    """Give the rise, per unit of time, of a column that only keeps time, as an age does."""
    if not guess.is_kind(name, "continuous") or not guess.only_rises(name):
        return None
    values, time = guess.values[name], guess.values[guess.time].where(guess.values[name].notna())
    risen = values - values.groupby(guess.person).transform("first")
    passed = time - time.groupby(guess.person).transform("first")
    rate = float((risen * passed).sum() / (passed**2).sum())
    is_whole = (values.dropna() % 1 == 0).all()
    is_age = "age" in name.lower() or "year" in name.lower()
    allowed = 1.0 if is_whole and is_age else 0.02 * risen.max()
    if not (risen - rate * passed).abs().quantile(0.99) <= allowed:
        counts_rows = (values.groupby(guess.person).diff().dropna() == 1).all()
        return rate if counts_rows else None
    if guess.layout == "dated":
        rate *= DAYS[guess.unit] / DAYS[guess.recorded_in]
    usual = np.array([one / other for one in DAYS.values() for other in DAYS.values()])
    nearest = float(usual[np.abs(np.log(usual / rate)).argmin()])
    return nearest if abs(nearest / rate - 1) < 0.1 else rate
