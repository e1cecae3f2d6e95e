"""The parametric natural course, where a treatment has no formula to simulate it from."""

from dataclasses import replace
from typing import cast

import pandas as pd

from gformula.analysis.cohort.screening.candidates import Candidates
from gformula.analysis.cohort.screening.formulas import Place
from gformula.analysis.cohort.screening.trial import Setting
from gformula.analysis.cohort.screening.values import RowValues
from gformula.errors import GformulaError
from gformula.estimators.cohort.natural_course import natural_course_table
from gformula.estimators.cohort.parametric.estimator import Parametric, unmodelled
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.inference.job import SCREENING
from gformula.numerics.streams import stream
from gformula.plan.compile import compile_plan
from gformula.plan.equations import family_for
from gformula.plan.fitting import CompletedCohort
from gformula.spec.settings import Estimation
from gformula.spec.specification import NATURAL_COURSE


def natural_course_with_stand_ins(setting: Setting) -> pd.DataFrame:
    """Each such treatment is drawn from every term that precedes it in any formula."""
    prepared, spec, plan = setting.prepared, setting.prepared.spec, setting.prepared.plan
    values = RowValues(plan.in_cohort_time, setting.completed, setting.completed)
    lacking, candidates = unmodelled(plan), Candidates(spec, plan.in_cohort_time, values)
    undrawn = {
        variable.name
        for variable in plan.variables
        if variable.terms is None and not (variable.derived or variable.fixed)
    } - set(lacking)

    def stand_in(column: str) -> dict[str, str]:
        terms = filter(values.of_term, dict.fromkeys(candidates.main_effects(Place(column))))
        usable = (term for term in terms if not parse(term).names & undrawn)
        formula = f"{name_key(column)} ~ {' + '.join(usable) or 1}"
        return {"formula": formula, "family": family_for(plan.scope.columns[column])}

    variables = [
        variable.replace(**stand_in(variable.column)) if variable.column in lacking else variable
        for variable in spec.variables
    ]
    horizon = plan.times[plan.reported[-1]]
    try:
        spec = spec.replace(
            variables=variables,
            outcome={"sequential_formula": None, "msm_formula": None},
            estimation=Estimation(times=(horizon,)),
            alternatives={},
        )
        plan = compile_plan(spec, setting.completed, prepared.provenance, [Parametric], None)
        plan = replace(plan, strategies={NATURAL_COURSE: {}}, only_checking=True)
        completed, rng = CompletedCohort(plan, setting.completed), stream(setting.seed, SCREENING)
        estimator = Parametric(plan, setting.completed)
        estimator.start_from(cast(Parametric, prepared.estimators.by_name[Parametric.name]))
        findings = estimator.fit_original(completed, rng)
    except GformulaError:  # a diagnostic stops no run
        return pd.DataFrame()
    table = natural_course_table({Parametric.name: findings}, completed)
    of_stand_ins = table["variable"].str.split(" = ").str[0].isin(lacking)
    return table[~of_stand_ins].reset_index(drop=True)
