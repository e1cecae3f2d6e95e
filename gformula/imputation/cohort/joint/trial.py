"""New values for a block of blanks, tried out in a chain's state."""

from collections.abc import Mapping

import numpy as np

from gformula.arrays import Array
from gformula.imputation.cohort.joint.blocks import BlankBlock, Reader
from gformula.imputation.cohort.joint.determined import is_modelled
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.linear import add_logistic_gain, add_normal_terms, move
from gformula.imputation.cohort.joint.panel import PanelView, State


class Trial:
    """The values are put in the state until `settle` says which of them stay."""

    def __init__(
        self,
        block: BlankBlock,
        state: State,
        likelihoods: list[Likelihood],
        blank: Mapping[str, Array],
        values: Array,
        scaled: Array,
    ) -> None:
        self.block, self.state, self.likelihoods, self.scaled = block, state, likelihoods, scaled
        unknown = block.unknown
        self.step = scaled - unknown.to_scale(state[unknown.drawn_key][block.rows])
        general = [reader for reader in block.readers if reader.columns is None]
        self.before = {reader.model: self._log_density(reader, {}) for reader in general}
        keys = [unknown.drawn_key, *(own.key for own in block.determined)]
        self.touched, self.cells = block.rows, np.arange(len(block.rows))
        if unknown.is_baseline or block.determined:
            self.touched, self.cells = block.reached, block.reached_from
        self.saved = {key: state[key][self.touched] for key in keys}
        if unknown.is_baseline:
            state[unknown.drawn_key][block.reached] = values[block.reached_from]
        else:
            state[unknown.drawn_key][block.rows] = values
        for row_set in block.by_distance:
            for own in block.determined:
                own.update(state, row_set, blank)
        self.changes = {reader.model: self._changes(reader) for reader in general}

    def _changes(self, reader: Reader) -> dict[int, Array]:
        """How the reader's rows of each column of the design would change."""
        model, view = self.likelihoods[reader.model], PanelView(self.state, reader.row_set)
        changes = {
            column: view.spread(value)
            - model.design.centres[column]
            - model.x[column].take(reader.places)
            for term in reader.terms
            for column, value in enumerate(term.columns(view), term.span.start)
        }
        if model.restriction:  # a term need not be defined where the model does not apply
            idle = ~is_modelled(model.restriction, view)
            changes = {
                c: np.where(idle & ~np.isfinite(own), 0.0, own) for c, own in changes.items()
            }
        return changes

    def _log_density(self, reader: Reader, changes: Mapping[int, Array]) -> Array:
        view = PanelView(self.state, reader.row_set)
        return self.likelihoods[reader.model].log_density(reader.places, changes, view)

    def gain(self, with_linear: bool = True) -> Array:
        """For each blank, the change in the log-likelihood of all that reads it.

        Linear models that hold it as it is are left out where the proposal allowed for them.
        """
        total = np.zeros(len(self.step))
        for reader in self.block.readers:
            model = self.likelihoods[reader.model]
            if reader.columns is None:
                after = self._log_density(reader, self.changes[reader.model])
                total += np.bincount(reader.cells, after - self.before[reader.model], len(total))
            elif model.component.family == "binary":
                add_logistic_gain(
                    total,
                    self.step,
                    reader.cells,
                    reader.places,
                    reader.columns,
                    model.coef,
                    model.y,
                    model.linear(model.coef),
                )
        if with_linear:
            precision, pull = normal_terms(self.block, self.likelihoods)
            total += pull * self.step - precision * self.step**2 / 2
        return total

    def settle(self, accepted: Array) -> None:
        undone = np.flatnonzero(~accepted.take(self.cells))
        for key, values in self.saved.items():
            self.state[key][self.touched[undone]] = values[undone]
        if not accepted.any():
            return
        for position, places, cells in self.block.own:
            y = self.likelihoods[position].y
            y[places] = np.where(accepted[cells], self.scaled[cells], y[places])
        step = np.where(accepted, self.step, 0.0)
        for reader in self.block.readers:
            model = self.likelihoods[reader.model]
            if reader.columns is None:
                kept, changes = accepted.take(reader.cells), self.changes[reader.model]
                model.change(
                    reader.places, {c: np.where(kept, own, 0.0) for c, own in changes.items()}
                )
            else:
                move(
                    model.x,
                    model.linear(model.coef),
                    step,
                    reader.cells,
                    reader.places,
                    reader.columns,
                    model.coef,
                )


def normal_terms(block: BlankBlock, likelihoods: list[Likelihood]) -> tuple[Array, Array]:
    """Each blank's precision and score under the linear models that hold it as it is."""
    precision, pull = np.zeros((2, len(block.rows)))
    for reader in block.readers:
        model = likelihoods[reader.model]
        if reader.columns is not None and model.component.family == "normal":
            add_normal_terms(
                precision,
                pull,
                reader.cells,
                reader.places,
                reader.columns,
                model.coef,
                model.y,
                model.linear(model.coef),
                model.fit.sd,
            )
    return precision, pull
