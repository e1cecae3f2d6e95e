"""Asks at a terminal for what the data do not tell."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from gformula.cli.starter.guess import Told
from gformula.cli.starter.text import draft
from gformula.errors import InputError


def at_a_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stdout.isatty())


def settled_draft(data: Sequence[Path], folder: Path, told: Told) -> str:
    """An empty answer leaves the gaps in the file."""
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
