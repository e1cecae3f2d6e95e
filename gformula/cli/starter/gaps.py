"""Finds the gaps that are still open in a starter file."""

import re
from pathlib import Path

from gformula.cli.starter.guess import CANDIDATES, GAP


def gaps_in(file: Path) -> list[str]:
    """For each gap, its line and the advice that stands above it or beside it."""
    try:
        lines = file.read_text(encoding="utf-8").splitlines()
    except (OSError, UnicodeError):  # the reader of analysis files has better words for these
        return []
    gaps, is_open = [], False
    for number, line in enumerate(lines):
        setting, _, beside = line.partition("#")
        was_open, is_open = is_open, bool(re.search(rf"\b{GAP}\b", setting))
        if is_open and not was_open:
            above = lines[number - 1] if CANDIDATES in lines[number - 1] else ""
            advice = (
                above.lstrip("# ")
                or f"It is for {setting.split('=')[0].strip()}: {beside.strip()}."
            )
            gaps.append(f"{file.name}, line {number + 1}: {GAP} is still to be replaced. {advice}")
    return gaps
