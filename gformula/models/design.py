"""The right side of a formula, compiled: from snapshots to a matrix or a linear predictor."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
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
from gformula.models.algebra import add_scaled
from gformula.models.encodings import (
    Encoding,
    Factor,
    Indicators,
    Spline,
    learn_encoding,
    resolve_factor,
)
from gformula.numerics.arrays import Array

MAX_COLUMNS = 2000

Selection = Sequence[tuple[Snapshot, Array | None]]  # each with the rows to use, or None for all
BaselineSums = dict[bytes, Array]  # by coefficients


@dataclass(frozen=True)
class Term:
    """One term of a formula, with its factors' encodings and its place in the design."""

    label: str
    encodings: tuple[Encoding, ...]
    span: slice
    is_baseline: bool  # it reads baseline covariates only

    @property
    def keys(self) -> frozenset[str]:
        """The keys of its factors' expressions."""
        return frozenset(encoding.node.key for encoding in self.encodings)

    @property
    def names(self) -> frozenset[str]:
        """The columns of the data that it reads."""
        return frozenset().union(*(encoding.node.names for encoding in self.encodings))

    @property
    def places(self) -> range:
        """The positions of its columns in the design."""
        return range(self.span.start, self.span.stop)

    @property
    def nodes(self) -> list[Node]:
        """The expressions that it reads."""
        return [encoding.node for encoding in self.encodings]

    def columns(self, snapshot: Snapshot) -> list[Value]:
        """Evaluate its columns, uncentred: every product of one column from each factor."""
        if len(self.encodings) == 1:
            return self.encodings[0].columns(snapshot)
        parts = [encoding.columns(snapshot) for encoding in self.encodings]
        return [reduce(np.multiply, combination) for combination in product(*parts)]


@dataclass(frozen=True)
class Design:
    """The right side of a formula, with its levels, knots and centres fixed.

    Columns other than indicators are centred, so that terms such as year^2 stay accurate.
    """

    terms: tuple[Term, ...]
    labels: tuple[str, ...]
    centres: Array

    def matrix(self, selection: Selection) -> Array:
        """Build the design matrix, with one row per column of the design, on the selected rows."""
        sizes = [snapshot.size if rows is None else len(rows) for snapshot, rows in selection]
        x, start = np.empty((len(self.labels), sum(sizes))), 0
        x[0] = 1.0
        for (snapshot, rows), size in zip(selection, sizes, strict=True):
            for place, column in _columns(self.terms, snapshot):
                values = column.take(rows) if rows is not None and np.ndim(column) else column
                np.subtract(values, self.centres[place], x[place, start : start + size])
            start += size
        return x

    def uncentred(self, coef: Array) -> Array:
        """Turn coefficients of the centred columns into those of the columns as written."""
        return np.append(coef[0] - coef @ self.centres, coef[1:])

    def smooths(self) -> list[tuple[Term, Array]]:
        """List each penalised term with its roughness matrix."""
        return [
            (term, spline.basis.roughness)
            for term in self.terms
            if isinstance(spline := term.encodings[0], Spline) and spline.penalised
        ]


class MatrixRows:
    """Rows to predict for, held as a design matrix."""

    def __init__(self, x: Array) -> None:
        self.x = x

    def matrix(self) -> Array:
        return self.x

    def linear(self, coef: Array) -> Array:
        return np.asarray(coef @ self.x)


