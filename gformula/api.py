"""The public names. `gformula` imports this on first use, so that the command starts at once."""

from gformula import examples
from gformula.analysis.cohort.analysis import Analysis
from gformula.analysis.cohort.check import Check
from gformula.analysis.reading import read_table, visits_to_grid
from gformula.analysis.results.coverage import Coverage
from gformula.analysis.results.inference_result import InferenceResult
from gformula.analysis.results.result import Result, load
from gformula.analysis.table.domain import weighted_sum
from gformula.analysis.table.infer import impute, infer, pool
from gformula.analysis.table.model_choice import (
    Comparison,
    compare_count_models,
    compare_models,
    marginal_effect,
)
from gformula.estimators.table.regression import cox, linear, logistic
from gformula.imputation.table.hot_deck import ApproximateBayesianBootstrap
from gformula.imputation.table.linear import EMB, Chained
from gformula.imputation.table.not_at_random import Delta, JumpToReference
from gformula.inference.intervals import Interval, IntervalMethod
from gformula.inference.replicates import Replicates
from gformula.messages import Message
from gformula.plan.rules import History
from gformula.spec.data import Visits
from gformula.spec.settings import Estimation, Imputation, Inference, Report, Sensitivity, Trials
from gformula.spec.variables import (
    Binary,
    BinaryOutcome,
    Categorical,
    Censoring,
    Competing,
    ContinuousOutcome,
    NegativeBinomial,
    Normal,
    Ordinal,
    Outcome,
    Poisson,
    Survival,
    TruncatedNormal,
    Variable,
    ZeroInflatedLognormal,
)

__all__ = [
    "EMB",
    "Analysis",
    "ApproximateBayesianBootstrap",
    "Binary",
    "BinaryOutcome",
    "Categorical",
    "Censoring",
    "Chained",
    "Check",
    "Comparison",
    "Competing",
    "ContinuousOutcome",
    "Coverage",
    "Delta",
    "Estimation",
    "History",
    "Imputation",
    "Inference",
    "InferenceResult",
    "Interval",
    "IntervalMethod",
    "JumpToReference",
    "Message",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Outcome",
    "Poisson",
    "Replicates",
    "Report",
    "Result",
    "Sensitivity",
    "Survival",
    "Trials",
    "TruncatedNormal",
    "Variable",
    "Visits",
    "ZeroInflatedLognormal",
    "compare_count_models",
    "compare_models",
    "cox",
    "examples",
    "impute",
    "infer",
    "linear",
    "load",
    "logistic",
    "marginal_effect",
    "pool",
    "read_table",
    "visits_to_grid",
    "weighted_sum",
]
