"""From simulated people to each strategy's curves."""

from collections.abc import Callable, Iterable

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.parametric.simulation import SimulatedInterval
from gformula.expressions.syntax import Node
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan


def average(
    plan: Plan,
    intervals: Iterable[SimulatedInterval],
    cohort: Cohort,
    people: Array,
    observe: Callable[[SimulatedInterval, Array], None] | None = None,
) -> Curves:
    """Average the simulated people's outcomes into each strategy's curves.

    Hazards are accumulated, which has less noise than drawing events. `observe` is given each
    interval, with the weights of those at risk in it.
    """
    curves, kind = Curves.zeros(plan), plan.outcome_kind
    alive = np.ones((len(plan.strategies), len(people)))
    shares = np.empty(0)
    for interval in intervals:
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
