"""The estimate with no adjustment: among those who happened to follow each strategy so far."""

from dataclasses import replace

import numpy as np

from gformula.estimators.cohort.curves import Curves, flatten
from gformula.estimators.cohort.support import followers
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan


def crude_plan(plan: Plan) -> Plan:
    """Narrow a plan to the main measures, for everyone, at the last time."""
    settings = plan.settings.replace(measures=())
    return replace(plan, reported=plan.reported[-1:], subgroups=(), means={}, settings=settings)


class Crude:
    """Aalen-Johansen risks or plain means, with people censored when they depart from a rule.

    Each person's part in every sum is found once, so that a bootstrap sample is one product.
    """

    def __init__(self, completed: CompletedCohort) -> None:
        from scipy.sparse import csr_array

        self.plan, self.completed, cohort = crude_plan(completed.plan), completed, completed.cohort
        sums: list[tuple[Array, Array]] = []  # the people in each, and their values
        for rules in self.plan.strategies.values():
            # Anyone could have followed a random rule, so its followers are no group.
            times = range(len(cohort.times))
            is_random = any(rule.coins(index) for rule in rules.values() for index in times)
            for index, flags in enumerate(followers(completed, [list(rules.values())])):
                outcomes = np.array(completed.outcomes(index), dtype=float)
                for values in outcomes * (flags[-1] & (not is_random)):
                    sums.append((cohort.risk_sets.people(index)[values != 0], values[values != 0]))
        people, values = map(np.concatenate, zip(*sums, strict=True))
        starts = np.cumsum([0, *(len(members) for members, _ in sums)])
        self.parts = csr_array((values, people, starts), shape=(len(sums), len(cohort)))

    def estimate(self, times_drawn: Array | None) -> Array:
        """Give one sample's values, in the order of `quantities`.

        They are NaN once no follower is left.
        """
        plan, curves = self.plan, Curves.zeros(self.plan)
        weights = self.completed.cohort.weights
        if times_drawn is not None:
            weights = weights * self.completed.drawn(times_drawn)
        known, *totals = (self.parts @ weights).reshape(len(plan.strategies), -1, 3).T
        means = np.array(totals) / known  # by kind of event, time and strategy
        curves.outcome[..., 0], curves.competing[..., 0] = plan.outcome_kind.curves(*means)
        return flatten(plan, curves)
