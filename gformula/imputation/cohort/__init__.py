"""Imputers for a cohort. Each follows `base`."""

from gformula.imputation.cohort.base import CohortImputer
from gformula.imputation.cohort.chained import CohortChained
from gformula.imputation.cohort.emb import CohortEmb
from gformula.imputation.cohort.joint.imputer import CohortJoint
from gformula.registry import Registry

IMPUTERS: Registry[type[CohortImputer]] = Registry(
    "imputer", [CohortJoint, CohortEmb, CohortChained]
)
