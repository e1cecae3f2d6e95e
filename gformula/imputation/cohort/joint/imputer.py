"""Draws each missing value from the product of the analysis's own models, given all else."""

import copy
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.errors import listing
from gformula.imputation.cohort.base import (
    CohortImputer,
    CohortImputing,
    ImputationTask,
    models_table,
)
from gformula.imputation.cohort.joint import large
from gformula.imputation.cohort.joint.chain import Chain, ChainData, JointModel
from gformula.imputation.cohort.joint.determined import determined_columns, update_all
from gformula.imputation.cohort.joint.panel import PanelView
from gformula.imputation.cohort.joint.pilot import StartingValues, first_guesses, run_pilot
from gformula.imputation.cohort.joint.pruning import useful_components
from gformula.imputation.cohort.joint.system import Component, build_components, early_rows
from gformula.imputation.cohort.joint.unknowns import describe_columns
from gformula.imputation.cohort.joint.updates import update
from gformula.imputation.diagnostics import Log
from gformula.messages import Message, message
from gformula.models.families import FAMILIES
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.plan import Plan
from gformula.prose import Paragraph

BARTLETT_2015 = (
    "Bartlett JW, Seaman SR, White IR, Carpenter JR. Multiple imputation of covariates by fully "
    "conditional specification: accommodating the substantive model. Stat Methods Med Res "
    "2015;24:462-487."
)
RARELY_ACCEPTED = 0.05
ROWS_WORTH_A_COPY = 1_000_000  # beyond this a chain is built again, not kept beside its copy


