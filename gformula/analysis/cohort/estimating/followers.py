"""How many people followed each strategy, and what became of them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from gformula.data.cohort import FOLLOWED, Cohort
from gformula.estimators.cohort.support import followers
from gformula.inference.job import DataSets
from gformula.numerics.arrays import Array
from gformula.outcomes import Tally
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan


@dataclass
class Followers:
    """Counts those who followed each strategy.

    The counts are made on demand, in the first imputation.
    """

    plan: Plan
    data_sets: DataSets
    imputed: Cohort | None = None  # that imputation, if it is at hand
    _tallies: dict[str, Tally] = field(default_factory=dict)

    @property
    def recorded(self) -> Cohort:
        cohort: Cohort = self.data_sets.data
        return cohort.follow_up

    @cached_property
    def _completed(self) -> CompletedCohort:
        imputed = self.data_sets.imputed(0) if self.imputed is None else self.imputed
        return CompletedCohort(self.plan, imputed)

    @cached_property
    def _members(self) -> Array:
        """Flags, for everyone and then for each subgroup, of who belongs to it."""
        cohort, first = self._completed.cohort, self._completed.snapshots[0]
        members = np.zeros((1 + len(self.plan.subgroups), len(cohort)), dtype=bool)
        with np.errstate(all="ignore"):
            members[:, cohort.risk_sets.people(0)] = (
                self.plan.shares(first, np.ones(first.size)) > 0
            )
        members[0] = True
        return members

    def tally(self, strategy: str) -> Tally:
        """Count a strategy's followers and their events.

        Everyone follows the natural course, whether or not it is estimated.
        """
        if strategy not in self._tallies:
            with np.errstate(all="ignore"):
                self._tallies[strategy] = self._tally(strategy)
        return self._tallies[strategy]

    def _tally(self, strategy: str) -> Tally:
        plan, completed, cohort = self.plan, self._completed, self._completed.cohort
        rules = list(plan.strategies.get(strategy, {}).values())
        kind, recorded = plan.outcome_kind, cohort
        if cohort.outcome:
            recorded = plan.population.same_members(cohort, self.data_sets.data)
        # Someone may be a member several times, and still counts once.
        events, competing, began = np.zeros((3, *self._members.shape), dtype=bool)
        counts = np.zeros((3, len(plan.times), len(self._members)), dtype=int)
        for index, flags in enumerate(followers(completed, [rules])):
            people, endings = cohort.risk_sets.people(index), cohort.endings(index)
            there = cohort.risk_sets.select(index, self._members) & flags[-1]
            outcomes, through = completed.outcomes(index), endings == FOLLOWED
            had = kind.happened(outcomes.response)
            if recorded.outcome:  # an imputed value describes nobody
                is_recorded = ~recorded.blanks_at(recorded.outcome, index)
                through, had = through & is_recorded, had & is_recorded
            events = kind.ended(events)
            for so_far, rows in (
                (events, had),
                (competing, outcomes.competing),
                (began, cohort.risk_sets.entering(index)),
            ):
                so_far[:, people[rows]] = there[:, rows]
            known = events | competing
            known[:, people[through]] = there[:, through]
            counts[:, index] = [list(map(completed.count, of)) for of in (known, events, competing)]
        return Tally(counts[0], counts[1], counts[2], np.array(list(map(completed.count, began))))

    def count(self, risks: pd.DataFrame, events: bool = False) -> Array:
        """Count, for each row of risks, those whose outcome by then is known, or who had that
        event.
        """
        labels, counts = ["", *(group.label for group in self.plan.subgroups)], []
        for row in risks.itertuples():
            tally = self.tally(row.strategy)
            had = tally.competing if row.measure == "competing_risk" else tally.events
            place = np.searchsorted(self.plan.times, row.time), labels.index(row.subgroup)
            counts.append((had if events else tally.people)[place])
        return np.array(counts)
