"""How likely a block's blanks are at other values, given everything else in a chain."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gformula.arrays import Array
from gformula.compiled import compiled
from gformula.compiled.elementary import log
from gformula.imputation.cohort.joint.blocks import NO_COLUMN, BlankBlock, Reader
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.likelihood import Likelihood, SomeRows
from gformula.imputation.cohort.joint.panel import PanelView, State
from gformula.imputation.cohort.joint.parameters import Parameters
from gformula.imputation.cohort.joint.shared_design import combine, store_accepted
from gformula.models.algebra import add_scaled
from gformula.models.logistic import odds_against
from gformula.models.products import fill_linear


@dataclass(frozen=True)
class Current:
    """A chain's values, the shared design matrix that follows from them, and its parameters."""

    state: State
    x: Array
    likelihoods: list[Likelihood]
    parameters: list[Parameters]
    # By model, over the shared columns: a plain linear one's standardised residual, or a logistic
    # one's log odds.
    linear: Array


class BlockDensity:
    """The terms of the product that read the blanks, at their current values.

    Together, the linear models that hold a blank as it is give it a normal likelihood, of this
    `precision` and with this slope, `pull`.
    """

    def __init__(self, block: BlankBlock, current: Current) -> None:
        self.block, self.current, unknown = block, current, block.unknown
        self.scaled = unknown.to_scale(current.state[unknown.drawn_key].take(block.rows))
        coefs = _coefficients(current.linear, block.combined.models, block.combined.columns)
        combined = combine(current.x, coefs, block.reached.rows, block.combined.spans)
        self.coefs, self.logits = coefs[len(block.held) :], combined[len(block.held) :]
        self.precision, self.pull = np.zeros(len(block.rows)), np.zeros(len(block.rows))
        for index, held in enumerate(block.held):
            curvature, slopes = -coefs[index, held.column], combined[index]
            _add_normal(self.precision, self.pull, curvature, slopes, held.places, block.cells)
        self.rows = [self.rows_for(own.model, own.row_set.rows) for own in block.others]
        self.before = list(map(self.log_density, block.others, self.rows))

    def rows_for(self, model: int, rows: Array) -> SomeRows:
        return SomeRows(self.current.likelihoods[model], self.current.x, rows)

    def log_density(self, reader: Reader, rows: SomeRows) -> Array:
        fit = self.current.parameters[reader.model].fit
        return rows.likelihood.log_density(fit, rows, self.current.state, reader.row_set)


class Trial(ABC):
    """New values for the blanks, until `settle` says which of them stay."""

    def __init__(self, given: BlockDensity, values: Array) -> None:
        self.given, self.values = given, values
        self.scaled = given.block.unknown.to_scale(values)
        self.step = self.scaled - given.scaled

    @abstractmethod
    def changes(self) -> Array:
        """To the block's columns of the shared design, on the rows that it reaches."""

    @abstractmethod
    def settle(self, accepted: Array) -> None: ...

    def gain(self, with_held: bool = True) -> Array:
        """For each blank, the change in the log-likelihood of all that reads it.

        The linear models that hold it as it is are left out where the proposal allowed for them.
        """
        given, block, current = self.given, self.given.block, self.given.current
        changes, ratios = self.changes(), np.ones(len(block.cells))
        slopes = given.coefs.take(block.columns, axis=1)
        for index, reader in enumerate(block.logistic):
            span, signs = reader.span, reader.signs
            if signs is None:
                rows = block.reached.rows[span]
                signs = current.likelihoods[reader.model].signs(current.state, rows)
            logit = given.logits[index, span]
            _times_logistic(ratios[span], signs, logit, slopes[index], changes, span.start)
        total = _log_products(ratios, block.cells, len(self.step))
        for other, some, before in zip(block.others, given.rows, given.before, strict=True):
            after = given.log_density(other, replace(some, changes=self._on(other, changes)))
            total += np.bincount(block.cells.take(other.places), after - before, len(total))
        if with_held:
            total += given.pull * self.step - given.precision * self.step**2 / 2
        return total

    def _on(self, reader: Reader, changes: Array) -> dict[int, Array]:
        block, current = self.given.block, self.given.current
        own = {
            column: change.take(reader.places)
            for column, change in zip(block.columns, changes, strict=True)
            if column in reader.columns
        }
        if restriction := current.likelihoods[reader.model].restriction:
            # A term need not be defined where the model does not apply.
            idle = ~is_modelled(restriction, PanelView(current.state, reader.row_set))
            own = {
                c: np.where(idle & ~np.isfinite(change), 0.0, change) for c, change in own.items()
            }
        return own


class HeldTrial(Trial):
    """Where the design holds the blanks only as they are, no term need be worked out again."""

    def changes(self) -> Array:
        block = self.given.block
        assert block.holding is not None
        return _held_changes(block.holding, self.step, block.cells)

    def settle(self, accepted: Array) -> None:
        block, current = self.given.block, self.given.current
        state, lasts = current.state[block.unknown.drawn_key], block.unknown.is_baseline
        blanks = block.rows, block.ends, accepted, lasts
        _store_held(state, self.values, 0.0, 0, *blanks)
        for column, centre, lag in zip(block.columns, block.centres, block.lags, strict=True):
            _store_held(current.x[column], self.scaled, centre, lag, *blanks)


