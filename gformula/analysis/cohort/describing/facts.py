"""What the manifest records about a cohort analysis."""

from typing import Any

import numpy as np

from gformula.analysis.cohort.estimating.first_fit import FirstFit
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.results.identity import without_choices_of_view
from gformula.estimators.cohort.chances import is_cross_fitted
from gformula.estimators.cohort.exits import Exits
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.manifest import IMPUTED_ELSEWHERE, Facts, SavedExit
from gformula.plan.plan import read_by
from gformula.plan.rules import Rule, leaves_alone
from gformula.topics.flow import FLOW
from gformula.topics.population import population_facts


def identity_of(prepared: Prepared) -> dict[str, Any]:
    """Gather all that decides a replicate's value.

    The rest of an analysis may change without losing the saved replicates.
    """
    described = prepared.spec.describe()
    imputation = dict(described.get("imputation", {}))
    if not prepared.imputer:
        imputation.pop("method", None)
    elif not callable(method := prepared.spec.imputation.method):
        imputation["method"] = method  # even the default, which another version may change
    described["imputation"] = imputation or None
    tables = ("variables", "outcome", "competing", "strategies", "estimation", "imputation")
    parts = (*tables, "end", "cluster", "strata")
    identity = {"data": prepared.data_hash(), **{part: described.get(part) for part in parts}}
    weighs = any(estimator.weighs for estimator in prepared.estimators.by_name.values())
    if weighs or isinstance(prepared.imputer, CohortJoint):  # nothing else reads that model
        identity["censoring"] = described.get("censoring")
    if prepared.share < 1:
        identity["subsample"] = prepared.spec.inference.subsample
    identity |= {part: described.get(part) for part in prepared.plan.population.identity}
    return without_choices_of_view(identity)


def facts_of(prepared: Prepared, first: FirstFit) -> Facts:
    """Record what was run, for the report and the methods to be written from."""
    cohort, plan, schedule = prepared.cohort, prepared.plan, prepared.schedule
    imputer, diagnostics = prepared.imputer, first.study.diagnostics
    simulation, treatments = diagnostics.simulation, prepared.spec.treatments
    covariates, estimators = _covariates(prepared), prepared.estimators.by_name
    models = [model for estimator in estimators.values() for model in estimator.fitted_models()]
    return Facts(
        people=int(first.study.tables[FLOW]["people"].iloc[-1]),
        rows=cohort.rows,
        times=plan.times.tolist(),
        starts_at=plan.starts_at,
        ends=[None if np.isnan(end) else end for end in plan.ends.tolist()],
        outcome=plan.outcome.name,
        outcome_type=plan.outcome_kind.name,
        competing=plan.competing.name if plan.competing else None,
        strategies=list(plan.strategies),
        reference=plan.reference,
        estimators=list(diagnostics.findings),
        methods=[method.name for method in schedule.methods],
        bootstraps=schedule.bootstraps,
        imputations=schedule.imputations,
        replicates=schedule.total,
        subsample=prepared.spec.inference.subsample if prepared.share < 1 else None,
        imputations_of_the_whole=schedule.shapes[0][0],
        imputer=IMPUTED_ELSEWHERE if prepared.supplied else imputer.name if imputer else None,
        iterations=imputer.iterations if imputer else None,
        simulated=simulation.original if simulation else 0,
        simulated_per_replicate=simulation.per_replicate if simulation else 0,
        censoring=plan.censoring.name if plan.censoring else None,
        fixed_treatments=sorted(cohort.fixed_treatments),
        first_time_models=list(plan.at_first),
        treatment_at_start=bool(prepared.spec.visits),
        data_driven=any(model.selects or model.smooths for model in models),
        adjusted_for={
            name: [column for column in covariates if column in columns]
            for name, estimator in estimators.items()
            if (columns := estimator.adjusted_for()) is not None
        },
        time_varying=[column.name for column in cohort.varying if column.name in covariates],
        varying_records=[c.name for c in cohort.varying if c.name in prepared.spec.records],
        binary_treatments=[name for name in treatments if cohort.columns[name].kind == "binary"],
        adjusted_at_baseline=[
            name for name in estimators if not estimators[name].adjusts_over_time()
        ],
        exits=_exits(prepared),
        set_once=_set_once(prepared),
        **population_facts(first.study),
    )


def _covariates(prepared: Prepared) -> list[str]:
    """List the columns that could confound a treatment.

    An outcome counts only if it has earlier values, and at a single time nothing counts that
    follows the treatment.
    """
    cohort, treatments = prepared.cohort, prepared.spec.treatments
    others = {*treatments, *([] if cohort.repeated else [cohort.outcome])}
    order = [equation.name for equation in prepared.plan.equations]
    has_a_past = cohort.history or prepared.plan.population.starts_later
    if treatments and len(prepared.plan.times) == 1 and not has_a_past:
        others |= set(order[max(map(order.index, treatments)) :])
    columns = (*cohort.baseline_columns, *cohort.varying)
    return [column.name for column in columns if column.name not in others]


def _exits(prepared: Prepared) -> list[SavedExit]:
    """List the ways out of follow-up that the weights model, if any estimator weighs."""
    if not any(estimator.weighs for estimator in prepared.estimators.by_name.values()):
        return []
    return [
        SavedExit(
            name=equation.name,
            columns=sorted(read_by(prepared.plan.in_cohort_time, equation.predictors)),
            learner=bool(equation.model and is_cross_fitted(equation.model)),
        )
        for equation in Exits(prepared.plan, prepared.cohort).equations
    ]


def _set_once(prepared: Prepared) -> list[str]:
    """List the strategies that act at time zero alone."""
    plan, fixed = prepared.plan, prepared.cohort.fixed_treatments
    later = plan.snapshots(prepared.cohort)[1 : plan.reported[-1] + 1]

    def acts_once(rule: Rule) -> bool:
        if rule.column.name in fixed and len(rule.nodes) == 1 and rule.nodes[0].op == "number":
            return True
        return all(leaves_alone(rule, snapshot, plan.timeline.time) for snapshot in later)

    return [
        name
        for name, rules in plan.strategies.items()
        if rules and all(map(acts_once, rules.values()))
    ]
