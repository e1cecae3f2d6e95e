"""A population: whom the estimates average over, and how they were sampled."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.numerics.arrays import Array
from gformula.numerics.streams import draw_bootstrap
from gformula.plan.equations import Compiling, learn_from_data
from gformula.plan.plan import Equation, Plan, Subgroup
from gformula.plan.rules import outcomes_of
from gformula.populations.calendar import Calendar
from gformula.populations.members import Members
from gformula.spec.specification import Specification

# Ends the name of a replicate's value that varies with the target's people, and not the cohort's.
TARGET_ALONE = " / target alone"


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """Everyone who is present at time zero, or else the people of a target.

    A subclass changes who starts when. The sources of sampling noise are the same for all: the
    cohort, whose people or clusters are resampled within strata, and any target.
    """

    clusters: Array | None = None  # of each person in the original cohort, as are the strata
    strata: Array | None = None
    subsample: int | None = None  # the size of a bootstrap sample, where it is not the cohort's
    # Other people's rows, up to and including their starts. Its `people` number the independent
    # units from 0, so those of one cluster share a number.
    target: Cohort | None = None

    # These three are for those who start after time zero.
    source_plan: Plan | None = None  # the plan in the cohort's own time
    later_treatments: dict[str, Equation] = field(default_factory=dict)  # as `first_treatments`
    redrawn: dict[str, Equation] = field(default_factory=dict)  # as `Plan.at_first`

    starts_later: ClassVar[bool] = False  # some may start after time zero
    identity: ClassVar[tuple[str, ...]] = ()  # the keys that choose members from the loaded data

    # Compiling

    def resolved(self, plan: Plan, spec: Specification) -> Plan:
        """Add the population's own expressions to a plan that has no models yet."""
        return plan

    def compiled(self, plan: Plan, given: Compiling, calendar: Calendar) -> Plan:
        """Give a resolved plan its models, and its members' times."""
        return learn_from_data(plan, given)

    def of_everyone(self, plan: Plan, spec: Specification, cohort: Cohort) -> Plan:
        """Give the plan of the whole cohort in its own time, with models of all its rows.

        Blanks are imputed by it, since they may decide who is a member.
        """
        return plan.with_population(target=None, subsample=None)

    def with_models_of(self, plan: Plan, whole: Plan) -> Plan:
        """Give `plan` the equations of the plan `of_everyone`, to simulate from that one's fits."""
        return plan

    def check_rules(self, plan: Plan, filled: Cohort, cohort: Cohort) -> None:
        """Refuse a rule that fails on some member's row, in the cohort with its blanks `filled`."""
        snapshots, problems = plan.snapshots(filled), Problems()
        for rule in plan.rules:
            with problems.collect():
                for snapshot in snapshots:
                    list(outcomes_of([rule], snapshot, plan.timeline.derive))
        problems.raise_any()

    # Who the members are

    @property
    def starts(self) -> Array:
        """The positions, among the times from time zero on, at which members may start."""
        return np.zeros(1, dtype=np.intp)

    @property
    def reach(self) -> float:
        """For how many times someone who joins late must have been seen, before they can start."""
        return np.inf

    @property
    def is_the_cohort(self) -> bool:
        """Whether the estimates average over nothing but the cohort's own rows at time zero."""
        return not (self.target or self.starts_later)

    def members(self, cohort: Cohort) -> Members:
        """Find the members in a cohort. Where blanks leave it open, someone is one."""
        return Members.of(cohort)

    def same_members(self, members: Cohort, cohort: Cohort) -> Members:
        """Give the same members in another copy of their cohort, such as the one with blanks."""
        return Members.of(cohort)

    @cached_property
    def target_members(self) -> Members | None:
        return self.members(self.target) if self.target else None

    def averaged_over(self, cohort: Cohort) -> Members:
        """Give those whom the estimates average over: the target's members, or the cohort's."""
        return self.target_members or self.members(cohort)

    def within(self, plan: Plan, group: Subgroup) -> Plan:
        """Give the plan by which one subgroup's models are fitted apart."""
        return replace(plan, subgroups=(), population=replace(self, target=None))

    def part_for(self, plan: Plan, group: Subgroup, cohort: Cohort) -> tuple[Array, Cohort]:
        """Give the people whom the plan `within` a subgroup needs, and the cohort of them."""
        (values,) = plan.timeline.on_joining(cohort, [group.node])
        people = np.flatnonzero(values == group.value)
        return people, cohort.take(people)

    # Which models serve them

    def fits_any_row(self, node: Node) -> bool:
        """Whether a term has one value on each row, so that a model of all times can hold it."""
        return True

    def models_at_start(
        self, plan: Plan, column: str, first: Snapshot
    ) -> list[tuple[Equation, Value]]:
        """Give any models of its own that a column has at the start, each with whom it is for."""
        return [(plan.at_first[column], np.True_)] if column in plan.at_first else []

    # Sampling noise

    def units(self, people: Array) -> Array:
        """Give the independent unit of each of these original people: their cluster, if any."""
        return people if self.clusters is None else self.clusters[people]

    def share(self, people: int) -> float:
        """Give the share of a cohort of this size that each bootstrap sample holds."""
        return min((self.subsample or people) / people, 1.0)

    @property
    def target_varies_apart(self) -> bool:
        """Whether the target's sampling noise is measured apart from the cohort's.

        A subsample's noise is scaled down to the whole cohort's, and the target's must not be.
        """
        return bool(self.target and self.subsample)

    def target_in(self, sample: Cohort, times_drawn: Array | None) -> Members | None:
        """Give any target as a bootstrap sample sees it: with a random weight on each unit.

        The weights are seeded by the sample, so all its imputations and estimators share them.
        They are gamma variates whose shape gives a mean of n units the variance s^2 / n, where
        exponential ones would give only (n - 1) / (n + 1) of that.
        """
        members = self.target_members
        if not members or times_drawn is None:
            return members
        drawn = np.repeat(sample.people, times_drawn).astype("<i8")
        rng, size = np.random.default_rng(zlib.crc32(drawn.tobytes())), members.people.max() + 1
        factors = rng.standard_gamma(max(size - 2, 0.1) / size, size)
        return replace(members, weights=members.weights * factors[members.people])

    def drawn_again(self, rng: np.random.Generator) -> Self:
        """Give the population with a fresh sample in place of any target, by resampling it."""
        if not self.target:
            return self
        units = self.target.people
        times_drawn = draw_bootstrap(units.max() + 1, rng)
        drawn = np.repeat(np.arange(len(units)), times_drawn[units])
        copy = np.arange(len(drawn)) - np.searchsorted(drawn, drawn)  # each is a unit of its own
        target = renumbered(self.target.take(drawn), units[drawn] * times_drawn.max() + copy)
        return replace(self, target=target)


def renumbered(target: Cohort, units: Array) -> Cohort:
    """Give a target these independent units, one for each person, numbered from 0."""
    return replace(target, people=np.unique(units, return_inverse=True)[1])
