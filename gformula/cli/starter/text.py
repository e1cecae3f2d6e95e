"""The text of the starter file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gformula.cli.starter import formulas
from gformula.cli.starter.covariates import find_covariates
from gformula.cli.starter.dated_tables import open_all
from gformula.cli.starter.follow_up import choose_intervals, find_entry
from gformula.cli.starter.guess import CANDIDATES, GAP, Guess, Told, UndecidedError
from gformula.cli.starter.layout import find_layout
from gformula.cli.starter.outcome import find_outcome
from gformula.cli.starter.people import find_people
from gformula.cli.starter.records import WASHOUT, RecordDraft
from gformula.cli.starter.records_text import records_lines
from gformula.cli.starter.survey import open_data, survey
from gformula.cli.starter.toml_lines import key_line, one_line, path_from, value_text
from gformula.cli.starter.treatment import find_treatment
from gformula.cli.starter.visits_text import visits_lines
from gformula.data.columns import Column, show_number
from gformula.data.readers.raw_table import RawTable, loose
from gformula.errors import InputError, listing
from gformula.expressions.parser import parse
from gformula.outcomes import SURVIVAL
from gformula.prose import means_death

EVENTS_PER_TERM = 5


class Draft(NamedTuple):
    text: str
    questions: dict[str, str]  # by the option that would answer each


def draft(files: Sequence[Path], folder: Path, told: Told) -> Draft:
    source, records = open_data(files[0], told), None
    try:
        if len(files) > 1 or _names_codes(source, told):
            records = RecordDraft.of(list(open_all(files)), told)
            source = records.cohort
            guess = _guess_with(records)
        else:
            guess = _guess(source, told)
    except UndecidedError as gap:
        lines = [
            "[data]",
            key_line("file", path_from(folder, source.path or files[0])),
            one_line(f"{_gap(gap.role, gap.candidates)} {gap.reason}"),
            key_line("unconfirmed", GAP),
        ]
        if records:
            lines += ["", *records_lines(records, records.entries, folder)]
        return Draft(
            "\n".join(lines) + "\n", {gap.role: f"{gap.reason} {_choices(gap.candidates)}"}
        )
    parts = (
        _data(guess, path_from(folder, source.path or files[0])),
        visits_lines(guess),
        records_lines(records, _made_columns(guess, records), folder) if records else (),
        _variables(guess),
        _endings(guess),
        _strategies(guess),
        _settings(guess, source),
    )
    text = "\n\n".join(filter(None, ("\n".join(part) for part in parts))) + "\n"
    return Draft(text, {role: _choices(names) for role, names in guess.candidates.items()})


def _names_codes(source: RawTable, told: Told) -> bool:
    """Whether the file has further tables, and the user has named what is no column of any."""
    known = [
        loose(name) for names in (source.names, *source.other_tables.values()) for name in names
    ]
    return bool(source.other_tables) and any(
        given and not any(name.startswith(loose(given)) for name in known)
        for given in (told.outcome, told.treatment)
    )


def _guess_with(records: RecordDraft) -> Guess:
    try:
        records.choose_design()
    finally:  # even a draft that ends in a question shows what the tables offer
        records.add_covariates()
    return _guess(records.at_entry(), records.told, records)


def _made_columns(guess: Guess, records: RecordDraft) -> set[str]:
    """Those of the drafted ones that the analysis uses."""
    conditions = {name for text in records.eligible for name in parse(text).names}
    return {*guess.visits.values(), *guess.baseline, guess.treatment, *conditions}


def _take_design(guess: Guess, records: RecordDraft) -> None:
    if guess.layout != "dated":
        raise UndecidedError("exit", "Follow-up needs a time at which it ends.", guess.unused)
    guess.new_users, guess.arms = records.are_new_users, records.arms
    if records.eligible:
        guess.data_keys["eligible"] = records.eligible, "GUESS: a washout, for new users"
    if records.death and "event" in guess.visits:
        guess.visits["death"], guess.competing = records.death, "died_first"
    if name := records.over_time:
        guess.treatment, guess.columns[name] = name, Column(name, "binary", (0.0, 1.0))
        guess.may_stop = records.entries[name].keys["take"] == "supply"
    else:
        find_treatment(guess)


def _guess(source: RawTable, told: Told, records: RecordDraft | None = None) -> Guess:
    guess = survey(source, told)
    find_people(guess, source)
    if guess.values.empty:
        raise InputError(f"{source.label} has no column of numbers, dates or categories.")
    find_layout(guess)
    find_outcome(guess)
    if guess.layout == "dated":
        find_entry(guess)
    for role in ("entry", "exit"):
        if (column := guess.named(role)) and column not in guess.visits.values():
            if guess.outcome == GAP:
                continue
            raise InputError(
                f"--{role} is {column}, but the rows were read in a way that has no use for it. It "
                "goes with an --outcome that says how or when each person's follow-up ended."
            )
    if records:
        _take_design(guess, records)
    else:
        find_treatment(guess)
    if guess.layout == "dated":
        choose_intervals(guess)
    elif guess.layout == "long":
        _find_time_zero(guess)
    if formulas.is_fixed_treatment(guess) and np.isnan(guess.per_person(guess.treatment)).any():
        arms = ", ".join(
            value if isinstance(value, str) else show_number(value)
            for value in _compared(guess).values()
        )
        if guess.is_coded(guess.treatment):
            known = f"{formulas.term(guess.treatment)} in [{arms}]"
            guess.data_keys["eligible"] = known, "GUESS: those with a blank were in no arm"
    find_covariates(guess)
    return guess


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


def _gap(role: str, candidates: list[str]) -> str:
    return one_line(
        f"# The {role} cannot be told from the data. Run init again with --{role} NAME "
        f"--overwrite. {_choices(candidates)}"
    )


def _choices(candidates: list[str]) -> str:
    return f"{CANDIDATES}: {listing(candidates, 30) or 'none found'}."


def _unconfirmed(guess: Guess) -> Iterator[str]:
    """The guesses that decide the answer, but for those that the user's options settled."""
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
    if clock and clock not in (*guess.dates, *guess.durations):
        yield f"times are in {guess.recorded_in}"
    if guess.event_codes:
        labels = map(guess.columns[found["status"]].label_of, guess.event_codes)
        yield f"the event is {found['status']} {' or '.join(labels)}, and all else is censoring"
    elif guess.outcome_kind and guess.outcome_kind.is_measured:
        yield f"{guess.outcome} is not an event in time"
    elif not told.outcome and guess.outcome != GAP:
        yield f"the event is {found.get('event', guess.outcome)}"
    if guess.new_users:
        yield f"a first record after {WASHOUT} days without one marks a new user"
    if start := guess.starts.get(guess.treatment):
        yield f"treatment begins at {start.time}"
    elif formulas.is_fixed_treatment(guess):
        yield f"{guess.treatment} is settled at entry"
    yield "the formulas hold the confounders, and nothing that comes after treatment"


