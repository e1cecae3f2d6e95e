"""Drafts an analysis file: makes each guess in turn, and asks at a terminal what is left."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from gformula.cli.starter import formulas
from gformula.cli.starter.covariates import find_covariates
from gformula.cli.starter.dated_tables import open_all
from gformula.cli.starter.follow_up import choose_intervals, find_entry
from gformula.cli.starter.guess import GAP, Guess, Told, UndecidedError
from gformula.cli.starter.layout import find_layout
from gformula.cli.starter.outcome import find_outcome
from gformula.cli.starter.people import find_people
from gformula.cli.starter.records import RecordDraft
from gformula.cli.starter.survey import open_data, survey
from gformula.cli.starter.text import choices, compared_values, undecided_text, whole_text
from gformula.cli.starter.treatment import find_treatment
from gformula.data.columns import Column, show_number
from gformula.data.readers.raw_table import RawTable, loose
from gformula.errors import InputError


class Draft(NamedTuple):
    """The text of an analysis file, and what the data left open."""

    text: str
    questions: dict[str, str]  # by the option that would answer each


def at_a_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stdout.isatty())


def settled_draft(data: Sequence[Path], folder: Path, told: Told) -> str:
    """Draft the file, asking its questions if at a terminal. An empty answer leaves the gaps."""
    latest = draft(data, folder, told)
    while latest.questions and at_a_terminal():
        role, question = next(iter(latest.questions.items()))
        click.echo(question)
        answer = click.prompt(f"Column for the {role}", default="", show_default=False).strip()
        if not answer:
            break
        option, _, value = answer.removeprefix("--").partition(" ")
        is_option = answer.startswith("--") and hasattr(told, option)
        answered = replace(told, **({option: value.strip()} if is_option else {role: answer}))
        try:
            latest, told = draft(data, folder, answered), answered
        except InputError as error:
            click.echo(str(error))
    return latest.text


def draft(files: Sequence[Path], folder: Path, told: Told) -> Draft:
    """Draft the analysis of these files, to be saved in `folder`."""
    source, records = open_data(files[0], told), None
    try:
        if len(files) > 1 or _names_codes(source, told):
            records = RecordDraft.of(list(open_all(files)), told)
            source = records.cohort
            guess = _guess_with(records)
        else:
            guess = _guess(source, told)
    except UndecidedError as gap:
        question = f"{gap.reason} {choices(gap.candidates)}"
        return Draft(undecided_text(gap, source, records, folder), {gap.role: question})
    questions = {role: choices(names) for role, names in guess.candidates.items()}
    return Draft(whole_text(guess, source, records, folder), questions)


def _names_codes(source: RawTable, told: Told) -> bool:
    """Tell whether the file has further tables, and the user has named no column of any."""
    known = list(map(loose, chain(source.names, *source.other_tables.values())))
    given = map(loose, filter(None, (told.outcome, told.treatment)))
    are_columns = all(any(name.startswith(word) for name in known) for word in given)
    return bool(source.other_tables) and not are_columns


def _guess_with(records: RecordDraft) -> Guess:
    """Draft the columns of [records], and guess the rest as if the cohort's table held them."""
    try:
        records.choose_design()
    finally:  # even a draft that ends in a question shows what the tables offer
        records.add_covariates()
    return _guess(records.at_entry(), records.told, records)


def _take_design(guess: Guess, records: RecordDraft) -> None:
    """Set the treatment, the washout and any competing death that the dated tables call for."""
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
    """Make every guess about one table, each resting on those before it."""
    guess = survey(source, told)
    find_people(guess, source)
    if guess.values.empty:
        raise InputError(f"{source.label} has no column of numbers, dates or categories.")
    find_layout(guess)
    find_outcome(guess)
    if guess.layout == "dated":
        find_entry(guess)
    for role in ("entry", "exit"):
        column = guess.named(role)
        if column and column not in guess.visits.values() and guess.outcome != GAP:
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
    is_an_arm = formulas.is_fixed_treatment(guess) and guess.is_coded(guess.treatment)
    if is_an_arm and np.isnan(guess.per_person(guess.treatment)).any():
        levels = compared_values(guess).values()
        arms = ", ".join(arm if isinstance(arm, str) else show_number(arm) for arm in levels)
        known = f"{formulas.term(guess.treatment)} in [{arms}]"
        guess.data_keys["eligible"] = known, "GUESS: those with a blank were in no arm"
    find_covariates(guess)
    return guess


def _find_time_zero(guess: Guess) -> None:
    """Take negative times for history, and people who begin after the others for late entrants."""
    time, first = guess.values[guess.time], guess.per_person(guess.time)
    ended = time[guess.is_last]
    if time.min() < 0 and (time == 0).any() and (ended >= 0).all():
        guess.data_keys["time_zero"] = 0, "GUESS: earlier rows are history"
        is_late = (first > 0).any()
    else:
        is_late = (first > time.min()).any()
    if is_late:
        guess.data_keys["late_entry"] = True, "GUESS: some people join after the first time"
