"""The protocol for an estimator of a cohort."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.errors import Problems
from gformula.estimators.cohort.coefficients import ReliedOn, TableRows
from gformula.estimators.cohort.curves import Curves
from gformula.expressions.syntax import Node
from gformula.messages import Message
from gformula.models.model import Fitted, Model
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort, shared_fits
from gformula.plan.plan import Equation, Plan
from gformula.populations.members import Members
from gformula.prose import Paragraph
from gformula.spec.settings import Estimation

if TYPE_CHECKING:
    from gformula.estimators.cohort.structural.stabilised import StabilisedWeights
    from gformula.estimators.cohort.weighting.weights import Weights


class Unestimable(NamedTuple):
    """A term that a strategy depends on and that the data cannot estimate."""

    model: str
    term: str
    strategy: str


class SimulationSize(NamedTuple):
    """People simulated under each strategy, and the noise that is left."""

    original: int  # 0 where nothing is drawn at random
    per_replicate: int
    replicate_sd: dict[str, float]  # by quantity; for a ratio, of its log
    seconds_per_person: float = 0.0  # under all strategies


@dataclass
class Findings:
    """What an estimator saw in the original data. All but `curves` may be left empty."""

    curves: Curves
    coefficients: TableRows = field(default_factory=list)
    natural_means: list[dict[str, float]] = field(default_factory=list)  # of variables, per time
    intervened: dict[tuple[str, float], float] = field(default_factory=dict)  # by strategy and time
    unestimable: dict[Unestimable, list[float]] = field(default_factory=dict)  # at which times
    simulation: SimulationSize | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # each needs a topic
    messages: list[Message] = field(default_factory=list)
    weights: "Weights | None" = None  # of each strategy's followers, for the topics to describe
    stabilised: "StabilisedWeights | None" = None  # likewise, those that serve every strategy


class CohortEstimator(ABC):
    """Gives each strategy's curves. It needs only `name`, `title`, `estimate` and `describe`."""

    name: ClassVar[str]  # in [estimation], and in the estimates
    title: ClassVar[str]  # as in "the parametric g-formula"
    rests_on: ClassVar[str] = ""  # the models to look at when it disagrees with another
    weighs: ClassVar[bool] = False  # it needs the models of treatment and censoring
    weighs_followers: ClassVar[bool] = False  # them alone, and so heeds `min_probability`
    works_backwards: ClassVar[bool] = False  # it heeds `sequential_formula` and `stratified`
    simulates: ClassVar[bool] = False  # it draws each variable from its model
    transports: ClassVar[bool] = False  # it heeds `completed.target`, and has `original_for`
    has_every_time: ClassVar[bool] = False  # in its curves, up to the last that is reported
    has_variances: ClassVar[bool] = False  # it has `with_deviations`, so `rubin` applies

    def __init__(self, plan: Plan, cohort: Cohort) -> None:
        """Compile whatever the replicates share. The cohort may have blanks."""
        self.plan = plan
        self.first: dict[str, Fitted] = {}  # the fits of its `equations` to the original data

    @property
    def equations(self) -> list[Equation]:
        """The equations whose models it fits."""
        return self.plan.equations

    @classmethod
    def check(cls, plan: Plan, problems: Problems) -> None:
        """Add whatever this estimator cannot do."""
        return

    @classmethod
    def covers_natural_course(cls, plan: Plan) -> bool:
        """Say whether it can estimate the natural course under this plan."""
        return True

    @classmethod
    def read_at_start(cls, plan: Plan) -> list[Node]:
        """List what it evaluates on a target's first rows, besides the plan's own expressions."""
        return []

    @classmethod
    def uses_only_followers(cls, settings: Estimation) -> bool:
        """Say whether a strategy's estimate comes from the outcomes of its followers alone."""
        return settings.stratified if cls.works_backwards else cls.weighs_followers

    @abstractmethod
    def estimate(
        self, completed: CompletedCohort, times_drawn: Array | None, rng: np.random.Generator
    ) -> Curves:
        """Give the curves in a bootstrap sample, or with None in the cohort itself."""

    def original_for(self, target: Members, rng: np.random.Generator) -> Curves:
        """Average over those in a target who have any weight, with the fits of `fit_original`."""
        raise NotImplementedError

    def with_deviations(
        self, completed: CompletedCohort, rng: np.random.Generator
    ) -> tuple[Curves, list[Curves]]:
        """Give the curves in the cohort itself, and independent errors that add up to theirs."""
        raise NotImplementedError

    def fit_original(self, completed: CompletedCohort, rng: np.random.Generator) -> Findings:
        """Fit the original data, once and before any replicate, and say what was found.

        It may keep its fits for the replicates to start from.
        """
        return Findings(self.estimate(completed, None, rng))

    def start_from(self, other: Self) -> None:
        """Take the fits of the models that another analysis of the same data has too."""
        self.first = shared_fits(other.first, other.equations, self.equations)

    def relied_on(self, completed: CompletedCohort, rng: np.random.Generator) -> list[ReliedOn]:
        """List the regressions to screen for terms that they lack. It may keep their fits."""
        return []

    def adjusted_for(self) -> frozenset[str] | None:
        """Give the columns whose confounding it removes, for the methods. None leaves it unsaid."""
        return None

    def adjusts_over_time(self) -> bool:
        """Say whether it reads the columns that it adjusts for after the first time too."""
        return True

    def fitted_models(self) -> list[Model]:
        """List the models that it fits."""
        return [equation.model for equation in self.equations if equation.model]

    @classmethod
    @abstractmethod
    def describe(cls, paragraph: Paragraph) -> list[str]:
        """Give its sentences for the methods paragraph."""
