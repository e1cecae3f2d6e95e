"""How to estimate, impute and infer, and how to label the output."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from gformula.errors import InputError, suggest
from gformula.messages.codes import SEVERITY_OF
from gformula.registry import require_registered
from gformula.spec.base import Settings, Several

Positive = Annotated[int, Field(ge=1)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
MOST_SIMULATIONS = 100_000_000
TRIAL_TIME = "trial_time"  # in expressions, the time since a trial began


class Trials(Settings):
    """A sequence of trials: one begins at each of several times, of everyone then `eligible`."""

    follow_up: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    """How long each trial lasts, in the units of `time`."""
    starts: Several[Finite] | None = Field(default=None, min_length=1)
    """The times at which one begins. By default every time that leaves room for `follow_up`."""


class Estimation(Settings):
    """What to estimate, and how."""

    estimator: Several[str] = Field(default=("parametric",), min_length=1)
    """The estimators: any of "parametric" (the default), "sequential", "ipw", "tmle" and "msm"."""
    reference: str | None = None
    """The strategy that contrasts are against. By default the natural course, or else the first."""
    simulations: int = Field(default=100_000, ge=1, le=MOST_SIMULATIONS)
    """People simulated in the original data, rounded up to whole copies of the cohort."""
    bootstrap_simulations: int = Field(default=2_000, ge=1, le=MOST_SIMULATIONS)
    """People simulated in each bootstrap replicate, rounded up in the same way."""
    times: Several[Finite] | None = Field(default=None, min_length=1)
    """The times to report. By default all."""
    subgroups: Several[str] = ()
    """Baseline columns or conditions, each of whose values gets its own estimates. The treatment
    stands for its natural value at time zero."""
    by_subgroup: bool = False
    """Fit the models apart in each subgroup."""
    measures: Several[Literal["rmst", "nnt", "hazard_ratio"]] = ()
    """Further measures: "rmst", "nnt" and "hazard_ratio"."""
    means: Several[str] = ()
    """Expressions whose mean among those at risk is estimated too."""
    stratified: bool = False
    """Fit the sequential estimator only on those who followed the strategy."""
    min_probability: float = Field(default=0.01, ge=0, lt=1)
    """For "ipw" and "tmle", the floor on the cumulative chance of following a strategy and staying
    uncensored."""
    truncate: Several[Finite] | None = None
    """For "ipw", "tmle" and "msm", the two percentiles at which weights are cut, as in [1, 99]."""
    reselect: bool = False
    """Choose smoothness and terms afresh in every replicate."""

    @field_validator("truncate")
    @classmethod
    def _two_percentiles(cls, given: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if given is not None and not (len(given) == 2 and 0 <= given[0] <= 50 <= given[1] <= 100):
            raise InputError(
                f"it is {list(given)}. Give the lower and the upper percentile, on either side of "
                "50, as in [1, 99]. To cut only the largest weights, write [0, 99]."
            )
        return given

    @field_validator("estimator")
    @classmethod
    def _known_estimators(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            require_registered("estimator", name)
        return names


class Imputation(Settings):
    """How to fill in missing values."""

    method: Any = "joint"
    """The imputer: "joint", "emb" or "chained". From Python, also a function of the long frame and
    a random generator that returns the frame completed."""
    auxiliary: Several[str] = ()
    """Further columns to impute from."""
    iterations: Positive | None = None
    """The length of the chain: by default chosen from the data for "joint", and 10 for "chained".
    For "emb", the most that EM may take, by default 2,000."""
    methods: dict[str, Literal["normal", "pmm", "logistic", "multinomial"]] = {}
    """For "emb" and "chained": by column, "normal", "pmm", "logistic" or "multinomial"."""
    predictors: dict[str, Several[str]] = {}
    """For "chained": by column, the columns that predict it."""
    families: dict[str, str] = {}
    """For "joint": by column, the family of one that has no formula, such as a baseline covariate.
    By default it is chosen from the recorded values."""
    delta: dict[str, Finite] = {}
    """By column, an amount to add to its imputed values, or to their log odds."""
    delta_when: str | None = None
    """The condition under which `delta` is added."""

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: Any) -> Any:
        if not callable(method):
            require_registered("imputer", method)
        return method

    @field_validator("families")
    @classmethod
    def _known_families(cls, families: dict[str, str]) -> dict[str, str]:
        for family in families.values():
            require_registered("family", family)
        return families


class Sensitivity(Settings):
    """A sensitivity analysis, which adds each of `deltas` to one variable's imputed values."""

    variable: str
    """The column whose imputed values are shifted."""
    deltas: Several[Finite] = Field(min_length=1)
    """The shifts, in its own units, or in log odds if it is binary."""
    when: str | None = None
    """The condition under which they are added."""


class Inference(Settings):
    """Which confidence intervals to give, and from how many replicates."""

    methods: Several[Any] | None = Field(default=None, min_length=1)
    """The intervals, by name or as `IntervalMethod`. By default "von_hippel"."""
    bootstraps: int = Field(default=200, ge=0)
    """The number of bootstrap samples. 0 gives point estimates only."""
    imputations: Positive | None = None
    """The imputations of each data set. By default 2 for "von_hippel" alone, and otherwise 10."""
    subsample: Positive | None = None
    """For a large cohort, the people in each bootstrap sample. By default all."""
    level: float = Field(default=0.95, gt=0, lt=1)
    """The confidence level."""
    seed: int | None = Field(default=None, ge=0)
    """The seed of every random number. By default one is drawn, and saved with the result."""


class Report(Settings):
    """Words for tables and figures, and the rule on small counts. They change no estimate."""

    title: str | None = None
    """The report's heading."""
    outcome: str | None = None
    """The outcome in words, such as "death"."""
    time_unit: str | None = None
    """The unit of `time` in words, such as "months"."""
    labels: dict[str, str] = {}
    """Words for any variable or strategy, by its name."""
    accepted: Several[str] = ()
    """The codes of messages that you have weighed. They are listed apart, and are no warnings."""
    min_count: int | None = Field(default=None, ge=2)
    """The least count of people that may be shown, zero apart. No smaller one can be worked out
    either, and no message quotes a value."""
    round_counts: int | None = Field(default=None, ge=2)
    """Every count is rounded to a multiple of this. It is also the default for `min_count`."""

    @field_validator("accepted")
    @classmethod
    def _known_codes(cls, codes: tuple[str, ...]) -> tuple[str, ...]:
        for code in codes:
            if code not in SEVERITY_OF:
                raise InputError(f"no message has the code '{code}'. {suggest(code, SEVERITY_OF)}")
        return codes
