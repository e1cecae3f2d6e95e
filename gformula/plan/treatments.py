"""The model by which each treatment is chosen at the first time, which has no past."""

from dataclasses import replace

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.expressions.formula import parse_formula
from gformula.models.design import resolve_terms
from gformula.plan.equations import DISCRETE, family_name, require_known, with_model
from gformula.plan.first_time import first_time_equation
from gformula.plan.plan import Equation, Plan
from gformula.spec.specification import Specification


def first_treatments(
    plan: Plan, spec: Specification, cohort: Cohort, problems: Problems
) -> dict[str, Equation]:
    """For those with levels and a formula. A treatment fixed at entry has no other model."""
    found, snapshots = {}, [next(plan.timeline.walk(cohort))]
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