def _data(guess: Guess, file: str) -> Iterator[str]:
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
        yield key_line(
            "wide", True, "GUESS: columns such as x_0 and x_1 are one variable over time"
        )
    yield from (key_line(key, *setting) for key, setting in guess.data_keys.items())
    yield "unconfirmed = [  # check these, then delete this key. Until then results are a draft"
    yield from (f"  {value_text(belief)}," for belief in _unconfirmed(guess))
    yield "]"
    yield "# missing = [999, -99]  # your own codes for missing values"
    if guess.dates and not guess.in_decimal_years:
        yield '# date_format = "%d/%m/%Y"  # where day and month could be either way round'
    for name, reason in guess.left_out.items():
        yield one_line(f"# GUESS: {name} is left out. {reason}")


def _variables(guess: Guess) -> Iterator[str]:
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
    formula = formulas.ending_formula(guess, guess.outcome)
    yield "[outcome]"
    if guess.outcome == GAP:
        yield _gap("outcome", guess.candidates["outcome"])
    elif guess.had_event is not None:
        events, terms = int(guess.had_event.sum()), formula.count(" + ") + 1
        if events < EVENTS_PER_TERM * terms:
            yield f"# {events} events are few for so many terms. Keep the confounders that matter."
    yield key_line(
        "formula", formula, "GUESS: each term must be known before the treatment is chosen"
    )
    yield key_line(
        "type",
        guess.outcome_kind.name if guess.outcome_kind else GAP,
        "GUESS: survival, continuous or binary",
    )
    if guess.repeated:
        yield key_line("repeated", True, "GUESS: measured at every time")
    for table, name in (("competing", guess.competing), ("censoring", guess.censoring)):
        if name:
            yield f"\n[{table}]"
            yield key_line("formula", formulas.ending_formula(guess, name), "GUESS")


def _compared(guess: Guess) -> dict[str, float | str]:
    """Each strategy's value of the treatment. The last is the reference."""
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
    return {
        f"{name} {label}": repr(label) if column.is_text else float(level)
        for level, label in ((level, column.label_of(level)) for level in levels[::-1])
    }


def _strategies(guess: Guess) -> Iterator[str]:
    name, compared = guess.treatment, _compared(guess)
    yield "[strategies]  # the natural course is added where every variable has a model"
    if name == GAP:
        yield _gap("treatment", guess.candidates["treatment"])
    elif guess.layout != "single" and formulas.is_fixed_treatment(guess):
        yield one_line(f"# GUESS: {name} is fixed at entry. It must not mean 'treated later on'.")
    for strategy, value in compared.items():
        yield key_line(strategy, {name: value}, "GUESS")
    continuous = [
        covariate for covariate in guess.varying if formulas.family(guess, covariate) == "normal"
    ]
    if continuous and guess.is_kind(name, "binary") and not formulas.is_fixed_treatment(guess):
        threshold = guess.values[continuous[0]].median()
        rule = f"start_when({formulas.term(continuous[0])} < {threshold:.3g})"
        yield one_line(f"# dynamic = {{ {key_line(name, rule)} }}")
    yield "\n[estimation]"
    yield key_line("reference", list(compared)[-1], "GUESS")
    if guess.outcome_kind is SURVIVAL:
        yield '# measures = ["hazard_ratio"]  # beside the risks, their difference and their ratio'


def _settings(guess: Guess, source: RawTable) -> Iterator[str]:
    yield "[inference]"
    yield key_line("bootstraps", 200, "0 gives point estimates only")
    yield key_line("seed", 1)
    yield "\n[report]  # words for tables and figures"
    column = guess.visits.get("status", guess.visits.get("event", ""))
    code = " ".join(guess.columns[column].label_of(code) for code in guess.event_codes)
    if column:
        yield key_line(
            "outcome", "death" if means_death(f"{column} {code}") else "the event", "GUESS"
        )
    else:
        yield '# outcome = "death"'
    if guess.layout in ("long", "wide"):
        yield '# time_unit = "months"'
    titles = {
        name: metadata.title for name, metadata in source.metadata.items() if name in guess.columns
    }
    if named := {name: title for name, title in titles.items() if title not in (None, "", name)}:
        yield "\n[report.labels]"
        yield from (key_line(name, title) for name, title in named.items())
