"""How much memory a run needs, and so how many workers fit."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import psutil

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.errors import InputError
from gformula.inference.runner import Execution
from gformula.plan.fitting import CACHED_ROWS

PROCESS_BYTES = 300e6
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def available_bytes() -> float:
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
    """Those of this process and all above them: a scheduler limits the job, and not its step."""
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


def bytes_per_worker(prepared: Prepared) -> float:
    """Counted in arrays of one number per row: data, imputation, history and designs."""
    cohort, plan = prepared.cohort, prepared.plan
    rows = cohort.rows
    data = sum(max(len(column.levels) - 1, 1) for column in cohort.varying)
    copies = 3 + 4 * (prepared.imputer is not None) + 3 * len(prepared.supplied)
    history = len(
        {
            part.key
            for equation in plan.equations
            for node in equation.nodes
            for part in node.walk()
            if part.args
        }
    )
    widths = [
        len(equation.model.design.labels) + 5 for equation in plan.equations if equation.model
    ]
    designs = (
        (sum(widths) + widths[-1] * len(plan.strategies)) if rows <= CACHED_ROWS else max(widths)
    )
    simulated = max(len(cohort), plan.settings.bootstrap_simulations) * len(plan.strategies)
    imputing = prepared.imputer.numbers_per_row if prepared.imputer else 0.0
    return PROCESS_BYTES + 8.0 * (
        rows * (data * copies + max(history + designs, imputing)) + 3 * simulated * (data + history)
    )


def within_memory(execution: Execution, analyses: Iterable[Prepared]) -> Execution:
    """With no more workers than fit for the largest of the analyses."""
    return replace(execution, most_workers=min(map(workers_that_fit, analyses)))


def workers_that_fit(prepared: Prepared) -> int:
    each, available = bytes_per_worker(prepared), available_bytes()
    stored = 8.0 * 6 * prepared.schedule.total * len(prepared.stored.names)
    if each + stored > available:
        raise InputError(
            f"this analysis needs about {(each + stored) / 1e9:.1f} GB of memory and "
            f"{available / 1e9:.1f} GB is free. Use fewer times, terms or replicates, or ask "
            "for more memory."
        )
    return max(1, int((available - stored) // each) - 1)  # this process holds the data too
