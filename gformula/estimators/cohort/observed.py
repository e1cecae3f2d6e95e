"""The natural course as it was observed, weighted for censoring where that has a model."""

import numpy as np

from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.expressions.snapshot import Snapshot
from gformula.models.design import SnapshotRows
from gformula.models.model import Fitted
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort, fitted_rows
from gformula.plan.plan import Equation


def variable_means(
    equations: tuple[Equation, ...], snapshot: Snapshot, weights: Array
) -> dict[str, float]:
    """Each variable's mean, or for a factor each level's share."""
    means = {}
    for equation in equations:
        if equation.node.key in snapshot.values:
            values = snapshot.array(equation.node)
            if equation.column.is_factor:
                levels = equation.column.levels
                for level in levels[1:] if len(levels) == 2 else levels:
                    means[f"{equation.name} = {equation.column.label_of(level)}"] = weights @ (
                        values == level
                    )
            else:
                means[equation.name] = weights @ values
    return {label: float(total / weights.sum()) for label, total in means.items()}


class Observed:
    """Aalen-Johansen risks, or means, indexed by time and subgroup."""

    def __init__(self, completed: CompletedCohort) -> None:
        plan, cohort = completed.plan, completed.cohort
        removing = [plan.censoring, plan.competing if plan.direct else None]
        self.equations = [equation for equation in removing if equation and equation.model]
        self.fits: dict[str, Fitted] = {
            ending.name: completed.fit(ending, cohort.weights, stream(0))
            for ending in self.equations
        }
        shares = plan.shares(completed.snapshots[0], cohort.risk_sets.select(0, cohort.weights))
        shape = (len(plan.times), len(shares))
        self.outcome, self.competing, self.se = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
        self.at_risk = np.zeros(shape, dtype=np.intp)
        self.means: list[dict[str, float]] = []
        leaving_fit = _fit_leaving(completed)
        alive, greenwood = np.ones(len(shares)), 0.0
        for snapshot in completed.snapshots:
            index, endings = snapshot.index, cohort.endings(snapshot.index)
            shares = cohort.risk_sets.align(shares, max(index - 1, 0), index, blank=0.0)
            if index and plan.late_entry:
                shares = shares + _entrants(completed, snapshot)
            self.at_risk[index] = (shares > 0).sum(axis=1)
            self.means.append(variable_means(plan.variables, snapshot, shares[0]))
            shares = shares * (endings < (COMPETING if plan.direct else CENSORED))
            for equation in self.equations:
                shares = shares / _chance_of_staying(equation, self.fits[equation.name], snapshot)
            within = shares / shares.sum(axis=1, keepdims=True)
            within = (
                np.nan_to_num(within) if plan.late_entry and plan.outcome_kind.is_event else within
            )
            effective = 1 / (within[0] @ within[0])
            if plan.outcome_kind.is_event:
                event, competing = within @ (endings == EVENT), within @ (endings == COMPETING)
                self.outcome[index:] += alive * event
                self.competing[index:] += alive * competing
                alive = alive * (1 - event - competing)
                greenwood += event[0] / (1 - event[0]) / effective
                self.se[index] = (1 - self.outcome[index, 0]) * np.sqrt(greenwood)
            elif cohort.repeated or index == len(plan.times) - 1:
                values = np.where(endings == FOLLOWED, snapshot.array(plan.outcome.node), 0.0)
                self.outcome[index] = within @ values
                self.se[index] = np.sqrt(
                    within[0] @ (values - self.outcome[index, 0]) ** 2 / effective
                )
            if plan.censoring and leaving_fit:
                shares = shares / _chance_of_staying(plan.censoring, leaving_fit, snapshot)


def _chance_of_staying(equation: Equation, fitted: Fitted, snapshot: Snapshot) -> Array:
    assert equation.model
    leaving = fitted.fit.mean(SnapshotRows(equation.model.design, snapshot, {}))
    return np.asarray(np.maximum(1 - np.where(snapshot.unknowable(leaving), 0.0, leaving), 1e-12))


def _fit_leaving(completed: CompletedCohort) -> Fitted | None:
    """On a grid, half of the censoring is rounded to an interval's end. It gets the same terms."""
    plan, cohort, equation = completed.plan, completed.cohort, completed.plan.censoring
    if not (plan.is_gridded and equation and equation.model):
        return None
    x, _, people = completed.fitting_data(equation)
    selection = fitted_rows(equation, cohort, completed.snapshots)
    times = np.concatenate(
        [
            np.full(snapshot.size if rows is None else len(rows), snapshot.index)
            for snapshot, rows in selection
        ]
    )
    is_last = cohort.risk_sets.last[people] == times
    could = (times < len(plan.times) - 1) & (~is_last | (cohort.ending[people] == FOLLOWED))
    if not (is_last & could).any():
        return None
    return equation.model.fit(x, 1.0 * is_last, cohort.weights[people] * could, stream(0))


def _entrants(completed: CompletedCohort, snapshot: Snapshot) -> Array:
    """The shares of those who join at this time, on the scale of those at the first.

    They belong to a subgroup only if baseline columns alone define it.
    """
    plan, cohort, first = completed.plan, completed.cohort, completed.snapshots[0]
    weights = cohort.risk_sets.select(snapshot.index, cohort.weights) * cohort.risk_sets.entering(
        snapshot.index
    )
    at_first = cohort.risk_sets.select(0, cohort.weights)
    shares = [weights / at_first.sum()]
    for group in plan.subgroups:
        member = (snapshot.array(group.node) == group.value) & group.node.names.isdisjoint(
            plan.scope.varying
        )
        shares.append(weights * member / (at_first @ (first.array(group.node) == group.value)))
    return np.array(shares)
