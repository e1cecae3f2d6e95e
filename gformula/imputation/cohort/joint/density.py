"""The full conditional density of a block's blanks, and its ratio at candidate values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gformula.imputation.cohort.joint.blocks import NO_COLUMN, BlankBlock, OtherReader
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.likelihood import DesignRows, Likelihood
from gformula.imputation.cohort.joint.panel import PanelView, State
from gformula.imputation.cohort.joint.parameters import Parameters
from gformula.imputation.cohort.joint.shared_design import SharedDesign
from gformula.models.algebra import fill_linear
from gformula.models.logistic import odds_against
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled


@dataclass(frozen=True)
class ChainState:
    """Where a chain is: its values, the shared design matrix of those, and its parameters."""

    state: State
    x: Array
    likelihoods: list[Likelihood]
    parameters: list[Parameters]
    # By model, the coefficients of the shared columns and levels that give a plain linear model's
    # standardised residual, or a logistic model's log odds.
    linear_forms: Array

    @property
    def design(self) -> SharedDesign:
        return self.likelihoods[0].design


class FullConditional:
    """The factors of the joint density that read a block's blanks, at their current values.

    Those of the linear readers multiply to a Gaussian in each blank. Its log has this `gradient`
    at the current value, and its second derivative is minus this `precision`.
    """

    def __init__(self, block: BlankBlock, current: ChainState) -> None:
        self.block, self.current, unknown = block, current, block.unknown
        self.scaled = unknown.to_scale(current.state[unknown.drawn_key].take(block.rows))
        forms, (models, columns, spans) = current.linear_forms, block.combinations
        # By combination, the coefficients of the shared columns in its gradient or log odds.
        coefs = (models * np.where(columns == NO_COLUMN, 1.0, -forms[:, columns]).T) @ forms
        reached = block.reached
        combined = current.design.combined(current.x, coefs, reached.panel, reached.rows, spans)
        self.coefs, self.logits = coefs[len(block.linear) :], combined[len(block.linear) :]
        self.precision, self.gradient = gaussian = np.zeros((2, len(block.rows)))
        for index, reader in enumerate(block.linear):
            curvature, gradients = -coefs[index, reader.column], combined[index]
            _add_gaussian(gaussian, curvature, gradients, reader.places, block.cells)
        self.others = []  # each other reader, its rows, and their log densities now
        for other in block.others:
            rows = self.rows_for(other.model, other.row_set.rows)
            self.others.append((other, rows, self.log_density(other, rows)))

    def rows_for(self, model: int, rows: Array) -> DesignRows:
        """Return these rows of the shared design, for one model to predict."""
        return DesignRows(self.current.likelihoods[model], self.current.x, rows)

    def log_density(self, reader: OtherReader, rows: DesignRows) -> Array:
        """Return the log density of a reader's responses on its rows."""
        fit = self.current.parameters[reader.model].fit
        return rows.likelihood.log_density(fit, rows, self.current.state, reader.row_set)


class Candidate(ABC):
    """Proposed values for a block's blanks. `accept` must follow, even if it accepts none."""

    def __init__(self, conditional: FullConditional, values: Array) -> None:
        self.conditional, self.values = conditional, values
        self.scaled = conditional.block.unknown.to_scale(values)
        self.step = self.scaled - conditional.scaled

    @abstractmethod
    def changes(self) -> Array:
        """Return the change in each of the block's shared columns, on each reached row."""

    @abstractmethod
    def accept(self, accepted: Array) -> None:
        """Leave the chain with the flagged blanks at their new values, and the rest as before."""

    def log_ratio(self, with_gaussian: bool = True) -> Array:
        """Return for each blank the log of its readers' likelihood ratio, new value to current.

        A proposal that is built on the Gaussian part leaves that part out.
        """
        conditional = self.conditional
        block, current = conditional.block, conditional.current
        changes, ratios = self.changes(), np.ones(len(block.cells))
        slopes = conditional.coefs.take(block.columns, axis=1)
        for index, reader in enumerate(block.logistic):
            span, signs = reader.span, reader.signs
            if signs is None:
                rows = block.reached.rows[span]
                signs = current.likelihoods[reader.model].signs(current.state, rows)
            logit = conditional.logits[index, span]
            _times_logistic(ratios[span], signs, logit, slopes[index], changes, span.start)
        total = _log_products(ratios, block.cells, len(self.step))
        for other, some, before in conditional.others:
            changed = replace(some, changes=self._changes_for(other, changes))
            after = conditional.log_density(other, changed)
            total += np.bincount(block.cells.take(other.places), after - before, len(total))
        if with_gaussian:
            total += conditional.gradient * self.step - conditional.precision * self.step**2 / 2
        return total

    def _changes_for(self, reader: OtherReader, changes: Array) -> dict[int, Array]:
        """Pick out, by shared column, the changes on the rows of one reader."""
        block, current = self.conditional.block, self.conditional.current
        by_column = {
            column: change.take(reader.places)
            for column, change in zip(block.columns, changes, strict=True)
            if column in reader.columns
        }
        if restriction := current.likelihoods[reader.model].restriction:
            # A term need not be defined where the model does not apply.
            overruled = ~is_modelled(restriction, PanelView(current.state, reader.row_set))
            by_column = {
                c: np.where(overruled & ~np.isfinite(change), 0.0, change)
                for c, change in by_column.items()
            }
        return by_column


