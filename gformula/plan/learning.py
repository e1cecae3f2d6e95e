"""Gives a plan's equations their models, whose levels and knots are learned from the data."""

from dataclasses import replace
from typing import NamedTuple

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.formula import parse_formula
from gformula.models.design import resolve_terms
from gformula.plan.equations import DISCRETE, family_name, require_known, with_model
from gformula.plan.first_time import first_time_equation, needing_first_models
from gformula.plan.plan import Equation, Plan
from gformula.spec.specification import Specification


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
