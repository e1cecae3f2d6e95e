"""Gives stand-in formulas to the variables that lack one, so that a cohort can be simulated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.screening.candidates import Candidates
from gformula.analysis.cohort.screening.formulas import Place
from gformula.analysis.cohort.screening.refit import Refitting
from gformula.data.cohort import Cohort
from gformula.errors import GformulaError
from gformula.estimators.cohort.parametric.estimator import Parametric, unmodelled
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.inference.job import SCREENING
from gformula.numerics.streams import stream
from gformula.plan.compile import compile_plan
from gformula.plan.equations import family_for
from gformula.plan.fitting import CompletedCohort
from gformula.spec.settings import Estimation
from gformula.spec.specification import NATURAL_COURSE, Specification
from gformula.topics.natural_course import natural_course_table


def with_stand_ins(
    spec: Specification, formulas: Mapping[str, str], cohort: Cohort, estimation: Estimation
) -> Specification:
    """Rewrite an analysis for the parametric estimator alone, with these formulas by column."""
    variables = [
        variable.replace(formula=formulas[column], family=family_for(cohort.columns[column]))
        if (column := variable.column) in formulas
        else variable
        for variable in spec.variables
    ]
    outcome = {"sequential_formula": None, "msm_formula": None}
    return spec.replace(
        variables=variables, outcome=outcome, estimation=estimation, alternatives={}
    )


def natural_course_with_stand_ins(prepared: Prepared, imputed: Cohort, seed: int) -> pd.DataFrame:
    """Tabulate the simulated natural course beside the observed one, for want of the usual table.

    A variable without a formula is drawn from every term that precedes it in any formula, and has
    no rows of its own. The table is empty if that fails, since a diagnostic stops no run.
    """
    spec, plan, refitting = prepared.spec, prepared.plan, Refitting(prepared, imputed, seed)
    cohort = refitting.incomplete = refitting.completed  # here imputed values count as recorded
    lacking, candidates = unmodelled(plan), Candidates(refitting, pooled=True)
    undrawn = {
        variable.name
        for variable in plan.variables
        if variable.terms is None and not (variable.derived or variable.fixed)
    } - set(lacking)

    def stand_in(column: str) -> str:
        terms = filter(candidates.values.of_term, candidates.main_effects(Place(column)))
        usable = dict.fromkeys(term for term in terms if not parse(term).names & undrawn)
        return f"{name_key(column)} ~ {' + '.join(usable) or 1}"

    try:
        formulas = {column: stand_in(column) for column in lacking}
        last_time = Estimation(times=(plan.times[plan.reported[-1]],))
        spec = with_stand_ins(spec, formulas, cohort, last_time)
        plan = compile_plan(spec, cohort, prepared.provenance, [Parametric], None)
        plan = replace(plan, strategies={NATURAL_COURSE: {}}, only_checking=True)
        completed, estimator = CompletedCohort(plan, cohort), Parametric(plan, cohort)
        estimator.start_from(cast(Parametric, prepared.estimators.by_name[Parametric.name]))
        findings = estimator.fit_original(completed, stream(seed, SCREENING))
    except GformulaError:
        return pd.DataFrame()
    table = natural_course_table({Parametric.name: findings}, completed)
    of_stand_ins = table["variable"].str.split(" = ").str[0].isin(lacking)
    return table[~of_stand_ins].reset_index(drop=True)
