"""How much memory is free, how much an analysis needs, and so how many workers fit."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil

from gformula.data.cohort import Cohort
from gformula.errors import InputError
from gformula.inference.runner import Execution
from gformula.plan.fitting import CACHED_ROWS
from gformula.plan.plan import Plan

if TYPE_CHECKING:
    from gformula.analysis.cohort.preparing.preparation import Prepared

PROCESS_BYTES = 300e6
COMPLETED_COPIES = 2  # the first imputation, and the one in hand
PER_SHARED_ROW = 8  # for each member who has it: its index, its chances and its weights
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
COPIES_OF_THE_REPLICATES = 6
IMPUTING_BYTES = 500  # for each row in hand


def available_bytes() -> float:
    """Give the free memory, within any limit that a container or a scheduler sets."""
    available = float(psutil.virtual_memory().available)
    for group in _control_groups():
        limits = [text for name in LIMITS if (text := _read(group / name).strip()).isdigit()]
        if limits:
            # The group's cache of files is given up on demand, so only its programs count.
            stated = re.findall(r"(?m)^(?:anon|total_rss) (\d+)", _read(group / "memory.stat"))
            used = max([psutil.Process().memory_info().rss, *map(int, stated)])
            available = min(available, float(min(map(int, limits)) - used))
    return max(available, 0.0)


def _control_groups() -> Iterator[Path]:
    """Give the folders of this process's control groups, and of all those above them.

    A scheduler limits the job, and not its step.
    """
    yield from (GROUPS, GROUPS / "memory")  # in a container, these are its own
    for line in _read(OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            innermost = Path(path.lstrip("/"))
            yield from (GROUPS / controllers / group for group in (innermost, *innermost.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


class Footprint(NamedTuple):
    """The bytes that an analysis of a whole cohort needs."""

    data: float  # which every process holds
    fitting: float  # for the models' rows, or for the imputer's if those take more
    other: float  # for the completed copies, the weights and the simulation

    @property
    def work(self) -> float:
        return self.fitting + self.other

    def of_a_process(self) -> float:
        return PROCESS_BYTES + self.data + self.work


def footprint(cohort: Cohort, plan: Plan, supplied: int) -> Footprint:
    """Estimate an analysis's memory, by counting its arrays of one number per row."""
    rows, members = cohort.rows, plan.population.members(cohort)
    data = len(cohort.varying)
    parts = (part for equation in plan.equations for node in equation.nodes for part in node.walk())
    history = len({part.key for part in parts if part.args and part.op != "lag"})
    widths = [len(one.model.design.labels) + 5 for one in plan.equations if one.model]
    designs = (
        sum(widths) + widths[-1] * len(plan.strategies) if rows <= CACHED_ROWS else max(widths)
    )
    shared = members.rows * PER_SHARED_ROW if members.repeats else 0
    simulated = max(len(members), plan.settings.bootstrap_simulations) * len(plan.strategies)
    return Footprint(
        data=8.0 * rows * data * (1 + supplied),
        fitting=8.0 * rows * (history + designs),
        other=8.0 * (rows * data * COMPLETED_COPIES + shared + 3 * simulated * (data + history)),
    )


def room_in(gigabytes: float | None) -> float:
    """Give the bytes that may be used: these gigabytes, or with None what is free."""
    return available_bytes() if gigabytes is None else 1e9 * gigabytes


def require_room(needed: Footprint, gigabytes: float | None, besides: float = 0.0) -> None:
    """Refuse an analysis that would not fit in the free memory of one process.

    The data are loaded already, so they are not counted.
    """
    total = needed.of_a_process() + besides
    available = room_in(gigabytes) + (needed.data if gigabytes is None else 0)
    if total > available:
        room = f"{available / 1e9:.1f} GB is {'free' if gigabytes is None else 'allowed'}"
        raise InputError(
            f"this analysis needs about {total / 1e9:.1f} GB of memory and {room}. Use fewer times "
            "or terms, or a larger machine. That is only an estimate: to try anyway, pass "
            f"--memory {math.ceil(total / 1e9)} (memory= in Python)."
        )


def _footprint(prepared: "Prepared") -> Footprint:
    """Give the analysis's footprint, now that the imputer's is known."""
    imputer, known = prepared.imputer, prepared.footprint
    imputing = 8.0 * prepared.cohort.rows * imputer.numbers_per_row if imputer else 0.0
    return known._replace(fitting=max(known.fitting, imputing))


def bytes_per_worker(prepared: "Prepared") -> float:
    """Estimate one worker's memory.

    With subsamples, it holds the whole cohort only where imputing comes before the bootstrap.
    """
    whole, share = _footprint(prepared), prepared.share
    if share == 1 or any(method.order == "impute_first" for method in prepared.schedule.methods):
        return whole.of_a_process()
    imputing = IMPUTING_BYTES * prepared.cohort.rows if prepared.imputer else 0
    return PROCESS_BYTES + share * (whole.data + whole.work + imputing)


def within_memory(execution: Execution, analyses: Iterable["Prepared"]) -> Execution:
    """Limit the workers to as many as fit in memory for the largest of the analyses."""
    fitting = (_workers_that_fit(prepared, execution.gigabytes) for prepared in analyses)
    return replace(execution, most_workers=min(fitting))


def _workers_that_fit(prepared: "Prepared", gigabytes: float | None) -> int:
    stored = 8.0 * COPIES_OF_THE_REPLICATES * prepared.schedule.total * len(prepared.stored.names)
    own = _footprint(prepared)
    require_room(own, gigabytes, besides=stored)
    left = room_in(gigabytes) - stored - own.of_a_process()
    return max(1, int(min(left / bytes_per_worker(prepared), 1e6)))
