"""The package's exceptions, and helpers for writing their messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class GformulaError(Exception):
    """A problem that the user can act on. The message names the place and the fix."""


class InputError(GformulaError, ValueError):
    """One or more faults in the data or the analysis.

    Args:
        problems: One message for each fault.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class FitError(GformulaError):
    """A model could not be fitted, or too many replicates failed."""


class GformulaWarning(UserWarning):
    """Something to read before trusting a result."""


class OutputWarning(GformulaWarning):
    """About the files that are being written, and so no part of any result."""


class Problems:
    """Collects faults, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def collect(self, place: str = "") -> Iterator[None]:
        """Keep the faults that the block raises, each after the name of this place."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(f"{place}: {problem}" if place else problem)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join the first `most` items with commas, and count the rest."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def near_miss(word: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the nearest known word, or nothing if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold()[:100], by_folded, n=1)
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def suggest(word: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the nearest known word, or else lists them all."""
    names = list({name.casefold(): name for name in known}.values())
    return near_miss(word, names) or f"Choose from: {listing(names, 30)}."


def count_of(number: int, singular: str, plural: str = "") -> str:
    """Write a number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"
