"""Writes the analysis whose fitted models stand for the truth: the user's, with no gaps."""

import numpy as np

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.stand_ins import with_stand_ins
from gformula.errors import listing
from gformula.expressions.syntax import name_key
from gformula.messages import Message, message
from gformula.plan.needs import from_treatment_on
from gformula.spec.settings import Estimation
from gformula.spec.specification import Specification
from gformula.spec.variables import Variable


def true_specification(prepared: Prepared, messages: list[Message]) -> Specification:
    """Give a model to every column that changes, as a whole cohort must be simulated.

    A note is added to `messages` if any lacked a formula.
    """
    spec, cohort = prepared.spec, prepared.cohort
    variables = _in_order(prepared)
    changing = {column.name for column in cohort.varying} - cohort.fixed_treatments
    order = [variable.column for variable in variables]
    formulas = {
        variable.column: _main_effects(variable.column, order, prepared)
        for variable in variables
        if variable.column in changing and not variable.formula and len(cohort.follow_up.times) > 1
    }
    competing = spec.competing
    if competing and not competing.formula and prepared.plan.competes:
        formulas[competing.column] = _main_effects(competing.column, order, prepared)
        competing = competing.replace(formula=formulas[competing.column])
    if formulas:
        text = f"For want of a formula, {listing(formulas)} were simulated from main effects."
        messages.append(message("coverage_limits", text))
    kept = ("reference", "times", "subgroups", "measures", "means")
    estimation = Estimation(**{key: getattr(spec.estimation, key) for key in kept})
    spec = spec.replace(variables=variables, competing=competing, alternatives={})
    return with_stand_ins(spec, formulas, cohort, estimation)


def _in_order(prepared: Prepared) -> list[Variable]:
    """List the variables, and the changing columns that are not among them, as they are drawn.

    A column that `eligible` alone reads is known before the treatment. An auxiliary comes last.
    """
    spec, cohort = prepared.spec, prepared.cohort
    known = {cohort.outcome, *(variable.column for variable in spec.all_variables)}
    unlisted = [Variable(name=column.name) for column in cohort.varying if column.name not in known]
    later = {*from_treatment_on(spec), *(set(prepared.request.auxiliary) - known)}
    return sorted([*spec.all_variables, *unlisted], key=lambda variable: variable.column in later)


def _main_effects(name: str, order: list[str], prepared: Prepared) -> str:
    """Write a formula of the baseline, time, the earlier variables and every previous value."""
    request, cohort = prepared.request, prepared.cohort
    varying = [column.name for column in cohort.varying]
    baseline = [one for one in (*request.baseline, *request.auxiliary) if one not in varying]
    later = order[order.index(name) :] if name in order else []
    earlier = [one for one in varying if one not in (*later, cohort.outcome)]
    now = [*baseline, *filter(None, [request.time]), *earlier, *sorted(cohort.fixed_treatments)]
    unusable = _unknown_in_the_target(prepared)
    terms = [name_key(one) for one in dict.fromkeys(now) if one not in unusable]
    if name in order:
        unusable |= cohort.fixed_treatments
        terms += [f"lag({name_key(one)})" for one in varying if one not in unusable]
    return f"{name_key(name)} ~ {' + '.join(terms) or 1}"


def _unknown_in_the_target(prepared: Prepared) -> set[str]:
    """Name the columns that any target lacks. The truth for its people cannot depend on them."""
    plan, target = prepared.plan, prepared.plan.population.target
    if not target:
        return set()
    drawn = {*plan.treatments, *(equation.name for equation in plan.starting_equations)}
    blank = {name for name in target.columns if np.isnan(target.values(name)).all()}
    return blank - drawn - {plan.outcome.name}
