"""Simulated people's histories as a frame."""

from typing import Any

import numpy as np
import pandas as pd

from gformula.estimators.cohort.parametric.estimator import Parametric
from gformula.estimators.cohort.parametric.simulation import Simulation
from gformula.expressions.syntax import name
from gformula.plan.fitting import CompletedCohort


def simulated_histories(
    estimator: Parametric, completed: CompletedCohort, copies: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate copies of each member under each strategy, with one row per interval.

    Here events are drawn, and each history ends at its event. Strategies share their people.
    """
    plan, cohort = estimator.plan, estimator.plan.population.averaged_over(completed.cohort)
    people = np.tile(cohort.risk_sets.people(0), copies)
    fits = estimator.fit(completed, completed.cohort.weights, rng)
    strategies = list(plan.strategies)
    alive = np.ones((len(strategies), len(people)), dtype=bool)
    columns = [*cohort.source.baseline_columns, *(equation.column for equation in plan.variables)]
    frames, uniform = [], np.empty(0)
    simulation = Simulation(plan, fits, rng, draws_outcome=True)
    for interval in simulation.run(cohort, people):
        snapshot, outcome = interval.snapshot, plan.outcome
        if not interval.arm:
            uniform = rng.random((2, len(people)))
        table: dict[str, Any] = {
            "strategy": strategies[interval.arm],
            "person": np.arange(1, len(people) + 1),
        }
        table[plan.timeline.time or "time"] = plan.times[snapshot.index]
        for column in columns:
            if column.name != cohort.outcome and name(column.name).key in snapshot.values:
                table[column.name] = column.decode(snapshot.array(name(column.name)))
        ended = np.zeros(len(people), dtype=bool)
        if plan.competing and interval.competing is not None:
            ended = uniform[0] < interval.competing
            table[plan.competing.name] = 1 * ended
        if outcome in plan.events and interval.outcome is not None:
            table[outcome.name] = 1 * (~ended & (uniform[1] < interval.outcome))
            ended = ended | (uniform[1] < interval.outcome)
        else:
            table[outcome.name] = (
                np.nan if interval.outcome is None else snapshot.array(outcome.node)
            )
        if (cohort.weights != 1).any():
            table["sampling_weight"] = cohort.weights[people]
        labels = interval.arm * len(people) + np.arange(len(people))
        frames.append(pd.DataFrame(table).set_axis(labels)[alive[interval.arm]])
        alive[interval.arm] &= ~ended
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
