"""Fits the analysis again with other models, and measures how far that moves its estimates.

Every refit uses one completed cohort and the same random numbers, so a move is not noise.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.formulas import Place
from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.coefficients import ReliedOn
from gformula.estimators.cohort.combined import Estimators
from gformula.inference.job import SCREENING
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.compile import compile_plan
from gformula.plan.fitting import CompletedCohort
from gformula.spec.specification import Specification

MOST_ROWS = 150_000
USES_PER_ROW = 3  # how often the population may read each of those, where it repeats people
SAMPLES = 20
NOTABLE_MOVE = 0.5  # of the estimate's standard error
BEYOND_NOISE = 2.0  # of the move's own, which a cause of treatment alone can make large


class Refitting:
    """The data and the seed that all refits of an analysis share. A large cohort is thinned."""

    def __init__(self, prepared: Prepared, imputed: Cohort, seed: int) -> None:
        cohort = prepared.cohort
        rows = max(cohort.rows, prepared.plan.population.members(imputed).rows // USES_PER_ROW)
        if rows > MOST_ROWS:
            # People are sorted by their length of follow-up, so this keeps the longest.
            size = max(len(cohort) * MOST_ROWS // rows, min(len(cohort), 1000))
            people = np.linspace(0, len(cohort) - 1, size).astype(np.intp)
            cohort, imputed = cohort.take(people), imputed.take(people)
        self.prepared, self.seed, self.incomplete = prepared, seed, cohort
        self.completed = imputed if prepared.imputer or prepared.supplied else cohort


def relied_on(estimators: Estimators, completed: CompletedCohort) -> dict[Place, list[ReliedOn]]:
    """List the regressions that the estimators rest on, by the formula that gives their terms.

    A learner finds its own terms, so it is left out.
    """
    found: dict[Place, dict[tuple[str, ...], ReliedOn]] = defaultdict(dict)
    for estimator in estimators.by_name.values():
        for relied in estimator.relied_on(completed, stream(0)):
            if relied.regression.model.penalises and len(relied.rows):
                place = Place(relied.column, relied.key)
                which = relied.equation.key if relied.equation else str(relied.rows[0])
                found[place].setdefault((relied.series, which), relied)  # estimators share some
    return {place: list(regressions.values()) for place, regressions in found.items()}


class Refit:
    """The analysis fitted again as `spec` has it, such as with one more term.

    It gives the main measures at the last time, at about the cost of one replicate. Models that
    are the same as in `like` keep what the data chose for them, such as a curve's smoothness.
    """

    def __init__(self, refitting: Refitting, spec: Specification, like: Estimators) -> None:
        self.refitting, self.spec, prepared = refitting, spec, refitting.prepared
        settings = {
            "times": [prepared.plan.times[prepared.plan.reported[-1]]],
            "reference": prepared.plan.reference,
            "simulations": spec.estimation.bootstrap_simulations,
            **{"measures": (), "means": (), "reselect": False},
        }
        plan = compile_plan(
            spec.replace(estimation=settings, alternatives={}),
            refitting.completed if prepared.supplied else refitting.incomplete,
            prepared.provenance,
            [ESTIMATORS[name] for name in spec.estimation.estimator],
            None,
        ).with_target_of(prepared.plan)
        self.estimators = Estimators(plan, refitting.incomplete)
        for name, estimator in self.estimators.by_name.items():
            estimator.start_from(like.by_name[name])
        completed = CompletedCohort(plan, refitting.completed)
        self.regressions = relied_on(self.estimators, completed)
        self._estimating = self.estimators.on(completed)
        self.estimates = self._estimate(None, 0)

    def _estimate(self, times_drawn: Array | None, number: int) -> "pd.Series[float]":
        """Estimate in a bootstrap sample, or in the cohort itself, on this numbered stream."""
        values = self._estimating(times_drawn, stream(self.refitting.seed, SCREENING, number))[0]
        return pd.Series(values, self.estimators.names)

    @cached_property
    def resampled(self) -> pd.DataFrame:
        """The estimates in a few bootstrap samples, with a row for each that could be fitted."""
        shared, rows = self.refitting, {}
        for number in range(1, SAMPLES + 1):
            drawn = shared.prepared.resampler.times_drawn(stream(shared.seed, SCREENING, number, 0))
            with suppress(FitError):
                rows[number] = self._estimate(drawn[shared.completed.people], number)
        return pd.DataFrame.from_dict(rows, "index", columns=self.estimates.index, dtype=float)


class Moves:
    """How far each estimate that is no ratio moves from one refit to another, by its name.

    `errors` are the estimates' standard errors. Without any, a few bootstrap samples give them.
    A move is notable if it exceeds both half a standard error and its own noise.
    """

    def __init__(self, before: Refit, after: Refit, errors: Mapping[str, float]) -> None:
        self.before, self.after = before, after
        self.quantities = {q.name: q for q in before.estimators.quantities if not q.is_ratio}
        names = list(self.quantities)
        self.se = pd.Series(errors, names, dtype=float)
        if self.se.isna().all():
            self.se = before.resampled[names].std()
        self.amounts = (after.estimates - before.estimates)[names]
        # Under a risk of one in a thousand cohorts lies only where a solver stopped.
        is_real = self.se > 1e-3 / len(before.refitting.completed)
        self.sizes = (self.amounts.abs() / self.se).where(is_real, 0.0).fillna(0.0)
        self.notable = self.sizes > NOTABLE_MOVE
        if self.notable.any():
            noise = (after.resampled - before.resampled)[names].std()
            self.notable &= self.amounts.abs() > BEYOND_NOISE * noise
        self.worst = str((self.sizes[self.notable] if self.notable.any() else self.sizes).idxmax())

    def part_of(self, before: Refit, after: Refit) -> float:
        """Measure the most that another change moves a notable estimate, in standard errors."""
        names = self.se.index[self.notable]
        sizes = (after.estimates - before.estimates)[names].abs() / self.se[names]
        return float(sizes.fillna(0.0).max())

    def in_words(self) -> str:
        """Word the worst move, as the object of "it moves"."""
        quantity, move = self.quantities[self.worst], self.amounts[self.worst]
        measure = MEASURES[quantity.measure]
        among = f" among {quantity.subgroup}" if quantity.subgroup else ""
        amount = f"{100 * move:+.2g} per 100" if measure.of_risks else f"{move:+.2g}"
        if abs(move * (100 if measure.of_risks else 1)) >= 100:
            amount = f"{np.round(move):+,.0f}"
        return (
            f"the {quantity.estimator} {measure.words} for '{quantity.strategy}'{among} by "
            f"{amount}, about {self.sizes[self.worst]:.1f} standard errors"
        )
