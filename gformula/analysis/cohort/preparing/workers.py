"""How many workers fit in memory."""

from collections.abc import Iterable
from dataclasses import replace

from gformula.analysis.cohort.preparing.memory import Footprint, footprint, require_room, room_in
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.inference.runner import Execution

COPIES_OF_THE_REPLICATES = 6


def _footprint(prepared: Prepared) -> Footprint:
    imputing = prepared.imputer.numbers_per_row if prepared.imputer else 0.0
    return footprint(prepared.cohort, prepared.plan, len(prepared.supplied), imputing)


def bytes_per_worker(prepared: Prepared) -> float:
    """A worker imputes the whole cohort only where that comes before the bootstrap."""
    imputes_whole = any(method.order == "impute_first" for method in prepared.schedule.methods)
    return _footprint(prepared).of_a_process(1.0 if imputes_whole else prepared.share)


def within_memory(execution: Execution, analyses: Iterable[Prepared]) -> Execution:
    """With no more workers than fit for the largest of the analyses."""
    fitting = (_workers_that_fit(prepared, execution.gigabytes) for prepared in analyses)
    return replace(execution, most_workers=min(fitting))


def _workers_that_fit(prepared: Prepared, gigabytes: float | None) -> int:
    stored = 8.0 * COPIES_OF_THE_REPLICATES * prepared.schedule.total * len(prepared.stored.names)
    own = _footprint(prepared)
    require_room(own, gigabytes, besides=stored)
    left = room_in(gigabytes) - stored - own.of_a_process()
    return max(1, int(min(left / bytes_per_worker(prepared), 1e6)))
