"""The right side of a formula, compiled: from snapshots to a matrix or a linear predictor."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import prod

import numpy as np

from gformula.errors import InputError
from gformula.expressions.formula import Formula
from gformula.expressions.functions import Value
from gformula.expressions.parser import fault
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.models.encodings import (
    Encoding,
    Factor,
    Indicators,
    Spline,
    learn_encoding,
    resolve_factor,
)
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

MAX_COLUMNS = 2000
EVERY_ROW = np.empty(0, dtype=np.intp)

Selection = Sequence[
    tuple[Snapshot, Array | None]
]  # snapshots, each with the rows to use (None: all)
BaselineSums = dict[bytes, tuple[Array, list[float]]]


@dataclass(frozen=True)
class Term:
    label: str
    encodings: tuple[Encoding, ...]
    span: slice
    is_baseline: bool  # it reads baseline covariates only

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(encoding.node.key for encoding in self.encodings)

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(encoding.node.names for encoding in self.encodings))

    def columns(self, snapshot: Snapshot) -> list[Value]:
        if len(self.encodings) == 1:
            return self.encodings[0].columns(snapshot)
        parts = [encoding.columns(snapshot) for encoding in self.encodings]
        return [reduce(np.multiply, combination) for combination in product(*parts)]


class Part:
    """Some of a design's terms. Plain numbers come first, as they are only looked up."""

    def __init__(self, terms: Sequence[Term]) -> None:
        plain = [t for t in terms if len(t.encodings) == 1 and type(t.encodings[0]) is Encoding]
        self.nodes = [term.encodings[0].node for term in plain]
        self.others = [term for term in terms if not any(term is other for other in plain)]
        self.positions = np.r_[(slice(0), *(term.span for term in (*plain, *self.others)))]

    def columns(self, snapshot: Snapshot) -> list[Value]:
        columns = list(map(snapshot.get, self.nodes))
        for term in self.others:
            columns += term.columns(snapshot)
        return columns


@dataclass(frozen=True)
class Design:
    """Columns other than indicators are centred, so that terms such as year^2 stay accurate."""

    terms: tuple[Term, ...]
    labels: tuple[str, ...]
    centres: Array

    @cached_property
    def whole(self) -> Part:
        return Part(self.terms)

    @cached_property
    def baseline_part(self) -> Part:
        return Part([term for term in self.terms if term.is_baseline])

    @cached_property
    def moving_part(self) -> Part:
        return Part([term for term in self.terms if not term.is_baseline])

    def matrix(self, selection: Selection) -> Array:
        sizes = [snapshot.size if rows is None else len(rows) for snapshot, rows in selection]
        x = np.empty((len(self.labels), sum(sizes)))
        x[0] = 1.0
        start, places, centres = 0, self.whole.positions.tolist(), self.centres.tolist()
        for (snapshot, rows), size in zip(selection, sizes, strict=True):
            for place, column in zip(places, self.whole.columns(snapshot), strict=True):
                if type(column) is np.ndarray and column.ndim:
                    _write(
                        x,
                        place,
                        start,
                        column,
                        centres[place],
                        EVERY_ROW if rows is None else rows,
                        size,
                    )
                else:
                    x[place, start : start + size] = column - centres[place]
            start += size
        return x

    def uncentred(self, coef: Array) -> Array:
        return np.append(coef[0] - coef @ self.centres, coef[1:])

    def smooths(self) -> list[tuple[Term, Array]]:
        """Each penalised term with its roughness matrix."""
        return [
            (term, spline.basis.roughness)
            for term in self.terms
            if isinstance(spline := term.encodings[0], Spline) and spline.penalised
        ]


@compiled
def _write(
    x: Array, place: int, start: int, column: Array, centre: float, rows: Array, size: int
) -> None:
    target = x[place, start : start + size]
    if len(rows):
        for row in range(size):
            target[row] = column[np.uintp(rows[row])] - centre
    else:
        for row in range(size):
            target[row] = column[row] - centre


class MatrixRows:
    """Rows to predict for, held as a design matrix."""

    def __init__(self, x: Array) -> None:
        self.x = x

    def matrix(self) -> Array:
        return self.x

    def linear(self, coef: Array) -> Array:
        predictor: Array = coef @ self.x
        return predictor


class SnapshotRows:
    """Rows to predict for, read straight from a snapshot without building a matrix.

    `baseline_sums` lasts as long as the simulated people do, and holds their baseline terms' sum.
    """

    def __init__(self, design: Design, snapshot: Snapshot, baseline_sums: BaselineSums) -> None:
        self.design, self.snapshot, self.baseline_sums = design, snapshot, baseline_sums

    def matrix(self) -> Array:
        return self.design.matrix([(self.snapshot, None)])

    def of_baseline_terms(self, coef: Array) -> Array:
        """The intercept and the baseline terms' part of the linear predictor."""
        part = self.design.baseline_part
        intercept = np.full(self.snapshot.size, coef[0] - coef @ self.design.centres)
        return _combine(intercept, coef[part.positions].tolist(), part.columns(self.snapshot))

    def linear(self, coef: Array) -> Array:
        key, moving = coef.tobytes(), self.design.moving_part
        known = self.baseline_sums.get(key)
        if known is None:
            known = self.baseline_sums[key] = (
                self.of_baseline_terms(coef),
                coef[moving.positions].tolist(),
            )
        return _combine(*known, moving.columns(self.snapshot))


