"""What a result records about its run: the types of `manifest.json`.

A default here is what an absent key means in a saved folder, so it never changes, even when the
default of an analysis does.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from gformula.disclosure import Disclosure
from gformula.messages import Message, note_texts, ranked, warning_texts
from gformula.messages.codes import Severity
from gformula.numerics.arrays import Array
from gformula.outcomes import OUTCOME_KINDS, OutcomeKind
from gformula.sweeps import RuleFamily, every_strategy, families, filled_name

IMPUTED_ELSEWHERE = "elsewhere"  # in the place of an imputer's name
# The steps of `tables/flow.csv`. A condition follows MEETING.
IN_FILE, FOLLOWED_UP, ANALYSED = "In the file", "Under follow-up", "Analysed"
ENTERING, MEETING, KNOWN = "With a first record", "After the condition ", "With eligibility known"
AT_A_START = "Under follow-up as a trial starts"
EITHER = " | "  # between the steps of one row, where either alone would leave out few
UNKNOWN_TREATMENT = "(missing)"  # a group in `tables/baseline.csv`


class _Saved(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class SavedModel(_Saved):
    formula: str | None = None
    family: str | None = None
    learner: str | list[str] | None = None
    effect: str = "total"
    better: str | None = None
    msm_formula: str | None = None


class SavedVisits(_Saved):
    date: str | None = None
    stop: str | None = None
    limits: list[float]
    entry: str | None = None
    events: dict[str, object] = {}
    starts: dict[str, object] = {}
    exit: object = None
    same_day: str | None = None
    unit: str = "days"
    carry_forward: float = 0.0
    after_entry: float = 0.0
    nearest: str = "middle"
    censoring: str = "interval"

    @property
    def values_hold(self) -> bool:
        return bool(self.stop or not self.date)


class SavedRecordColumn(_Saved):
    date: str
    take: str
    value: str | None = None
    within_days: float | None = None
    days: str | float | None = None
    stop: str | None = None
    gap_days: float = 0.0
    stockpile: bool = False
    days_if_unknown: float | None = None
    same_day: str | None = None


class SavedEstimation(_Saved):
    by_subgroup: bool = False
    times: list[float] | None = None
    stratified: bool = False
    reselect: bool = False
    min_probability: float = 0.01
    truncate: list[float] | None = None


class SavedImputation(_Saved):
    delta: dict[str, float] = {}


class SavedSensitivity(_Saved):
    variable: str
    deltas: list[float]


class SavedWords(_Saved):
    title: str | None = None
    outcome: str | None = None
    time_unit: str | None = None
    labels: dict[str, str] = {}
    accepted: list[str] = []
    min_count: int | None = None
    round_counts: int | None = None

    @property
    def disclosure(self) -> Disclosure:
        return Disclosure.of(self.min_count, self.round_counts)


class SavedAnalysis(_Saved):
    """The keys of an analysis that a report reads. Python objects appear as text."""

    time: str = "time"
    time_zero: float | None = None
    late_entry: bool = False
    eligible: list[str] = []
    unconfirmed: list[str] = []
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    visits: SavedVisits | None = None
    records: dict[str, SavedRecordColumn] = {}
    variables: list[SavedModel] = []
    outcome: SavedModel
    competing: SavedModel | None = None
    censoring: SavedModel | None = None
    written_strategies: dict[str, dict[str, object]] = Field(default={}, alias="strategies")
    sweep: dict[str, list[float]] = {}
    estimation: SavedEstimation = Field(default_factory=SavedEstimation)
    imputation: SavedImputation = Field(default_factory=SavedImputation)
    sensitivity: SavedSensitivity | None = None
    alternatives: dict[str, dict[str, object]] = {}
    report: SavedWords = Field(default_factory=SavedWords)

    @cached_property
    def strategies(self) -> dict[str, dict[str, object]]:
        return every_strategy(self.written_strategies, self.sweep)

    @cached_property
    def families(self) -> list[RuleFamily]:
        return families(self.written_strategies, self.sweep)

    @cached_property
    def swept(self) -> set[str]:
        """The strategies that belong to a family."""
        return {name for family in self.families for name in family.members}

    @property
    def treatments(self) -> list[str]:
        return list(dict.fromkeys(name for rules in self.strategies.values() for name in rules))

    def label(self, name: str) -> str:
        """Give the user's words for a name. A family's label serves each of its members."""
        labels = self.report.labels
        for family in self.families:
            if name in family.members and name not in labels and family.pattern in labels:
                values = dict(zip(family.swept, family.members[name], strict=True))
                return filled_name(labels[family.pattern], values)
        return labels.get(name, name)


class SavedExit(_Saved):
    """A way out of follow-up that the weights have a model for."""

    name: str  # its column, or words for it
    columns: list[str]  # that the model reads
    learner: bool = False


class SavedTrials(_Saved):
    """A sequence of trials. The facts' own times count from each start."""

    starts: list[float]
    person_trials: int  # in the first imputation


