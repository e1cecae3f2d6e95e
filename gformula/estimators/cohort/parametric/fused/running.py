"""Simulates the first time plainly, and the later ones by their recorded programs."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.estimators.cohort.parametric.fused.kernel import CHUNK, run_program
from gformula.estimators.cohort.parametric.fused.program import (
    COUNT,
    TIME,
    Program,
    Row,
    Unrecordable,
)
from gformula.estimators.cohort.parametric.fused.recording import (
    COMPETING,
    OUTCOME,
    is_recordable,
    record,
)
from gformula.estimators.cohort.parametric.simulation import (
    SimulatedInterval,
    Simulation,
    has_outcome,
)
from gformula.expressions.snapshot import Snapshot
from gformula.models.design import SnapshotRows
from gformula.numerics.arrays import Array
from gformula.numerics.noise import fill_normal, fill_uniform, state_of
from gformula.plan.plan import Equation, Plan

FILL = {"normal": fill_normal, "uniform": fill_uniform}


class FusedSimulation:
    """Recorded once for a plan, and run for each replicate's fits."""

    def __init__(self, plan: Plan, cohort: Cohort, equations: Sequence[Equation]) -> None:
        self.plan, self.rows = plan, dict[Row, int]()
        self.designs = {
            equation.key: equation.model.design for equation in equations if equation.model
        }
        ends = np.cumsum([len(design.labels) + 1 for design in self.designs.values()])
        starts = dict(zip(self.designs, [0, *ends.tolist()], strict=False))
        self.programs: list[Program] = []
        self.schedule: list[list[int]] = []  # which program each strategy runs at each later time
        known: dict[Hashable, int] = {}
        for index in range(1, plan.reported[-1] + 1):
            self.schedule.append([])
            for arm, rules in enumerate(plan.strategies.values()):
                if any(rule.function for rule in rules.values()):
                    raise Unrecordable
                with_outcome = has_outcome(plan, cohort.repeated, index)
                kind = arm, with_outcome, *(rule.node_at(index).key for rule in rules.values())
                if kind not in known:
                    known[kind] = len(self.programs)
                    self.programs.append(record(plan, cohort, arm, index, self.rows, starts))
                self.schedule[-1].append(known[kind])

    def run(self, plain: Simulation, cohort: Cohort, people: Array) -> Iterator[SimulatedInterval]:
        """As `plain.run`, but each interval's arrays last only until the next is asked for."""
        plan, size = self.plan, len(people)
        store = np.empty((len(self.rows), -(-size // CHUNK) * CHUNK))
        store[:, size:] = 1.0
        values = {key: store[row, :size] for key, row in self.rows.items()}
        for interval in islice(plain.run(cohort, people), len(plan.strategies)):
            yield interval
            self._begin(plain, interval, values)
        first_count = np.max(interval.snapshot.count)  # where it differs, no program reads it
        states = {name: state_of(stream) for name, stream in plain.streams.items()}
        coefficients = np.concatenate([_coefficients(plain.fits[key].fit) for key in self.designs])
        weights = [program.weights(coefficients) for program in self.programs]
        means = {node.key: values["mean", node.key] for node in plan.means.values()}
        for index, numbers in enumerate(self.schedule, 1):
            noises = (noise for number in numbers for noise in self.programs[number].noises)
            for key, variable, kind in dict.fromkeys(noises):
                FILL[kind](states[variable], values["noise", key])
            with_outcome = has_outcome(plan, cohort.repeated, index)
            results = [values.get(key) if with_outcome else None for key in (OUTCOME, COMPETING)]
            snapshot = Snapshot(size, dict(means), first_index=index)
            for arm, number in enumerate(numbers):
                program = self.programs[number]
                scalars = program.scalars.copy()
                scalars[TIME], scalars[COUNT] = plan.times[index], first_count + index
                weights_now = weights[number][index - 1]
                if not run_program(program.instructions, scalars, weights_now, store, size):
                    raise FitError("a value is out of range")
                yield SimulatedInterval(arm, snapshot, results[0], results[1], False)

    def _begin(self, plain: Simulation, first: SimulatedInterval, values: dict[Row, Array]) -> None:
        """Put in the store what one strategy's first time hands on."""
        snapshot = first.snapshot
        for node in self.plan.timeline.carried:
            values["carried", first.arm, node.key][:] = snapshot.get(node)
        if first.arm:
            return
        for row in (row for row in values if row[0] == "baseline"):
            values[row][:] = (snapshot.origin or snapshot).values[row[1]]
        for key, design in self.designs.items():
            if ("base", key) in values:
                coef = _coefficients(plain.fits[key].fit)[:-1]
                values["base", key][:] = SnapshotRows(design, snapshot, {}).of_baseline_terms(coef)


def _coefficients(fit: Any) -> Array:
    return np.append(fit.solution.coef, getattr(fit, "sd", 0.0))


def fused(plan: Plan, cohort: Cohort, equations: Sequence[Equation]) -> FusedSimulation | None:
    """None where there is no later time, or the kernel lacks something that the plan needs."""
    later = [equation for equation in equations if equation.fitted_at not in ("first", "starts")]
    if not all(map(is_recordable, later)):
        return None
    try:
        simulation = FusedSimulation(plan, cohort, later)
    except Unrecordable:
        return None
    return simulation if simulation.schedule else None
