"""The joint distribution: a model for each column and event, as rich as the analysis's or more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.expressions.syntax import Node, name
from gformula.imputation.cohort.base import ImputationTask
from gformula.imputation.cohort.joint.panel import FIRST_ROW, IN_HISTORY, LATE, PanelView, early_row
from gformula.imputation.cohort.joint.unknowns import Unknown
from gformula.models.design import Design, Term, combined_design, learn_design
from gformula.models.encodings import Factor
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.numerics.arrays import UNBOUNDED
from gformula.plan.first_time import read_at_first
from gformula.plan.plan import Equation, ResolvedTerms

Applies = Literal["entry", "later", "all"]


@dataclass(frozen=True)
class Component:
    """One model of the product."""

    title: str
    unknown: Unknown | None  # None for an event
    ending: int  # that event; FOLLOWED for leaving between two intervals
    applies: Applies
    model: Model
    analysis_width: int  # how many of the design's columns are the analysis's; added ones follow
    # The response as a design column, for a plain linear model: a normal one without `otherwise`.
    response: Design | None

    @property
    def family(self) -> str:
        return self.unknown.family if self.unknown else "binary"


class _Builder:
    """`view` holds all rows with a first guess in every blank, from which codings are learned."""

    def __init__(self, task: ImputationTask, unknowns: list[Unknown], view: PanelView) -> None:
        self.plan, self.cohort, self.unknowns, self.view = task.plan, task.cohort, unknowns, view
        self.equations = {equation.name: equation for equation in self.plan.equations}

    def of_column(self, unknown: Unknown) -> Iterator[Component]:
        column, equation = unknown.name, self.equations.get(unknown.name)
        earlier = self.unknowns[: self.unknowns.index(unknown)]
        once = column == self.cohort.outcome and not self.cohort.repeated
        if not once:
            title = column if unknown.is_baseline else f"{column} at the first time"
            added = [*map(self._effect, earlier), *self._clock(), LATE]
            yield self._component(title, unknown, FOLLOWED, "entry", equation, added)
        if not unknown.is_baseline and column not in self.cohort.fixed_treatments:
            added = self._main_effects(earlier, equation)
            yield self._component(
                column, unknown, FOLLOWED, "all" if once else "later", equation, added
            )

    def of_events(self) -> Iterator[Component]:
        plan = self.plan
        variables = [unknown for unknown in self.unknowns if unknown.name != self.cohort.outcome]
        for ending, equation, title, earlier in (
            (CENSORED, plan.censoring, "censoring", variables),
            (COMPETING, plan.competing, "", variables),
            (EVENT, plan.outcome if plan.outcome_kind.is_event else None, "", variables),
            (
                FOLLOWED,
                None,
                "leaving between intervals",
                self.unknowns if self.cohort.repeated else variables,
            ),
        ):
            if equation or title:
                added = self._main_effects(earlier, equation)
                yield self._component(
                    equation.name if equation else title, None, ending, "all", equation, added
                )

    def _effect(self, unknown: Unknown) -> Node:
        """What `otherwise` gives need not lie on the model's scale."""
        defined = np.isfinite(self.view.array(unknown.node)).all()
        return unknown.node if defined else name(unknown.name)

    def _clock(self) -> list[Node]:
        return [name(self.plan.timeline.time)] if self.plan.timeline.time else []

    def _main_effects(self, earlier: list[Unknown], equation: Equation | None) -> list[Node]:
        cohort = self.cohort
        changing = [
            unknown
            for unknown in self.unknowns
            if unknown.column in cohort.varying and unknown.name not in cohort.fixed_treatments
        ]
        fixed_treatments = [
            unknown for unknown in self.unknowns if unknown.name in cohort.fixed_treatments
        ]
        nodes = [self._effect(unknown) for unknown in (*earlier, *fixed_treatments)]
        nodes += [self.plan.scope.lag(self._effect(unknown)) for unknown in changing]
        nodes += [*self._clock(), FIRST_ROW, IN_HISTORY]
        if self.plan.late_entry:
            nodes += [
                early_row(offset)
                for offset in range(int(max(equation.lookback if equation else 0, 1)))
            ]
        return nodes

    def _component(
        self,
        title: str,
        unknown: Unknown | None,
        ending: int,
        applies: Applies,
        equation: Equation | None,
        added: list[Node],
    ) -> Component:
        of_analysis = self._analysis_terms(equation, applies)
        present = {
            term.encodings[0].node.key
            for _, terms in of_analysis
            for term in terms
            if len(term.encodings) == 1 and not getattr(term.encodings[0], "breaks", ())
        }
        lacking = {node.key: node for node in added if node.key not in present}
        if applies != "later":
            lacking = {
                key: node for key, node in lacking.items() if not self._gives_away(node, unknown)
            }
        extra = self._learned([(self._factor(node),) for node in lacking.values()])
        limits = UNBOUNDED
        if unknown and not unknown.levels:
            limits = unknown.scale.limits(*unknown.bounds) if unknown.scale else unknown.bounds
        model = Model(
            f"the imputation model for {title}",
            combined_design([*of_analysis, (extra, extra.terms)]),
            FAMILIES[unknown.family if unknown else "binary"],
            levels=unknown.levels if unknown else (0.0, 1.0),
            bounds=limits,
        )
        response = None
        if unknown and unknown.family == "normal" and not unknown.restriction:
            response = self._learned([(replace(self._factor(unknown.node), function=""),)])
        analysis_width = len(combined_design(of_analysis).labels)
        return Component(title, unknown, ending, applies, model, analysis_width, response)

    def _gives_away(self, node: Node, unknown: Unknown | None) -> bool:
        """Whether, on a first row, this reads the column itself or one that arises after it."""
        if unknown is None:
            return False
        later = {other.name for other in self.unknowns[self.unknowns.index(unknown) :]}
        names, derived = read_at_first(node), self.plan.derived
        for _ in derived:
            names = names.union(
                *(read_at_first(_at_start(derived[n])) for n in names & derived.keys())
            )
        return bool(names & later) and not (
            unknown.name == self.cohort.outcome and not self.cohort.repeated
        )

    def _analysis_terms(
        self, equation: Equation | None, applies: Applies
    ) -> list[tuple[Design, list[Term]]]:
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
                terms = [
                    term
                    for term in terms
                    if not any(
                        self._gives_away(encoding.node, unknown) for encoding in term.encodings
                    )
                ]
            parts.append((design, terms))
        return parts

    def _factor(self, node: Node) -> Factor:
        column = self.plan.scope.column_of(node)
        function = "factor" if column and (column.is_category or column.is_text) else ""
        return Factor(node, function, {}, node.key.strip("`"), node.key, (0, 0))

    def _learned(self, terms: ResolvedTerms) -> Design:
        return learn_design(terms, self.plan.scope, [(self.view, None)])


def _at_start(definition: Node) -> Node:
    return definition.args[0] if definition.op == "starting" else definition


def build_components(
    task: ImputationTask, unknowns: list[Unknown], view: PanelView
) -> list[Component]:
    builder = _Builder(task, unknowns, view)
    return [
        *(component for unknown in unknowns for component in builder.of_column(unknown)),
        *builder.of_events(),
    ]
