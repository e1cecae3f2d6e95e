"""One EMB imputation of a coded matrix, shared by flat tables and each time of a cohort."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gformula.errors import FitError
from gformula.imputation.coding import Coding
from gformula.imputation.conditional import Draw, fit_conditional
from gformula.imputation.normal import Patterns, draw_missing, fit_normal
from gformula.models.solvers import failing_as
from gformula.numerics.arrays import UNBOUNDED, Array

Redraws = list[tuple[int, bool, Draw]]  # how many predictors, and whether they include the lead


@dataclass(frozen=True)
class Slot:
    """A column to impute, and its rows in the matrix."""

    coding: Coding
    span: slice
    after_one: int | None = None  # the row that, where it is 1, makes this absorbing column 1
    lead: int | None = None  # the row of its next value
    future: int | None = None  # where the rows about later times begin


@dataclass
class Emb:
    """A normal model fitted to one bootstrap sample.

    A normal draw is no valid level or count, and rounding one is biased. So such columns are
    drawn again, from their own regression on the completed rows of the same bootstrap sample.
    """

    slots: Sequence[Slot]
    precision: Array
    limits: Array
    iterations: int
    redraws: dict[str, Redraws] = field(default_factory=dict)

    @classmethod
    def fit(
        cls, z: Array, patterns: Patterns, slots: Sequence[Slot], weights: Array, most: int
    ) -> "Emb":
        """Fit the model to the weighted columns of `z`, by at most `most` iterations of EM."""
        with failing_as("the imputation model"):
            normal = fit_normal(z, weights, patterns, most)
        limits = np.full((len(z), 2), UNBOUNDED)
        for slot in slots:
            limits[slot.span] = slot.coding.limits
            if not normal.observed[slot.span.start]:
                raise FitError(f"the imputation model has no observed {slot.coding.column.name}")
        return cls(slots, normal.precision, limits, normal.iterations)

    def fill(
        self,
        z: Array,
        patterns: Patterns,
        rng: np.random.Generator,
        training: Callable[[Slot], tuple[Array, Array | None]] | None = None,
        shifts: dict[str, Array] | None = None,
    ) -> None:
        """Complete the slots of `z` in place.

        The first call is on the fitted rows. Its `training` gives their weights, and says whose
        next value was recorded.
        """
        discrete = [slot for slot in self.slots if slot.coding.method != "normal"]
        was_blank = np.isnan(z if discrete else z[:0])
        # Only the regressions of discrete columns read anything beyond the slots.
        wanted = len(z) if discrete else max((slot.span.stop for slot in self.slots), default=0)
        draw_missing(z, patterns, self.precision, self.limits, rng, wanted)
        for slot in discrete:
            if not (blank := was_blank[slot.span.start]).any():
                continue
            name, x = slot.coding.column.name, np.delete(z, slot.span, axis=0)
            if training:
                weights, lead_recorded = training(slot)
                self.redraws[name] = _regressions(slot, z, x, weights * ~blank, lead_recorded, rng)
            shift = (shifts or {}).get(name, np.zeros(len(blank)))
            for height, needs_lead, draw in self.redraws[name]:
                rows = blank & ~was_blank[slot.lead] if needs_lead else blank
                z[slot.span, rows] = draw(x[:height].compress(rows, 1), shift[rows])
                blank = blank & ~rows


def _regressions(
    slot: Slot, z: Array, x: Array, weights: Array, has_lead: Array | None, rng: np.random.Generator
) -> Redraws:
    """Fit the regressions from which a discrete column is drawn again.

    One is for the rows whose own next value is known, and one without the future for the rest.
    """
    if slot.after_one is not None and weights @ (at_risk := z[slot.after_one] < 0.5):
        weights = weights * at_risk
    plans = [(slot.future - slot.coding.width if slot.future else len(x), False, weights)]
    if has_lead is not None and np.count_nonzero(weights * has_lead) > 2 * len(x):
        plans.insert(0, (len(x), True, weights * has_lead))
    redraws = []
    for height, needs_lead, row_weights in plans:
        used = row_weights > 0
        predictors, response = x[:height].compress(used, 1), z[slot.span].compress(used, 1)
        draw = fit_conditional(slot.coding, predictors, response, row_weights[used], rng, False)
        redraws.append((height, needs_lead, draw))
    return redraws
