"""The joint distribution: a model for each column and event, as rich as the analysis's or more."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from gformula.data.columns import Column
from gformula.expressions.functions import RUNNING
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, call, name, number, substitute
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.joint.determined import at_baseline
from gformula.imputation.cohort.joint.panel import FIRST_ROW, IN_HISTORY, LATE, PanelView, early_row
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Design, Term, combined_design, label_of, learn_design
from gformula.models.encodings import Encoding, Factor, Indicators, plain_factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.numerics.arrays import UNBOUNDED
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.plan.first_time import read_at_first
from gformula.plan.plan import Equation, Plan, ResolvedTerms, read_by

Applies = Literal["entry", "later", "all"]
Factors = tuple[Factor, ...] | tuple[Encoding, ...]  # of a term, as written or as learned
MOST_LEVELS_AS_COLUMNS = 20


@dataclass(frozen=True)
class IndexedFactor:
    """A term that is kept out of the design. Its levels' effects follow the other coefficients."""

    column: Column
    is_added: bool  # the analysis's model lacks it


@dataclass(frozen=True)
class Component:
    """One of the models whose product is the joint distribution."""

    title: str
    unknown: Unknown | None  # None for an event
    ending: int  # that event; FOLLOWED for leaving between two intervals
    applies: Applies
    model: Model
    analysis_width: int  # how many of the design's columns are the analysis's; added ones follow
    # The response as a design column, for a plain linear model: a normal one without `otherwise`.
    response: Design | None
    indexed: IndexedFactor | None

    @property
    def predictors(self) -> list[str]:
        """The labels of its terms, for the user to read."""
        labels = [term.label for term in self.model.design.terms]
        return [*labels, self.indexed.column.name] if self.indexed else labels

    @property
    def family(self) -> str:
        return self.unknown.family if self.unknown else "binary"


