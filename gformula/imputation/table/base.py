"""The protocol for imputing a flat table, and the imputer that wraps a user's function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.table import Table, table_from_frame
from gformula.errors import FitError, InputError, Problems
from gformula.expressions.parser import parse
from gformula.expressions.scope import Scope
from gformula.expressions.transforms import Scale, scale_of
from gformula.imputation.coding import Coding, encode_all, learn_coding
from gformula.messages import Message, message
from gformula.models.algebra import aliases
from gformula.numerics.arrays import UNBOUNDED, Array

TableImputing = Callable[[np.random.Generator], Table]


class BoundImputer:
    """An imputer that has been checked against the original data."""

    messages: tuple[Message, ...] = ()

    def prepare(self, data: Table) -> TableImputing:
        raise NotImplementedError

    def convergence(self, data: Table, rng: np.random.Generator) -> list[dict[str, Any]]:
        return []

    def linear_in(self) -> list[Coding]:
        """The codings of the columns, where its models are linear regressions on them."""
        return []


class TableImputer:
    """Like any imputer, this can be called with a frame and a random generator."""

    def bind(self, table: Table) -> BoundImputer:
        raise NotImplementedError

    def __call__(self, frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        table = table_from_frame(frame)[0]
        return self.bind(table).prepare(table)(rng).to_frame().set_axis(frame.index)


def as_imputer(imputer: Any) -> TableImputer:
    if isinstance(imputer, TableImputer):
        return imputer
    if isinstance(imputer, type) or not callable(imputer):
        raise InputError(
            f"the imputer is {imputer!r}. Give one such as gformula.EMB(), or a function of a "
            "frame and a random generator that returns the completed frame."
        )
    return FunctionImputer(imputer)


def takes_generator(function: Callable[..., Any]) -> bool:
    """Whether a user's function asks for a second argument."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(parameters) > 1 and (
        parameters[1].name == "rng"
        or (parameters[1].default is inspect.Parameter.empty and parameters[1].kind < 2)
    )


def call_imputer(
    function: Callable[..., Any], frame: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    size, names = len(frame), list(frame.columns)
    completed = function(frame, rng) if takes_generator(function) else function(frame)
    if isinstance(completed, np.ndarray) and completed.shape == (size, len(names)):
        completed = pd.DataFrame(completed, columns=names)
    if (
        not isinstance(completed, pd.DataFrame)
        or len(completed) != size
        or set(names) - set(completed)
    ):
        raise FitError("the imputer must return a frame with the same rows and columns")
    return completed


@dataclass
class FunctionImputer(TableImputer, BoundImputer):
    function: Callable[..., Any]

    def bind(self, table: Table) -> BoundImputer:
        return self

    def prepare(self, data: Table) -> TableImputing:
        return lambda rng: data.completed_by(call_imputer(self.function, data.to_frame(), rng))


def learn_codings(
    table: Table,
    continuous_method: str,
    methods: Mapping[str, str],
    transforms: Mapping[str, str],
    bounds: Mapping[str, tuple[float, float]],
) -> list[Coding]:
    problems = Problems()
    for name in {*methods, *transforms, *bounds}:
        with problems.collect("the imputer"):
            column = table.columns[table.position(name)]
            if column.kind != "continuous" and name in {*transforms, *bounds}:
                raise InputError(f"{name} is {column.kind}, so it takes no transform or bounds.")
            if name in bounds and not (
                len(bounds[name]) == 2 and bounds[name][0] < bounds[name][1]
            ):
                raise InputError(f"the bounds of {name} must be (low, high), in that order.")
    codings = []
    for column, values in zip(table.columns, table.values, strict=True):
        with problems.collect():
            name = column.name
            scale = _scale(table, name, transforms[name]) if name in transforms else None
            low, high = bounds.get(name, UNBOUNDED)
            codings.append(
                learn_coding(
                    column, values, continuous_method, methods.get(name), scale, (low, high)
                )
            )
    problems.raise_any()
    return codings


def _scale(table: Table, name: str, transform: str) -> Scale:
    text = f"{transform}(`{name}`)" if transform.isidentifier() and transform != name else transform
    node = Scope({name: table.columns[table.position(name)]}).resolve(parse(text), text)
    scale = scale_of(node) if node.names else None
    if scale is None:
        raise InputError(f"'{transform}' cannot be undone. Use 'log', 'sqrt' or 'log({name} + 1)'.")
    return scale


def with_intercept(coded: Array) -> Array:
    return np.concatenate([np.ones((1, coded.shape[1])), coded])


def require_enough_rows(name: str, observed: int, predictors: int) -> None:
    if observed <= predictors + 1:
        raise InputError(
            f"{name} is observed in {observed} rows, too few for an imputation model with "
            f"{predictors} predictors. Use fewer columns, or gformula.Chained(predictors=...)."
        )


def redundancy_notes(table: Table, codings: list[Coding]) -> tuple[Message, ...]:
    """Say which columns add nothing, as the imputers pass over them without failing."""
    z = with_intercept(encode_all(codings, table.values))
    complete = ~np.isnan(z.sum(axis=0))
    if complete.sum() <= 2 * len(z):
        return ()
    owners = ["", *(coding.column.name for coding in codings for _ in range(coding.width))]
    redundant = dict.fromkeys(owners[row] for row in aliases(np.nan_to_num(z), 1.0 * complete))
    return tuple(
        message(
            "imputation", f"In the complete rows, {name} is constant or follows from other columns."
        )
        for name in redundant
    )
