"""How likely a block's blanks are at other values, given everything else in a chain."""

from dataclasses import dataclass, replace

import numpy as np

from gformula.arrays import Array, compiled
from gformula.imputation.cohort.joint.blocks import BlankBlock, Reader
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.likelihood import Likelihood, SomeRows
from gformula.imputation.cohort.joint.panel import PanelView, State
from gformula.imputation.cohort.joint.parameters import Parameters
from gformula.imputation.cohort.joint.shared_design import combine, store
from gformula.models.algebra import add_scaled
from gformula.models.solvers import odds_against


@dataclass(frozen=True)
class Current:
    """A chain's values, the shared design matrix that follows from them, and its parameters."""

    state: State
    x: Array
    likelihoods: list[Likelihood]
    parameters: list[Parameters]


class BlockDensity:
    """The terms of the product that read the blanks, at their current values.

    Together, the linear models that hold a blank as it is give it a normal likelihood, of this
    `precision` and with this slope, `pull`.
    """

    def __init__(self, block: BlankBlock, current: Current) -> None:
        self.block, self.current, unknown = block, current, block.unknown
        self.scaled = unknown.to_scale(current.state[unknown.drawn_key].take(block.rows))
        scores = [self._slope(held.models, held.column) for held in block.held]
        self.coefs = np.array(
            [
                current.likelihoods[own.model].widened(
                    current.parameters[own.model].fit.solution.coef
                )
                for own in block.logistic
            ]
        ).reshape(-1, len(current.x))
        wanted = np.vstack([*scores, self.coefs, np.eye(len(current.x))[block.columns]])
        combined = combine(current.x, wanted, block.reached.rows)
        self.logits = combined[len(scores) : len(scores) + len(self.coefs)]
        self.columns = combined[len(scores) + len(self.coefs) :]
        self.precision, self.pull = np.zeros((2, len(block.rows)))
        for held, score, slopes in zip(block.held, scores, combined, strict=False):
            curvature = -score[held.column]
            _add_normal(self.precision, self.pull, curvature, slopes, held.places, block.cells)
        self.rows = [self.rows_for(own.model, own.row_set.rows) for own in block.others]
        self.before = list(map(self.log_density, block.others, self.rows))

    def _slope(self, models: list[int], column: int) -> Array:
        """The combination of a row's columns that is these models' score for one of them."""
        residuals = np.array([self.current.parameters[model].residual for model in models])
        return np.asarray(-residuals[:, column] @ residuals)

    def rows_for(self, model: int, rows: Array) -> SomeRows:
        return SomeRows(self.current.likelihoods[model], self.current.x, rows)

    def log_density(self, reader: Reader, rows: SomeRows) -> Array:
        fit = self.current.parameters[reader.model].fit
        return rows.likelihood.log_density(fit, rows, self.current.state, reader.row_set)


class Trial:
    """New values for the blanks. They are in the state until `settle` says which of them stay."""

    def __init__(self, given: BlockDensity, values: Array) -> None:
        self.given, block = given, given.block
        state, unknown = given.current.state, block.unknown
        self.step = unknown.to_scale(values) - given.scaled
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

    def gain(self, with_held: bool = True) -> Array:
        """For each blank, the change in the log-likelihood of all that reads it.

        The linear models that hold it as it is are left out where the proposal allowed for them.
        """
        given, block, current = self.given, self.given.block, self.given.current
        changes = np.empty_like(given.columns)
        for change, new, centre, old in zip(
            changes, self.columns, block.centres, given.columns, strict=True
        ):
            _subtract(change, new, centre, old)
        ratios = np.ones(len(block.cells))
        for reader, coef, logit in zip(block.logistic, given.coefs, given.logits, strict=True):
            signs = reader.signs
            if signs is None:
                signs = current.likelihoods[reader.model].signs(current.state, block.reached.rows)
            _times_logistic(ratios, signs, logit, coef[block.columns], changes)
        total = _log_products(ratios, block.cells, len(self.step))
        for reader, rows, before in zip(block.others, given.rows, given.before, strict=True):
            after = given.log_density(reader, replace(rows, changes=self._on(reader, changes)))
            total += np.bincount(block.cells.take(reader.places), after - before, len(total))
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

    def settle(self, accepted: Array) -> None:
        block, current = self.given.block, self.given.current
        undone = np.flatnonzero(~accepted.take(self.cells))
        for key, values in self.saved.items():
            current.state[key][self.touched[undone]] = values[undone]
        for column, values, centre in zip(block.columns, self.columns, block.centres, strict=True):
            store(current.x[column], block.reached.rows, values, centre, block.cells, accepted)


@compiled
def _subtract(change: Array, new: Array, centre: float, old: Array) -> None:
    for row in range(len(change)):
        change[row] = new[row] - centre - old[row]


@compiled
def _add_normal(
    precision: Array, pull: Array, curvature: float, slopes: Array, places: Array, cells: Array
) -> None:
    for place in places:
        cell = np.uintp(cells[np.uintp(place)])
        precision[cell] += curvature
        pull[cell] += slopes[np.uintp(place)]


@compiled
def _times_logistic(ratios: Array, signs: Array, logit: Array, coef: Array, changes: Array) -> None:
    """Multiply each row's ratio by a logistic model's likelihood ratio."""
    shift = np.zeros(len(logit))
    for column in range(len(coef)):
        if coef[column]:
            add_scaled(shift, coef[column], changes[column])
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
    for cell in range(size):
        logs[cell] += np.log(products[cell])
    return logs