class CohortJoint(CohortImputer):
    """Imputes by a Markov chain on the product of the analysis's own models.

    Every imputation starts where a pilot chain on the original data ended, and runs until it has
    forgotten that.
    """

    name = "joint"
    keys = frozenset(["iterations", "delta", "families"])
    takes_detection_limits = True
    iterations: int

    def __init__(self, task: ImputationTask) -> None:
        super().__init__(task)
        self.adjustment, self.unknowns = task.adjustment, describe_columns(task)
        self.determined = determined_columns(task.plan, self.unknowns)
        self.early_rows = early_rows(task.plan, task.plan.equations)
        self.start, self.most_parts = StartingValues(len(task.cohort)), 1
        rng = stream(0)  # the pilot belongs to the data, and each imputation forgets it
        with np.errstate(all="ignore"):
            if large.is_large(task.cohort):
                self.most_parts = large.most_parts(task.deduced, task.plan)
                sample = task.cohort.take(large.pilot_sample(task.deduced))
                forms = self._run_pilot(task, sample, rng).current.linear_forms
                self._settle(task.cohort, forms, rng)
            else:
                chain = self._run_pilot(task, task.cohort, rng)
                self.start.keep(chain, np.arange(len(task.cohort)))
        self.iterations = task.settings.iterations or self.pilot.length
        self.share_at_once = 1 / len(large.split(task.cohort, self.most_parts))  # of the rows
        self.rows = task.cohort.rows
        task.messages.extend(self._warnings())
        task.messages.extend(_stand_in_notes(task.plan, self.model.components))

    def _run_pilot(self, task: ImputationTask, cohort: Cohort, rng: np.random.Generator) -> Chain:
        """Build the joint model from this cohort, and run the pilot chain on it."""
        data = self._chain_data(cohort)
        state = data.state_from(first_guesses(data, rng))
        components = build_components(task, self.unknowns, PanelView(state, data.panel.everywhere))
        self.model = JointModel(useful_components(data, components, state, task.messages), data)
        chain = Chain(self.model, data, state)
        self.pilot, self.tuning = run_pilot(chain, task.plan, rng), chain.tuning
        self.parameters = [parameters.as_a_start() for parameters in chain.current.parameters]
        return chain

    def _settle(self, cohort: Cohort, linear_forms: Array, rng: np.random.Generator) -> None:
        """Find a start for everyone, where the pilot had only a sample.

        What is left of a start that all parts shared would not average out, so each has its own.
        """
        parts = large.split(cohort, self.most_parts)
        for people, part in zip(parts, large.each_part(cohort, parts), strict=True):
            data = self._chain_data(part)
            state = data.state_from(first_guesses(data, rng))
            chain = Chain(self.model, data, state, self.parameters, self.tuning)
            chain.current.linear_forms[:] = linear_forms
            for _ in range(self.pilot.length * self.tuning.sweeps):
                chain.sweep(rng)  # so that no model is fitted to mere guesses
            for _ in range(self.pilot.length):
                chain.iterate(rng)
            self.start.keep(chain, people)
            self.parameters = [parameters.as_a_start() for parameters in chain.current.parameters]
            linear_forms = chain.current.linear_forms
            del chain, data, state  # before the next are made

    def _chain_data(self, cohort: Cohort) -> ChainData:
        deduced, time = self.restrictions.deduce(cohort)[0], self.restrictions.timeline.time
        return ChainData(deduced, self.unknowns, self.determined, time, self.early_rows)

    def _warnings(self) -> Iterator[Message]:
        """Warn of a chain that has not settled, is too short, or hardly moves."""
        if not self.pilot.settled:
            yield message(
                "imputation_unsettled",
                f"The imputation has not settled: the model for {self.pilot.slowest} keeps "
                "moving, as happens when the data say little about it. The estimates may be "
                "biased and their intervals too narrow. Simplify that model, or leave out the "
                "variables with most gaps.",
                about=self.pilot.slowest,
            )
        elif self.iterations < self.pilot.length:
            yield message(
                "few_iterations",
                f"'iterations' is {self.iterations}, but an imputation needs "
                f"{self.pilot.length} to forget its start, so the intervals are too narrow. "
                "Remove that key.",
            )
        acceptance = self.pilot.acceptance
        if stuck := [column for column in acceptance if acceptance[column] < RARELY_ACCEPTED]:
            yield message(
                "imputation_stuck",
                f"Hardly any new value of {listing(stuck)} is accepted, so its imputations "
                "stay near their start. Check whether another column determines it, and if so "
                "derive it.",
            )

    @property
    def numbers_per_row(self) -> float:
        """The memory that an imputation needs, in numbers per row of the whole cohort.

        On the rows of one part, the panel, the state and the candidates were measured to take about
        50, and each term 1.
        """
        width = len(self.model.design)
        if any(c.indexed and c.family not in ("normal", "binary") for c in self.model.components):
            width += 2 * self.model.design.levels  # these are fitted with a column for each
        return (50.0 + width) * self.share_at_once + self.start.size / self.rows

    def with_delta(self, task: ImputationTask) -> CohortImputer:
        other = copy.copy(self)
        other.adjustment = task.adjustment
        return other

    def _from_pilot(self, cohort: Cohort) -> Chain:
        """Start a chain on this sample, from the values that the pilot left its people with."""
        data = self._chain_data(cohort)
        state = data.state_from(self.start.guesses(data))
        return Chain(self.model, data, state, self.parameters, self.tuning)

    def prepare(self, data: Cohort, log: Log | None = None) -> CohortImputing:
        if log is not None:
            log += self.pilot.trace
        parts = large.split(data, self.most_parts)
        if len(parts) == 1:
            # Two imputations each forget the point at which they part, so half the length apart
            # leaves them as independent as the whole length leaves each of its start.
            is_original = np.array_equal(data.people, np.arange(self.start.people))
            return self._by_one_chain(data, shared=0 if is_original else self.iterations // 2)
        for part in large.each_part(data, parts) if self.adjustment.deltas else ():
            self._shifts(self.restrictions.deduce(part)[0])  # to show any fault in the condition
        return lambda rng: large.part_by_part(data, parts, self._by_one_chain, rng)

    def _shifts(self, cohort: Cohort) -> dict[str, Array]:
        """Work out, by column, the delta on each row, time by time."""
        by_time = self.adjustment.shifts(cohort, self.restrictions.timeline)
        return {
            column: np.concatenate([at_time[column] for at_time in by_time])
            for column in self.adjustment.deltas
        }

    def _by_one_chain(self, data: Cohort, shared: int = 0) -> CohortImputing:
        """Return a function that imputes these data with a single chain.

        The first `shared` iterations serve all imputations, so the sample alone seeds them.
        """

        def begun() -> Chain:
            chain = self._from_pilot(data)
            rng = stream(0, 3, zlib.crc32(data.people.astype("<i8").tobytes()))
            for _ in range(shared):
                chain.iterate(rng)
            return chain

        with np.errstate(all="ignore"):
            unused = [begun()]
        panel = unused[0].data.panel
        shifts = {name: shift[panel.by_time] for name, shift in self._shifts(panel.cohort).items()}
        is_worth_a_copy = len(panel) <= ROWS_WORTH_A_COPY

        def impute(rng: np.random.Generator) -> Cohort:
            with np.errstate(all="ignore"):
                if is_worth_a_copy:
                    chain = unused[0].copy()
                elif unused:
                    chain = unused.pop()
                else:
                    chain = begun()
                for _ in range(self.iterations - shared):
                    chain.iterate(rng)
                if shifts:
                    _shift(chain, shifts, rng)
            chain_panel, blank, state = chain.data.panel, chain.data.blank, chain.current.state
            del chain  # so that its memory can serve the completed cohort
            return chain_panel.completed(state, blank)

        return impute

    def models(self) -> pd.DataFrame:
        rows = []
        for model in self.model.components:
            scale = model.unknown.node.key if model.unknown else model.title
            rows.append((model.title, model.family, scale, ", ".join(model.predictors)))
        return models_table(rows, f"Each imputation refits them {self.iterations} times.")

    @classmethod
    def describe(cls, paragraph: Paragraph) -> str:
        return (
            "drawing from the joint distribution given by the analysis's own "
            f"models{paragraph.cite(BARTLETT_2015)}, to which we added any main effects and "
            f"curves that they lacked, in a Markov chain of {paragraph.facts.iterations} iterations"
        )


def _shift(chain: Chain, shifts: dict[str, Array], rng: np.random.Generator) -> None:
    """Add the deltas to a chain's imputed values.

    A binary column is drawn once more, with shifted log odds. Others are simply moved.
    """
    blocks = [block for block in chain.blocks if block.unknown.name in shifts]
    for block in blocks:
        unknown, shift = block.unknown, shifts[block.unknown.name][block.rows]
        if unknown.column.kind == "binary":
            update(block, chain.current, rng, log_odds=shift)
    for block in blocks:
        unknown, values = block.unknown, chain.current.state[block.unknown.drawn_key]
        if unknown.column.kind != "binary":
            can_be_zero = unknown.family == "zero_inflated_lognormal"
            low, high = (0.0, np.inf) if can_be_zero else unknown.bounds
            if block.ranges is not None:
                low, high = np.maximum(low, block.ranges[0]), np.minimum(high, block.ranges[1])
            moved = values[block.rows] + shifts[unknown.name][block.rows]
            values[block.rows] = np.clip(moved, low, high)
    update_all(chain.data.determined, chain.current.state, chain.data.panel, chain.data.blank)


def _stand_in_notes(plan: Plan, components: list[Component]) -> Iterator[Message]:
    """Note each learner or family without a density, for which a regression stands in."""
    used = {component.title: component.family for component in components}
    for equation in plan.equations:
        model = equation.model
        if equation.name in used and model and model.family is not FAMILIES.get(equation.family):
            yield message(
                "imputation",
                f"The model for {equation.name} has no density to impute from, so "
                f"{FAMILIES[used[equation.name]].regression} regression on its terms stands in "
                "there.",
            )