class SnapshotRows:
    """Rows to predict for, read straight from a snapshot without building a matrix.

    `baseline_sums` lasts as long as the simulated people do, and holds their baseline terms' sum.
    """

    def __init__(self, design: Design, snapshot: Snapshot, baseline_sums: BaselineSums) -> None:
        self.design, self.snapshot, self.baseline_sums = design, snapshot, baseline_sums

    def matrix(self) -> Array:
        return self.design.matrix([(self.snapshot, None)])

    def linear(self, coef: Array) -> Array:
        design, key = self.design, coef.tobytes()
        if key not in self.baseline_sums:
            intercept = np.full(self.snapshot.size, coef[0] - coef @ design.centres)
            self.baseline_sums[key] = self._add(intercept, coef, of_baseline=True)
        return self._add(self.baseline_sums[key].copy(), coef, of_baseline=False)

    def _add(self, total: Array, coef: Array, of_baseline: bool) -> Array:
        """Add to the total, in place, the baseline terms' part of the predictor, or the rest."""
        terms = [term for term in self.design.terms if term.is_baseline == of_baseline]
        for place, column in _columns(terms, self.snapshot):
            if type(column) is np.ndarray and column.ndim:
                add_scaled(total, coef[place], column)
            else:
                total += coef[place] * column
        return total


def _columns(terms: Iterable[Term], snapshot: Snapshot) -> Iterator[tuple[int, Value]]:
    """Yield each column of these terms, uncentred, with its place in the design."""
    for term in terms:
        yield from enumerate(term.columns(snapshot), term.span.start)


def combined_design(parts: Iterable[tuple[Design, Sequence[Term]]]) -> Design:
    """Make one design from some terms of each of several, coded as they were there.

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


def label_of(term: Sequence[Factor]) -> str:
    """Write a term as a formula would: its factors, joined by colons."""
    return ":".join(factor.label for factor in term)


def resolve_terms(formula: Formula, scope: Scope) -> list[tuple[Factor, ...]]:
    """Check each factor of a formula against the columns, and return the terms."""
    factors = {node.key: resolve_factor(node, formula.text, scope) for node in formula.factors}
    return [tuple(factors[node.key] for node in term) for term in formula.terms]


def learn_design(terms: Sequence[tuple[Factor, ...]], scope: Scope, selection: Selection) -> Design:
    """Make a design, with levels, knots and centres from recorded values, which may have gaps."""

    def recorded(node: Node, fitted_only: bool) -> Array:
        parts = [
            snapshot.array(node)[rows if fitted_only and rows is not None else slice(None)]
            for snapshot, rows in selection
        ]
        values = np.concatenate([np.empty(0), *parts])
        return values.compress(np.isfinite(values))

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
        learned_terms.append(Term(label_of(term), tuple(encodings), span, is_baseline))
    centres = _centres(learned_terms, len(labels), selection)
    return Design(tuple(learned_terms), tuple(labels), centres)


def _moves(node: Node, scope: Scope) -> bool:
    """Return whether an expression can differ between the times of one person."""
    looks_back = ("lag", "cumsum", "since")
    return bool(node.names & scope.varying) or any(part.op in looks_back for part in node.walk())


def _coded(
    factor: Factor, term: tuple[Factor, ...], encoding: Encoding, present: set[frozenset[str]]
) -> Encoding:
    """Decide whether a factor keeps its reference level here. Refuse s() in an interaction."""
    if factor.function == "s" and len(term) > 1:
        raise fault(factor.text, factor.span, "s() cannot be in an interaction. Use ns() there.")
    # As in R, a factor keeps its reference level where the model lacks the term without it.
    rest = frozenset(other.label for other in term if other is not factor)
    if isinstance(encoding, Indicators) and rest not in present:
        return replace(encoding, first=0)
    return encoding


def _centres(terms: list[Term], width: int, selection: Selection) -> Array:
    """Return each column's mean over its finite values, or 0 if those are all 0 or 1."""
    sums, count, is_binary = np.zeros(width), np.zeros(width), np.ones(width, dtype=bool)
    for snapshot, _ in selection:
        for place, column in _columns(terms, snapshot):
            values = snapshot.spread(column)
            values = values[np.isfinite(values)]
            sums[place], count[place] = sums[place] + values.sum(), count[place] + len(values)
            is_binary[place] &= ((values == 0) | (values == 1)).all()
    return np.where(is_binary, 0.0, sums / np.maximum(count, 1))
