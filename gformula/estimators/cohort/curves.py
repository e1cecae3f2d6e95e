"""From each strategy's curves to the named quantities that are reported."""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gformula.estimators.cohort.hazard_ratio import hazard_ratios
from gformula.measures import MEASURES, Measure, contrast_of, difference_of
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan

NO_RISK = 1e-7  # less than this is where a solver stopped on its way to zero
SMALL_STEP = 1e-3  # of a standard error


@dataclass
class Curves:
    """What an estimator gives: arrays that are indexed by time, strategy and subgroup."""

    outcome: Array  # the cumulative risk, or the mean
    competing: Array
    totals: Array  # for each of `plan.means`, its mean times the share at risk
    at_risk: Array
    coefficients: Array  # of any structural models, by term and subgroup

    @classmethod
    def zeros(cls, plan: Plan) -> "Curves":
        shape = (len(plan.times), len(plan.strategies), 1 + len(plan.subgroups))
        totals, coefficients = (len(plan.means), *shape), (len(plan.structural_terms), shape[-1])
        return cls(*map(np.zeros, (shape, shape, totals, shape, coefficients)))

    def add(self, other: "Curves", share: float) -> None:
        """Add a share of other curves to these, in place."""
        for key, values in vars(other).items():
            vars(self)[key] += share * values


class MeasureCurves(NamedTuple):
    """One measure's values at every time, for every strategy and subgroup."""

    measure: Measure
    values: Array  # indexed as the curves are
    variable: str = ""


class Quantity(NamedTuple):
    """Names one reported number."""

    estimator: str
    measure: str
    strategy: str
    reference: str
    subgroup: str
    time: float
    interval_end: float
    variable: str

    @property
    def name(self) -> str:
        strategy = f"{self.strategy} vs {self.reference}" if self.reference else self.strategy
        parts = (self.estimator, self.measure, self.variable, strategy, self.subgroup)
        return " / ".join((*filter(None, parts), f"{self.time:.12g}"))

    @property
    def is_ratio(self) -> bool:
        return MEASURES[self.measure].is_ratio

    @property
    def limits(self) -> tuple[float, float]:
        return MEASURES[self.measure].limits


def _by_measure(plan: Plan, curves: Curves) -> list[MeasureCurves]:
    """Work out every measure that the plan asks for, with its contrasts against the reference."""
    position = list(plan.strategies).index(plan.reference)
    reference = slice(position, position + 1)

    def with_contrasts(level: str, values: Array, variable: str = "") -> list[MeasureCurves]:
        found = [
            MeasureCurves(MEASURES[level], values, variable),
            MeasureCurves(MEASURES[difference_of(level)], values - values[:, reference], variable),
        ]
        if ratio := contrast_of(level, "ratio"):
            found.append(MeasureCurves(ratio, ratio_of_risks(values, values[:, reference])))
        return found

    found = with_contrasts(plan.outcome_kind.measure, curves.outcome)
    if plan.competes:
        found += with_contrasts("competing_risk", curves.competing)
    if "rmst" in plan.settings.measures:  # events fall evenly within an interval
        before, after = _event_free(curves.outcome, curves.competing)
        lengths = np.diff(plan.ends, prepend=plan.starts_at)[:, None, None]
        found += with_contrasts("rmst", np.cumsum(lengths * (before + after) / 2, axis=0))
    if "hazard_ratio" in plan.settings.measures:
        ratios = average_hazard_ratios(curves.outcome, curves.competing, position, plan.is_gridded)
        found.append(MeasureCurves(MEASURES["hazard_ratio"], ratios))
    for place, text in enumerate(plan.means):
        found += with_contrasts("variable_mean", curves.totals[place] / curves.at_risk, text)
    return found


def ratio_of_risks(ours: Array, theirs: Array) -> Array:
    """Divide one risk by another. The ratio is undefined where either is as good as zero."""
    return np.where((ours < NO_RISK) | (theirs < NO_RISK), np.nan, ours / theirs)


def _event_free(outcome: Array, competing: Array) -> tuple[Array, Array]:
    """Give the shares who are free of both events at the start and at the end of each interval."""
    after = 1 - outcome - competing
    return np.concatenate([np.ones_like(after[:1]), after[:-1]]), after


def _person_time(before: Array, after: Array) -> Array:
    """Give the time at risk, in lengths of the interval, if hazards are constant within it.

    Dated events happen throughout an interval. Taking them as tied would pull a ratio towards 1.
    """
    hazard = -np.log(np.maximum(after / before, NO_RISK))
    return np.where(np.abs(hazard) > NO_RISK, (before - after) / hazard, before)


def average_hazard_ratios(
    outcome: Array, competing: Array, reference: int, is_gridded: bool
) -> Array:
    """Give the hazard ratio against the reference up to each time, indexed as the curves are."""
    before, after = _event_free(outcome, competing)
    exposed = before - np.diff(competing, axis=0, prepend=0)
    if is_gridded:
        exposed = _person_time(before, after)
    events = np.diff(outcome, axis=0, prepend=0)
    events, exposed = (np.ascontiguousarray(counts.T) for counts in (events, exposed))
    ratios = np.empty(events.shape)
    for group, arm in np.ndindex(events.shape[:2]):
        this, other = (group, arm), (group, reference)
        ratios[this] = hazard_ratios(
            events[this], exposed[this], events[other], exposed[other], NO_RISK
        )
    return ratios.T


def _times(plan: Plan, measured: MeasureCurves) -> Array:
    if measured.variable and not plan.settings.times:
        return np.arange(len(plan.times))
    return plan.reported


def _arms(plan: Plan, measured: MeasureCurves) -> list[int]:
    """Give the positions of the strategies that have this measure: no contrast with itself."""
    lacking = plan.reference if measured.measure.is_contrast else None
    return [arm for arm, name in enumerate(plan.strategies) if name != lacking]


def flatten(plan: Plan, curves: Curves) -> Array:
    """Give the reported numbers of these curves, in the order of `quantities`."""
    measures = _by_measure(plan, curves)
    parts = [one.values[_times(plan, one)][:, _arms(plan, one)] for one in measures]
    return np.concatenate([part.transpose(1, 2, 0).ravel() for part in parts])


def variances_of(plan: Plan, curves: Curves, deviations: list[Curves]) -> Array:
    """Give the reported numbers' variances, by the delta method, from independent errors of the
    curves.
    """

    def moved(deviation: Curves, step: float) -> Array:
        shifted = deepcopy(curves)
        shifted.add(deviation, step)
        return flatten(plan, shifted)

    slopes = [
        (moved(deviation, SMALL_STEP) - moved(deviation, -SMALL_STEP)) / (2 * SMALL_STEP)
        for deviation in deviations
    ]
    return np.asarray(np.square(slopes).sum(axis=0))


def quantities(plan: Plan, estimator: str) -> list[Quantity]:
    """List the numbers that one estimator reports."""
    with np.errstate(all="ignore"):
        layout = _by_measure(plan, Curves.zeros(plan))
    strategies = list(plan.strategies)
    return [
        Quantity(
            estimator,
            measured.measure.name,
            strategies[arm],
            plan.reference if measured.measure.is_contrast else "",
            subgroup,
            float(plan.times[index]),
            float(plan.ends[index]) if plan.outcome_at_end and not measured.variable else np.nan,
            measured.variable,
        )
        for measured in layout
        for arm in _arms(plan, measured)
        for subgroup in ("", *(group.label for group in plan.subgroups))
        for index in _times(plan, measured)
    ]
