"""Each person's weight under a strategy, at each step of each interval."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gformula.errors import Problems
from gformula.estimators.cohort.chances import Chances, recorded_levels
from gformula.estimators.cohort.exits import Exits
from gformula.estimators.cohort.support import agreement, supposing
from gformula.expressions.syntax import name, name_key
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled
from gformula.plan.equations import DISCRETE
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.plan.rules import Rule

SMALLEST = 1e-300  # of a chance, where the user sets no floor


class Steps(NamedTuple):
    """The weights of one time's rows, without sampling weights. They are 0 once someone has
    departed from the strategy or been censored."""

    treated: list[Array]  # on arriving, and then after each group of rules
    uncensored: Array  # through the interval
    returning: Array  # at the next time
    floored: Array  # flags whose `uncensored` weight met the floor
    untruncated: Array  # that weight, but for `truncate`


class Weights:
    """Gives the inverse probability weights of one sample, under any strategy."""

    def __init__(
        self, chances: Chances, exits: Exits, treatments: Sequence[str] | None = None
    ) -> None:
        """Fit the models of the exits and of these treatments, by default all of them."""
        self.chances, self.completed, self.sampling = chances, chances.completed, chances.weights
        split = self.completed.cohort.risk_sets.split
        if treatments is None:
            treatments = self.completed.plan.treatments
        self.levels = {treatment: chances.of_levels(treatment) for treatment in treatments}
        self.recorded = {
            treatment: np.einsum("lr,lr->r", by_level, recorded_levels(self.completed, treatment))
            for treatment, by_level in self.levels.items()
        }
        self.staying = split(chances.of_staying(exits))
        self.returning = split(chances.of_returning(exits))

    def under(
        self, strategy: str, groups: Sequence[Sequence[Rule]] | None = None
    ) -> Iterator[Steps]:
        """Give the weights under one strategy, time by time.

        `groups` divides the strategy's rules, in their order, into steps.
        """
        plan, cohort = self.completed.plan, self.completed.cohort
        groups = [list(plan.strategies[strategy].values())] if groups is None else groups
        factors = [[self._factors(strategy, rule) for rule in rules] for rules in groups]
        floor = max(plan.settings.min_probability, SMALLEST)
        chance, cut = np.ones(len(cohort)), self._truncated
        arriving = np.ones(len(cohort))
        for index in range(plan.reported[-1] + 1):
            known = self.completed.outcomes(index).known
            # Those still at risk come first, as late entry is refused.
            chance = chance[: len(known)]
            treated = [arriving[: len(known)]]
            for group in factors:
                weights = treated[-1]
                for shares, chances in group:
                    weights = cut(_advance(chance, shares[index], chances[index], floor))
                treated.append(weights)
            whole = _advance(chance, known, self.staying[index], floor)
            floored, stays = chance < floor, cohort.risk_sets.staying(index)
            arriving = cut(_advance(chance, stays, self.returning[index], floor))
            yield Steps(treated, cut(whole), arriving, floored, whole)

    def _truncated(self, weights: Array) -> Array:
        """Apply any `truncate` to one strategy's followers at one time, as weights grow
        with time.
        """
        if percentiles := self.completed.plan.settings.truncate:
            return truncated(weights, self.sampling[: len(weights)], percentiles)
        return weights

    def shares(self, strategy: str) -> Array:
        """Give each follower's part in everyone, and in each subgroup.

        In a subgroup of the natural treatment, followers stand for those who would have had that
        value. So each counts by the chance of it, given that the rule gave what they had.
        """
        completed, plan, sampling = self.completed, self.completed.plan, self.sampling
        first, shares = completed.snapshots[0], plan.shares(completed.snapshots[0], sampling)
        for place, group in enumerate(plan.subgroups, 1):
            if (rule := plan.strategies[strategy].get(group.treatment or "")) is None:
                continue
            treatment, count = rule.column.name, first.size
            joint = self._given(strategy, rule)[:, :count] * self.levels[treatment][:, :count]
            inside = [
                supposing(first, treatment, level).array(group.node) == group.value
                for level in rule.column.levels
            ]
            chance = (joint * inside).sum(axis=0) / np.maximum(joint.sum(axis=0), SMALLEST)
            members = first.array(group.node) == group.value
            shares[place] = sampling * chance / (sampling @ members)
        return shares

    def _given(self, strategy: str, rule: Rule) -> Array:
        key = "given", strategy, rule.column.name
        return self.completed.cached(key, lambda: _given(rule, self.completed))

    def _factors(self, strategy: str, rule: Rule) -> tuple[list[Array], list[Array]]:
        """Give, by time, the rule's own chance of what happened and the chance that it
        did happen.
        """
        completed, treatment = self.completed, rule.column.name
        given = self._given(strategy, rule)
        split, recorded = completed.cohort.risk_sets.split, self.recorded[treatment]
        if len(given) == 1:
            return split(given[0]), split(recorded)
        # Where the rule keeps a natural value, the two chances cancel and must meet no floor.
        under_rule = (given * self.levels[treatment]).sum(axis=0)
        follows = under_rule > 0
        return split(1.0 * follows), split(np.where(follows, recorded / under_rule, 1.0))


def truncated(weights: Array, counts: Array, percentiles: Sequence[float]) -> Array:
    """Cut the weights at two of their percentiles, among those that are not 0.

    Each stands `counts` times in the sample. With whole counts, the limits are NumPy's and R's
    usual percentiles of the repeated weights.
    """
    present = (weights > 0) & (counts > 0)
    if not present.any():
        return weights
    order = np.argsort(weights[present])
    ordered, reached = weights[present][order], np.cumsum(counts[present][order])
    places = np.divide(percentiles, 100) * max(reached[-1] - 1, 0)
    below, above = (
        ordered[np.minimum(np.searchsorted(reached, place, side="right"), len(ordered) - 1)]
        for place in (np.floor(places), np.ceil(places))
    )
    low, high = below + places % 1 * (above - below)
    return np.where(weights > 0, np.clip(weights, low, high), 0.0)


@compiled
def _advance(chance: Array, follows: Array, chances: Array, floor: float) -> Array:
    """Take one more step into the running product, and give the weights after it.

    The product is the chance of what happened, relative to the rule's own chance of it. Under a
    random rule both shrink with time, so only their ratio may meet the floor. It is infinite once
    someone has departed.
    """
    weights = np.empty(len(chance))
    for row in range(len(chance)):
        departed = follows[row] == 0 or chance[row] == np.inf
        chance[row] = np.inf if departed else chance[row] * chances[row] / follows[row]
        weights[row] = 1 / (floor if chance[row] < floor else chance[row])
    return weights


def _given(rule: Rule, completed: CompletedCohort) -> Array:
    """Give the rule's chance of each row's recorded value, by natural value if that matters."""
    treatment, snapshots = rule.column.name, completed.snapshots

    def if_naturally(level: float) -> Array:
        by_time = [
            agreement(rule, supposing(at, treatment, level), completed, at.array(name(treatment)))
            for at in snapshots
        ]
        return np.concatenate(by_time)

    if not rule.needs_natural_value:
        return np.concatenate([agreement(rule, at, completed) for at in snapshots])[None]
    given = np.array([if_naturally(level) for level in rule.column.levels])
    return given[:1] if (given == given[0]).all() else given


def check_weighting(estimator: str, plan: Plan, problems: Problems) -> None:
    """Add what weights cannot do."""
    instead = 'Use "parametric" or "sequential".'
    if plan.late_entry:
        problems.add(
            f'"{estimator}" cannot take late entry, as whether a late entrant followed a strategy '
            f"from the start is unknown. {instead}"
        )
    for equation in (variable for variable in plan.variables if variable.name in plan.treatments):
        column = equation.column
        if not column.levels or equation.family not in (*DISCRETE, ""):
            problems.add(
                f'"{estimator}" needs the chance of each value of a treatment, and {column.name} '
                f"is not binary, categorical or ordinal. {instead}"
            )
        elif column.name not in plan.first_treatments and equation.terms is None:
            family = "binary" if column.kind == "binary" else "categorical"
            problems.add(
                f'"{estimator}" needs a model for {column.name}. Under [[variables]], give it '
                f"family = \"{family}\" and a 'formula' with whatever it was chosen by. If it was "
                f'randomised, write formula = "{name_key(column.name)} ~ 1".'
            )
