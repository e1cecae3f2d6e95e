"""Compiles each variable and event of an analysis, and gives it a model learned from the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.data.request import entry_outcome_column
from gformula.errors import InputError, Problems, listing
from gformula.expressions.formula import parse_formula
from gformula.expressions.functions import RUNNING
from gformula.expressions.parser import fault
from gformula.expressions.scope import Scope
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, call, name, name_key, number
from gformula.expressions.transforms import scale_of
from gformula.models.design import learn_design, resolve_terms
from gformula.models.families import FAMILIES
from gformula.models.families.learner import learner_family
from gformula.models.model import Model
from gformula.numerics.arrays import UNBOUNDED
from gformula.plan.first_time import first_time_equation, needing_first_models
from gformula.plan.fitting import fitted_rows
from gformula.plan.plan import Equation, FittedAt, Plan, Role
from gformula.plan.rules import ALWAYS_BINARY, compile_value
from gformula.populations.calendar import clocks_of
from gformula.spec.specification import Specification
from gformula.spec.variables import Modelled, Variable

DISCRETE = ("binary", "categorical", "ordinal")
TRANSFORMABLE = ("normal", "truncated_normal", "custom")


def family_name(variable: Variable) -> str:
    if isinstance(variable.family, str):
        return variable.family
    return "custom" if variable.family else ""


def family_for(column: Column) -> str:
    """Choose a family for a column that needs a model and was given none."""
    if column.is_factor:
        return "categorical" if column.is_category and not column.ordered else "ordinal"
    return "binary" if column.kind == "binary" else "normal"


def make_scope(spec: Specification, cohort: Cohort, starts_later: bool) -> Scope:
    """Gather the names that expressions may use. With `starts_later`, not all start at once."""
    columns = dict(cohort.columns)
    derived = [variable.column for variable in spec.all_variables if variable.value is not None]
    clocks = clocks_of(spec)
    columns |= {column: Column(column) for column in (*derived, *clocks)}
    for part in spec.endings:
        columns.setdefault(part.column, Column(part.column, "binary", (0.0, 1.0)))
    varying = {*(column.name for column in cohort.varying), *derived, *clocks}
    first = {one.column for one in spec.all_variables if one.before_baseline == "first"}
    outcome = spec.outcome.column
    at_entry = entry_outcome_column(outcome)
    return Scope(
        columns,
        frozenset(varying),
        frozenset(first),
        first_lags={outcome: at_entry} if spec.visits and at_entry in columns else {},
        has_history=bool(cohort.history),
        has_earlier_rows=bool(cohort.history) or starts_later,
        without_history=cohort.without_history,
    )


def require_known(
    node: Node, later: frozenset[str], spec: Specification, at_first_time: bool, defining: str = ""
) -> None:
    """Refuse an expression that reads what has not happened by its place in the interval."""
    outcome = spec.outcome
    from_entry = "For its value before treatment, use a baseline column of another name."
    if (grid := spec.grid()) and grid.nearest == "before" and not grid.values_hold:
        at_entry = name_key(entry_outcome_column(outcome.column))
        from_entry = f"For its value at entry, write {at_entry}."
    for part in spec.endings:
        if part.column not in node.names or (part is outcome and outcome.repeated):
            continue
        if part is outcome and not outcome.kind.at_every_time:
            raise InputError(
                f"it uses {part.column}, the outcome, which counts at the last time only. "
                f"{from_entry} To use lag({part.column}), set repeated = true."
            )
        raise InputError(
            f"it uses {part.column}, which ends follow-up and so cannot be a predictor. Remove it."
        )
    if at_first_time and _reads_baseline(node, outcome.column):
        raise InputError(
            f"baseline({outcome.column}) is the outcome of the first interval, and so follows its "
            f"treatment. {from_entry}"
        )
    if early := node.current & later:
        column = min(early)
        running = [part for part in node.walk() if part.op in RUNNING and column in part.current]
        previous = f"Write lag({running[-1].key if running else column}) for its previous value"
        raise InputError(
            f"it uses {column}, which is not yet drawn at that point of the interval. {previous}"
            + ("." if column == defining else f", or list {column} earlier.")
        )


def _reads_baseline(node: Node, column: str) -> bool:
    if node.op == "baseline":
        return column in node.args[0].current
    return node.op != "lag" and any(_reads_baseline(arg, column) for arg in node.args)


def compile_equations(
    spec: Specification, cohort: Cohort, scope: Scope, problems: Problems
) -> dict[str, Equation]:
    """Compile each variable and event, but not its model, which needs the derived
    variables first.
    """
    equations = {}
    parts = [*spec.all_variables, *spec.endings]
    order = [part.column for part in parts]
    for position, part in enumerate(parts):
        with problems.collect(f"the {'model for' if part.formula else 'variable'} {part.column}"):
            if isinstance(part, Variable):
                equation = _variable(part, scope, cohort)
            else:
                equation = _ending(part, spec, scope)
            if not equation.fixed:
                equation = _with_formula(part, equation, scope)
            equation = _bounded(equation, getattr(part, "bounds", None), cohort)
            # A fixed treatment is known before anything is drawn, wherever it is listed.
            later = frozenset(order[position:]) - cohort.fixed_treatments
            at_first_time = equation.role != "variable" or bool(equation.derived)
            for node in equation.nodes:
                require_known(node, later, spec, at_first_time, part.column)
            equations[part.column] = equation
    return equations


def _ending(part: Modelled, spec: Specification, scope: Scope) -> Equation:
    column, outcome = scope.columns[part.column], spec.outcome
    if part is not outcome:
        role: Role = "censoring" if part is spec.censoring else "competing"
        return Equation(column, role, "binary", fitted_at="all")
    fitted_at: FittedAt = "all" if outcome.kind.at_every_time else "last"
    return Equation(column, "outcome", outcome.kind.family, fitted_at=fitted_at)


def _variable(variable: Variable, scope: Scope, cohort: Cohort) -> Equation:
    column = scope.columns[variable.column]
    if column.name in cohort.fixed_treatments:
        return Equation(column, when=number(0), otherwise=scope.lag(name(column.name)), fixed=True)
    equation = Equation(column, family=family_name(variable), absorbing=variable.absorbing)
    if variable.value is not None:
        node = compile_value(variable.value, equation.column, scope)
        if node.op in ALWAYS_BINARY:
            column = Column(column.name, "binary", (0.0, 1.0))
        return replace(equation, derived=node, column=column)
    if variable.absorbing:
        not_yet = call("==", scope.lag(equation.node), number(0))
        return replace(equation, when=not_yet, otherwise=number(1))
    if variable.when:
        otherwise = compile_value(variable.otherwise, equation.column, scope)
        when = scope.condition(variable.when)
        return replace(equation, when=when, otherwise=otherwise, written_when=variable.when)
    return equation


def _with_formula(part: Modelled, equation: Equation, scope: Scope) -> Equation:
    """Give an equation its formula's terms, and the scale of a transformed left side."""
    if not part.formula:
        return equation
    formula = parse_formula(part.formula)
    equation = replace(equation, terms=resolve_terms(formula, scope))
    if formula.left.op == "name":
        return equation
    scale = None
    if equation.family in TRANSFORMABLE:
        scale = scale_of(scope.resolve(formula.left, formula.text))
    if scale is None:
        message = (
            "this left side cannot be undone to draw values. A normal variable may have log(x), "
            "sqrt(x), log(x + 1) and the like; any other must stand as it is."
        )
        raise fault(formula.text, formula.left.span, message)
    return equation if scale.is_natural else replace(equation, scale=scale)


