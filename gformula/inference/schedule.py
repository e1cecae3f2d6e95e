"""Decides, from what was asked and what is missing, which replicates a run needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gformula.errors import InputError
from gformula.inference.intervals import INTERVALS, IntervalMethod
from gformula.inference.replicates import ORDERS
from gformula.messages import Message, message
from gformula.registry import require_registered

MOST_REPLICATES = 10_000_000
WHOLE_IMPUTATIONS = 5


@dataclass(frozen=True)
class Schedule:
    """The intervals of a run, and how many replicates of each order they need."""

    methods: tuple[IntervalMethod, ...]
    bootstraps: int
    imputations: int
    messages: tuple[Message, ...] = ()
    least_of_the_whole: int = 1  # imputations of the original data

    def _shape(self, order: str) -> tuple[int, int]:
        """Give the number of outer data sets of one order, and of replicates within each."""
        if order == "imputed":
            return max(self.imputations, self.least_of_the_whole), 1
        if not any(method.order == order for method in self.methods):
            return 0, 0
        if order == "impute_first":
            return self.imputations, self.bootstraps
        return self.bootstraps, self.imputations

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [self._shape(order) for order in ORDERS]

    @property
    def total(self) -> int:
        return sum(outer * inner for outer, inner in self.shapes)


def for_subsamples(schedule: Schedule, incomplete: bool) -> Schedule:
    """Add imputations of the whole cohort, as with subsamples the estimate is their mean."""
    if not incomplete or any(method.order == "impute_first" for method in schedule.methods):
        return schedule
    return replace(schedule, least_of_the_whole=WHOLE_IMPUTATIONS)


def find_methods(methods: Sequence[str | IntervalMethod]) -> list[IntervalMethod]:
    """Look up interval methods by name, and drop any repeats."""
    found = {}
    for method in methods:
        if not isinstance(method, IntervalMethod):
            require_registered("interval method", method)
            method = INTERVALS[method]
        if method.order not in ORDERS:
            raise InputError(f"the order of {method.name} must be one of: {', '.join(ORDERS)}.")
        found[method.name] = method
    return list(found.values())


def make_schedule(
    methods: Sequence[str | IntervalMethod] | None,
    bootstraps: int,
    imputations: int | None,
    incomplete: bool,
    supplied: int = 0,
) -> Schedule:
    """Settle the intervals and the numbers of replicates, or refuse what cannot be given.

    `supplied` is the number of imputations made elsewhere, if any.
    """
    chosen = find_methods(methods or ["mi_boot" if supplied else "von_hippel"])
    if bootstraps == 1:
        raise InputError("'bootstraps' is 1. Use 0 for point estimates only, or 200 or more.")
    if supplied:
        _check_supplied(chosen, imputations, supplied, bootstraps)
    if imputations is None:
        imputations = supplied or (2 if chosen == [INTERVALS["von_hippel"]] else 10)
    if not bootstraps:
        chosen = [method for method in chosen if method.order == "imputed"] or [INTERVALS["none"]]
    if not incomplete and not supplied:
        return _for_complete_data(chosen, bootstraps, asked=bool(methods))
    for method in chosen:
        if method.name == "bootstrap":
            raise InputError(
                "'bootstrap' is for complete data, and these have missing values. Use 'von_hippel'."
            )
        if imputations < method.least_imputations:
            raise InputError(
                f"{method.name} needs at least {method.least_imputations} imputations, to measure "
                f"how much they vary, and 'imputations' is {imputations}. Raise it, or use "
                f"boot_mi_t."
            )
    return _sized(Schedule(tuple(chosen), bootstraps, imputations))


def _for_complete_data(chosen: list[IntervalMethod], bootstraps: int, asked: bool) -> Schedule:
    """Put the plain bootstrap in the place of the methods that are made for imputations."""
    plain: IntervalMethod = INTERVALS["bootstrap"]
    replaced = [
        method
        for method in chosen
        if method in INTERVALS.values() and method.order != "imputed" and method != plain
    ]
    methods = dict.fromkeys(plain if method in replaced else method for method in chosen)
    names = ", ".join(method.name for method in replaced)
    note = message(
        "intervals", f"Nothing is missing, so the percentile bootstrap takes the place of {names}."
    )
    return _sized(Schedule(tuple(methods), bootstraps, 1, (note,) if asked and replaced else ()))


def _sized(schedule: Schedule) -> Schedule:
    """Refuse a schedule of too many replicates."""
    if schedule.total > MOST_REPLICATES:
        raise InputError(
            f"this needs {schedule.total:,} replicates and the limit is {MOST_REPLICATES:,}. "
            "Lower 'bootstraps' or 'imputations'."
        )
    return schedule


def _check_supplied(
    methods: list[IntervalMethod], imputations: int | None, supplied: int, bootstraps: int
) -> None:
    """Refuse the intervals that imputations made elsewhere cannot give."""
    for method in methods:
        if method.order == "bootstrap_first" and bootstraps:
            raise InputError(
                f"{method.name} imputes each bootstrap sample afresh, which cannot be done with "
                "imputations made elsewhere. Use mi_boot or mi_boot_pooled, or give the "
                "incomplete data and let gformula impute."
            )
        if supplied < method.least_imputations and (bootstraps or method.order == "imputed"):
            raise InputError(
                "the data hold only one imputation made elsewhere, which cannot show how uncertain "
                "the missing values are. Give all the imputations, or the incomplete data."
            )
    if imputations and imputations > supplied:
        raise InputError(f"'imputations' is {imputations} but the data hold {supplied}. Remove it.")
