"""What the manifest records about a cohort analysis."""

from typing import Any

import numpy as np

from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.results.identity import MATCHING
from gformula.estimators.cohort.diagnostics import Diagnostics
from gformula.imputation.cohort.emb import CohortEmb
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.manifest import IMPUTED_ELSEWHERE, Facts


def identity_of(prepared: Prepared) -> dict[str, Any]:
    """What decides a replicate's value. The rest may change without losing saved replicates."""
    described = prepared.spec.describe()
    imputation = dict(described.get("imputation", {}))
    # Here no method stands for "emb", as it does in the folders of version 0.1.
    if prepared.imputer and prepared.spec.imputation.method == CohortJoint.name:
        imputation["method"] = CohortJoint.name
    elif imputation.get("method") == CohortEmb.name:
        del imputation["method"]
    described["imputation"] = imputation or None
    parts = (
        "variables",
        "outcome",
        "competing",
        "strategies",
        "estimation",
        "imputation",
        "end",
        "cluster",
        "strata",
    )
    identity = {"data": prepared.data_hash(), **{part: described.get(part) for part in parts}}
    weighs = any(own.weighs for own in prepared.estimators.by_name.values())
    if weighs or isinstance(prepared.imputer, CohortJoint):  # nothing else reads that model
        identity["censoring"] = described.get("censoring")
    return identity | MATCHING if prepared.imputer and prepared.imputer.matches else identity


def facts_of(prepared: Prepared, diagnostics: Diagnostics) -> Facts:
    cohort, plan, schedule, imputer = (
        prepared.cohort,
        prepared.plan,
        prepared.schedule,
        prepared.imputer,
    )
    simulation, treatments = diagnostics.simulation, prepared.spec.treatments
    covariates = [
        own.name for own in (*cohort.fixed, *cohort.varying) if own.name not in treatments
    ]
    return Facts(
        people=len(cohort),
        rows=cohort.rows,
        times=plan.times.tolist(),
        starts_at=plan.starts_at,
        ends=[None if np.isnan(end) else end for end in plan.ends.tolist()],
        outcome=plan.outcome.name,
        outcome_type=plan.outcome_type,
        competing=plan.competing.name if plan.competing else None,
        strategies=list(plan.strategies),
        reference=plan.reference,
        estimators=list(diagnostics.findings),
        methods=[method.name for method in schedule.methods],
        bootstraps=schedule.bootstraps,
        imputations=schedule.imputations,
        replicates=schedule.total,
        imputer=IMPUTED_ELSEWHERE if prepared.supplied else imputer.name if imputer else None,
        iterations=imputer.iterations if imputer else None,
        simulated=simulation.original if simulation else 0,
        simulated_per_replicate=simulation.per_replicate if simulation else 0,
        censoring=plan.censoring.name if plan.censoring else None,
        late_entrants=int(np.count_nonzero(cohort.risk_sets.first)),
        history=cohort.history,
        target_people=len(plan.target or ()),
        fixed_treatments=sorted(cohort.fixed_treatments),
        first_time_models=list(plan.at_first),
        treatment_at_start=bool(prepared.spec.visits),
        data_driven=any(e.model and (e.model.selects or e.model.smooths) for e in plan.equations),
        adjusted_for={
            name: [own for own in covariates if own in columns]
            for name, estimator in prepared.estimators.by_name.items()
            if (columns := estimator.adjusted_for()) is not None
        },
        time_varying=[own.name for own in cohort.varying if own.name in covariates],
        binary_treatments=[n for n in treatments if cohort.columns[n].kind == "binary"],
    )