def _bounded(
    equation: Equation, given: tuple[float, float] | str | None, cohort: Cohort
) -> Equation:
    """Give a number the bounds that the user gave, or else the range of its recorded values."""
    has_levels = equation.family in DISCRETE or equation.column.is_factor
    if has_levels or equation.name not in cohort.columns:
        return equation
    model_clips = equation.family == "zero_inflated_lognormal"  # its positive part alone
    values = cohort.values(equation.name)
    values = values[values > 0 if model_clips else ~np.isnan(values)]
    if equation.scale and equation.when:  # what `otherwise` gives need not lie on the model's scale
        values = values[np.isfinite(equation.scale.forward(values))]
    bounds = UNBOUNDED
    if isinstance(given, tuple):
        bounds, column = given, equation.column
        shut_out = [f"<{show_number(limit)}" for limit in column.below if limit <= bounds[0]]
        shut_out += [f">{show_number(limit)}" for limit in column.above if limit >= bounds[1]]
        if shut_out:
            raise InputError(
                f"the 'bounds' of {equation.name} leave no room for its values of "
                f"{listing(shut_out)}. Widen them beyond the limit of detection."
            )
    elif given is None and len(values) and (equation.role == "variable" or cohort.repeated):
        bounds = equation.column.range_of(values)
    clip = equation.scale.limits(*bounds) if equation.scale else bounds
    return replace(equation, bounds=bounds, clip=None if model_clips or clip == UNBOUNDED else clip)


