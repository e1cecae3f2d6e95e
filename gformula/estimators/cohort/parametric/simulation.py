"""Simulates people forward under every strategy, with common random numbers, and averages them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.curves import Curves
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, name, name_key
from gformula.models.design import BaselineSums, SnapshotRows
from gformula.models.families.base import Noise
from gformula.models.families.normal import NormalFit
from gformula.models.model import Fitted
from gformula.numerics.arrays import Array
from gformula.plan.draws import to_step
from gformula.plan.first_time import causes_at_first
from gformula.plan.plan import Equation, Plan, Strategy
from gformula.plan.rules import chance

PredictionWatcher = Callable[[str, Equation, SnapshotRows], None]


class SimulatedInterval(NamedTuple):
    """One strategy at the end of one interval."""

    arm: int
    snapshot: Snapshot
    outcome: Array | None  # each person's hazard or expected value
    competing: Array | None
    intervened: Value  # whose natural value a rule changed; None where that was not drawn


def _before_rounding(fitted: Fitted, step: float) -> Fitted:
    """Take the variance of rounding out of a normal fit, as rounding the draws will add it again.

    With much less than half a step of spread, rounding would also swallow a shift of the mean.
    """
    fit = fitted.fit
    if not (step and isinstance(fit, NormalFit) and fit.sd > step / 2):
        return fitted
    sd = max(np.sqrt(fit.sd**2 - step**2 / 12), step / 2)
    return replace(fitted, fit=replace(fit, sd=sd))


@dataclass
class Arm:
    """One strategy in a simulation, with its people's latest values."""

    name: str
    rules: Strategy
    snapshot: Snapshot | None = None


