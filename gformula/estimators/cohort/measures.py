"""From each strategy's curves to the named quantities that are reported."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gformula.arrays import Array
from gformula.estimators.cohort.hazard_ratio import hazard_ratios
from gformula.plan.plan import Plan

NO_RISK = 1e-7  # less than this is where a solver stopped on its way to zero
SMALL_STEP = 1e-3  # of a standard error


@dataclass
class Curves:
    """Arrays indexed by time, strategy and subgroup."""

    outcome: Array  # the cumulative risk, or the mean
    competing: Array
    totals: Array  # for each of `plan.means`, its mean times the share at risk
    at_risk: Array

    @classmethod
    def zeros(cls, plan: Plan) -> "Curves":
        shape = (len(plan.times), len(plan.strategies), 1 + len(plan.subgroups))
        return cls(
            np.zeros(shape), np.zeros(shape), np.zeros((len(plan.means), *shape)), np.zeros(shape)
        )

    def add(self, other: "Curves", share: float) -> None:
        for key, values in vars(other).items():
            vars(self)[key] += share * values


class Block(NamedTuple):
    measure: str
    values: Array
    contrast: bool = False
    variable: str = ""


class Quantity(NamedTuple):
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
        return self.measure.endswith("ratio")

    @property
    def limits(self) -> tuple[float, float]:
        if self.measure.endswith("risk"):
            return 0.0, 1.0
        return (-1.0, 1.0) if self.measure.endswith("risk_difference") else (-np.inf, np.inf)


def blocks(plan: Plan, curves: Curves) -> list[Block]:
    position = list(plan.strategies).index(plan.reference)
    reference = slice(position, position + 1)

    def with_contrasts(measure: str, values: Array, variable: str = "") -> list[Block]:
        found = [Block(measure, values, False, variable)]
        found.append(Block(f"{measure}_difference", values - values[:, reference], True, variable))
        if measure.endswith("risk"):
            risks = np.where(values < NO_RISK, np.nan, values)
            found.append(Block(f"{measure}_ratio", risks / risks[:, reference], True))
        return found

    found = with_contrasts("mean" if plan.outcome_type == "continuous" else "risk", curves.outcome)
    if plan.competes:
        found += with_contrasts("competing_risk", curves.competing)
    if {"rmst", "hazard_ratio"} & set(plan.settings.measures):
        after = 1 - curves.outcome - curves.competing
        before = np.concatenate([np.ones_like(after[:1]), after[:-1]])
        if "rmst" in plan.settings.measures:  # events fall evenly within an interval
            lengths = np.diff(plan.ends, prepend=plan.starts_at)[:, None, None]
            found += with_contrasts("rmst", np.cumsum(lengths * (before + after) / 2, axis=0))
        if "hazard_ratio" in plan.settings.measures:
            exposed = before - np.diff(curves.competing, axis=0, prepend=0)
            events = np.diff(curves.outcome, axis=0, prepend=0)
            found.append(Block("hazard_ratio", _hazard_ratios(events, exposed, position), True))
    for text, totals in zip(plan.means, curves.totals, strict=True):
        found += with_contrasts("variable_mean", totals / curves.at_risk, text)
    return found


def _hazard_ratios(events: Array, exposed: Array, reference: int) -> Array:
    """Indexed by time, strategy and subgroup, as the curves are."""
    events, exposed = (np.ascontiguousarray(own.T) for own in (events, exposed))
    ratios = np.empty(events.shape)
    for group, arm in np.ndindex(events.shape[:2]):
        own, other = (group, arm), (group, reference)
        ratios[own] = hazard_ratios(
            events[own], exposed[own], events[other], exposed[other], NO_RISK
        )
    return ratios.T


def _times(plan: Plan, block: Block) -> Array:
    if block.variable and not plan.settings.times:
        return np.arange(len(plan.times))
    return plan.reported


def _arms(plan: Plan, block: Block) -> list[int]:
    return [
        arm
        for arm, name in enumerate(plan.strategies)
        if not block.contrast or name != plan.reference
    ]


def flatten(plan: Plan, curves: Curves) -> Array:
    """The reported numbers, in the order of `quantities`."""
    return np.concatenate(
        [
            b.values[_times(plan, b)][:, _arms(plan, b)].transpose(1, 2, 0).ravel()
            for b in blocks(plan, curves)
        ]
    )


def variances_of(plan: Plan, curves: Curves, deviations: list[Curves]) -> Array:
    """Of the reported numbers, by the delta method, from independent errors of the curves."""

    def moved(deviation: Curves, step: float) -> Array:
        shifted = Curves.zeros(plan)
        shifted.add(curves, 1.0)
        shifted.add(deviation, step)
        return flatten(plan, shifted)

    slopes = [
        (moved(own, SMALL_STEP) - moved(own, -SMALL_STEP)) / (2 * SMALL_STEP) for own in deviations
    ]
    return np.asarray(np.square(slopes).sum(axis=0))


def quantities(plan: Plan, estimator: str) -> list[Quantity]:
    with np.errstate(all="ignore"):
        layout = blocks(plan, Curves.zeros(plan))
    strategies = list(plan.strategies)
    return [
        Quantity(
            estimator,
            block.measure,
            strategies[arm],
            plan.reference if block.contrast else "",
            subgroup,
            float(plan.times[index]),
            float(plan.ends[index]) if plan.outcome_at_end and not block.variable else np.nan,
            block.variable,
        )
        for block in layout
        for arm in _arms(plan, block)
        for subgroup in ("", *(group.label for group in plan.subgroups))
        for index in _times(plan, block)
    ]
