"""How many people followed each strategy, and what became of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.estimators.cohort.support import followers
from gformula.inference.job import DataSets
from gformula.numerics.arrays import Array
from gformula.outcomes import Tally
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan


class Followed(NamedTuple):
    """One strategy's followers: how many they were, and who."""

    counts: Tally  # of people, by subgroup
    bits: Tally  # the same sets, with a bit for each member in place of the subgroups
    at_risk: Array  # the people with a known outcome in each interval, by time and subgroup


@dataclass
class Followers:
    """Counts those who followed each strategy.

    The counts are made on demand, in the first imputation.
    """

    plan: Plan
    data_sets: DataSets
    imputed: Cohort | None = None  # that imputation, if it is at hand
    _found: dict[str, Followed] = field(default_factory=dict)

    @property
    def recorded(self) -> Cohort:
        cohort: Cohort = self.data_sets.data
        return cohort.follow_up

    @cached_property
    def completed(self) -> CompletedCohort:
        imputed = self.data_sets.imputed(0) if self.imputed is None else self.imputed
        return CompletedCohort(self.plan, imputed)

    @cached_property
    def subgroups(self) -> Array:
        """Flags, for everyone and then for each subgroup, of who belongs to it."""
        cohort, first = self.completed.cohort, self.completed.snapshots[0]
        members = np.zeros((1 + len(self.plan.subgroups), len(cohort)), dtype=bool)
        with np.errstate(all="ignore"):
            members[:, cohort.risk_sets.people(0)] = (
                self.plan.shares(first, np.ones(first.size)) > 0
            )
        members[0] = True
        return members

    def tally(self, strategy: str) -> Tally:
        """Count a strategy's followers and their events."""
        return self.of(strategy).counts

    def of(self, strategy: str) -> Followed:
        """Find a strategy's followers. Everyone follows the natural course, estimated or not."""
        if strategy not in self._found:
            with np.errstate(all="ignore"):
                self._found[strategy] = self._follow(strategy)
        return self._found[strategy]

    def _follow(self, strategy: str) -> Followed:
        plan, completed, cohort = self.plan, self.completed, self.completed.cohort
        rules = list(plan.strategies.get(strategy, {}).values())
        kind, recorded = plan.outcome_kind, cohort
        if cohort.outcome:
            recorded = plan.population.same_members(cohort, self.data_sets.data)
        events, competing, began = np.zeros((3, len(cohort)), dtype=bool)
        counts, bits = [], []
        for index, flags in enumerate(followers(completed, [rules])):
            people, outcomes = cohort.risk_sets.people(index), completed.outcomes(index)
            following = flags[-1]
            began[people] |= following & cohort.risk_sets.entering(index)
            if recorded.outcome:  # an imputed value describes nobody
                following = following & ~recorded.blanks_at(recorded.outcome, index)
            at_risk, events = np.zeros(len(cohort), dtype=bool), kind.ended(events)
            at_risk[people] = following & outcomes.known
            events[people] |= following & kind.happened(outcomes.response)
            competing[people] |= following & outcomes.competing
            sets = at_risk | events | competing, events, competing
            counts.append([self._by_subgroup(one) for one in (*sets, at_risk)])
            bits.append(np.packbits(sets, axis=-1))
        *of_tally, of_at_risk = np.swapaxes(counts, 0, 1)
        return Followed(
            Tally._make([*of_tally, self._by_subgroup(began)]),
            Tally._make([*np.swapaxes(bits, 0, 1), np.packbits(began)]),
            of_at_risk,
        )

    def _by_subgroup(self, flags: Array) -> Array:
        """Count the people among these members. Someone who is several of them counts once."""
        cohort = self.completed.cohort
        return np.array([cohort.count(flags & members) for members in self.subgroups])

    def count(self, risks: pd.DataFrame, events: bool = False) -> Array:
        """Count for each row of risks those with a known outcome by then, or with that event."""
        labels, counts = ["", *(group.label for group in self.plan.subgroups)], []
        for row in risks.itertuples():
            tally = self.tally(row.strategy)
            had = tally.competing if row.measure == "competing_risk" else tally.events
            place = np.searchsorted(self.plan.times, row.time), labels.index(row.subgroup)
            counts.append((had if events else tally.people)[place])
        return np.array(counts)
