"""Writes the text of the starter file from what has been guessed."""

import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from gformula.cli.starter import formulas
from gformula.cli.starter.guess import CANDIDATES, GAP, Guess, UndecidedError
from gformula.cli.starter.outcome import outcome_type
from gformula.cli.starter.records import WASHOUT, RecordDraft
from gformula.data.columns import show_number
from gformula.data.readers.raw_table import RawTable
from gformula.errors import listing
from gformula.expressions.parser import parse
from gformula.prose import means_death

EVENTS_PER_TERM = 5
FEW_LIMITS = 5  # up to which they are listed


def whole_text(guess: Guess, source: RawTable, records: RecordDraft | None, folder: Path) -> str:
    """Write the analysis file for these guesses, to be saved in `folder`."""
    parts = (
        _data(guess, path_from(folder, source)),
        _visits(guess) if guess.layout == "dated" else (),
        _records(records, _made_columns(guess, records), folder) if records else (),
        _variables(guess),
        _endings(guess),
        _strategies(guess),
        _settings(guess, source),
    )
    return "\n\n".join(filter(None, ("\n".join(part) for part in parts))) + "\n"


def undecided_text(
    gap: UndecidedError, source: RawTable, records: RecordDraft | None, folder: Path
) -> str:
    """Write the file that asks a question on which all else would rest."""
    lines = [
        "[data]",
        key_line("file", path_from(folder, source)),
        one_line(f"{_gap(gap.role, gap.candidates)} {gap.reason}"),
        key_line("unconfirmed", GAP),
    ]
    if records:
        lines += ["", *_records(records, records.entries, folder)]
    return "\n".join(lines) + "\n"


