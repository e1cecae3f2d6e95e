"""The base of every table in an analysis file."""

import inspect
import math
import textwrap
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic.fields import FieldInfo

from gformula.errors import InputError, suggest
from gformula.spec.explaining import explain, is_sequence

Item = TypeVar("Item")
MOST_STEPS = 100_000


def spelled_out(value: Any) -> Any:
    """Turn { from = 0, to = 24, by = 1 }, or a Python range, into a list. Anything else stays."""
    if isinstance(value, range):
        return list(value)
    if not (isinstance(value, dict) and {"from", "to"} <= value.keys()):
        return value
    first, last, step = value["from"], value["to"], value.get("by", 1)
    are_numbers = all(type(n) in (int, float) and math.isfinite(n) for n in (first, last, step))
    if value.keys() - {"from", "to", "by"} or not are_numbers or not step:
        raise InputError("write a run of numbers as { from = 0, to = 24, by = 1 }.")
    steps = (last - first) / step
    if not 0 <= steps <= MOST_STEPS or abs(steps - round(steps)) > 1e-6:
        raise InputError(
            f"from {first:g} to {last:g} is {steps:.6g} steps of {step:g}. Both ends are included, "
            f"so it must be a whole number, and at most {MOST_STEPS:,}."
        )
    return [round(first + index * step, 12) for index in range(round(steps))] + [last]


def _as_tuple(value: Any) -> Any:
    value = spelled_out(value)
    return value if is_sequence(value) else (value,)


Several = Annotated[tuple[Item, ...], BeforeValidator(_as_tuple)]  # one value stands for a list


class Settings(BaseModel):
    """A table of an analysis file. It is frozen, refuses unknown keys, and words its own errors."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        defer_build=True,
        use_attribute_docstrings=True,
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Add each key's description to the docstring, where help() shows it."""
        super().__pydantic_init_subclass__(**options)
        summary, marker, example = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExample:")
        keys = [_describe_key(key, of) for key, of in cls.model_fields.items() if of.description]
        cls.__doc__ = f"{summary}\n\nArgs:\n" + "\n".join(keys) + marker + example

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError(*explain(error, type(self).model_fields, keys)) from None

    def __setattr__(self, key: str, value: Any) -> None:
        try:
            super().__setattr__(key, value)
        except ValidationError:
            raise InputError(
                f"'{key}' cannot be set, as settings are frozen. For a changed copy, use "
                f".replace({key}=...)."
            ) from None

    @classmethod
    def checked(cls, **keys: Any) -> Self:
        """Make the settings from values whose types are not yet known, and check them."""
        return cls(**keys)

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some keys changed. A dict changes those keys of an inner
        table.

        Args:
            changes: The new values, by key.
        """
        keys = {key: getattr(self, key) for key in self.model_fields_set}
        for key, value in changes.items():
            is_table = isinstance(getattr(self, key, None), Settings) and isinstance(value, dict)
            keys[key] = getattr(self, key).replace(**value) if is_table else value
        return type(self)(**keys)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, keys: Any) -> Any:
        known = list(cls.model_fields)
        if isinstance(keys, dict) and (unknown := [str(key) for key in keys if key not in known]):
            raise InputError(*(f"unknown key '{key}'. {suggest(key, known)}" for key in unknown))
        return keys


def _describe_key(key: str, field: FieldInfo) -> str:
    """Write one key's entry under "Args", with its default."""
    text = f"{key}: {field.description}"
    if isinstance(field.default, str | int | float) and field.default is not False:
        text += f" Default: {field.default!r}."
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
