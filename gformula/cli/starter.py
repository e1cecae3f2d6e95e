"""Writes a first analysis file from guesses about the data."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from gformula.cli.guessing import Guess, guess_roles, hinted
from gformula.data.layouts.grid import DAYS
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import Reading
from gformula.expressions.parser import CONSTANTS
from gformula.expressions.syntax import name_key

MOST_INTERVALS = 20


def _key(key: str, value: object, comment: str = "") -> str:
    line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    return f"{line}  # {_one_line(comment)}" if comment else line


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _term(name: str) -> str:
    return f"`{name}`" if name in (*CONSTANTS, "and", "or", "not", "in") else name_key(name)


def starter_text(data: Path, folder: Path) -> str:
    source = open_table(data, Reading())
    guess = guess_roles(source)
    try:
        file = Path(os.path.relpath(data, folder))
    except ValueError:  # on another drive
        file = data.resolve()
    parts = (
        _data(guess, file),
        _visits(guess),
        _variables(guess),
        _outcome(guess),
        _strategies(guess),
        _settings(guess, {name: own.title or "" for name, own in source.metadata.items()}),
    )
    return "\n\n".join(filter(None, ("\n".join(part) for part in parts))) + "\n"


def _data(guess: Guess, file: Path) -> Iterator[str]:
    yield (
        "# A starting point. Review every line marked GUESS: the order of the variables and "
        "the terms"
    )
    yield "# of each model are causal assumptions, which the data cannot supply."
    yield "\n[data]"
    yield _key("file", file.as_posix())
    if guess.id:
        yield _key("id", guess.id, "GUESS: identifies a person")
    if guess.layout == "long":
        yield _key("time", guess.time, "GUESS: the start of each row's interval")
    elif guess.layout != "single":
        yield _key("time", _clock(guess), "what formulas call the time")
    if guess.layout == "wide":
        yield _key("wide", True, "GUESS: columns such as x_0 and x_1 are one variable over time")
    if (
        guess.layout == "wide"
        and guess.outcome_type == "survival"
        and guess.values[guess.outcome][guess.values["time"] == guess.values["time"].min()]
        .isna()
        .all()
    ):
        yield _key("wide_events", "end", "GUESS: an event's column means by that time")
    yield "# missing = [999, -99]  # your own codes for missing values"
    if guess.dates:
        yield '# date_format = "%d/%m/%Y"  # where day and month could be either way round'
    for name, reason in guess.left_out.items():
        yield _one_line(f"# GUESS: {name} is left out. {reason}")


def _clock(guess: Guess) -> str:
    return "time_since_entry" if guess.layout == "visits" else guess.time


def _visits(guess: Guess) -> Iterator[str]:
    if guess.layout != "visits":
        return
    found, horizon = guess.visits, max(guess.horizon, 2.0)
    unit = "years" if guess.visit_gap > 300 else "months" if horizon > 180 else "days"
    step = max(round(guess.visit_gap / DAYS[unit]), int(horizon / DAYS[unit] / MOST_INTERVALS), 1)
    limits = [index * step for index in range(max(round(horizon / DAYS[unit] / step), 1) + 1)]

    def column(key: str, comment: str) -> str:
        if key in found:
            return _key(key, found[key], f"GUESS: {comment}")
        return f'# {key} = "COLUMN"  # {comment}'

    def table(key: str, name: str, role: str, comment: str) -> str:
        line = f"{key} = {{ {_key(name, found.get(role, 'COLUMN'))} }}"
        return f"{line}  # GUESS: {comment}" if role in found else f"# {line}  # {comment}"

    yield "[visits]  # puts dated records on a grid; dates may also be numbers of days"
    yield column("date", "when each record was made")
    yield column("entry", "time 0; otherwise the first visit, or day 0")
    yield _key("unit", unit, "GUESS")
    yield _key("limits", limits, "GUESS: of the intervals")
    yield _key("carry_forward", 0, "how long a measurement stands in for later ones")
    yield "# after_entry = 0  # how long after entry a measurement may count as the first"
    yield column("exit", "until when an event would have been recorded; or one date, 2020-12-31")
    yield column("status", "how follow-up ended, if 'events' gives codes and not date columns")
    if "status" in found:
        status, code = guess.columns[found["status"]], guess.values[found["status"]].max()
        label = next(
            iter(hinted("outcome", status.labels)),
            status.label_of(code) if status.is_text else int(code),
        )
        yield f"events = {{ {_key(guess.outcome, label)} }}  # GUESS: other codes are censoring"
    else:
        yield table("events", guess.outcome, "event", "the column with the outcome's date")
    yield table("starts", "treated", "start", "a treatment that is given by its start date")
    yield table("ages", "age_at_entry", "birth", "from a date of birth")


def _formula(left: str, terms: list[str]) -> str:
    return f"{left} ~ {' + '.join(terms) or '1'}"


def _scaled(guess: Guess, name: str) -> str:
    if guess.columns[name].kind != "continuous":
        return _term(name)
    skewed = guess.values[name].min() > 0 and guess.values[name].skew() > 1.5
    return f"log({_term(name)})" if skewed else _term(name)


def _context(guess: Guess) -> list[str]:
    terms = list(map(_term, guess.baseline))
    if "birth" in guess.visits:
        terms.append("age_at_entry")
    if guess.layout != "single":
        terms.append(_term(_clock(guess)))
    return terms


def _variables(guess: Guess) -> Iterator[str]:
    yield (
        "# Time-varying variables and treatments. GUESS: they arise in this order within an "
        "interval."
    )
    treatment, earlier = guess.treatment, list[str]()
    names = [*guess.varying, *filter(None, [treatment])]
    for name in names:
        yield "\n[[variables]]"
        own, column = _scaled(guess, name), guess.columns[name]
        if guess.layout == "single" or (name == treatment and guess.assigned_at_entry):
            yield _key("name", name, "GUESS: the treatment, which never changes")
            continue
        absorbing = name == treatment and guess.absorbing
        past = [] if absorbing else [f"lag({own})"]
        if treatment and name != treatment:
            past.append(f"lag({_term(treatment)})")
        yield _key("formula", _formula(own, [*past, *earlier, *_context(guess)]), "GUESS")
        few = column.kind == "continuous" and guess.values[name].nunique() <= 5
        family = (
            "ordinal"
            if few
            else {"continuous": "normal", "binary": "binary", "factor": "categorical"}[column.kind]
        )
        yield _key("family", family, "GUESS")
        if absorbing:
            yield _key("absorbing", True, "GUESS: nobody stops once started")
        earlier.append(own)


def _outcome(guess: Guess) -> Iterator[str]:
    terms = [
        *(_scaled(guess, n) for n in guess.varying),
        *map(_term, filter(None, [guess.treatment])),
        *_context(guess),
    ]
    if guess.outcome_type != "survival" and not guess.repeated:
        terms = [term for term in terms if term != _term(_clock(guess))]
    past = [f"lag({_term(guess.outcome)})"] if guess.repeated else []
    yield "[outcome]"
    yield _key(
        "formula",
        _formula(_term(guess.outcome), terms + past),
        "GUESS",
    )
    yield _key("type", guess.outcome_type, "GUESS: survival, continuous or binary")
    if guess.repeated:
        yield _key("repeated", True, "GUESS: measured at every time")
    for table, name in (("competing", guess.competing), ("censoring", guess.censoring)):
        if name:
            yield f"\n[{table}]"
            yield _key("formula", _formula(_term(name), terms), "GUESS")


def _strategies(guess: Guess) -> Iterator[str]:
    yield "[strategies]  # the natural course is added where every variable has a model"
    if not guess.treatment:
        yield (
            "# GUESS: no 0/1 treatment was found. List one above, then write: always = "
            "{ treated = 1 }"
        )
        return
    key = (
        guess.treatment
        if guess.treatment.isascii() and guess.treatment.isidentifier()
        else json.dumps(guess.treatment, ensure_ascii=False)
    )
    yield f"always = {{ {key} = 1 }}  # GUESS"
    yield f"never = {{ {key} = 0 }}  # GUESS"
    if continuous := [name for name in guess.varying if guess.columns[name].kind == "continuous"]:
        rule = f"start_when({_term(continuous[0])} < {guess.values[continuous[0]].median():.3g})"
        yield _one_line(f"# dynamic = {{ {_key(key, rule)} }}")


def _settings(guess: Guess, labels: Mapping[str, str]) -> Iterator[str]:
    if guess.treatment:
        yield "[estimation]"
        yield _key("reference", "never", "GUESS")
        yield ""
    yield "[inference]"
    yield _key("bootstraps", 200, "0 gives point estimates only")
    yield _key("seed", 1)
    yield "\n[report]  # words for tables and figures"
    yield '# outcome = "death"'
    yield '# time_unit = "months"'
    if named := {
        name: labels[name] for name in guess.columns if labels.get(name) not in (None, "", name)
    }:
        yield "\n[report.labels]"
        yield from (
            _key(json.dumps(name, ensure_ascii=False), label) for name, label in named.items()
        )
