"""How much memory a run needs, and so how many workers fit."""

from pathlib import Path

import psutil

from gformula.analysis.cohort.preparation import Prepared
from gformula.errors import InputError
from gformula.plan.fitting import CACHED_ROWS

PROCESS_BYTES = 300e6
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    available = float(psutil.virtual_memory().available)
    for path in map(Path, CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            available = min(available, float(limit) - psutil.Process().memory_info().rss)
    return available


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
    return PROCESS_BYTES + 8.0 * (
        rows * (data * copies + history + designs) + 3 * simulated * (data + history)
    )


def workers_that_fit(prepared: Prepared) -> int:
    each, available = bytes_per_worker(prepared), available_bytes()
    stored = 8.0 * 6 * prepared.schedule.total * len(prepared.estimators.names)
    if each + stored > available:
        raise InputError(
            f"this analysis needs about {(each + stored) / 1e9:.1f} GB of memory and "
            f"{available / 1e9:.1f} GB is free. Use fewer times, terms or replicates, or a "
            f"larger machine."
        )
    return max(1, int((available - stored) // each) - 1)  # this process holds the data too