def value_text(value: object) -> str:
    """Write a value as TOML."""
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(key_line(key, inner) for key, inner in value.items())} }}"
    return show_number(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def key_line(key: str, value: object, comment: str = "") -> str:
    """Write a key and its value as a line of TOML, with any comment."""
    is_bare = key.isascii() and key.isidentifier()
    line = f"{key if is_bare else value_text(key)} = {value_text(value)}"
    return f"{line}  # {one_line(comment)}" if comment else line


def path_from(folder: Path, table: RawTable) -> str:
    """Give the path of a table's file, relative to a folder where that is possible."""
    assert table.path
    try:
        return Path(os.path.relpath(table.path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return table.path.resolve().as_posix()


def one_line(text: str) -> str:
    """Replace the characters that would end a comment, or that cannot be printed, with spaces."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _gap(role: str, candidates: list[str]) -> str:
    """Write the comment that says how to fill a gap."""
    advice = f"Run init again with --{role} NAME --overwrite."
    return one_line(f"# The {role} cannot be told from the data. {advice} {choices(candidates)}")


def choices(candidates: list[str]) -> str:
    """List the columns that could fill a gap."""
    return f"{CANDIDATES}: {listing(candidates, 30) or 'none found'}."


def _unconfirmed(guess: Guess) -> Iterator[str]:
    """Yield the guesses that decide the answer, but for those that the user's options settled."""
    found, told = guess.visits, guess.told
    if not told.id:
        yield f"{guess.id} identifies a person" if guess.id else "each row is a person"
    if guess.layout == "wide":
        yield "numbered columns are one variable over time"
    elif guess.time and not told.time:
        yield f"{guess.time} is the time of each row"
    for role, verb in (("entry", "begins"), ("exit", "ends")):
        if role in found and not getattr(told, role):
            yield f"follow-up {verb} at {found[role]}"
    clock = found.get("date", found.get("exit"))
    if clock and not guess.states_unit(clock):
        yield f"times are in {guess.recorded_in}"
    if guess.event_codes:
        labels = map(guess.columns[found["status"]].label_of, guess.event_codes)
        yield f"the event is {found['status']} {' or '.join(labels)}, and all else is censoring"
    elif guess.measured_outcome:
        yield f"{guess.outcome} is not an event in time"
    elif not told.outcome and guess.outcome != GAP:
        yield f"the event is {found.get('event', guess.outcome)}"
    if guess.new_users:
        yield f"a first record after {WASHOUT} days without one marks a new user"
    if start := guess.starts.get(guess.treatment):
        yield f"treatment begins at {start.date}"
    elif formulas.is_fixed_treatment(guess):
        yield f"{guess.treatment} is settled at entry"
    yield "the formulas hold the confounders, and nothing that comes after treatment"


def _data(guess: Guess, file: str) -> Iterator[str]:
    """Yield the lines of [data], with what was left out and why."""
    yield "# A starting point. Review every line marked GUESS: the order of the variables and the"
    yield "# terms of each model are causal assumptions, which the data cannot supply."
    yield "\n[data]"
    yield key_line("file", file)
    if guess.id:
        yield key_line("id", guess.id, "GUESS: identifies a person")
    if guess.layout == "long":
        yield key_line("time", guess.time, "GUESS: the start of each row's interval")
    elif guess.layout != "single":
        yield key_line("time", formulas.clock(guess), "what formulas call the time")
    if guess.layout == "wide":
        comment = "GUESS: columns such as x_0 and x_1 are one variable over time"
        yield key_line("wide", True, comment)
    yield from (key_line(key, *setting) for key, setting in guess.data_keys.items())
    yield "unconfirmed = [  # check these, then delete this key. Until then results are a draft"
    yield from (f"  {value_text(belief)}," for belief in _unconfirmed(guess))
    yield "]"
    yield "# missing = [999, -99]  # your own codes for missing values"
    if guess.dates and not guess.in_decimal_years:
        yield '# date_format = "%d/%m/%Y"  # where day and month could be either way round'
    for name, reason in guess.left_out.items():
        yield one_line(f"# GUESS: {name} is left out. {reason}")


def _visits(guess: Guess) -> Iterator[str]:
    """Yield the lines of [visits]. A key that is not needed is shown as a comment."""
    found = guess.visits

    def line(key: str, value: object, comment: str, example: object = "COLUMN") -> str:
        if value:
            return key_line(key, value, f"GUESS: {comment}")
        return f"# {key_line(key, example, comment)}"

    yield "[visits]  # puts records that have dates, or numbers for dates, on a grid"
    if "stop" in found:
        yield line("date", found["date"], "where each row starts")
        yield line("stop", found["stop"], "where it stops")
    elif "date" in found:
        yield line("date", found["date"], "when each record was made")
    if guess.stop_included:
        yield line("stop_included", True, "a row covers its last day, as the next starts a day on")
    yield line("entry", found.get("entry"), "time 0; otherwise the first record, or the number 0")
    clock = found.get("date", found.get("exit"))
    if clock in guess.dates and guess.in_decimal_years:
        yield line("recorded_in", "years", "the dates are decimal years")
    elif not guess.states_unit(clock):
        yield line("recorded_in", guess.recorded_in, "the unit of the data's times")
    yield key_line("unit", guess.unit, "of the lengths of time below")
    steps = {"from": 0, "to": guess.limits[-1], "by": guess.limits[1]}
    yield line("limits", steps if guess.limits[FEW_LIMITS:] else guess.limits, "of the intervals")
    if "date" in found and "stop" not in found:
        yield key_line("carry_forward", guess.carry_forward, "GUESS: how long a measurement stands")
        yield "# after_entry = 0  # how long after entry a measurement may count as the first"
    if "stop" not in found and guess.had_event is not None:
        exit_ = [found["exit"], found["exit 2"]] if "exit 2" in found else found.get("exit", GAP)
        yield line("exit", exit_, "until when an event would have been recorded; or 2020-12-31")
    if "status" in found:
        yield line("status", found["status"], "how follow-up ended")
        yield _status_codes(guess)
    elif "event" in found:
        events = {guess.outcome: found["event"]}
        events |= {str(guess.competing): found["death"]} if "death" in found else {}
        yield line("events", events, "the column with each event's date")
        if "death" in found:
            yield line("tied_events", guess.outcome, "what counts if both fall on one day")
    starts = {
        name: {"date": start.date, "status": start.status} if start.status else start.date
        for name, start in guess.starts.items()
    }
    if len(starts) < 2:
        yield line("starts", starts, "a treatment given by its start", {"treated": "COLUMN"})
    if guess.dates:
        ages = {formulas.AGE_AT_ENTRY: found.get("birth", "COLUMN")}
        yield line("ages", "birth" in found and ages, "from a date of birth", ages)
    if len(starts) > 1:
        yield "\n[visits.starts]  # GUESS: each is 0 until it begins, and 1 from then on"
        yield from (key_line(name, start) for name, start in starts.items())


def _status_codes(guess: Guess) -> str:
    """Write the line that says which codes of the status are the event, with a tally of all."""
    column = guess.columns[guess.visits["status"]]
    final = guess.values[column.name].groupby(guess.person).last().value_counts().sort_index()
    tally = listing(f"{column.label_of(code)} ({count:,} people)" for code, count in final.items())
    codes = [column.label_of(code) if column.labels else code for code in guess.event_codes]
    given = codes if len(codes) > 1 else next(iter(codes), GAP)
    comment = f"{'GUESS:' if codes else 'the event, out'} of {tally}; the others are censoring"
    return key_line("events", {guess.outcome: given}, comment)


def _made_columns(guess: Guess, records: RecordDraft) -> set[str]:
    """Give those of the columns drafted under [records] that the analysis uses."""
    conditions = {name for text in records.eligible for name in parse(text).names}
    return {*guess.visits.values(), *guess.baseline, guess.treatment, *conditions}


def _records(draft: RecordDraft, wanted: Collection[str], folder: Path) -> Iterator[str]:
    """Yield the wanted tables under [records]."""
    yield "# Each table below makes one column from dated records. Add the confounders that matter."
    yield "# A column keeps its value at time zero, unless it is listed under [[variables]]."
    for label in draft.unused_tables:
        yield one_line(f"# {label} is not used, as it has no id and date that could be told.")
    for name, entry in draft.entries.items():
        if name not in wanted:
            continue
        source = entry.table.source
        yield f"\n[records.{name}]  # GUESS: {entry.comment}"
        yield key_line("file", path_from(folder, source))
        if source.reading.sheet:
            yield key_line("sheet", source.reading.sheet)
        if entry.table.id != draft.told.id:
            yield key_line("id", entry.table.id)
        yield from (key_line(key, value) for key, value in entry.keys.items() if value)


def _variables(guess: Guess) -> Iterator[str]:
    """Yield the tables under [[variables]]: ages, then covariates, then the treatment."""
    names = list(guess.varying)
    if guess.treatment != GAP and not formulas.is_fixed_treatment(guess):
        names.append(guess.treatment)
    if names or guess.rising:
        yield "# What changes over time. GUESS: within an interval, it arises in this order."
    for name in guess.rising:
        yield "\n[[variables]]"
        yield key_line("name", name)
        yield key_line("value", formulas.rising_value(guess, name), "GUESS: it rises with time")
    for position, name in enumerate(names):
        yield "\n[[variables]]"
        yield key_line("formula", formulas.variable_formula(guess, name, names[:position]), "GUESS")
        yield key_line("family", formulas.family(guess, name), "GUESS")
        if formulas.is_absorbing(guess, name):
            yield key_line("absorbing", True, "GUESS: nobody stops once started")
    if guess.layout == "single" and guess.treatment != GAP:
        yield "[[variables]]"
        yield key_line("name", guess.treatment, "GUESS: the treatment")


def _endings(guess: Guess) -> Iterator[str]:
    """Yield the tables for the outcome, and for any competing event and censoring."""
    formula = formulas.ending_formula(guess, guess.outcome)
    yield "[outcome]"
    if guess.outcome == GAP:
        yield _gap("outcome", guess.candidates["outcome"])
    elif guess.had_event is not None:
        events, terms = int(guess.had_event.sum()), formula.count(" + ") + 1
        if events < EVENTS_PER_TERM * terms:
            yield f"# {events} events are few for so many terms. Keep the confounders that matter."
    advice = "GUESS: each term must be known before the treatment is chosen"
    yield key_line("formula", formula, advice)
    yield key_line("type", outcome_type(guess), "GUESS: survival, continuous or binary")
    if guess.repeated:
        yield key_line("repeated", True, "GUESS: measured at every time")
    for table, name in (("competing", guess.competing), ("censoring", guess.censoring)):
        if name:
            yield f"\n[{table}]"
            yield key_line("formula", formulas.ending_formula(guess, name), "GUESS")


def compared_values(guess: Guess) -> dict[str, float | str]:
    """Give each strategy's value of the treatment. The last is the reference."""
    name = guess.treatment
    if guess.arms:
        return dict(zip(guess.arms, (1.0, 0.0), strict=True))
    if guess.new_users:
        return {"continue": 1.0, "stop": f"where({formulas.clock(guess)} == 0, 1, 0)"}
    if name == GAP or guess.is_kind(name, "binary"):
        return {"always": 1.0, "never": 0.0}
    column, values = guess.columns[name], guess.values[name].dropna()
    if column.is_factor or guess.is_coded(name):
        levels = np.unique(values)
    else:
        levels = np.unique([float(f"{value:.3g}") for value in values.quantile([0.25, 0.75])])
    labels = {column.label_of(level): float(level) for level in levels[::-1]}
    return {f"{name} {label}": repr(label) if column.is_text else labels[label] for label in labels}


def _strategies(guess: Guess) -> Iterator[str]:
    """Yield the lines of [strategies] and [estimation]."""
    name, compared = guess.treatment, compared_values(guess)
    yield "[strategies]  # the natural course is added where every variable has a model"
    if name == GAP:
        yield _gap("treatment", guess.candidates["treatment"])
    elif guess.layout != "single" and formulas.is_fixed_treatment(guess):
        yield one_line(f"# GUESS: {name} is fixed at entry. It must not mean 'treated later on'.")
    for strategy, value in compared.items():
        yield key_line(strategy, {name: value}, "GUESS")
    continuous = [other for other in guess.varying if formulas.family(guess, other) == "normal"]
    if continuous and guess.is_kind(name, "binary") and not formulas.is_fixed_treatment(guess):
        threshold = guess.values[continuous[0]].median()
        rule = f"start_when({formulas.term(continuous[0])} < {threshold:.3g})"
        yield one_line(f"# dynamic = {{ {key_line(name, rule)} }}")
    yield "\n[estimation]"
    yield key_line("reference", list(compared)[-1], "GUESS")
    if guess.had_event is not None:
        yield '# measures = ["hazard_ratio"]  # beside the risks, their difference and their ratio'


def _settings(guess: Guess, source: RawTable) -> Iterator[str]:
    """Yield the lines of [inference] and [report]."""
    yield "[inference]"
    yield key_line("bootstraps", 200, "0 gives point estimates only")
    yield key_line("seed", 1)
    yield "\n[report]  # words for tables and figures"
    column = guess.visits.get("status", guess.visits.get("event", ""))
    code = " ".join(guess.columns[column].label_of(code) for code in guess.event_codes)
    if column:
        words = "death" if means_death(f"{column} {code}") else "the event"
        yield key_line("outcome", words, "GUESS")
    else:
        yield '# outcome = "death"'
    if guess.layout in ("long", "wide"):
        yield '# time_unit = "months"'
    titles = {name: of.title for name, of in source.metadata.items() if name in guess.columns}
    if named := {name: title for name, title in titles.items() if title not in (None, "", name)}:
        yield "\n[report.labels]"
        yield from (key_line(name, title) for name, title in named.items())
