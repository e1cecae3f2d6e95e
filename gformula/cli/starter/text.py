"""The text of the starter file."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gformula.cli.starter import formulas
from gformula.cli.starter.covariates import find_covariates, find_treatment
from gformula.cli.starter.follow_up import choose_intervals
from gformula.cli.starter.guess import CANDIDATES, GAP, Guess
from gformula.cli.starter.layout import find_layout
from gformula.cli.starter.outcome import find_outcome
from gformula.cli.starter.survey import open_data, survey
from gformula.data.columns import show_number
from gformula.data.readers.raw_table import RawTable
from gformula.errors import InputError, listing
from gformula.outcomes import SURVIVAL
from gformula.prose import means_death

EVENTS_PER_TERM = 5


def starter_text(data: Path, folder: Path, outcome: str | None, treatment: str | None) -> str:
    source = open_data(data, [name for name in (outcome, treatment) if name])
    guess = survey(source)
    if guess.values.empty:
        raise InputError(f"{source.label} has no column of numbers, dates or categories.")
    find_layout(guess, outcome)
    find_outcome(guess, outcome)
    find_treatment(guess, treatment)
    if guess.layout == "dated":
        choose_intervals(guess)
    elif guess.layout == "long":
        _find_time_zero(guess)
    find_covariates(guess)
    try:
        file = Path(os.path.relpath(data, folder))
    except ValueError:  # on another drive
        file = data.resolve()
    parts = (
        _data(guess, file),
        _visits(guess),
        _variables(guess),
        _endings(guess),
        _strategies(guess),
        _settings(guess, source),
    )
    return "\n\n".join(filter(None, ("\n".join(part) for part in parts))) + "\n"


def _find_time_zero(guess: Guess) -> None:
    time, first = guess.values[guess.time], guess.per_person(guess.time)
    ended = time[guess.is_last]
    if time.min() < 0 and (time == 0).any() and (ended >= 0).all():
        guess.data_keys["time_zero"] = 0, "GUESS: earlier rows are history"
        is_late = (first > 0).any()
    else:
        is_late = (first > time.min()).any()
    if is_late:
        guess.data_keys["late_entry"] = True, "GUESS: some people join after the first time"


def _value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return show_number(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _key(key: str, value: object, comment: str = "") -> str:
    is_bare = key.isascii() and key.isidentifier()
    line = f"{key if is_bare else _value(key)} = {_value(value)}"
    return f"{line}  # {_one_line(comment)}" if comment else line


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _gap(guess: Guess, role: str) -> str:
    names = listing(guess.candidates[role], 30) or "none"
    return _one_line(
        f"# The {role} cannot be told from the data. Run init again with --{role} NAME "
        f"--overwrite. {CANDIDATES}: {names}."
    )


def _data(guess: Guess, file: Path) -> Iterator[str]:
    yield "# A starting point. Review every line marked GUESS: the order of the variables and the"
    yield "# terms of each model are causal assumptions, which the data cannot supply."
    yield "\n[data]"
    yield _key("file", file.as_posix())
    if guess.id:
        yield _key("id", guess.id, "GUESS: identifies a person")
    if guess.layout == "long":
        yield _key("time", guess.time, "GUESS: the start of each row's interval")
    elif guess.layout != "single":
        yield _key("time", formulas.clock(guess), "what formulas call the time")
    if guess.layout == "wide":
        yield _key("wide", True, "GUESS: columns such as x_0 and x_1 are one variable over time")
    yield from (_key(key, *setting) for key, setting in guess.data_keys.items())
    yield "# missing = [999, -99]  # your own codes for missing values"
    if guess.dates:
        yield '# date_format = "%d/%m/%Y"  # where day and month could be either way round'
    for name, reason in guess.left_out.items():
        yield _one_line(f"# GUESS: {name} is left out. {reason}")


def _visits(guess: Guess) -> Iterator[str]:
    if guess.layout != "dated":
        return
    found = guess.visits

    def column(key: str, comment: str) -> str:
        if key in found:
            return _key(key, found[key], f"GUESS: {comment}")
        return f'# {key} = "COLUMN"  # {comment}'

    def table(key: str, name: str, role: str, comment: str) -> str:
        line = f"{key} = {{ {_key(name, found.get(role, 'COLUMN'))} }}"
        return f"{line}  # GUESS: {comment}" if role in found else f"# {line}  # {comment}"

    yield "[visits]  # puts records that have dates, or numbers for dates, on a grid"
    if "stop" in found:
        yield column("date", "where each row starts")
        yield column("stop", "where it stops")
    elif "date" in found:
        yield column("date", "when each record was made")
    if "entry" in guess.candidates:
        yield _one_line(
            f"# {CANDIDATES} for the entry: {listing(guess.candidates['entry']) or 'none'}."
        )
    yield column("entry", "time 0; otherwise the first record, or the number 0")
    if found.get("date", found.get("exit")) not in (*guess.dates, *guess.durations):
        yield _key("recorded_in", guess.recorded_in, "GUESS: the unit of the data's times")
    yield _key("unit", guess.unit, "of the lengths of time below")
    yield _key("limits", guess.limits, "GUESS: of the intervals")
    if "date" in found and "stop" not in found:
        yield _key("carry_forward", guess.carry_forward, "GUESS: how long a measurement stands")
        yield "# after_entry = 0  # how long after entry a measurement may count as the first"
    if "stop" not in found and guess.outcome_kind is SURVIVAL:
        until = "until when an event would have been recorded; or one date, 2020-12-31"
        yield column("exit", until) if "exit" in found else _key("exit", GAP, until)
    if "status" in found:
        yield column("status", "how follow-up ended")
        yield _status_codes(guess)
    elif "event" in found:
        yield table("events", guess.outcome, "event", "the column with the outcome's date")
    treatment = guess.treatment if "start" in found else "treated"
    yield table("starts", treatment, "start", "a treatment that is given by its start")
    if guess.dates:
        yield table("ages", formulas.AGE_AT_ENTRY, "birth", "from a date of birth")


def _status_codes(guess: Guess) -> str:
    column, code = guess.columns[guess.visits["status"]], guess.event_code
    final = guess.values[column.name].groupby(guess.person).last().value_counts().sort_index()
    tally = listing(
        f"{column.label_of(status)} ({count:,} people)" for status, count in final.items()
    )
    given = GAP if code is None else column.label_of(code) if column.labels else code
    comment = f"GUESS: of {tally}; the others are censoring"
    return f"events = {{ {_key(guess.outcome, given)} }}  # {_one_line(comment)}"


def _variables(guess: Guess) -> Iterator[str]:
    names = list(guess.varying)
    if guess.treatment != GAP and not formulas.is_fixed_treatment(guess):
        names.append(guess.treatment)
    if names or guess.rising:
        yield "# What changes over time. GUESS: within an interval, it arises in this order."
    for name in guess.rising:
        yield "\n[[variables]]"
        yield _key("name", name)
        yield _key("value", formulas.rising_value(guess, name), "GUESS: it rises with time")
    for position, name in enumerate(names):
        yield "\n[[variables]]"
        yield _key("formula", formulas.variable_formula(guess, name, names[:position]), "GUESS")
        yield _key("family", formulas.family(guess, name), "GUESS")
        if formulas.is_absorbing(guess, name):
            yield _key("absorbing", True, "GUESS: nobody stops once started")
    if guess.layout == "single" and guess.treatment != GAP:
        yield "[[variables]]"
        yield _key("name", guess.treatment, "GUESS: the treatment")


def _endings(guess: Guess) -> Iterator[str]:
    formula = formulas.ending_formula(guess, guess.outcome)
    yield "[outcome]"
    if guess.outcome == GAP:
        yield _gap(guess, "outcome")
    elif guess.had_event is not None:
        events, terms = int(guess.had_event.sum()), formula.count(" + ") + 1
        if events < EVENTS_PER_TERM * terms:
            yield f"# {events} events are few for so many terms. Keep the confounders that matter."
    yield _key("formula", formula, "GUESS: each term must be known before the treatment is chosen")
    yield _key(
        "type",
        guess.outcome_kind.name if guess.outcome_kind else GAP,
        "GUESS: survival, continuous or binary",
    )
    if guess.repeated:
        yield _key("repeated", True, "GUESS: measured at every time")
    for table, name in (("competing", guess.competing), ("censoring", guess.censoring)):
        if name:
            yield f"\n[{table}]"
            yield _key("formula", formulas.ending_formula(guess, name), "GUESS")


def _compared(guess: Guess) -> dict[str, float | str]:
    """Each strategy's value of the treatment. The last is the reference."""
    name = guess.treatment
    if name == GAP or guess.is_kind(name, "binary"):
        return {"always": 1.0, "never": 0.0}
    column, values = guess.columns[name], guess.values[name].dropna()
    if column.is_factor or guess.is_coded(name):
        levels = np.unique(values)
    else:
        levels = np.unique([float(f"{value:.3g}") for value in values.quantile([0.25, 0.75])])
    return {
        f"{name} {label}": repr(label) if column.is_text else float(level)
        for level, label in ((level, column.label_of(level)) for level in levels[::-1])
    }


