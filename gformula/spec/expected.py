"""What a key accepts, in words that are made from its type."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

LIMITS = ("gt", "ge", "lt", "le", "min_length", "max_length", "allow_inf_nan")
BOUNDS = {"gt": "above {}", "ge": "of at least {}", "lt": "below {}", "le": "no more than {}"}
PLAIN_TYPES = {
    str: "text in quotes",
    bool: "true or false",
    datetime.date: "a date such as 2020-12-31",
    Path: "the path of a file in quotes",
}


@dataclass(frozen=True)
class Expected:
    """What a key accepts: a type, and the limits on its values.

    None, which only means "not given", is left out.
    """

    annotation: Any
    limits: dict[str, Any]

    @classmethod
    def of(cls, annotation: Any, metadata: Sequence[Any] = ()) -> "Expected":
        """Read this from a field's annotation and pydantic's metadata."""
        if get_origin(annotation) is Annotated:
            inner, *more = get_args(annotation)
            return cls.of(inner, [*metadata, *more])
        if len(members := _members(annotation)) == 1:
            return cls.of(members[0], metadata)
        return cls(annotation, _limits(metadata))

    @property
    def members(self) -> list["Expected"]:
        """The members of a union. Any other type has none."""
        return [Expected.of(member) for member in _members(self.annotation)]

    @property
    def is_list(self) -> bool:
        return get_origin(self.annotation) is tuple

    @property
    def is_mapping(self) -> bool:
        """Whether it is a table whose keys the user chooses."""
        return get_origin(self.annotation) is dict

    @property
    def entry(self) -> "Expected":
        """What a list or a mapping holds."""
        return Expected.of(get_args(self.annotation)[1 if self.is_mapping else 0])

    @property
    def choices(self) -> list[str]:
        """The values of a `Literal`. Any other type has none."""
        is_literal = get_origin(self.annotation) is Literal
        return [str(choice) for choice in get_args(self.annotation)] if is_literal else []

    def in_words(self) -> str:
        """Describe what is accepted, in words that follow "Give"."""
        if self.members:
            for listed in (member for member in self.members if member.is_list):
                if len(listed.entry.members) == len(self.members) - 1:  # one value, or several
                    return listed.in_words()
            # Sorted, as Python caches `str | float` and `float | str` as one type.
            return _one_of(sorted((member.in_words() for member in self.members), key=len))
        if self.choices:
            return _one_of([f'"{choice}"' for choice in self.choices])
        if self.is_list:
            return self._list_in_words()
        if self.is_mapping and self.entry.annotation is not Any:
            return f"a table that gives each name {self.entry.in_words()}"
        if self.is_mapping or _is_settings(self.annotation):
            return "a table of keys and values"
        if self.annotation in (int, float):
            return self._number_in_words()
        if self.annotation is str and self.limits.get("max_length") == 1:
            return "one character in quotes"
        return PLAIN_TYPES.get(self.annotation, "a value that the manual allows for this key")

    def _list_in_words(self) -> str:
        fewest = self.limits.get("min_length", 0)
        if self.entry.annotation is Any:
            return "a list that is not empty" if fewest else "a list"
        if fewest > 1:
            return f"a list of {fewest} or more entries, each {self.entry.in_words()}"
        return (
            f"{self.entry.in_words()}, or a list of {'one or more ' if fewest else ''}such values"
        )

    def _number_in_words(self) -> str:
        if self.annotation is int:
            kind = "a whole number"
        else:
            kind = "a number" if self.limits.get("allow_inf_nan", True) else "a finite number"
        bounds = [
            words.format(f"{self.limits[limit]:,}")
            for limit, words in BOUNDS.items()
            if limit in self.limits
        ]
        return f"{kind} {' and '.join(bounds)}" if bounds else kind


def _members(annotation: Any) -> list[Any]:
    """List the members of a union, but for None."""
    if get_origin(annotation) not in (Union, UnionType):
        return []
    return [member for member in get_args(annotation) if member is not NoneType]


def _limits(metadata: Sequence[Any]) -> dict[str, Any]:
    """Collect the limits, such as `ge` or `min_length`, that a field's metadata set."""
    limits: dict[str, Any] = {}
    for item in metadata:
        if isinstance(item, FieldInfo):
            limits |= _limits(item.metadata)
        else:
            limits |= {limit: getattr(item, limit) for limit in LIMITS if hasattr(item, limit)}
    return limits


def _is_settings(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _one_of(options: list[str]) -> str:
    """Join options with "or", punctuated so that an "or" within one does not confuse."""
    if any(", or " in option for option in options):
        return "; or ".join(options)
    *others, last = options
    if not others:
        return last
    needs_comma = any(" or " in option for option in options)
    return ", ".join(others) + (", or " if needs_comma else " or ") + last
