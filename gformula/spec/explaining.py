"""Pydantic's errors in plain words, one problem for each faulty key.

Only where an error lies is taken from pydantic. What to give instead comes from the key's type, so
no kind of error needs words of its own.
"""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from gformula.errors import InputError, suggest
from gformula.spec.expected import Expected

LONGEST_VALUE = 80


def explain(
    error: ValidationError, fields: Mapping[str, FieldInfo], given: Mapping[str, Any]
) -> list[str]:
    """Put pydantic's error into plain words, for the keys that were `given` for one table."""
    faults = error.errors()
    problems = [problem for fault in faults for problem in _of_whole_table(fault)]
    for key, faults_of_key in _by_next_step(faults).items():
        field = fields[str(key)]
        expected = Expected.of(field.annotation, field.metadata)
        if faults_of_key[0]["type"] == "missing":
            problems.append(f"'{key}' is required. Give {expected.in_words()}.")
        else:
            value = given.get(str(key), faults_of_key[0]["input"])
            problems.extend(_of_value(str(key), value, expected, faults_of_key))
    return list(dict.fromkeys(problems))


def _of_whole_table(fault: ErrorDetails) -> tuple[str, ...]:
    """Word a fault that lies in no single key."""
    if fault["loc"]:
        return ()
    return _worded(fault) or ("these keys cannot be used as given. Check them against the manual.",)


def _worded(fault: ErrorDetails) -> tuple[str, ...]:
    """Return the problems that our validators, or an inner table, have already worded."""
    cause = fault.get("ctx", {}).get("error")
    return cause.problems if isinstance(cause, InputError) else ()


def _by_next_step(faults: list[ErrorDetails]) -> dict[str | int, list[ErrorDetails]]:
    """Group faults by the first part of their location, and remove that part.

    It is a key, an index or a union's tag.
    """
    groups: dict[str | int, list[ErrorDetails]] = {}
    for fault in faults:
        if fault["loc"]:
            inner = fault.copy()
            inner["loc"] = fault["loc"][1:]
            groups.setdefault(fault["loc"][0], []).append(inner)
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


def _of_mapping(
    place: str,
    table: Mapping[Any, Any],
    entry: Expected,
    faults: dict[str | int, list[ErrorDetails]],
) -> Iterator[str]:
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
