"""Shows messages with the worst first: in a terminal, a notebook, a table and the report."""

import html
import textwrap
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import pandas as pd

from gformula.errors import count_of
from gformula.manifest import Manifest
from gformula.messages import Message, ranked
from gformula.prose import joined
from gformula.spec.alternatives import MAIN

HEADINGS = {
    "invalid": "Invalid (the numbers do not answer the question)",
    "biased": "Possibly biased (by more than the intervals allow)",
    "imprecise": "Imprecise (too few events, followers or replicates)",
    "note": "Notes",
}
UNRANKED = "Warnings, saved by a version that did not rank them"
ACCEPTED = "Weighed and accepted by the analyst"


@dataclass(frozen=True)
class Sorted:
    """A result's messages, by where they are shown."""

    serious: list[Message]
    imprecise: list[Message]
    accepted: list[Message]
    notes: list[Message]

    @classmethod
    def of(cls, messages: Iterable[Message], accepted: Collection[str]) -> "Sorted":
        messages = ranked(messages)
        standing = [said for said in messages if said.code not in accepted]
        return cls(
            serious=[said for said in standing if said.is_serious],
            imprecise=[said for said in standing if said.severity == "imprecise"],
            accepted=[said for said in messages if said.code in accepted],
            notes=[said for said in standing if said.severity == "note"],
        )

    @classmethod
    def in_manifest(cls, manifest: Manifest, *more: Message) -> "Sorted":
        return cls.of([*manifest.ranked_messages(), *more], manifest.accepted)

    @property
    def of_the_answer(self) -> list[Message]:
        """The serious ones that bear on the main analysis, and not on an alternative alone."""
        return [said for said in self.serious if not said.analyses or MAIN in said.analyses]

    @property
    def verdict(self) -> str:
        """The sentence that heads the box with the answer, if anything puts that in doubt."""
        if not self.of_the_answer:
            return ""
        if (worst := self.of_the_answer[0]).code == "unranked_warning":
            return "Read the warnings below before using these numbers."
        if worst.severity == "invalid":
            return "These numbers do not answer the question. The reason is below."
        return "These numbers may be biased. Read why below before using them."

    @property
    def asides(self) -> Iterator[str]:
        """The box's sentences on serious messages that are of alternatives alone, or accepted."""
        if others := [said for said in self.serious if said not in self.of_the_answer]:
            fault = "is invalid" if others[0].severity == "invalid" else "may be biased"
            yield f"An alternative analysis {fault}, for a reason of its own: see below."
        if count := sum(said.is_serious for said in self.accepted):
            warnings = count_of(count, "serious warning")
            yield f"The analyst has weighed and accepted {warnings}, listed below."


def by_heading(messages: Sequence[Message]) -> Iterator[tuple[str, list[Message]]]:
    """Group ranked messages under the headings of their severities."""

    def heading(said: Message) -> str:
        return UNRANKED if said.code == "unranked_warning" else HEADINGS[said.severity]

    return ((title, list(group)) for title, group in groupby(messages, heading))


def also_in(said: Message) -> str:
    """Name the alternatives that repeat a warning of the main analysis."""
    others = [f"'{name}'" for name in said.analyses if name != MAIN]
    if MAIN not in said.analyses or said.severity == "note":
        return ""
    return f"also in {joined(others)}"


def around(said: Sorted, parts: Sequence[str]) -> str:
    """Set messages around these parts, for a terminal. The serious ones come first."""

    def listed(title: str, messages: Sequence[Message]) -> str:
        return "\n".join([f"{title}:", *map(_bullet, messages)])

    before = [listed(*group) for group in by_heading(said.serious)]
    later = [*by_heading(said.imprecise), (ACCEPTED, said.accepted), *by_heading(said.notes)]
    return "\n\n".join([*before, *parts, *(listed(*group) for group in later if group[1])])


def _bullet(said: Message) -> str:
    names = "; ".join(filter(None, [said.code, also_in(said)]))
    tag = "" if said.severity == "note" else f"[{names}] "
    printable = "".join(letter if letter.isprintable() else " " for letter in tag + said.text)
    return textwrap.fill(printable, 98, initial_indent="  - ", subsequent_indent="    ")


def as_html_list(messages: Sequence[Message]) -> str:
    def item(said: Message) -> str:
        return f"<li>{html.escape(said.text)} <code>{html.escape(said.code)}</code></li>"

    lists = [(title, "".join(map(item, group))) for title, group in by_heading(messages)]
    return "".join(f"<p><b>{title}</b></p><ul>{items}</ul>" for title, items in lists)


def messages_table(messages: Iterable[Message]) -> pd.DataFrame:
    rows = [(m.code, m.severity, m.text, "; ".join(m.analyses or [MAIN])) for m in ranked(messages)]
    return pd.DataFrame(rows, columns=["code", "severity", "text", "analyses"])