def _strategies(guess: Guess) -> Iterator[str]:
    name, compared = guess.treatment, _compared(guess)
    yield "[strategies]  # the natural course is added where every variable has a model"
    if name == GAP:
        yield _gap(guess, "treatment")
    elif guess.layout != "single" and formulas.is_fixed_treatment(guess):
        yield _one_line(f"# GUESS: {name} is fixed at entry. It must not mean 'treated later on'.")
    for strategy, value in compared.items():
        yield _key(strategy, "").removesuffix('""') + f"{{ {_key(name, value)} }}  # GUESS"
    continuous = [
        covariate for covariate in guess.varying if formulas.family(guess, covariate) == "normal"
    ]
    if continuous and guess.is_kind(name, "binary") and not formulas.is_fixed_treatment(guess):
        threshold = guess.values[continuous[0]].median()
        rule = f"start_when({formulas.term(continuous[0])} < {threshold:.3g})"
        yield _one_line(f"# dynamic = {{ {_key(name, rule)} }}")
    yield "\n[estimation]"
    yield _key("reference", list(compared)[-1], "GUESS")
    if guess.outcome_kind is SURVIVAL:
        yield '# measures = ["hazard_ratio"]  # beside the risks, their difference and their ratio'


def _settings(guess: Guess, source: RawTable) -> Iterator[str]:
    yield "[inference]"
    yield _key("bootstraps", 200, "0 gives point estimates only")
    yield _key("seed", 1)
    yield "\n[report]  # words for tables and figures"
    column = guess.visits.get("status", guess.visits.get("event", ""))
    code = guess.columns[column].label_of(guess.event_code) if guess.event_code else ""
    if column:
        yield _key("outcome", "death" if means_death(f"{column} {code}") else "the event", "GUESS")
    else:
        yield '# outcome = "death"'
    if guess.layout in ("long", "wide"):
        yield '# time_unit = "months"'
    titles = {
        name: metadata.title for name, metadata in source.metadata.items() if name in guess.columns
    }
    if named := {name: title for name, title in titles.items() if title not in (None, "", name)}:
        yield "\n[report.labels]"
        yield from (_key(name, title) for name, title in named.items())