class Facts(_Saved):
    """What a cohort analysis really ran."""

    people: int
    rows: int
    times: list[float]
    starts_at: float
    ends: list[float | None]
    outcome: str
    outcome_type: str
    competing: str | None
    strategies: list[str]
    reference: str
    estimators: list[str]
    methods: list[str]
    bootstraps: int
    imputations: int
    replicates: int
    imputer: str | None  # None where nothing was missing
    iterations: int | None
    simulated: int
    simulated_per_replicate: int
    data_driven: bool  # smoothness or terms were chosen from the data
    censoring: str | None = None
    late_entrants: int = 0
    history: int = 0  # the number of times before time zero
    target_people: int = 0  # of another population, over which the estimates are averaged
    fixed_treatments: list[str] = []
    first_time_models: list[str] = []
    treatment_at_start: bool = False  # a dated treatment counts only from the next limit
    adjusted_for: dict[str, list[str]] = {}  # by estimator
    time_varying: list[str] = []  # the covariates that are
    varying_records: list[str] = []  # the columns of [records] that do
    binary_treatments: list[str] = []
    adjusted_at_baseline: list[str] = []  # the estimators that read only first values
    exits: list[SavedExit] = []
    set_once: list[str] = []  # the strategies that act at time zero alone
    trials: SavedTrials | None = None
    subsample: int | None = None  # the people in each bootstrap sample, where not all
    imputations_of_the_whole: int | None = None

    @property
    def outcome_kind(self) -> OutcomeKind:
        return OUTCOME_KINDS[self.outcome_type]

    def guarded(self, rule: Disclosure) -> "Facts":
        """Round the counts by this rule. One that is too small stands as the least that may be."""
        if not rule.hides_counts:
            return self

        def or_least(count: Array) -> int:
            return int(np.nan_to_num(count, nan=float(rule.coarse(rule.min_count))))

        exact = ("people", "target_people", "simulated", "simulated_per_replicate")
        shown: dict[str, object] = {key: or_least(rule.shown(getattr(self, key))) for key in exact}
        for key in ("rows", "late_entrants"):
            shown[key] = or_least(rule.coarse(getattr(self, key)))
        if self.trials:
            person_trials = or_least(rule.coarse(self.trials.person_trials))
            shown["trials"] = SavedTrials(starts=self.trials.starts, person_trials=person_trials)
        return self.model_copy(update=shown)


class SavedMessage(_Saved):
    code: str
    severity: Severity
    text: str
    analyses: tuple[str, ...] = ()


class SavedTable(_Saved):
    rows: int
    columns: dict[str, str]  # each one's type


class SavedReplicates(_Saved):
    names: list[str]
    shapes: list[tuple[int, int]]
    complete_df: int | float | None


class SavedSubsamples(_Saved):
    """What brings a subsample's replicates, which are saved as computed, to full size."""

    share: float
    ratios: list[int]  # positions among the replicates' names


class Manifest(_Saved):
    """The contents of `manifest.json`.

    A key is absent until it is known: a result that is not saved has no format, say.
    """

    format_version: int | None = None
    kind: str | None = None  # cohort, infer or coverage
    complete: bool = False
    seed: int | None = None
    identity: dict[str, object] = {}  # everything but the seed that decides a replicate's value
    versions: dict[str, str] = {}
    analysis: dict[str, Any] = {}  # as it was given; `SavedAnalysis` reads it
    facts: Facts | None = None
    level: float = 0.95
    ratios: list[str] = []
    messages: list[SavedMessage] = []
    warnings: list[str] = []  # the texts of those that are not accepted, as are the notes
    notes: list[str] = []
    tables: dict[str, SavedTable] = {}
    replicates: SavedReplicates | None = None
    subsamples: SavedSubsamples | None = None

    def replace(self, **changes: object) -> "Manifest":
        return Manifest.model_validate(self.to_json() | changes)

    @property
    def accepted(self) -> list[str]:
        return SavedWords.model_validate(self.analysis.get("report", {})).accepted

    def ranked_messages(self) -> list[Message]:
        return [Message(**dict(saved)) for saved in self.messages]

    def with_messages(self, messages: Iterable[Message]) -> "Manifest":
        """Give a copy that has these messages, worst first, and their texts."""
        messages = ranked(messages)
        saved = [{key: getattr(m, key) for key in SavedMessage.model_fields} for m in messages]
        warnings = warning_texts(messages, self.accepted)
        notes = note_texts(messages, self.accepted)
        return self.replace(messages=saved, warnings=warnings, notes=notes)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)
