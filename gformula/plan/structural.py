"""Compiles `msm_formula`, which may hold only treatment, time and what was settled at time zero."""

from collections.abc import Iterable
from dataclasses import replace

from gformula.data.cohort import Cohort
from gformula.errors import InputError
from gformula.expressions.formula import parse_formula
from gformula.expressions.syntax import Node, number, substitute
from gformula.models.design import learn_design, resolve_terms
from gformula.models.families import FAMILIES
from gformula.models.model import Model
from gformula.plan.equations import require_known
from gformula.plan.fitting import fitted_rows
from gformula.plan.history import labelled_terms
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Equation, FittedAt, Plan, read_by
from gformula.spec.specification import Specification


def after_time_zero(node: Node) -> Node:
    """Give an expression without what it takes from time zero alone."""
    return substitute(node, lambda part: number(0) if part.op == "baseline" else None)


def read_over_time(plan: Plan, nodes: Iterable[Node]) -> frozenset[str]:
    """Give the varying columns, other than the time, that these read after time zero too."""
    varying = plan.scope.varying - {plan.timeline.time}
    return read_by(plan, map(after_time_zero, nodes)) & varying


def structural_models(plan: Plan, spec: Specification, cohort: Cohort) -> tuple[Equation, ...]:
    """Compile `msm_formula` for the outcome, and for a competing event with a risk of its own."""
    if not spec.outcome.msm_formula or plan.late_entry:  # which the estimator refuses
        return ()
    terms = resolve_terms(parse_formula(spec.outcome.msm_formula), plan.scope)
    for label, node in labelled_terms(terms):
        _check_term(label, node, plan, spec)
    population = plan.population.members(cohort)
    snapshots, models = plan.snapshots(population), []
    for event in (plan.outcome, *([plan.competing] if plan.competing and plan.competes else [])):
        at: FittedAt = "last" if event.fitted_at == "last" else "all"
        equation = Equation(event.column, event.role, event.family, terms, fitted_at=at)
        design = learn_design(terms, plan.scope, fitted_rows(equation, population, snapshots))
        model = Model(f"the structural model for {event.name}", design, FAMILIES[event.family])
        models.append(replace(equation, model=model))
    return tuple(models)


def _check_term(label: str, node: Node, plan: Plan, spec: Specification) -> None:
    """Refuse a term that is a time-varying confounder, or may be a result of treatment."""
    outcome, treatments = spec.outcome.column, set(spec.treatments)
    if confounders := read_over_time(plan, [node]) - treatments:
        column = min(confounders)
        later = {*from_treatment_on(spec), outcome}
        instead = "" if column in later else f", or write baseline({column}) for its first value"
        raise InputError(
            f"{label} is a time-varying confounder, or a result of treatment. Holding it fixed "
            "would block part of the effect, and the weights adjust for it already. Remove "
            f"{column}{instead}."
        )
    require_known(node, frozenset([outcome]), spec, at_first_time=True)
    results = set(from_treatment_on(spec)) - treatments
    at_zero = [part.args[0] for part in node.walk() if part.op == "baseline"]
    if caused := read_by(plan, at_zero, now=True) & results:
        raise InputError(
            f"{min(caused)} is listed after the treatment, so even its first value may be a result "
            f"of that. Remove {label}, or list {min(caused)} before the treatment."
        )
