"""A simulated cohort of children with HIV, whose true risks are known."""

from gformula.examples.hiv import TRUE_RISKS, hiv_analysis, hiv_cohort, hiv_true_risks
from gformula.examples.visits import hiv_visits

__all__ = ["TRUE_RISKS", "hiv_analysis", "hiv_cohort", "hiv_true_risks", "hiv_visits"]
