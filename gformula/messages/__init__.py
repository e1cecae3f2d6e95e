"""What a run tells its user beside the numbers, and how much each thing matters."""

import warnings
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field

from gformula.errors import GformulaWarning
from gformula.messages.codes import CODES, SEVERITY_OF, Severity


@dataclass(frozen=True)
class Message:
    """Something to know about a result.

    Args:
        code: A name for its kind, which stays the same from one version to the next.
        severity: "invalid", "biased", "imprecise" or "note".
        text: What was found, and what to do.
        analyses: Where an alternative has it, all those that do. The main one is "main".
        about: What it concerns, where its figures may differ from one repeat to another.
    """

    code: str
    severity: Severity
    text: str
    analyses: tuple[str, ...] = ()
    about: Hashable = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.text

    @property
    def is_serious(self) -> bool:
        """Whether the answer itself is in doubt."""
        return self.severity in ("invalid", "biased")


def message(code: str, text: str, about: Hashable = None) -> Message:
    """Make a message, with the severity of its code."""
    return Message(code, SEVERITY_OF[code], text, about=about)


def finding_of(said: Message) -> Hashable:
    """Give a key that is the same for two messages where one only repeats the other."""
    return said.code, said.text if said.about is None else said.about


def ranked(messages: Iterable[Message]) -> list[Message]:
    """Sort messages with the worst first and otherwise in their order, each once."""
    return sorted(dict.fromkeys(messages), key=lambda said: list(CODES).index(said.severity))


def warning_texts(messages: Iterable[Message], accepted: Collection[str] = ()) -> list[str]:
    return [m.text for m in ranked(messages) if m.severity != "note" and m.code not in accepted]


def note_texts(messages: Iterable[Message], accepted: Collection[str] = ()) -> list[str]:
    return [m.text for m in ranked(messages) if m.severity == "note" and m.code not in accepted]


def announce(texts: Iterable[object]) -> None:
    """Raise each text as a Python warning."""
    for text in texts:
        warnings.warn(str(text), GformulaWarning, stacklevel=3)