class EvaluatedTrial(Trial):
    """Puts the values in the state, and works out whatever reads them."""

    def __init__(self, given: BlockDensity, values: Array) -> None:
        super().__init__(given, values)
        block, state, unknown = given.block, given.current.state, given.block.unknown
        self.touched, self.cells = block.rows, np.arange(len(block.rows))
        if unknown.is_baseline or block.determined:
            self.touched, self.cells = block.reached.rows, block.cells
        keys = [unknown.drawn_key, *(own.key for own in block.determined)]
        self.saved = {key: state[key].take(self.touched) for key in keys}
        if unknown.is_baseline:
            state[unknown.drawn_key][block.reached.rows] = values.take(block.cells)
        else:
            state[unknown.drawn_key][block.rows] = values
        for row_set in block.by_distance:
            for own in block.determined:
                own.update(state, row_set, block.blank)
        view = PanelView(state, block.reached)
        self.columns = [view.spread(value) for term in block.terms for value in term.columns(view)]

    def changes(self) -> Array:
        block, x = self.given.block, self.given.current.x
        changes = np.empty((len(block.columns), len(block.cells)))
        for change, new, centre, column in zip(
            changes, self.columns, block.centres, block.columns, strict=True
        ):
            _subtract(change, new, centre, x[column], block.reached.rows)
        return changes

    def settle(self, accepted: Array) -> None:
        block, current = self.given.block, self.given.current
        undone = np.flatnonzero(~accepted.take(self.cells))
        for key, values in self.saved.items():
            current.state[key][self.touched[undone]] = values[undone]
        for column, values, centre in zip(block.columns, self.columns, block.centres, strict=True):
            store_accepted(
                current.x[column], block.reached.rows, values, centre, block.cells, accepted
            )


def try_values(given: BlockDensity, values: Array) -> Trial:
    return (EvaluatedTrial if given.block.holding is None else HeldTrial)(given, values)


@compiled
def _held_changes(holding: Array, step: Array, cells: Array) -> Array:
    changes = np.empty(holding.shape)
    for column in range(len(holding)):
        for row in range(len(cells)):
            changes[column, row] = holding[column, row] * step[np.uintp(cells[row])]
    return changes


@compiled
def _store_held(
    column: Array,
    values: Array,
    centre: float,
    lag: int,
    rows: Array,
    ends: Array,
    accepted: Array,
    lasts: bool,
) -> None:
    """Write each accepted value `lag` rows after its blank, and if it `lasts` on all the rest."""
    for cell in range(len(rows)):
        first = rows[cell] + lag
        if accepted[cell] and first <= ends[cell]:
            for row in range(first, ends[cell] + 1 if lasts else first + 1):
                column[np.uintp(row)] = values[cell] - centre


@compiled
def _coefficients(linear: Array, models: Array, columns: Array) -> Array:
    """Of each combination: its linear models' score for its column, or its model's log odds."""
    coefs = np.zeros((len(columns), linear.shape[1]))
    for index, column in enumerate(columns):
        for model in range(len(linear)):
            if models[index, model]:
                factor = 1.0 if column == NO_COLUMN else -linear[model, column]
                add_scaled(coefs[index], factor, linear[model])
    return coefs


@compiled
def _subtract(change: Array, new: Array, centre: float, old: Array, rows: Array) -> None:
    for row in range(len(change)):
        change[row] = new[row] - centre - old[np.uintp(rows[row])]


@compiled
def _add_normal(
    precision: Array, pull: Array, curvature: float, slopes: Array, places: Array, cells: Array
) -> None:
    for place in places:
        cell = np.uintp(cells[np.uintp(place)])
        precision[cell] += curvature
        pull[cell] += slopes[np.uintp(place)]


@compiled
def _times_logistic(
    ratios: Array, signs: Array, logit: Array, coef: Array, changes: Array, start: int
) -> None:
    """Multiply each row's ratio by a logistic model's likelihood ratio. The changes to these
    rows begin at `start`."""
    shift = np.empty(len(logit))
    fill_linear(changes, start, coef, shift)
    for row in range(len(logit)):
        before = signs[row] * logit[row]
        after = before + signs[row] * shift[row] if signs[row] else 0.0
        ratios[row] *= (1 + odds_against(before)) / (1 + odds_against(after))


@compiled
def _log_products(ratios: Array, cells: Array, size: int) -> Array:
    """Sum the logarithms by blank. Logarithms are slow, so one serves many rows."""
    products, logs = np.ones(size), np.zeros(size)
    for row in range(len(cells)):
        cell = np.uintp(cells[row])
        products[cell] *= ratios[row]
        if not 1e-150 < products[cell] < 1e150:
            logs[cell] += np.log(products[cell])
            products[cell] = 1.0
    for blank in range(size):
        logs[blank] += log(products[blank])
    return logs