class _Builder:
    """Gives each column and event its model: the analysis's terms, and those that it lacks.

    `view` holds all rows with a first guess in every blank, from which codings are learned.
    """

    def __init__(self, task: ImputationTask, unknowns: list[Unknown], view: PanelView) -> None:
        self.plan, self.cohort, self.unknowns, self.view = task.plan, task.cohort, unknowns, view
        self.equations, self.final_outcome = task.equations, task.final_outcome

    @cached_property
    def _widest(self) -> Column | None:
        """The complete baseline factor with most levels, if those are many."""
        factors = [
            unknown.column
            for unknown in self.unknowns
            if unknown.is_baseline
            and len(unknown.column.levels) > MOST_LEVELS_AS_COLUMNS
            and not self.cohort.blanks(unknown.name).any()
        ]
        return max(factors, key=lambda column: len(column.levels), default=None)

    def _is_indexed(self, term: Factors) -> bool:
        """Return whether a term is the main effect of the factor with many levels."""
        first = term[0]
        if len(term) > 1 or not self._widest or first.node.key != name(self._widest.name).key:
            return False
        if isinstance(first, Factor):
            return first.function == "factor"
        return isinstance(first, Indicators) and not first.breaks

    def of_column(self, unknown: Unknown) -> Iterator[Component]:
        """Yield a column's models: one for a person's first value, and one for later values."""
        column, equation = unknown.name, self.equations.get(unknown.name)
        earlier = self.unknowns[: self.unknowns.index(unknown)]
        once = column == self.final_outcome
        if not once:
            title = column if unknown.is_baseline else f"{column} at the first time"
            added = self._plain([*self._effects(earlier), *self._clock(), LATE])
            added += self._shared_terms(unknown, earlier, None)
            yield self._component(title, unknown, FOLLOWED, "entry", equation, added)
        if not unknown.is_baseline and column not in self.cohort.fixed_treatments:
            added = self._main_effects(earlier, equation)
            added += self._shared_terms(unknown, earlier, equation)
            if column in self.plan.treatments:
                added += self._last_recorded(earlier, equation)
            applies: Applies = "all" if once else "later"
            yield self._component(column, unknown, FOLLOWED, applies, equation, added)

    def of_events(self) -> Iterator[Component]:
        """Yield a model for each way in which follow-up can end."""
        events = {equation.role: equation for equation in self.plan.events}
        variables = [unknown for unknown in self.unknowns if unknown.name != self.cohort.outcome]
        by_the_end = [unknown for unknown in self.unknowns if unknown.name != self.final_outcome]
        for ending, equation, unmodelled, earlier in (
            (CENSORED, events.get("censoring"), "censoring", variables),
            (COMPETING, events.get("competing"), "", variables),
            (EVENT, events.get("outcome"), "", variables),
            (FOLLOWED, None, "leaving between intervals", by_the_end),
        ):
            if title := equation.name if equation else unmodelled:
                added = self._main_effects(earlier, equation)
                added += self._shared_terms(None, earlier, equation)
                yield self._component(title, None, ending, "all", equation, added)

    def _effect(self, unknown: Unknown) -> Node:
        """Return the form in which a column enters other models.

        That is its own model's scale, unless `otherwise` gives values that do not lie on it.
        """
        defined = np.isfinite(self.view.array(unknown.node)).all()
        return unknown.node if defined else name(unknown.name)

    def _effects(self, unknowns: list[Unknown]) -> list[Node]:
        """Return the main effects of these columns, with one more for being in each pile."""
        in_piles = [
            call("==", name(unknown.name), number(end))
            for unknown in unknowns
            for end in (unknown.piled.ends if unknown.piled else ())
        ]
        return [*map(self._effect, unknowns), *in_piles]

    def _plain(self, nodes: list[Node]) -> ResolvedTerms:
        """Make a term of each expression."""
        return [(plain_factor(node, self.plan.scope),) for node in nodes]

    @cached_property
    def _forms(self) -> list[Factor]:
        """Every form in which a formula has a column's current value, if always defined."""
        plan = self.plan
        formulas = [e.terms for e in (*plan.equations, *plan.first_treatments.values())]
        return [
            factor
            for terms in (*formulas, plan.sequential_terms)
            for term in terms or ()
            for factor in term
            if not carried_by([factor.node])
            and read_by(plan, [factor.node]) - {plan.timeline.time}
            and np.isfinite(self.view.array(factor.node)).all()
        ]

    def _shared_terms(
        self, unknown: Unknown | None, earlier: list[Unknown], equation: Equation | None
    ) -> ResolvedTerms:
        """List the other formulas' curves, and treatment times each subgroup, for one model.

        A model that lacks another's curve, or a subgroup's own effect, bends the imputations.
        """
        plan, known = self.plan, {other.name for other in earlier}
        if not (unknown and unknown.is_baseline):
            known |= {*self.cohort.fixed_treatments, plan.timeline.time or ""}
            known -= {unknown.name if unknown else ""}
        terms: ResolvedTerms = [(f,) for f in self._forms if read_by(plan, [f.node]) <= known]
        if unknown and equation and equation.terms is None:
            terms += [
                (_with_node(form, plan.scope.lag(form.node)),)
                for form in self._forms
                if form.node.names == {unknown.name}
            ]
        if unknown and (unknown.is_baseline or unknown.name in plan.treatments):
            return terms
        treatments = [name(column) for column in plan.treatments if column in known]
        if equation or not unknown:  # after the first time
            treatments += [plan.scope.lag(name(column)) for column in plan.treatments]
        return terms + [
            (plain_factor(treatment, plan.scope), group)
            for treatment in treatments
            for group in self._subgroups(known)
        ]

    def _subgroups(self, known: set[str]) -> Iterator[Factor]:
        """Yield a factor for each subgrouping that reads only the `known` columns."""
        distinct = {group.node.key: group.node for group in self.plan.covariate_subgroups}
        for node in distinct.values():
            if read_by(self.plan, [node]) <= known:
                yield replace(plain_factor(at_baseline(node, self.plan)), function="factor")

    def _last_recorded(self, earlier: list[Unknown], equation: Equation | None) -> ResolvedTerms:
        """List, for a treatment's model, terms in each incomplete variable's last recorded value.

        Where nobody measured a value, treatment was chosen on an older one.
        """
        written = [factor for term in (equation and equation.terms) or () for factor in term]
        terms = ResolvedTerms()
        for unknown in self.unknowns:
            if unknown.before_any_record is None:
                continue
            effect = self._effect(unknown)
            forms = [
                factor
                for factor in written
                if factor.node.names == {unknown.name}
                and not any(part.op in RUNNING for part in factor.node.walk())
            ]
            effect = effect if unknown in earlier else self.plan.scope.lag(effect)
            for form in forms or [plain_factor(effect, self.plan.scope)]:
                terms.append((_with_node(form, _as_last_recorded(form.node, unknown)),))
        return [term for term in terms if np.isfinite(self.view.array(term[0].node)).all()]

    def _clock(self) -> list[Node]:
        return [name(self.plan.timeline.time)] if self.plan.timeline.time else []

    def _main_effects(self, earlier: list[Unknown], equation: Equation | None) -> ResolvedTerms:
        """List the earlier columns, each variable's lag, the time, and marks of special rows."""
        cohort = self.cohort
        fixed = [unknown for unknown in self.unknowns if unknown.name in cohort.fixed_treatments]
        changing = [u for u in self.unknowns if u.column in cohort.varying and u not in fixed]
        nodes = self._effects([*earlier, *fixed])
        nodes += map(self.plan.scope.lag, self._effects(changing))
        nodes += [*self._clock(), FIRST_ROW, IN_HISTORY]
        nodes += map(early_row, range(early_rows(self.plan, [equation] if equation else [])))
        return self._plain(nodes)

    def _component(
        self,
        title: str,
        unknown: Unknown | None,
        ending: int,
        applies: Applies,
        equation: Equation | None,
        added: ResolvedTerms,
    ) -> Component:
        """Assemble one model from the analysis's terms, and those of `added` that it lacks."""
        of_analysis = self._analysis_terms(equation, applies)
        present = [term for _, terms in of_analysis for term in terms]
        lacking = self._lacking(added, present)
        if applies != "later":
            lacking = [term for term in lacking if not self._gives_away(term, unknown)]
        is_added, indexed = any(map(self._is_indexed, lacking)), None
        if self._widest and (is_added or any(self._is_indexed(t.encodings) for t in present)):
            indexed = IndexedFactor(self._widest, is_added)
        of_analysis = [
            (design, [term for term in terms if not self._is_indexed(term.encodings)])
            for design, terms in of_analysis
        ]
        extra = self._learned([term for term in lacking if not self._is_indexed(term)])
        limits = UNBOUNDED
        if unknown and not unknown.levels:
            limits = unknown.scale.limits(*unknown.bounds) if unknown.scale else unknown.bounds
        model = Model(
            f"the imputation model for {title}",
            combined_design([*of_analysis, (extra, extra.terms)]),
            (unknown.piled or FAMILIES[unknown.family]) if unknown else FAMILIES["binary"],
            levels=unknown.levels if unknown else (0.0, 1.0),
            bounds=limits,
        )
        response = None
        if unknown and unknown.family == "normal" and not unknown.restriction:
            response = self._learned([(plain_factor(unknown.node),)])
        analysis_width = len(combined_design(of_analysis).labels)
        return Component(title, unknown, ending, applies, model, analysis_width, response, indexed)

    def _lacking(self, added: ResolvedTerms, present: list[Term]) -> ResolvedTerms:
        """Keep the added terms that are not present already, each once.

        A curve or a set of levels holds the straight line, and serves for another.
        """
        curved: dict[frozenset[str], bool] = {}
        for term in present:
            if not any(getattr(encoding, "breaks", ()) for encoding in term.encodings):
                is_curved = any(type(encoding) is not Encoding for encoding in term.encodings)
                curved[term.keys] = curved.get(term.keys, False) or is_curved
        labels, lacking = {term.label for term in present}, {}
        for factors in sorted(added, key=lambda factors: not factors[0].function):
            keys, label = frozenset(f.node.key for f in factors), label_of(factors)
            is_curved = any(factor.function for factor in factors)
            if factors[0].function == "cut":
                lacking[label] = factors
            elif keys not in curved or (is_curved and not curved[keys]):
                lacking[label], curved[keys] = factors, is_curved
        in_order = dict.fromkeys(label_of(factors) for factors in added)
        return [lacking[label] for label in in_order if label in lacking.keys() - labels]

    def _gives_away(self, term: Factors, unknown: Unknown | None) -> bool:
        """Return whether, on a first row, a term reads the column itself or a later one."""
        if unknown is None:
            return False
        later = {other.name for other in self.unknowns[self.unknowns.index(unknown) :]}
        names, derived = {n for f in term for n in read_at_first(f.node)}, self.plan.derived
        for _ in derived:
            for column in names & derived.keys():
                names |= read_at_first(_at_start(derived[column]))
        return bool(names & later) and unknown.name != self.final_outcome

    def _analysis_terms(
        self, equation: Equation | None, applies: Applies
    ) -> list[tuple[Design, list[Term]]]:
        """List the terms that the analysis's formulas give this model, with the design of each."""
        if equation is None or equation.terms is None:
            return []
        designs = [equation.model.design if equation.model else self._learned(equation.terms)]
        if equation is self.plan.outcome and self.plan.sequential_terms:
            designs.append(self._learned(self.plan.sequential_terms))
        unknown = next((other for other in self.unknowns if other.name == equation.name), None)
        seen, parts = set(), []
        for design in designs:
            terms = [term for term in design.terms if term.label not in seen]
            seen |= {term.label for term in terms}
            if applies == "entry":
                terms = [term for term in terms if not self._gives_away(term.encodings, unknown)]
            parts.append((design, terms))
        return parts

    def _learned(self, terms: ResolvedTerms) -> Design:
        return learn_design(terms, self.plan.scope, [(self.view, None)])


def early_rows(plan: Plan, equations: Iterable[Equation]) -> int:
    """Count the first rows of a late entrant on which these equations' lags are unknown."""
    return int(max([1, *(equation.lookback for equation in equations)])) if plan.late_entry else 0


def _with_node(factor: Factor, node: Node) -> Factor:
    """Return the factor with another expression inside its term function."""
    label = f"{factor.function}({node.key})" if factor.function else node.key
    return replace(factor, node=node, label=label.replace("`", ""))


def _as_last_recorded(node: Node, unknown: Unknown) -> Node:
    return substitute(node, lambda part: unknown.last_recorded if part.op == "name" else None)


def _at_start(definition: Node) -> Node:
    """Return what a derived variable's definition is at the first time."""
    return definition.args[0] if definition.op == "starting" else definition


def build_components(
    task: ImputationTask, unknowns: list[Unknown], view: PanelView
) -> list[Component]:
    """Build the models of every column and of every way that follow-up ends."""
    builder = _Builder(task, unknowns, view)
    of_columns = [component for unknown in unknowns for component in builder.of_column(unknown)]
    return [*of_columns, *builder.of_events()]
