"""A simulated cohort of children with HIV, and two registries, with known true risks."""

from gformula.examples.hiv import TRUE_RISKS, hiv_analysis, hiv_cohort, hiv_true_risks, hiv_visits
from gformula.examples.registry import REGISTRY_RISKS, registry_tables
from gformula.examples.statins import STATIN_RISKS, statin_tables

__all__ = [
    "REGISTRY_RISKS",
    "STATIN_RISKS",
    "TRUE_RISKS",
    "hiv_analysis",
    "hiv_cohort",
    "hiv_true_risks",
    "hiv_visits",
    "registry_tables",
    "statin_tables",
]
