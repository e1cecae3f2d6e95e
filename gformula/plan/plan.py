"""An analysis compiled against its data: all that a replicate needs, with nothing left to parse."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.disclosure import Disclosure
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, name
from gformula.expressions.timeline import Timeline
from gformula.expressions.transforms import Scale
from gformula.models.encodings import Factor
from gformula.models.model import Model
from gformula.numerics.arrays import UNBOUNDED, Array
from gformula.outcomes import OutcomeKind
from gformula.plan.rules import Rule
from gformula.spec.settings import Estimation
from gformula.spec.specification import NATURAL_COURSE

if TYPE_CHECKING:
    from gformula.populations.population import Population

ResolvedTerms = list[tuple[Factor, ...]]
Strategy = dict[str, Rule]
FittedAt = Literal["first", "later", "last", "all", "starts"]  # which times' rows
Role = Literal["variable", "censoring", "competing", "outcome", "leaving"]


def distinct_terms(terms: Iterable[tuple[Factor, ...]]) -> ResolvedTerms:
    """Keep the first of the terms that have the same factors, in whatever order."""
    distinct: dict[frozenset[str], tuple[Factor, ...]] = {}
    for term in terms:
        distinct.setdefault(frozenset(factor.label for factor in term), term)
    return list(distinct.values())


def needing_natural_value(strategies: dict[str, Strategy], column: str) -> str | None:
    """Name the first strategy that leaves a column alone, or whose expression reads its value."""
    for strategy, rules in strategies.items():
        if column not in rules or (
            rules[column].needs_natural_value and not rules[column].function
        ):
            return strategy
    return None


@dataclass(frozen=True)
class Equation:
    """One thing that happens within an interval: a variable, censoring or an event."""

    column: Column
    role: Role = "variable"
    family: str = ""
    terms: ResolvedTerms | None = None
    model: Model | None = None
    scale: Scale | None = None  # of a transformed left side
    bounds: tuple[float, float] = UNBOUNDED
    clip: tuple[float, float] | None = None  # on the model's scale
    step: float = 0.0  # that draws are rounded to, as the records are
    derived: Node | None = None
    when: Node | None = None
    otherwise: Node | None = None
    written_when: str = ""  # as the user gave it
    absorbing: bool = False
    fixed: bool = False  # a treatment that keeps its first value: `when` is never true
    fitted_at: FittedAt = "later"
    lookback: float = 0  # how many times back its model and its `when` read

    @cached_property
    def name(self) -> str:
        return self.column.name

    @cached_property
    def key(self) -> str:
        """Its name among the fits, which tells a model for starts from the one for later times."""
        apart = {"first": " at the first time", "starts": " at later starts"}
        return self.name + apart.get(self.fitted_at, "")

    @cached_property
    def node(self) -> Node:
        """Its column, as an expression."""
        return name(self.name)

    @property
    def left(self) -> Node:
        return self.scale.node if self.scale else self.node

    @property
    def predictors(self) -> list[Node]:
        return [factor.node for term in self.terms or () for factor in term]

    @property
    def nodes(self) -> list[Node]:
        return [*self.predictors, *filter(None, (self.derived, self.when, self.otherwise))]


@dataclass(frozen=True)
class Subgroup:
    """Those in whom an expression has one value as they start."""

    label: str
    node: Node
    value: float
    text: str = ""  # as it was written
    treatment: str | None = None  # whose natural value at time zero it reads, if any


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The equations and rules of an analysis, compiled against its data.

    Its `times` are the members', and its `variables` are in the order of the interval.
    """

    times: Array
    starts_at: float
    ends: Array  # of each time's interval
    outcome_at_end: bool  # of its interval, and not at its start
    is_gridded: bool  # from dated records
    late_entry: bool  # some people did join late
    scope: Scope
    timeline: Timeline
    variables: tuple[Equation, ...]
    outcome: Equation
    outcome_kind: OutcomeKind
    competing: Equation | None
    censoring: Equation | None
    direct: bool  # the competing event is treated as censoring
    sequential_terms: ResolvedTerms | None
    strategies: dict[str, Strategy]
    reported: Array  # positions of the times that estimates are given for
    means: dict[str, Node]
    settings: Estimation
    disclosure: Disclosure
    population: "Population"
    # The rest are filled in once the plan has its expressions.
    at_first: dict[str, Equation] = field(default_factory=dict)  # models for the first time alone
    first_treatments: dict[str, Equation] = field(default_factory=dict)  # how each is first chosen
    reference: str = NATURAL_COURSE
    subgroups: tuple[Subgroup, ...] = ()
    conditions: tuple[Node, ...] = ()  # those of `eligible` that are judged in completed data
    structural: tuple[Equation, ...] = ()  # `msm_formula`: for the outcome, and any competing event
    only_checking: bool = False  # so the diagnostics need not measure the simulation's noise

    @property
    def in_cohort_time(self) -> "Plan":
        """The plan by which models that pool all times are fitted."""
        return self.population.source_plan or self

    @property
    def starting_equations(self) -> list[Equation]:
        """Every equation that serves the members' first interval alone."""
        later = self.population.later_treatments, self.population.redrawn
        by_name = (*later, self.first_treatments, self.at_first)
        return [equation for equations in by_name for equation in equations.values()]

    @property
    def structural_terms(self) -> list[tuple[str, str]]:
        """Each coefficient's event and label."""
        models = {equation.name: equation.model for equation in self.structural if equation.model}
        return [(event, label) for event, model in models.items() for label in model.design.labels]

    @property
    def competes(self) -> bool:
        """Whether the competing event has a risk of its own in the estimates."""
        return self.competing is not None and not self.direct

    @property
    def repeats_outcome(self) -> bool:
        """Whether the outcome is a column that is measured in every interval."""
        return self.outcome_kind.repeated

    @property
    def due(self) -> range:
        """The positions of the times at which the outcome arises."""
        return self.outcome_kind.due(len(self.times))

    @property
    def events(self) -> list[Equation]:
        """The equations of whatever ends follow-up, in their order within an interval."""
        outcome = self.outcome if self.outcome_kind.ends_follow_up else None
        return list(filter(None, (self.censoring, self.competing, outcome)))

    @property
    def treatments(self) -> list[str]:
        """The variables that some strategy sets, in their order."""
        ruled = {rule.column.name for rule in self.rules}
        return [variable.name for variable in self.variables if variable.name in ruled]

    @property
    def covariate_subgroups(self) -> list[Subgroup]:
        """The subgroups that may change an effect, as the natural treatment itself cannot."""
        return [group for group in self.subgroups if not group.treatment]

    @property
    def rules(self) -> list[Rule]:
        return [rule for strategy in self.strategies.values() for rule in strategy.values()]

    @property
    def has_opaque_rule(self) -> bool:
        """Whether some rule is a Python function, which may read anything."""
        return any(rule.function for rule in self.rules)

    @property
    def fixed(self) -> frozenset[str]:
        """The treatments that keep their first value."""
        return frozenset(variable.name for variable in self.variables if variable.fixed)

    @property
    def equations(self) -> list[Equation]:
        return [*self.variables, *filter(None, (self.censoring, self.competing, self.outcome))]

    @property
    def nodes(self) -> list[Node]:
        """Every expression that the equations, rules, means and conditions evaluate."""
        parts: list[Equation | Rule] = [*self.equations, *self.rules]
        of_parts = (node for part in parts for node in part.nodes)
        return [*of_parts, *self.means.values(), *self.conditions]

    @property
    def all_nodes(self) -> list[Node]:
        """Every expression in `nodes`, and the terms of any `sequential_formula`."""
        terms = self.sequential_terms or ()
        return [*self.nodes, *(factor.node for term in terms for factor in term)]

    @property
    def derived(self) -> dict[str, Node]:
        return dict(self.timeline.derived)

    def with_equations(self, equations: Iterable[Equation]) -> "Plan":
        """Give the plan with these equations in the place of those of the same names."""
        new = {equation.name: equation for equation in equations}
        return replace(
            self,
            variables=tuple(new[variable.name] for variable in self.variables),
            outcome=new[self.outcome.name],
            competing=new[self.competing.name] if self.competing else None,
            censoring=new[self.censoring.name] if self.censoring else None,
        )

    def with_population(self, **changes: Any) -> "Plan":
        """Give the plan with these fields of its population changed.

        The plan in the cohort's own time is of the same people, so it gets their design too.
        """
        design = {key: changes[key] for key in ("clusters", "strata") if key in changes}
        if design and (source := self.population.source_plan):
            changes["source_plan"] = source.with_population(**design)
        return replace(self, population=replace(self.population, **changes))

    def with_target_of(self, main: "Plan") -> "Plan":
        """Give a plan that was compiled again the target of `main`, and what that leaves it."""
        if not main.population.target:
            return self
        kept = {one: rules for one, rules in self.strategies.items() if one in main.strategies}
        plan = replace(self, strategies=kept, reference=main.reference, subgroups=main.subgroups)
        return plan.with_population(target=main.population.target)

    def first_snapshot(self, members: Cohort) -> Snapshot:
        """Give the members' recorded values as they start."""
        with np.errstate(all="ignore"):
            return next(self.timeline.walk(members.follow_up))

    def shares(self, first: Snapshot, weights: Array) -> Array:
        """Give each person's weight in the average for everyone, and then for each subgroup."""
        members = [first.array(group.node) == group.value for group in self.subgroups]
        shares = weights * np.array([np.ones(first.size), *members]) if members else weights[None]
        normalised: Array = shares / shares.sum(axis=1, keepdims=True)
        return normalised

    def snapshots(self, cohort: Cohort) -> list[Snapshot]:
        """Give the members' recorded values at each of their times."""
        with np.errstate(all="ignore"):
            return list(self.timeline.walk(cohort.follow_up))


def read_by(plan: Plan, nodes: Iterable[Node], now: bool = False) -> frozenset[str]:
    """Give the recorded columns behind these expressions: at any time, or at the current one."""
    derived = {
        equation.name: equation.derived.current if now else equation.derived.names
        for equation in plan.variables
        if equation.derived
    }
    names = frozenset[str]().union(*(node.current if now else node.names for node in nodes))
    for _ in derived:
        names = names.union(*(derived.get(name, ()) for name in names))
    return names - derived.keys()


def matters(plan: Plan, column: str) -> bool:
    """Say whether any other model or rule reads this column."""
    others = [one for one in plan.equations if one.name != column and not one.derived]
    nodes = [node for one in others if one.role != "censoring" for node in one.nodes]
    nodes += [node for rule in plan.rules if rule.column.name != column for node in rule.nodes]
    nodes += [factor.node for term in plan.sequential_terms or () for factor in term]
    return column in read_by(plan, nodes)
