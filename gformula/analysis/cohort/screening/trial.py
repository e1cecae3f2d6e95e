"""The analysis with other formulas, on one completed cohort and always the same random numbers."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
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
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.compile import compile_plan
from gformula.plan.fitting import CompletedCohort
from gformula.spec.specification import Specification

MOST_ROWS = 150_000
TRIALS_PER_ROW = 3  # that may share each of those
SAMPLES = 20


@dataclass(frozen=True)
class Setting:
    """What all trials share. A large cohort is thinned."""

    prepared: Prepared
    incomplete: Cohort
    completed: Cohort
    seed: int

    @classmethod
    def of(cls, prepared: Prepared, imputed: Cohort, seed: int) -> "Setting":
        cohort = prepared.cohort
        rows = max(cohort.rows, prepared.plan.timeline.population(imputed).rows // TRIALS_PER_ROW)
        if rows > MOST_ROWS:
            # People are sorted by their length of follow-up, so this keeps the longest.
            size = max(len(cohort) * MOST_ROWS // rows, min(len(cohort), 1000))
            people = np.linspace(0, len(cohort) - 1, size).astype(np.intp)
            cohort, imputed = cohort.take(people), imputed.take(people)
        return cls(
            prepared, cohort, imputed if prepared.imputer or prepared.supplied else cohort, seed
        )


def relied_on(estimators: Estimators, completed: CompletedCohort) -> dict[Place, list[ReliedOn]]:
    """By the formula that gives their terms. A learner finds its own, so it has none here."""
    found: dict[Place, dict[tuple[str, ...], ReliedOn]] = defaultdict(dict)
    for estimator in estimators.by_name.values():
        for relied in estimator.relied_on(completed, stream(0)):
            if relied.regression.model.penalises and len(relied.rows):
                equation = relied.equation
                place = Place(relied.column, relied.key)
                which = equation.key if equation else str(relied.rows[0])
                found[place].setdefault((relied.series, which), relied)  # estimators share some
    return {place: list(regressions.values()) for place, regressions in found.items()}


class Trial:
    """It gives the main measures at the last time, at about the cost of one replicate."""

    def __init__(self, setting: Setting, spec: Specification, like: Estimators) -> None:
        """Models that are the same as in `like` keep what the data chose for them."""
        self.setting, self.spec, prepared = setting, spec, setting.prepared
        settings = {
            "times": [prepared.plan.times[prepared.plan.reported[-1]]],
            "reference": prepared.plan.reference,
            "simulations": spec.estimation.bootstrap_simulations,
            **{"measures": (), "means": (), "reselect": False},
        }
        plan = compile_plan(
            spec.replace(estimation=settings, alternatives={}),
            setting.completed if prepared.supplied else setting.incomplete,
            prepared.provenance,
            [ESTIMATORS[name] for name in spec.estimation.estimator],
            None,
        )
        self.estimators = Estimators(plan, setting.incomplete)
        for name, estimator in self.estimators.by_name.items():
            estimator.start_from(like.by_name[name])
        completed = CompletedCohort(plan, setting.completed)
        self.regressions = relied_on(self.estimators, completed)
        self._estimating = self.estimators.on(completed)
        self.estimates = self._estimate(None, 0)

    def _estimate(self, times_drawn: Array | None, number: int) -> "pd.Series[float]":
        values = self._estimating(times_drawn, stream(self.setting.seed, SCREENING, number))[0]
        return pd.Series(values, self.estimators.names)

    @cached_property
    def resampled(self) -> pd.DataFrame:
        """A row for each of a few bootstrap samples."""
        setting, rows = self.setting, {}
        for number in range(1, SAMPLES + 1):
            rng = stream(setting.seed, SCREENING, number, 0)
            drawn = setting.prepared.resampler.times_drawn(rng)[setting.completed.people]
            with suppress(FitError):
                rows[number] = self._estimate(drawn, number)
        return pd.DataFrame.from_dict(rows, "index", columns=self.estimates.index, dtype=float)