class PlainCandidate(Candidate):
    """A candidate whose terms are all plain, so that its values need only be copied."""

    def changes(self) -> Array:
        block = self.conditional.block
        assert block.lags is not None
        return _plain_changes(
            self.step,
            block.lags,
            block.rows,
            block.reached.rows,
            block.cells,
            block.unknown.is_baseline,
        )

    def accept(self, accepted: Array) -> None:
        block, current = self.conditional.block, self.conditional.current
        assert block.lags is not None
        blanks = block.rows, block.ends, accepted, block.unknown.is_baseline
        _store_plain(current.state[block.unknown.drawn_key], self.values, 0.0, 0, *blanks)
        for column, centre, lag in zip(block.columns, block.centres, block.lags, strict=True):
            _store_plain(current.x[column], self.scaled, centre, lag, *blanks)


class EvaluatedCandidate(Candidate):
    """A candidate that is put in the state, where all that follows from it is evaluated."""

    def __init__(self, conditional: FullConditional, values: Array) -> None:
        super().__init__(conditional, values)
        block, state = conditional.block, conditional.current.state
        unknown = block.unknown
        self.touched, self.cells = block.rows, np.arange(len(block.rows))
        if unknown.is_baseline or block.determined:
            self.touched, self.cells = block.reached.rows, block.cells
        keys = [unknown.drawn_key, *(column.key for column in block.determined)]
        self.saved = {key: state[key].take(self.touched) for key in keys}
        if unknown.is_baseline:
            state[unknown.drawn_key][block.reached.rows] = values.take(block.cells)
        else:
            state[unknown.drawn_key][block.rows] = values
        for row_set in block.by_distance:
            for column in block.determined:
                column.update(state, row_set, block.blank)
        view = PanelView(state, block.reached)
        columns = [view.spread(value) for term in block.terms for value in term.columns(view)]
        self.centred = np.reshape(columns, (-1, view.size)) - block.centres[:, None]

    def changes(self) -> Array:
        block, x = self.conditional.block, self.conditional.current.x
        changes: Array = self.centred.copy()
        for change, column in zip(changes, block.columns, strict=True):
            change -= x[column].take(block.reached.rows)
        return changes

    def accept(self, accepted: Array) -> None:
        block, current = self.conditional.block, self.conditional.current
        undone = np.flatnonzero(~accepted.take(self.cells))
        for key, values in self.saved.items():
            current.state[key][self.touched[undone]] = values[undone]
        places = np.flatnonzero(accepted.take(block.cells))
        rows, kept = block.reached.rows.take(places), self.centred.take(places, axis=1)
        for column, values in zip(block.columns, kept, strict=True):
            current.x[column][rows] = np.where(np.isfinite(values), values, 0.0)


def candidate_at(conditional: FullConditional, values: Array) -> Candidate:
    """Propose these values for the block's blanks, in the quickest way that suits it."""
    if conditional.block.lags is None:
        return EvaluatedCandidate(conditional, values)
    return PlainCandidate(conditional, values)


@compiled
def _plain_changes(
    step: Array, lags: Array, rows: Array, reached: Array, cells: Array, is_baseline: bool
) -> Array:
    """Return the change in each plain column, on each reached row.

    A column moves by the blank's step `lag` rows after it, or on all rows for a baseline one.
    """
    changes = np.empty((len(lags), len(cells)))
    for place in range(len(cells)):
        cell = np.uintp(cells[place])
        distance, moved = reached[place] - rows[cell], step[cell]
        for column in range(len(lags)):
            changes[column, place] = moved if is_baseline or distance == lags[column] else 0.0
    return changes


@compiled
def _store_plain(
    column: Array,
    values: Array,
    centre: float,
    lag: int,
    rows: Array,
    ends: Array,
    accepted: Array,
    is_baseline: bool,
) -> None:
    """Write each accepted value `lag` rows after its blank, or a baseline one on all rows."""
    for cell in range(len(rows)):
        first = rows[cell] + lag
        if accepted[cell] and first <= ends[cell]:
            for row in range(first, ends[cell] + 1 if is_baseline else first + 1):
                column[np.uintp(row)] = values[cell] - centre


@compiled
def _add_gaussian(
    gaussian: Array, curvature: float, gradients: Array, places: Array, cells: Array
) -> None:
    """Add one linear reader's rows to each blank's precision and gradient."""
    for place in places:
        cell = np.uintp(cells[np.uintp(place)])
        gaussian[0, cell] += curvature
        gaussian[1, cell] += gradients[np.uintp(place)]


@compiled
def _times_logistic(
    ratios: Array, signs: Array, logit: Array, coef: Array, changes: Array, start: int
) -> None:
    """Multiply each row's ratio by a logistic model's likelihood ratio.

    The changes to these rows begin at `start`.
    """
    shift = np.empty(len(logit))
    fill_linear(changes, start, coef, shift)
    for row in range(len(logit)):
        before = signs[row] * logit[row]
        after = before + signs[row] * shift[row] if signs[row] else 0.0
        ratios[row] *= (1 + odds_against(before)) / (1 + odds_against(after))


@compiled
def _log_products(ratios: Array, cells: Array, size: int) -> Array:
    """Sum the logarithms of the ratios by blank.

    Logarithms are slow, so one serves many rows.
    """
    products, logs = np.ones(size), np.zeros(size)
    for row in range(len(cells)):
        cell = np.uintp(cells[row])
        products[cell] *= ratios[row]
        if not 1e-150 < products[cell] < 1e150:
            logs[cell] += np.log(products[cell])
            products[cell] = 1.0
    for blank in range(size):
        logs[blank] += np.log(products[blank])
    return logs
