"""How many workers fit in memory."""

from collections.abc import Iterable
from dataclasses import replace

from gformula.analysis.cohort.preparing.memory import (
    PROCESS_BYTES,
    Footprint,
    require_room,
    room_in,
)
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.inference.runner import Execution

COPIES_OF_THE_REPLICATES = 6
IMPUTING_BYTES = 500  # for each row in hand


def _footprint(prepared: Prepared) -> Footprint:
    """Give the analysis's footprint, now that the imputer's is known."""
    imputer, known = prepared.imputer, prepared.footprint
    imputing = 8.0 * prepared.cohort.rows * imputer.numbers_per_row if imputer else 0.0
    return known._replace(fitting=max(known.fitting, imputing))


def bytes_per_worker(prepared: Prepared) -> float:
    """Estimate one worker's memory.

    With subsamples, it holds the whole cohort only where imputing comes before the bootstrap.
    """
    whole, share = _footprint(prepared), prepared.share
    if share == 1 or any(method.order == "impute_first" for method in prepared.schedule.methods):
        return whole.of_a_process()
    imputing = IMPUTING_BYTES * prepared.cohort.rows if prepared.imputer else 0
    return PROCESS_BYTES + share * (whole.data + whole.work + imputing)


def within_memory(execution: Execution, analyses: Iterable[Prepared]) -> Execution:
    """Limit the workers to as many as fit in memory for the largest of the analyses."""
    fitting = (_workers_that_fit(prepared, execution.gigabytes) for prepared in analyses)
    return replace(execution, most_workers=min(fitting))


def _workers_that_fit(prepared: Prepared, gigabytes: float | None) -> int:
    stored = 8.0 * COPIES_OF_THE_REPLICATES * prepared.schedule.total * len(prepared.stored.names)
    own = _footprint(prepared)
    require_room(own, gigabytes, besides=stored)
    left = room_in(gigabytes) - stored - own.of_a_process()
    return max(1, int(min(left / bytes_per_worker(prepared), 1e6)))
