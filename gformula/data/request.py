"""The columns that an analysis asks of its data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from gformula.outcomes import OutcomeKind

MEASURED = "_measured"  # ends the name of the column that says whether a value is new


def first_value_column(derived: str) -> str:
    """Name the baseline column that holds a derived variable's recorded first value."""
    return f"{derived} at entry"


def entry_outcome_column(outcome: str) -> str:
    """Name the baseline column that holds a dated outcome's value as follow-up begins."""
    return f"{outcome}_at_entry"


@dataclass(frozen=True, kw_only=True)
class Request:
    """The columns that an analysis needs, by role.

    The outcome's kind is resolved here into one of two roles, `outcome_event` and
    `measured_outcome`. Whatever reads the data asks for those.
    """

    id: str | None
    time: str | None
    outcome: str = ""  # none where only a grid is wanted
    outcome_kind: OutcomeKind | None = None
    repeated: bool = False
    competing: str | None = None
    censoring: str | None = None
    varying: Sequence[str] = ()
    baseline: Sequence[str] = ()
    auxiliary: Sequence[str] = ()  # time-varying or baseline, as the data show
    timed: Collection[str] = ()  # auxiliaries whose values must not stand for earlier times
    weights: str | None = None
    groups: Sequence[str] = ()  # cluster and stratum identifiers
    until: float | None = None
    time_zero: float | None = None
    lookback: float = 0  # how many times before `time_zero` any expression can reach
    late_entry: bool = False
    late_entry_is_given: bool = False  # so that even false is the user's own choice
    treatments: Sequence[str] = ()
    unlisted: Collection[str] = ()  # treatments that are not under [[variables]]
    modelled: Collection[str] = ()
    starting: Sequence[str] = ()  # derived from their own past, so any first value is wanted
    lags_outcome: bool = False
    imputes_the_lost: bool = False  # their later rows, so that a delta on the outcome reaches them
    factors: Collection[str] = ()
    may_be_dates: Collection[str] = ()  # compared, subtracted or asked for their year
    in_factor: Collection[str] = ()  # inside factor() somewhere, so imputed as levels
    numeric: Collection[str] = ()  # modelled as numbers, whatever their labels or few values
    orders: Mapping[str, Sequence[str | float]] = field(default_factory=dict)
    used_by: Mapping[str, str] = field(default_factory=dict)
    other_events: Sequence[str] = ()

    @property
    def outcome_event(self) -> str | None:
        """The outcome's column, if it is an event that ends follow-up."""
        return self.outcome if self.outcome_kind and self.outcome_kind.ends_follow_up else None

    @property
    def measured_outcome(self) -> str | None:
        """The outcome's column, if it holds values that may be missing."""
        return self.outcome if self.outcome and not self.outcome_event else None

    @property
    def events(self) -> list[str]:
        """The columns in which a 1 ends follow-up, in the order of an interval."""
        names = (self.censoring, self.competing, self.outcome_event, *self.other_events)
        return [name for name in names if name]

    @property
    def names(self) -> list[str]:
        """Every column to read, once each, but for ids, times and groups."""
        names = [*self.varying, *self.events, self.outcome, *self.baseline, *self.auxiliary]
        return list(dict.fromkeys(filter(None, [*names, self.weights])))
