"""The analysis whose fitted models stand for the truth: the user's, with its gaps filled."""

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.errors import listing
from gformula.expressions.syntax import name_key
from gformula.messages import Message, message
from gformula.plan.equations import family_for
from gformula.spec.settings import Estimation
from gformula.spec.specification import Specification
from gformula.spec.variables import Variable


def true_specification(prepared: Prepared, messages: list[Message]) -> Specification:
    """Every column that changes gets a model, as a whole cohort must be simulated."""
    spec, cohort = prepared.spec, prepared.cohort
    listed = {variable.column for variable in spec.all_variables}
    changing = [column.name for column in cohort.varying if column.name != cohort.outcome]
    variables = [
        *spec.all_variables,
        *(Variable(name=name) for name in changing if name not in listed),
    ]
    lacking = [
        variable.column
        for variable in variables
        if variable.column in changing
        and not variable.formula
        and variable.column not in cohort.fixed_treatments
        and len(cohort.follow_up.times) > 1
    ]
    variables = [
        variable.replace(
            formula=_main_effects(variable.column, prepared),
            family=family_for(cohort.columns[variable.column]),
        )
        if variable.column in lacking
        else variable
        for variable in variables
    ]
    competing = spec.competing
    if competing and not competing.formula and prepared.plan.competes:
        lacking.append(competing.column)
        competing = competing.replace(formula=_main_effects(competing.column, prepared))
    if lacking:
        messages.append(
            message(
                "coverage_limits",
                f"For want of a formula, {listing(lacking)} were simulated from main effects.",
            )
        )
    kept = ("reference", "times", "subgroups", "measures", "means")
    return spec.replace(
        variables=variables,
        outcome=spec.outcome.replace(sequential_formula=None, msm_formula=None),
        competing=competing,
        estimation=Estimation(**{key: getattr(spec.estimation, key) for key in kept}),
    )


def _main_effects(name: str, prepared: Prepared) -> str:
    """The baseline, time, the variables before it, and every variable's previous value."""
    request, cohort = prepared.request, prepared.cohort
    varying = [column.name for column in cohort.varying]
    baseline = [
        column for column in (*request.baseline, *request.auxiliary) if column not in varying
    ]
    earlier = varying[: varying.index(name)] if name in varying else varying
    now = [*baseline, *filter(None, [request.time]), *earlier, *sorted(cohort.fixed_treatments)]
    terms = [name_key(column) for column in dict.fromkeys(now)]
    if name in varying:
        terms += [
            f"lag({name_key(column)})"
            for column in varying
            if column not in cohort.fixed_treatments
        ]
    return f"{name_key(name)} ~ {' + '.join(terms) or 1}"
