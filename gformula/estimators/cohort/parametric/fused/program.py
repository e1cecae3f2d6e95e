"""A program for the kernel, and the symbols whose arithmetic writes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gformula.estimators.cohort.parametric.fused import kernel
from gformula.expressions.functions import FUNCTIONS, INTERNAL, Value
from gformula.numerics.arrays import Array

UFUNCS = {
    **{"add": kernel.ADD, "subtract": kernel.SUBTRACT, "multiply": kernel.MULTIPLY},
    **{"divide": kernel.DIVIDE, "remainder": kernel.REMAINDER, "power": kernel.POWER},
    **{"minimum": kernel.MINIMUM, "maximum": kernel.MAXIMUM, "absolute": kernel.ABS},
    **{"sqrt": kernel.SQRT, "floor": kernel.FLOOR, "exp": kernel.EXP, "log": kernel.LOG},
    **{"log2": kernel.LOG2, "log10": kernel.LOG10},
}
LOGIC = {
    **{"<": kernel.LESS, "<=": kernel.AT_MOST, "==": kernel.EQUAL, "!=": kernel.UNEQUAL},
    **{"and": kernel.AND, "or": kernel.OR, "where": kernel.WHERE},
}
MOST_SCALARS = 200  # they take the first registers
TIME, COUNT = range(2)  # the two scalars that change
Row = tuple[Any, ...]  # names a row of the store: its kind, then which of that kind


class Unrecordable(Exception):
    """The kernel has no instruction for this, so the plain simulation must do it."""


class Symbol(NDArrayOperatorsMixin):
    """Everyone's value of something. NumPy's functions record what they would do to it."""

    def __init__(self, recorder: "Recorder", register: int) -> None:
        self.recorder, self.register = recorder, register

    def __bool__(self) -> bool:
        raise Unrecordable

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **keys: Any) -> Value:
        name, emit = ufunc.__name__, self.recorder.emit
        if name == "square" or (
            name == "power" and isinstance(inputs[1], float) and inputs[1] == 2
        ):
            return emit(kernel.MULTIPLY, inputs[0], inputs[0])
        if name == "negative":
            return emit(kernel.MULTIPLY, self, -1.0)
        if method != "__call__" or keys or name not in UFUNCS:
            raise Unrecordable
        return emit(UFUNCS[name], *inputs)


class Summand(NamedTuple):
    """A coefficient, times a known number for each time, times a value for each person."""

    coefficient: int  # its place among those of all the models
    by_time: Value
    by_person: Value


@dataclass(frozen=True)
class Program:
    instructions: Array
    scalars: Array
    noises: list[tuple[str, str, str]]  # in order of use: key, variable and kind
    coefficients: Array  # of each summand
    by_time: Array  # (times, summands)
    placement: Array  # (summands, weights)

    def weights(self, coefficients: Array) -> Array:
        """The kernel's weights at each time, for one replicate's coefficients."""
        return np.asarray((self.by_time * coefficients[self.coefficients]) @ self.placement)


@dataclass
class Recorder:
    rows: dict[Row, int]  # of the store, which all the programs of a plan share
    times: int
    lines: list[list[int]] = field(default_factory=list)
    scalars: list[float] = field(default_factory=lambda: [np.nan, np.nan])  # TIME and COUNT
    noises: list[tuple[str, str, str]] = field(default_factory=list)
    _known: dict[tuple[int, ...], Symbol] = field(default_factory=dict)
    _summands: list[tuple[int, Value, int]] = field(default_factory=list)  # and its weight
    _weights: int = 0

    def _register(self, value: Value) -> int:
        if isinstance(value, Symbol):
            return value.register
        if float(value) not in self.scalars:
            self.scalars.append(float(value))
        if len(self.scalars) > MOST_SCALARS or np.isnan(value):
            raise Unrecordable
        return self.scalars.index(float(value))

    def _line(self, code: int, *operands: int) -> Symbol:
        """What has been worked out already is not worked out again."""
        if (code, *operands) not in self._known:
            register = MOST_SCALARS + len(self.lines)
            self.lines.append(
                [code, register, *operands, *[0] * (kernel.WIDTH - 2 - len(operands))]
            )
            self._known[code, *operands] = Symbol(self, register)
        return self._known[code, *operands]

    def emit(self, code: int, *operands: Value) -> Symbol:
        return self._line(code, *map(self._register, operands))

    def load(self, key: Row) -> Symbol:
        return self._line(kernel.LOAD, self.rows.setdefault(key, len(self.rows)))

    def store(self, key: Row, value: Value) -> None:
        self._line(kernel.STORE, self._register(value), self.rows.setdefault(key, len(self.rows)))

    def noise(self, key: str, variable: str, kind: str) -> Symbol:
        if (key, variable, kind) not in self.noises:
            self.noises.append((key, variable, kind))
        return self.load(("noise", key))

    def apply(self, op: str, *values: Value) -> Value:
        """One of the expressions' functions."""
        if not any(isinstance(value, Symbol) for value in values):
            return float(FUNCTIONS[op][0](*values))
        if op in LOGIC:
            return self.emit(LOGIC[op], *values)
        if op in (">", ">="):
            return self.apply(op.replace(">", "<"), *values[::-1])
        if op == "not":
            return self.apply("==", values[0], 0.0)
        if op == "in":
            matches = (self.apply("==", values[0], listed) for listed in values[1:])
            return reduce(lambda one, other: self.apply("or", one, other), matches)
        if op in (*INTERNAL, "year"):
            raise Unrecordable
        return FUNCTIONS[op][0](*values)

    def combine(self, base: Symbol, summands: Sequence[Summand]) -> Symbol:
        """The base plus the summands, four registers to an instruction."""
        symbols = (
            summand.by_person for summand in summands if isinstance(summand.by_person, Symbol)
        )
        registers = list(dict.fromkeys(symbol.register for symbol in symbols))
        first, total, zero = self._weights, base, self._register(0.0)
        for coefficient, by_time, by_person in summands:
            if isinstance(by_person, Symbol):
                line, place = divmod(registers.index(by_person.register), 4)
                self._summands.append((coefficient, by_time, first + 5 * line + 1 + place))
            else:
                self._summands.append((coefficient, by_time * by_person, first))
        for start in range(0, max(len(registers), 1), 4):
            four = [*registers[start : start + 4], zero, zero, zero, zero][:4]
            total = self._line(kernel.COMBINE, total.register, *four, self._weights)
            self._weights += 5
        return total

    def finished(self) -> Program:
        by_time = np.empty((self.times, len(self._summands)))
        placement = np.zeros((len(self._summands), self._weights))
        for summand, (_, values, weight) in enumerate(self._summands):
            by_time[:, summand], placement[summand, weight] = values, 1.0
        if not np.isfinite(by_time).all():
            raise Unrecordable
        coefficients = np.array([place for place, _, _ in self._summands], dtype=np.intp)
        instructions = _with_few_registers(self.lines, len(self.scalars))
        return Program(
            instructions, np.array(self.scalars), self.noises, coefficients, by_time, placement
        )


def _with_few_registers(lines: list[list[int]], scalars: int) -> Array:
    """Use a register again once nothing more reads it, so that all stay in the fastest cache."""

    def read_at(line: list[int]) -> range:
        return range(2, {kernel.LOAD: 2, kernel.STORE: 3}.get(line[0], kernel.WIDTH - 1))

    last_read = {line[at]: number for number, line in enumerate(lines) for at in read_at(line)}
    given: dict[int, int] = {}
    renumbered = np.array(lines, dtype=np.uint32).reshape(-1, kernel.WIDTH)
    for number, line in enumerate(lines):
        free = set(range(scalars, scalars + len(given) + 1)) - set(given.values())
        renumbered[number, 1] = given[line[1]] = min(free)
        for at in read_at(line):
            renumbered[number, at] = given.get(line[at], line[at])
        given = {
            register: to for register, to in given.items() if last_read.get(register, 0) > number
        }
    return renumbered
