"""The parts of one kind, such as the estimators, by name."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, TypeVar

from gformula.errors import InputError, suggest


class Named(Protocol):
    @property
    def name(self) -> str: ...


Part = TypeVar("Part", bound=Named)
_BY_KIND: dict[str, Mapping[str, Named]] = {}


class Registry(Mapping[str, Part]):
    """The parts of one kind by name, in the order in which they were added."""

    def __init__(self, kind: str, parts: Iterable[Part]) -> None:
        self.kind = kind
        self._parts: dict[str, Part] = {}
        _BY_KIND[kind] = self
        for part in parts:
            self.add(part)

    def add(self, part: Part) -> None:
        if part.name in self._parts:
            raise ValueError(f"there is already a {self.kind} called '{part.name}'")
        self._parts[part.name] = part

    def remove(self, name: str) -> None:
        del self._parts[name]

    def __getitem__(self, name: str) -> Part:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


def registered(kind: str) -> list[str]:
    """List the names of one kind of part, for a floor that lies too low to import them."""
    return list(_BY_KIND[kind])


def require_registered(kind: str, name: object) -> None:
    if name not in (known := registered(kind)):
        raise InputError(f"there is no {kind} '{name}'. {suggest(str(name), known)}")
