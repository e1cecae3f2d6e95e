"""The natural course as it was observed, weighted for the ways in which people are lost."""

import numpy as np

from gformula.estimators.cohort.chances import Chances
from gformula.estimators.cohort.exits import Exits
from gformula.expressions.snapshot import Snapshot
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Equation

LEAST_CHANCE = 1e-12


def variable_means(
    equations: tuple[Equation, ...], snapshot: Snapshot, weights: Array
) -> dict[str, float]:
    """Give each variable's weighted mean at one time, or for a factor each level's share."""
    means = {}
    for equation in (equation for equation in equations if snapshot.has(equation.node)):
        column, values = equation.column, snapshot.array(equation.node)
        if column.is_factor:
            for level in column.levels[1:] if len(column.levels) == 2 else column.levels:
                means[f"{column.name} = {column.label_of(level)}"] = weights @ (values == level)
        else:
            means[column.name] = weights @ values
    return {label: float(total / weights.sum()) for label, total in means.items()}


class Observed:
    """Aalen-Johansen risks, or means, indexed by time and subgroup.

    Ways of being lost count where they have a formula, or are `all_modelled`. They always are for
    a repeated outcome, on which people so often leave.
    """

    def __init__(self, completed: CompletedCohort, all_modelled: bool = False) -> None:
        plan, cohort = completed.plan, completed.cohort
        self.exits = Exits(plan, cohort, all_modelled or cohort.repeated)
        chances = Chances(completed, cohort.weights, stream(0), {})
        staying, returning = (
            cohort.risk_sets.split(np.maximum(of_exits(self.exits), LEAST_CHANCE))
            for of_exits in (chances.of_staying, chances.of_returning)
        )
        self.regressions = chances.regressions
        shares = plan.shares(completed.snapshots[0], cohort.risk_sets.select(0, cohort.weights))
        # Within each interval, for the outcome and then for the competing event.
        means = np.zeros((2, len(plan.times), len(shares)))
        variances = np.zeros((2, len(plan.times)))
        # The rest are of everyone. The effective size is of those who begin each interval.
        self.sd, self.effective_size = np.zeros((2, len(plan.times)))
        self.means: list[dict[str, float]] = []
        for snapshot in completed.snapshots:
            index = snapshot.index
            known, *responses = completed.outcomes(index)
            shares = cohort.risk_sets.align(shares, max(index - 1, 0), index, blank=0.0)
            if index and plan.late_entry:
                shares = shares + _entrants(completed, snapshot)
            self.effective_size[index] = shares[0].sum() ** 2 / (shares[0] @ shares[0])
            self.means.append(variable_means(plan.variables, snapshot, shares[0]))
            shares = shares * known / staying[index]
            within = shares / shares.sum(axis=1, keepdims=True)
            if plan.late_entry and plan.outcome in plan.events:  # a risk set may yet fill again
                within = np.nan_to_num(within)
            means[:, index] = responses @ within.T
            squares = (responses - means[:, index, :1]) ** 2
            variances[:, index] = squares @ within[0] ** 2
            self.sd[index] = np.sqrt(squares[0] @ within[0])
            shares = shares / returning[index]
        kind = plan.outcome_kind
        self.outcome, self.competing = kind.curves(*means)
        self.se = kind.standard_errors(self.outcome[:, 0], means[0, :, 0], variances[0])
        self.competing_se = kind.standard_errors(self.competing[:, 0], means[1, :, 0], variances[1])
        overlap = cohort.overlap  # an event on a row that several members share is one event
        self.se, self.competing_se = np.sqrt(overlap) * np.array([self.se, self.competing_se])
        self.effective_size /= overlap


def _entrants(completed: CompletedCohort, snapshot: Snapshot) -> Array:
    """Give the shares of those who join at this time, on the scale of those at the first.

    They belong to a subgroup only if baseline columns alone define it.
    """
    plan, cohort, first = completed.plan, completed.cohort, completed.snapshots[0]
    is_entering = cohort.risk_sets.entering(snapshot.index)
    weights = cohort.risk_sets.select(snapshot.index, cohort.weights) * is_entering
    at_first = cohort.risk_sets.select(0, cohort.weights)
    shares = [weights / at_first.sum()]
    for group in plan.subgroups:
        is_lasting = group.node.names.isdisjoint(plan.scope.varying)
        member = (snapshot.array(group.node) == group.value) & is_lasting
        shares.append(weights * member / (at_first @ (first.array(group.node) == group.value)))
    return np.array(shares)
