"""Lists the terms that a formula might lack, from the analysis's own columns, and evaluates them.

Nothing that comes later than the formula's response is ever offered.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gformula.analysis.cohort.screening.formulas import Place
from gformula.analysis.cohort.screening.refit import Refitting
from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.errors import GformulaError
from gformula.estimators.cohort.parametric.advice import is_far_from_zero
from gformula.estimators.cohort.structural.regimes import set_once
from gformula.expressions.formula import Formula, parse_formula
from gformula.expressions.functions import COMPARISONS, RUNNING
from gformula.expressions.parser import parse
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, name, name_key
from gformula.expressions.transforms import scale_of
from gformula.models.design import learn_design, resolve_terms
from gformula.numerics.arrays import Array
from gformula.plan.draws import ROUND_NUMBERS
from gformula.plan.plan import Plan, read_by
from gformula.plan.rules import ALWAYS_BINARY
from gformula.populations.calendar import clocks_of
from gformula.populations.members import CohortRows

CURVES = ("ns", "rcs", "s", "cut")
FEW_VALUES = 5  # up to which a number's curve is a level for each
PILE = 0.05  # the share of values at the least or the greatest that sets them apart
THRESHOLDS_PER_SD = 5

MOST_COLUMNS = 30  # of a term that is worth trying


class CandidateTerm(NamedTuple):
    """A term to try, as it would be written in a formula."""

    text: str
    curve_of: Node | None = None  # as written. A simpler form of it may do as well


def _has_history(node: Node) -> bool:
    """Tell whether an expression reads any earlier time."""
    return any(part.op in ("lag", *RUNNING) for part in node.walk())


def _unlagged(node: Node) -> Node:
    """Strip any lags from around an expression."""
    return _unlagged(node.args[0]) if node.op == "lag" else node


def _is_a_scale(node: Node) -> bool:
    """Tell whether an expression is a column, its logarithm or the like, now or at a lag."""
    node = _unlagged(node)
    return len(node.names) == 1 and node.op != "^" and scale_of(node) is not None


class Candidates:
    """The terms that could be added to the formulas of one plan.

    Each column is offered in the forms in which the analysis already has it, such as `sqrt(cd4)`.
    """

    def __init__(self, refitting: Refitting, pooled: bool) -> None:
        """Gather the forms in which the analysis has each column.

        `pooled` is for the models of the cohort's own rows, and not of the population's.
        """
        self.spec, main = refitting.prepared.spec, refitting.prepared.plan
        self.plan = plan = main.in_cohort_time if pooled else main
        self.values = RowValues(plan, refitting.incomplete, refitting.completed)
        self.clock = plan.timeline.time if len(plan.times) > 1 else None
        self.order = [variable.name for variable in plan.variables]
        self.fixed = {variable.name for variable in plan.variables if variable.fixed}
        written = [n for n in self._written() if not pooled or main.population.fits_any_row(n)]
        named = frozenset[str]().union(*(node.names for node in written))
        self.baseline = sorted(named - plan.scope.varying - {plan.outcome.name})
        self.forms: dict[str, dict[str, Node]] = {column: {} for column in (*named, *self.order)}
        self.whole: dict[str, Node] = {}  # curves, summaries of the past, and mixtures
        for node in written:
            if node.op in CURVES or len(node.names) > 1 or _has_history(_unlagged(node)):
                self.whole[node.key] = node
            form = _unlagged(node.args[0] if node.op in CURVES else node)
            if len(form.names) == 1 and not _has_history(form):
                self.forms[min(form.names)][form.key] = form
        for column, forms in self.forms.items():
            if plan.scope.columns[column].is_date:
                continue
            if not any(_is_a_scale(form) or form.op == "factor" for form in forms.values()):
                forms[name_key(column)] = name(column)

    def _written(self) -> Iterator[Node]:
        """Yield every formula's factors, and what the rules and subgroups read and compare."""
        spec = self.spec
        for part in (*spec.variables, *spec.endings):
            if part.formula:
                formula = parse_formula(part.formula)
                yield from formula.factors
                if part.column in self.plan.scope.varying:
                    yield formula.left
        if spec.outcome.sequential_formula:
            yield from parse_formula(spec.outcome.sequential_formula).factors
        texts = [text for rule in self.plan.rules for text in rule.written]
        for node in map(parse, (*texts, *spec.estimation.subgroups)):
            yield from map(name, sorted(node.names & self.plan.scope.columns.keys()))
            for condition in node.walk():
                if condition.op in COMPARISONS and len(condition.names) == 1:
                    yield Node("I", (condition,))

    def _known(self, place: Place) -> set[str]:
        """Name the columns whose current value precedes the formula's response."""
        order = self.order
        if place.is_sequential and self.plan.treatments:
            earlier = order[: order.index(self.plan.treatments[-1]) + 1]
        else:
            earlier = order[: order.index(place.column)] if place.column in order else order
        fixed = set() if place.column in self.fixed else self.fixed
        return {*self.baseline, *earlier, *fixed, *filter(None, [self.clock])}

    def main_effects(self, place: Place) -> Iterator[str]:
        """Yield every term that may precede this response: columns, their lags, and time."""
        plan, known = self.plan, self._known(place)
        has_past = self.clock or plan.scope.has_history
        changing = plan.scope.varying - self.fixed - set(clocks_of(self.spec))
        for column, forms in sorted(self.forms.items()):
            if column in known:
                yield from forms
            if has_past and column in changing:
                yield from (_lag_of(form) for form in forms.values())
        for node in self.whole.values():
            if node.names <= known:
                yield f"ns({node.args[0].key}, 4)" if node.op == "s" else node.key
        yield from self._of_time()

    def _of_time(self) -> list[str]:
        """List time as a straight line and as a curve, where there are several times."""
        if not self.clock:
            return []
        return [name_key(self.clock), *(curve.text for curve in self._curve(name(self.clock)))]

    def for_formula(self, place: Place, formula: str) -> list[CandidateTerm]:
        """List what a formula lacks: main effects, longer lags, interactions and curves."""
        parsed = parse_formula(formula)
        alone = [term[0] for term in parsed.terms if len(term) == 1]
        curves = [curve for node in alone if _is_a_scale(node) for curve in self._curve(node)]
        lacking = self._of_history(parsed) if place.is_structural else self.main_effects(place)
        texts = [*lacking, *self._longer_lags(alone), *self._interactions(alone)]
        found = {term.text: term for term in (*map(CandidateTerm, texts), *curves)}
        present = {node.key for node in alone}
        return [candidate for text, candidate in found.items() if text not in present]

    def _of_history(self, formula: Formula) -> Iterator[str]:
        """Yield the terms of time and of treatment history, for a structural model.

        Such a model averages over any covariate that it lacks, so none of those is due.
        """
        plan = self.plan
        if not self.clock:
            return
        if plan.outcome.fitted_at != "last":
            yield from self._of_time()
        sustained = set(plan.treatments) - set_once(plan) - self.fixed
        for treatment in sorted(sustained):
            is_number = not plan.scope.columns[treatment].is_category
            yield from (key := name_key(treatment), f"lag({key})")
            yield from [f"cumsum({key})", f"I(cumsum({key})^2)"] if is_number else []
        for node in formula.factors:  # an effect may wax or wane
            if node.op != "s" and node.names and node.names <= set(plan.treatments):
                yield f"{node.key} * {name_key(self.clock)}"

    def _longer_lags(self, alone: list[Node]) -> Iterator[str]:
        """Yield each lag that the formula has, one time further back."""
        for node in alone:
            if node.op == "lag" and not node.options and len(self.plan.times) > 2:
                steps = float(node.args[1].value or 1) if node.args[1:] else 1
                yield f"lag({node.args[0].key}, {steps + 1:.0f})"

    def _interactions(self, alone: list[Node]) -> Iterator[str]:
        """Yield each treatment of the formula times each other term, and times each subgroup."""
        plan = self.plan
        plain = (node for node in alone if node.op != "s" and node.names)
        treatments = [node for node in plain if read_by(plan, [node]) <= set(plan.treatments)]
        others = [node.args[0].key if node.op == "s" else node.key for node in alone]
        for treatment in treatments:
            yield from (f"{treatment.key}:{other}" for other in others if other != treatment.key)
            for text in dict.fromkeys(group.text for group in plan.covariate_subgroups):
                group = parse(text)
                inner = f"baseline({group.key})" if group.names & plan.scope.varying else group.key
                term = f"I({inner})" if group.op in ALWAYS_BINARY else f"factor({inner})"
                yield f"{treatment.key} * {inner if self._has_levels(group) else term}"

    def _has_levels(self, node: Node) -> bool:
        """Tell whether an expression is a column of categories, which needs no `factor`."""
        column = self.plan.scope.column_of(node) if node.op == "name" else None
        return bool(column and column.levels and not column.is_quantity)

    def _recorded(self, node: Node) -> Array:
        """Give an expression's values on the rows where nothing in it was imputed."""
        values = self.values.recorded(self.plan.scope.compile(node.key))
        return np.asarray(values[np.isfinite(values)])

    def _curve(self, node: Node) -> Iterator[CandidateTerm]:
        """Yield a flexible form of a number, if it has more than two values."""
        if self._has_levels(_unlagged(node)):
            return
        distinct = len(np.unique(self._recorded(node)))
        if node.key == name_key(self.clock or "") and 2 < distinct <= FEW_VALUES:
            yield CandidateTerm(f"factor({node.key})", node)
        elif distinct > 2:
            yield CandidateTerm(f"ns({node.key}, {4 if distinct > FEW_VALUES else 2})", node)

    def simpler_forms(self, node: Node) -> Iterator[CandidateTerm]:
        """Yield what might do in place of a curve: a square, a logarithm or a step.

        Steps are at round numbers, and at either end if many values are piled there.
        """
        yield CandidateTerm(f"I({node.key}^2)")
        column = name_key(min(node.names))
        plain = parse(node.key.replace(_unlagged(node).key, column, 1))
        values = self._recorded(plain)
        low, high = values.min(), values.max()
        if low >= 0 and node.key == plain.key:
            yield CandidateTerm(f"log({plain.key}{'' if low else ' + 1'})")
            if node.op == "lag":  # whose 0 before the first time has no logarithm
                yield CandidateTerm(node.key.replace(column, f"log({column})", 1))
        if np.mean(values == low) > PILE:
            yield CandidateTerm(f"I({plain.key} > {show_number(low)})")
        if np.mean(values == high) > PILE:
            yield CandidateTerm(f"I({plain.key} < {show_number(high)})")
        lower, upper = np.quantile(values, [0.1, 0.9])
        sd = (upper - lower) / 2.5
        step = ROUND_NUMBERS[np.searchsorted(ROUND_NUMBERS, sd / THRESHOLDS_PER_SD)]
        for multiple in range(int(np.ceil(lower / step)), int(upper // step) + 1):
            yield CandidateTerm(f"I({plain.key} >= {show_number(multiple * step)})")

    def companions(self, text: str) -> list[str]:
        """List the terms that must come with this one, to set the first times apart.

        A lag is 0 before the first time, which bends a model if its other values are far from 0.
        """
        plan = self.plan
        if plan.scope.has_history or not self.clock:
            return []
        factors = parse_formula(f"y ~ {text}").factors
        parts = (part for node in factors for part in node.walk())
        lags = [plan.scope.compile(part.key) for part in parts if part.op == "lag"]
        return [
            f"I({name_key(self.clock)} < {show_number(plan.times[depth])})"
            for lag in lags
            if (depth := sum(part.op == "lag" for part in lag.walk())) < len(plan.times)
            and is_far_from_zero(self._recorded(_unlagged(lag)))
        ]


def _lag_of(form: Node) -> str:
    """Write the previous value of a column in the same form."""
    return f"factor(lag({form.args[0].key}))" if form.op == "factor" else f"lag({form.key})"


class TermValues(NamedTuple):
    """A term's columns of a design matrix, with flags for the rows that needed no imputing."""

    columns: Array
    is_recorded: Array
    reads_the_past: bool


class RowValues:
    """The rows of one cohort, time by time, both as recorded and as completed."""

    def __init__(self, plan: Plan, incomplete: Cohort, completed: Cohort) -> None:
        self.scope, self._completed = plan.scope, CohortRows(plan.timeline, completed)
        self._recorded = self._completed
        if incomplete is not completed:
            same = plan.population.same_members(completed, incomplete)
            self._recorded = CohortRows(plan.timeline, same)
        self.measured = {completed.outcome}
        self._terms: dict[str, TermValues | None] = {}

    def recorded(self, node: Node) -> Array:
        """Give an expression's value on each row, which is NaN where it was not recorded."""
        return self._recorded.of(node)

    def of_term(self, text: str) -> TermValues | None:
        """Evaluate a term, or give None if these data cannot: it is infinite, say, or too wide."""
        if text not in self._terms:
            try:
                self._terms[text] = self._evaluate(text)
            except GformulaError:
                self._terms[text] = None
        return self._terms[text]

    def _evaluate(self, text: str) -> TermValues | None:
        terms = resolve_terms(parse_formula(f"y ~ {text}"), self.scope)
        nodes = [factor.node for term in terms for factor in term]
        values = {node.key: self._completed.of(node) for node in nodes}
        if any(np.isinf(of_node).any() for of_node in values.values()):
            return None
        rows = sum(snapshot.size for snapshot in self._completed.snapshots)
        everywhere = [(Snapshot(rows, dict(values)), None)]
        design = learn_design(terms, self.scope, everywhere)
        if not 1 < len(design.labels) <= MOST_COLUMNS:
            return None
        return TermValues(
            np.nan_to_num(design.matrix(everywhere)[1:]).astype(np.float32),
            np.logical_and.reduce([np.isfinite(self.recorded(node)) for node in nodes]),
            any(part.op in ("lag", "baseline") for node in nodes for part in node.walk()),
        )