def with_model(
    equation: Equation,
    part: Modelled,
    cohort: Cohort,
    scope: Scope,
    snapshots: list[Snapshot],
    protected: frozenset[str],
) -> Equation:
    """Give an equation its model, with levels and knots from the rows that it is fitted on."""
    if equation.terms is None or not (selection := fitted_rows(equation, cohort, snapshots)):
        return equation
    family = FAMILIES.get(equation.family) or dict(part)["family"]
    if part.learner is not None:
        family = learner_family(part.learner, equation.family)
    model = Model(
        f"the model for {equation.key}",
        learn_design(equation.terms, scope, selection),
        family,
        penalises=part.learner is None and equation.family != "custom",
        selects=part.select is not None,
        protected=protected,
        levels=equation.column.levels,
        bounds=equation.clip
        or (equation.scale.limits(*equation.bounds) if equation.scale else equation.bounds),
    )
    return replace(equation, model=model)


class Compiling(NamedTuple):
    """What a plan is compiled from, and where its faults are collected meanwhile."""

    spec: Specification
    cohort: Cohort
    problems: Problems
    of_treatments: Problems  # the same, or one that is ignored where no estimator needs the models


def following_treatment(plan: Plan, spec: Specification) -> frozenset[str]:
    """Give the treatments, and the variables that are derived from them."""
    names, derived = frozenset(spec.treatments), plan.timeline.derived
    for _ in derived:
        names |= {column for column, node in derived if node.names & names}
    return names


def learn_from_data(plan: Plan, given: Compiling, starts_first: bool = True) -> Plan:
    """Give each equation its model, and add those of the first time if anyone `starts_first`."""
    spec, cohort = given.spec, given.cohort.follow_up
    snapshots, treatments = plan.snapshots(cohort), following_treatment(plan, spec)
    parts = {part.column: part for part in (*spec.all_variables, *spec.endings)}

    def learned(equation: Equation) -> Equation:
        with given.problems.collect(f"the model for {equation.key}"):
            part = parts[equation.name]
            return with_model(equation, part, cohort, plan.scope, snapshots, treatments)
        return equation

    needing = needing_first_models(plan, snapshots) if starts_first else []
    at_first = {equation.name: learned(equation) for equation in needing}
    plan = replace(plan, at_first=at_first).with_equations(
        learned(replace(equation, fitted_at="later") if equation.name in at_first else equation)
        for equation in plan.equations
    )
    first_treatments = _first_treatments(plan, spec, cohort, given.of_treatments)
    return replace(plan, first_treatments=first_treatments)


def _first_treatments(
    plan: Plan, spec: Specification, cohort: Cohort, problems: Problems
) -> dict[str, Equation]:
    """Model how each treatment that has levels and a formula is chosen at the first time.

    A treatment that is fixed at entry has no other model.
    """
    found, snapshots = {}, [plan.first_snapshot(cohort)]
    order = [equation.name for equation in plan.equations]
    for variable, equation in zip(spec.all_variables, plan.variables, strict=True):
        family = family_name(variable)
        if not (variable.formula and family in DISCRETE and equation.name in spec.treatments):
            continue
        with problems.collect(f"the model for {equation.name} at the first time"):
            if equation.fixed:
                terms = resolve_terms(parse_formula(variable.formula), plan.scope)
                equation = replace(equation, family=family, terms=terms, when=None, otherwise=None)
                later = frozenset(order[order.index(equation.name) :])
                for node in equation.predictors:
                    require_known(node, later, spec, False, equation.name)
            first = first_time_equation(replace(equation, model=None), plan)
            found[equation.name] = with_model(
                first, variable, cohort, plan.scope, snapshots, frozenset(spec.treatments)
            )
    return found
