"""The analysis again, differently. Each way follows `base`."""

from gformula.analysis.cohort.robustness.alternatives import Alternatives
from gformula.analysis.cohort.robustness.base import Rerun
from gformula.analysis.cohort.robustness.complete_cases import CompleteCases
from gformula.analysis.cohort.robustness.crude import Unadjusted
from gformula.analysis.cohort.robustness.deltas import Deltas
from gformula.analysis.cohort.robustness.finer_grid import FinerGrid
from gformula.analysis.cohort.robustness.model_checks import ModelChecks
from gformula.analysis.cohort.robustness.untruncated import Untruncated

# In the order of their work, and of their lines in the table `alternatives`.
RERUNS: tuple[type[Rerun], ...] = (
    ModelChecks,
    Untruncated,
    FinerGrid,
    Deltas,
    Unadjusted,
    CompleteCases,
    Alternatives,
)