@dataclass
class Simulation:
    """Simulates people from their recorded start, by the fitted models.

    A `watcher` sees every prediction, and has natural values drawn even where rules set them.
    """

    plan: Plan
    fits: Mapping[str, Fitted]
    rng: np.random.Generator
    watcher: PredictionWatcher | None = None
    draws_outcome: bool = False  # even where its expected value would do
    draws_first_treatments: bool = False  # from their models, in place of the record
    _size: int = 0
    _baseline_sums: dict[str, BaselineSums] = field(default_factory=dict)
    _noises: dict[str, Noise] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [equation.name for equation in self.plan.equations]
        self._streams = dict(zip(names, self.rng.spawn(len(names)), strict=True))
        equations = (*self.plan.equations, *self.plan.starting_equations)
        steps = {equation.key: equation.step for equation in equations if not equation.scale}
        self.fits = {
            key: _before_rounding(fit, steps.get(key, 0)) for key, fit in self.fits.items()
        }

    def run(self, cohort: Cohort, people: Array) -> Iterator[SimulatedInterval]:
        """Simulate these people, who may repeat, and yield each interval under each strategy."""
        plan, self._size = self.plan, len(people)
        self._baseline_sums = defaultdict(dict)
        origin = plan.timeline.at_time_zero(cohort, people)
        keys = [name_key(column.name) for column in cohort.baseline_columns]
        constants = {key: origin.values[key] for key in keys}
        arms = [Arm(strategy, rules) for strategy, rules in plan.strategies.items()]
        for index, time in enumerate(plan.times[: plan.reported[-1] + 1].tolist()):
            self._noises = {}
            for position, arm in enumerate(arms):
                if index:
                    snapshot = Snapshot(len(people), dict(constants), arm.snapshot)
                else:
                    snapshot = origin.branch()
                if index and plan.timeline.time:
                    snapshot.assign(plan.timeline.time, time)
                snapshot.coin = self._coin
                intervened = self._variables(arm, snapshot)
                outcomes = self._outcomes(arm, snapshot)
                yield SimulatedInterval(position, snapshot, *outcomes, intervened)
                snapshot.carry(plan.timeline.carried)
                if not plan.has_opaque_rule:  # a function may ask for any history
                    snapshot.previous = None
                arm.snapshot = snapshot

    def _noise(self, key: str, variable: str) -> Noise:
        """Give this interval's random numbers for one draw, which all strategies share."""
        if key not in self._noises:
            self._noises[key] = Noise(self._streams[variable], self._size)
        return self._noises[key]

    def _coin(self, node: Node, probability: Value) -> Value:
        tag = str(node.value)
        noise = self._noise(tag, tag.rpartition("#")[0])
        return 1.0 * (noise.uniform() < chance(node, probability))

    def _rows(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> SnapshotRows:
        assert equation.model
        rows = SnapshotRows(equation.model.design, snapshot, self._baseline_sums[equation.key])
        if self.watcher:
            self.watcher(arm.name, equation, rows)
        return rows

    def _variables(self, arm: Arm, snapshot: Snapshot) -> Value:
        """Draw, derive or set each variable in turn, and flag whose natural value a
        rule changed.
        """
        plan = self.plan
        intervened: Value = False
        first = plan.first_treatments if self.draws_first_treatments else {}
        fixed = [equation for equation in plan.variables if equation.fixed]
        for equation in fixed if snapshot.index else ():
            assert equation.otherwise
            snapshot.assign(equation.name, snapshot.get(equation.otherwise))
        for equation in plan.variables:
            rule = arm.rules.get(equation.name)
            if equation.derived:
                snapshot.assign(equation.name, snapshot.array(equation.derived))
            elif not rule or rule.needs_natural_value or self.watcher:
                if own := self._at_time_zero(equation.name, snapshot):
                    for at_time_zero, applies in own:
                        self._redraw(arm, at_time_zero, snapshot, applies)
                elif snapshot.index and equation.model:
                    self._draw(arm, equation, snapshot)
                elif not snapshot.index and equation.name in first and first[equation.name].model:
                    self._draw(arm, first[equation.name], snapshot)
            if rule:
                natural = snapshot.values.get(equation.node.key)
                assigned = snapshot.spread(rule.evaluate(snapshot))
                snapshot.assign(equation.name, assigned)
                if self.watcher:
                    unknown = natural is None or intervened is None
                    intervened = None if unknown else intervened | (natural != assigned)
        if fixed:  # a variable may be derived from one that is listed after it
            plan.timeline.derive(snapshot)
        return intervened

    def _at_time_zero(self, column: str, snapshot: Snapshot) -> list[tuple[Equation, Value]]:
        """Give any models of its own that a column has now, each with whom it is for."""
        if snapshot.index:
            return []
        return self.plan.population.models_at_start(self.plan, column, snapshot)

    def _redraw(self, arm: Arm, equation: Equation, snapshot: Snapshot, applies: Value) -> None:
        """Draw a first value again for those in whom the strategy has changed one of its causes."""
        assert snapshot.origin
        causes = [name(column) for column in causes_at_first(equation)]
        changed = applies & np.any(
            [snapshot.array(cause) != snapshot.origin.array(cause) for cause in causes], axis=0
        )
        if changed.any():
            recorded = snapshot.array(equation.node)
            self._draw(arm, equation, snapshot)
            drawn = snapshot.array(equation.node)
            snapshot.assign(equation.name, np.where(changed, drawn, recorded))

    def _draw(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> None:
        """Draw one variable from its model, within its bounds, step and `when`."""
        noise = self._noise(equation.node.key, equation.name)
        with _predicting(equation):
            drawn = self.fits[equation.key].fit.draw(self._rows(arm, equation, snapshot), noise)
        if equation.clip:
            drawn.clip(*equation.clip, out=drawn)
        values = equation.scale.inverse(drawn) if equation.scale else drawn
        if equation.step:
            values = to_step(values, equation.step)
        if equation.clip and (equation.scale or equation.step):  # either may just miss a bound
            values.clip(*equation.bounds, out=values)
        if equation.when and equation.otherwise:
            applies, otherwise = snapshot.get(equation.when), snapshot.get(equation.otherwise)
            values = np.where(applies != 0, values, otherwise)
        snapshot.assign(equation.name, values)
        if equation.scale and not (equation.when or equation.step):
            snapshot.remember(equation.scale.node, drawn)

    def _outcomes(self, arm: Arm, snapshot: Snapshot) -> tuple[Array | None, Array | None]:
        """Give each person's expected response, and their hazard of the competing event."""
        plan, equation = self.plan, self.plan.outcome
        if snapshot.index not in plan.due:
            return None, None
        if own := self._at_time_zero(equation.name, snapshot):
            expected, drawn = np.zeros((2, snapshot.size))
            for at_time_zero, applies in own:
                expected = np.where(applies, self._measured(arm, at_time_zero, snapshot), expected)
                drawn = np.where(applies, snapshot.array(equation.node), drawn)
            if len(own) > 1:
                snapshot.assign(equation.name, drawn)
            return expected, None
        is_wanted = self.draws_outcome and equation not in plan.events
        if plan.repeats_outcome or equation.scale or is_wanted:
            return self._measured(arm, equation, snapshot), None
        competing = (
            self._mean(arm, plan.competing, snapshot) if plan.competing and plan.competes else None
        )
        return self._mean(arm, equation, snapshot), competing

    def _measured(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> Array:
        """Draw the outcome, and give its expected value where that is known."""
        expected = None if equation.scale else self._mean(arm, equation, snapshot)
        self._draw(arm, equation, snapshot)
        return snapshot.array(equation.node) if expected is None else expected

    def _mean(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> Array:
        with _predicting(equation):
            return self.fits[equation.key].fit.mean(self._rows(arm, equation, snapshot))


@contextmanager
def _predicting(equation: Equation) -> Iterator[None]:
    """Name the model in any error from its predictions."""
    try:
        yield
    except FitError as error:
        raise FitError(f"the model for {equation.key} cannot predict: {error}") from error


def average(
    simulation: Simulation,
    cohort: Cohort,
    people: Array,
    observe: Callable[[SimulatedInterval, Array], None] | None = None,
) -> Curves:
    """Simulate these people, and average their outcomes into each strategy's curves.

    Hazards are accumulated, which has less noise than drawing events. `observe` is given each
    interval, with the weights of those at risk in it.
    """
    plan = simulation.plan
    curves, kind = Curves.zeros(plan), plan.outcome_kind
    alive = np.ones((len(plan.strategies), len(people)))
    shares = np.empty(0)
    for interval in simulation.run(cohort, people):
        arm, snapshot, index = interval.arm, interval.snapshot, interval.snapshot.index
        if not shares.size:
            first = snapshot.origin or snapshot
            if any(group.treatment for group in plan.subgroups):  # which a rule has set by now
                first = plan.timeline.at_time_zero(cohort, people)
            shares = plan.shares(first, cohort.weights[people])
        if observe:
            observe(interval, shares[0] * alive[arm])
        for position, node in enumerate(plan.means.values()):
            curves.totals[position, index, arm] = shares @ (alive[arm] * snapshot.array(node))
            curves.at_risk[index, arm] = shares @ alive[arm]
        if interval.competing is not None:
            curves.competing[index, arm] = shares @ (alive[arm] * interval.competing)
            alive[arm] *= 1 - interval.competing
        if interval.outcome is None:
            continue
        curves.outcome[index, arm] = shares @ (alive[arm] * interval.outcome)
        alive[arm] *= 1 - kind.ended(interval.outcome)
        if not np.isfinite(curves.outcome[index, arm, 0]):
            raise FitError(_undefined(plan, interval))
    curves.outcome, curves.competing = kind.total(curves.outcome), kind.total(curves.competing)
    return curves


def _undefined(plan: Plan, interval: SimulatedInterval) -> str:
    """Name the first model and term that the simulated values broke."""

    def is_undefined(node: Node) -> bool:
        return not np.isfinite(interval.snapshot.values.get(node.key, 0.0)).all()

    strategy = list(plan.strategies)[interval.arm]
    for equation in plan.equations:
        broken = [node.key for node in equation.nodes if is_undefined(node)]
        if broken and (equation.role != "variable" or is_undefined(equation.node)):
            return (
                f"the model for {equation.name} cannot predict under '{strategy}', because "
                f"{broken[0]} is undefined for some simulated people. Change that term, or "
                "keep its variable in range with 'bounds' or the rule"
            )
    return f"the simulation under '{strategy}' gave infinite values. Set 'bounds' on the variables"