def _combine(base: Array, coef: list[float], columns: list[Value]) -> Array:
    """A new array of the base plus each coefficient times its column, four columns to a pass."""
    constant = 0.0
    arguments: list[Value] = []
    for factor, column in zip(coef, columns, strict=True):
        if type(column) is np.ndarray and column.ndim:
            arguments += (factor, column)
        else:
            constant += factor * float(column)
    total = _add_four(base, constant, *arguments[:8], *(0.0, base) * (4 - len(arguments) // 2))
    for start in range(8, len(arguments), 8):
        four = arguments[start : start + 8]
        total = _add_four(total, 0.0, *four, *(0.0, base) * (4 - len(four) // 2))
    return total


@compiled
def _add_four(
    base: Array,
    constant: float,
    a: float,
    x: Array,
    b: float,
    y: Array,
    c: float,
    z: Array,
    d: float,
    w: Array,
) -> Array:
    total = np.empty(len(base))
    for row in range(len(base)):
        total[row] = base[row] + constant + a * x[row] + b * y[row] + c * z[row] + d * w[row]
    return total


def combined_design(parts: Iterable[tuple[Design, Sequence[Term]]]) -> Design:
    """One design from some terms of each of several, coded as they were there.

    It serves on any row. A level that a term's own rows lack, as later rows lack the first time,
    has no column.
    """
    terms, labels, centres = list[Term](), ["intercept"], [0.0]
    for design, chosen in parts:
        for term in chosen:
            start = len(labels)
            labels += design.labels[term.span]
            encodings = tuple(
                replace(encoding, closed=True) if isinstance(encoding, Indicators) else encoding
                for encoding in term.encodings
            )
            terms.append(replace(term, encodings=encodings, span=slice(start, len(labels))))
            centres += design.centres[term.span].tolist()
    return Design(tuple(terms), tuple(labels), np.array(centres))


def resolve_terms(formula: Formula, scope: Scope) -> list[tuple[Factor, ...]]:
    factors = {node.key: resolve_factor(node, formula.text, scope) for node in formula.factors}
    return [tuple(factors[node.key] for node in term) for term in formula.terms]


def learn_design(terms: Sequence[tuple[Factor, ...]], scope: Scope, selection: Selection) -> Design:
    """Fix levels, knots and centres from the recorded values, which may have gaps."""

    def recorded(node: Node, fitted_only: bool) -> Array:
        parts = [
            snapshot.array(node)[rows if fitted_only and rows is not None else slice(None)]
            for snapshot, rows in selection
        ]
        values = np.concatenate([np.empty(0), *parts])
        finite: Array = values[np.isfinite(values)]
        return finite

    factors = {factor.label: factor for term in terms for factor in term}
    learned = {label: learn_encoding(f, scope, recorded) for label, f in factors.items()}
    present = {frozenset(factor.label for factor in term) for term in (*terms, ())}
    labels, learned_terms = ["intercept"], []
    for term in terms:
        encodings = [_coded(factor, term, learned[factor.label], present) for factor in term]
        parts = [e.labels[e.first :] if isinstance(e, Indicators) else e.labels for e in encodings]
        span = slice(len(labels), len(labels) + prod(map(len, parts)))
        if span.stop > MAX_COLUMNS:
            raise InputError(
                f"the formula makes over {MAX_COLUMNS:,} columns. Use fewer interactions or levels."
            )
        labels += [":".join(combination) for combination in product(*parts)]
        is_baseline = not any(_moves(encoding.node, scope) for encoding in encodings)
        learned_terms.append(
            Term(":".join(f.label for f in term), tuple(encodings), span, is_baseline)
        )
    return Design(
        tuple(learned_terms), tuple(labels), _centres(learned_terms, len(labels), selection)
    )


def _moves(node: Node, scope: Scope) -> bool:
    looks_back = ("lag", "cumsum", "since")
    return bool(node.names & scope.varying) or any(part.op in looks_back for part in node.walk())


def _coded(
    factor: Factor, term: tuple[Factor, ...], encoding: Encoding, present: set[frozenset[str]]
) -> Encoding:
    if factor.function == "s" and len(term) > 1:
        raise fault(factor.text, factor.span, "s() cannot be in an interaction. Use ns() there.")
    # As in R, a factor keeps its reference level where the model lacks the term without it.
    rest = frozenset(other.label for other in term if other is not factor)
    if isinstance(encoding, Indicators) and rest not in present:
        return encoding.with_reference()
    return encoding


def _centres(terms: list[Term], width: int, selection: Selection) -> Array:
    totals = np.zeros((width, 3))
    for snapshot, _ in selection:
        for term in terms:
            for index, column in enumerate(term.columns(snapshot), term.span.start):
                _add_finite(snapshot.spread(column), totals[index])
    sums, count, not_binary = totals.T
    return np.where(not_binary > 0, sums / np.maximum(count, 1), 0.0)


@compiled
def _add_finite(values: Array, totals: Array) -> None:
    """Add the finite values' sum, their number, and how many of them are neither 0 nor 1."""
    total, count, not_binary = 0.0, 0, 0
    for value in values:
        if np.isfinite(value):
            total, count = total + value, count + 1
            not_binary += value != 0 and value != 1
    totals[0], totals[1], totals[2] = totals[0] + total, totals[1] + count, totals[2] + not_binary
