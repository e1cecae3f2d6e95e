"""Pydantic's errors in plain words, one problem for each faulty key.

Only where an error lies is taken from pydantic. What to give instead comes from the key's type, so
no kind of error needs words of its own.
"""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from gformula.errors import InputError, suggest

LIMITS = ("gt", "ge", "lt", "le", "min_length", "max_length", "allow_inf_nan")
BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "no more than"}
PLAIN_TYPES = {
    str: "text in quotes",
    bool: "true or false",
    datetime.date: "a date such as 2020-12-31",
    Path: "the path of a file in quotes",
}
ByStep = dict[str | int, list[ErrorDetails]]  # faults, by the next part of their location
LONGEST_VALUE = 80
UNEXPLAINED = "these keys cannot be used as given. Check them against the manual."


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
        how_many = "one or more " if fewest else ""
        return f"{self.entry.in_words()}, or a list of {how_many}such values"

    def _number_in_words(self) -> str:
        if self.annotation is int:
            kind = "a whole number"
        else:
            kind = "a number" if self.limits.get("allow_inf_nan", True) else "a finite number"
        bounds = [f"{BOUNDS[key]} {self.limits[key]:,}" for key in BOUNDS if key in self.limits]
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


def explain(
    error: ValidationError, fields: Mapping[str, FieldInfo], given: Mapping[str, Any]
) -> list[str]:
    """Put pydantic's error into plain words, for the keys that were `given` for one table."""
    faults = error.errors()
    of_whole_table = [_worded(fault) or (UNEXPLAINED,) for fault in faults if not fault["loc"]]
    problems = [problem for worded in of_whole_table for problem in worded]
    for key, faults_of_key in _by_next_step(faults).items():
        field = fields[str(key)]
        expected = Expected.of(field.annotation, field.metadata)
        if faults_of_key[0]["type"] == "missing":
            problems.append(f"'{key}' is required. Give {expected.in_words()}.")
        else:
            value = given.get(str(key), faults_of_key[0]["input"])
            problems.extend(_of_value(str(key), value, expected, faults_of_key))
    return list(dict.fromkeys(problems))


def _worded(fault: ErrorDetails) -> tuple[str, ...]:
    """Return the problems that our validators, or an inner table, have already worded."""
    cause = fault.get("ctx", {}).get("error")
    return cause.problems if isinstance(cause, InputError) else ()


def _by_next_step(faults: list[ErrorDetails]) -> ByStep:
    """Group faults by the first part of their location, and remove that part.

    It is a key, an index or a union's tag.
    """
    groups: ByStep = {}
    for fault in faults:
        if fault["loc"]:
            groups.setdefault(fault["loc"][0], []).append({**fault, "loc": fault["loc"][1:]})
    return groups


def _of_value(place: str, value: Any, expected: Expected, faults: list[ErrorDetails]) -> list[str]:
    """Word the faults of one value, naming the place as deep within it as can be told."""
    if worded := [problem for fault in faults if not fault["loc"] for problem in _worded(fault)]:
        return [f"{place}: {problem}" for problem in worded]
    inner = _by_next_step(faults)
    # Each member of a union has failed, in order. One of the value's shape is the one meant.
    for member, faults_of_member in zip(expected.members, inner.values(), strict=False):
        if _has_shape(value, member):
            return _of_value(place, value, member, faults_of_member)
    if inner and expected.is_mapping:
        return list(_of_mapping(place, value, expected.entry, inner))
    if inner and expected.is_list:
        has_inner_tables = any(map(_worded, faults))
        if has_inner_tables or _has_shape(value, expected):
            problems = []
            for index, found in inner.items():
                entry = f"{place}, entry {int(index) + 1}"
                problems += _of_value(entry, found[0]["input"], expected.entry, found)
            return problems if has_inner_tables else problems[:1]
    return [f"{place} is {_shown(value)}. {_advice(value, expected)}"]


def _of_mapping(place: str, table: Any, entry: Expected, faults: ByStep) -> Iterator[str]:
    """Word the faults of each entry of a table whose keys the user chooses."""
    for name, value in table.items():
        if not isinstance(name, str):
            yield f"{place} has the name {_shown(name)}. Give each name as text in quotes."
        elif name in faults:
            yield from _of_value(f"{place}, {name}", value, entry, faults[name])


def _has_shape(value: Any, expected: Expected) -> bool:
    """Return whether the value is a table or a list, as is expected."""
    if isinstance(value, Mapping):
        return expected.is_mapping
    return expected.is_list and is_sequence(value)


def is_sequence(value: Any) -> bool:
    """Return whether a value is a list, a tuple or an array.

    A NumPy number has `__array__` too, but no dimensions.
    """
    is_array = hasattr(value, "__array__") and getattr(value, "ndim", 1) > 0
    return is_array or isinstance(value, list | tuple)


def _advice(value: Any, expected: Expected) -> str:
    """Say what to give in place of this value."""
    choices = expected.entry.choices if expected.is_list else expected.choices
    if isinstance(value, str) and choices and all(map(str.isidentifier, choices)):
        return suggest(value, choices)
    return f"Give {expected.in_words()}."


def _shown(value: Any) -> str:
    """Write a value on one line, near to how an analysis file spells it."""
    if isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, datetime.date | datetime.time):
        text = value.isoformat()
    elif isinstance(value, list | tuple):
        text = f"[{', '.join(map(_shown, value[:LONGEST_VALUE]))}]"
    elif isinstance(value, Mapping):
        text = "a table"
    else:
        text = repr(str(value)) if isinstance(value, str) else " ".join(str(value).split())
    return text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}..."
