"""Writes the first formula of each model, from the roles that were guessed."""

import numpy as np

from gformula.cli.starter.guess import GAP, Guess
from gformula.data.columns import show_number
from gformula.expressions.parser import CONSTANTS
from gformula.expressions.syntax import name_key

FEW_TIMES = 4  # up to which each time has a coefficient of its own
EVENTS_FOR_A_CURVE = 100
AGE_AT_ENTRY = "age_at_entry"


def term(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return f"`{name}`" if name in (*CONSTANTS, "and", "or", "not", "in") else name_key(name)


def clock(guess: Guess) -> str:
    """Give the name by which formulas know the time."""
    return "time_since_entry" if guess.layout == "dated" else guess.time


def is_fixed_treatment(guess: Guess) -> bool:
    """Tell whether the treatment is a column that changes for nobody."""
    return guess.treatment in guess.values and not guess.varies(guess.treatment)


def is_absorbing(guess: Guess, name: str) -> bool:
    """Tell whether a variable stays at 1 once it has got there."""
    if name == guess.treatment and guess.may_stop:
        return False
    return name not in guess.values or (guess.is_kind(name, "binary") and guess.only_rises(name))


def family(guess: Guess, name: str) -> str:
    """Choose the family of a variable's model."""
    column = guess.columns[name]
    if column.kind == "continuous":
        return "ordinal" if guess.is_coded(name) else "normal"
    return "binary" if column.kind == "binary" else "categorical"


def scaled(guess: Guess, name: str) -> str:
    """Write a covariate's term, which is its logarithm if it is positive and skewed."""
    if not guess.is_kind(name, "continuous") or guess.is_coded(name):
        return term(name)
    skewed = guess.values[name].min() > 0 and guess.values[name].skew() > 1.5
    return f"log({term(name)})" if skewed else term(name)


def _treatment_terms(guess: Guess) -> list[str]:
    name = guess.treatment
    if guess.is_kind(name, "continuous") and guess.is_coded(name):
        return [f"factor({term(name)})"]
    return [] if name == GAP else [term(name)]


def _context(guess: Guess) -> list[str]:
    """Give the terms that every model has: the baseline covariates and the ages."""
    from_birth = [AGE_AT_ENTRY] if "birth" in guess.visits else []
    return [*map(term, (*guess.baseline, *guess.rising)), *from_birth]


def _time_terms(guess: Guess, times: np.ndarray, events: float = np.inf) -> list[str]:
    """Give as free a course over time as the number of times and events can bear."""
    name = term(clock(guess)) if clock(guess) else ""
    if len(times) < 2:
        return []
    is_uneven = not np.allclose(np.diff(times), times[1] - times[0])
    if events >= 5 * len(times) and (len(times) <= FEW_TIMES or (is_uneven and len(times) <= 20)):
        return [f"factor({name})"]
    if len(times) > FEW_TIMES and events >= EVENTS_FOR_A_CURVE:
        return [f"ns({name}, 3)"]
    shift = times[1] - 2 * times[0]  # so that the first time counts as one interval
    return [f"log({name} {'-' if shift < 0 else '+'} {show_number(abs(shift))})"]


def _formula(left: str, terms: list[str]) -> str:
    return f"{left} ~ {' + '.join(terms) or '1'}"


def variable_formula(guess: Guess, name: str, earlier: list[str]) -> str:
    """Write the model of a time-varying variable, given the `earlier` ones of its interval."""
    response = scaled(guess, name)
    terms = [] if is_absorbing(guess, name) else [f"lag({response})"]
    if is_fixed_treatment(guess):
        terms += _treatment_terms(guess)
    elif guess.treatment not in (name, GAP):
        terms.append(f"lag({term(guess.treatment)})")
    if guess.repeated:
        terms.append(f"lag({term(guess.outcome)})")
    terms += [*(scaled(guess, other) for other in earlier), *_context(guess)]
    if name == guess.treatment and is_absorbing(guess, name):  # most start early, or most late
        return _formula(response, terms + _time_terms(guess, guess.times, 0))
    return _formula(response, [*terms, term(clock(guess))] if len(guess.times) > 2 else terms)


def ending_formula(guess: Guess, name: str) -> str:
    """Write the model of the outcome, of a competing event or of censoring."""
    covariates = [*(scaled(guess, covariate) for covariate in guess.varying), *_context(guess)]
    treatment = _treatment_terms(guess)
    if name == guess.measured_outcome:
        if not guess.repeated:
            return _formula(term(name), treatment + covariates)
        course = _time_terms(guess, guess.times)
        if is_fixed_treatment(guess) and course:  # its effect may grow or fade
            treatment, course = [f"{treatment[0]} * {course[0]}"], []
        return _formula(term(name), [*treatment, f"lag({term(name)})", *covariates, *course])
    if name in guess.values:
        events = float((guess.values[name] == 1).sum())
    else:
        events = 0.0 if guess.had_event is None else float(guess.had_event.sum())
    return _formula(term(name), treatment + covariates + _time_terms(guess, guess.times, events))


def rising_value(guess: Guess, name: str) -> str:
    """Write the expression that works out an age from its first value."""
    rate, time, age = guess.rising[name], term(clock(guess)), term(name)
    if "late_entry" in guess.data_keys:
        start, passed = f"lag({age})", f"({time} - lag({time}))"
    else:
        zero = 0.0 if "time_zero" in guess.data_keys else guess.times[0]
        start, passed = f"baseline({age})", f"({time} - {show_number(zero)})" if zero else time
    if rate == 1:
        return f"{start} + {passed}"
    return f"{start} + {passed} " + (f"/ {1 / rate:.6g}" if rate < 1 else f"* {rate:.6g}")
