"""The facts of each type of outcome."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutcomeKind:
    name: str  # its `type` in [outcome]
    is_event: bool  # it may happen in any interval, and ends follow-up, so its risk accumulates
    is_measured: bool  # it is a column of values, which may be missing and are imputed
    is_numeric: bool  # it takes any number, and not only 0 and 1
    family: str  # of its model
    regression: str  # as in "by logistic regression"
    measure: str  # what is estimated under each strategy
    further_measures: tuple[str, ...]  # those of `measures` that it allows


SURVIVAL = OutcomeKind(
    "survival",
    is_event=True,
    is_measured=False,
    is_numeric=False,
    family="binary",
    regression="logistic",
    measure="risk",
    further_measures=("rmst", "nnt", "hazard_ratio"),
)
BINARY = OutcomeKind(
    "binary",
    is_event=False,
    is_measured=True,
    is_numeric=False,
    family="binary",
    regression="logistic",
    measure="risk",
    further_measures=("nnt",),
)
CONTINUOUS = OutcomeKind(
    "continuous",
    is_event=False,
    is_measured=True,
    is_numeric=True,
    family="normal",
    regression="linear",
    measure="mean",
    further_measures=(),
)
OUTCOME_KINDS = {kind.name: kind for kind in (SURVIVAL, BINARY, CONTINUOUS)}
