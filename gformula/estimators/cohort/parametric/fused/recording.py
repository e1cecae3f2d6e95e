"""Records what the simulation does in one interval, by running it on symbols."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from operator import mul

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import GformulaError
from gformula.estimators.cohort.parametric.fused import kernel
from gformula.estimators.cohort.parametric.fused.program import (
    COUNT,
    TIME,
    Program,
    Recorder,
    Row,
    Summand,
    Symbol,
    Unrecordable,
)
from gformula.estimators.cohort.parametric.simulation import Arm, Simulation
from gformula.expressions.functions import FUNCTIONS, Value
from gformula.expressions.snapshot import Snapshot, carried_by, running_value
from gformula.expressions.syntax import Node, name_key
from gformula.models.encodings import Encoding, Indicators
from gformula.models.families.binary import BinaryFamily
from gformula.models.families.normal import NormalFamily
from gformula.plan.plan import Equation, Plan
from gformula.plan.rules import ALWAYS_BINARY, Rule

OUTCOME, COMPETING = ("result", "outcome"), ("result", "competing")  # rows of the store


class _Before(Snapshot):
    """The previous time, of which only what was carried forward can be read."""

    def __init__(self, recorder: Recorder, arm: int, index: int, carried: set[str]) -> None:
        super().__init__(0, {}, first_index=index)
        self.recorder, self.arm, self.carried = recorder, arm, carried

    def _compute(self, node: Node) -> Value:
        if node.key not in self.carried:
            raise Unrecordable
        return self.recorder.load(("carried", self.arm, node.key))


class _Now(Snapshot):
    def __init__(self, recorder: Recorder, baseline: set[str], before: _Before) -> None:
        super().__init__(0, {}, before)
        self.recorder, self.baseline = recorder, baseline

    def spread(self, value: Value) -> Value:
        return value

    def _compute(self, node: Node) -> Value:
        apply = self.recorder.apply
        if node.op == "name":
            if node.key not in self.baseline:
                raise Unrecordable
            return self.recorder.load(("baseline", node.key))
        if node.op in FUNCTIONS:
            return apply(node.op, *map(self.get, node.args))
        if node.op not in ("cumsum", "cumavg", "ever", "since"):
            return super()._compute(node)
        assert self.previous
        now, before = self.get(node.args[0]), self.previous.get(node)
        return running_value(node.op, before, now, Symbol(self.recorder, COUNT), apply)


class _Recording(Simulation):
    """The simulation's own steps, but for those that would need people or random numbers."""

    def __init__(self, plan: Plan, recorder: Recorder, starts: Mapping[str, int]) -> None:
        super().__init__(plan, {}, {})
        self.recorder, self.starts = recorder, starts

    def _require(self, condition: Value) -> None:
        """Where it fails, the plain simulation is run, and says why."""
        self.recorder.emit(kernel.REQUIRE, condition)

    def _coin(self, node: Node, probability: Value) -> Value:
        apply, tag = self.recorder.apply, str(node.value)
        self._require(apply("and", apply(">=", probability, 0.0), apply("<=", probability, 1.0)))
        return apply("<", self.recorder.noise(tag, tag.rpartition("#")[0], "uniform"), probability)

    def _assigned(self, rule: Rule, snapshot: Snapshot) -> Value:
        node, apply = rule.node_at(snapshot.index), self.recorder.apply
        value, levels = snapshot.get(node), rule.column.levels
        if not isinstance(value, Symbol):
            rule.check(value, snapshot)
        elif not (rule.column.kind == "binary" and node.op in ALWAYS_BINARY):
            self._require(apply("in", value, *levels) if levels else apply("<", abs(value), np.inf))
        return value

    def _linear(self, equation: Equation, snapshot: Snapshot, *more: Summand) -> Symbol:
        assert equation.model
        summands = []
        for term in (term for term in equation.model.design.terms if not term.is_baseline):
            columns = product(*(self._columns(encoding, snapshot) for encoding in term.encodings))
            for place, factors in enumerate(columns, self.starts[equation.key] + term.span.start):
                by_time, by_person = (_product(parts) for parts in zip(*factors, strict=True))
                summands.append(Summand(place, by_time, by_person))
        return self.recorder.combine(self.recorder.load(("base", equation.key)), [*summands, *more])

    def _columns(self, encoding: Encoding, snapshot: Snapshot) -> Iterator[tuple[Value, Value]]:
        """Each column, as a part that depends on the time alone and a part for each person."""
        node, clock, apply = encoding.node, self.plan.timeline.time, self.recorder.apply
        if node.names == {clock} and not carried_by([node]):
            times = self.plan.times[1 : 1 + self.recorder.times]
            by_time = Snapshot(len(times), {name_key(str(clock)): times})
            yield from ((column, 1.0) for column in encoding.columns(by_time))
        elif isinstance(encoding, Indicators):
            value = snapshot.get(node)
            if encoding.breaks:
                value = sum(apply(">", value, limit) for limit in encoding.breaks)
            if not encoding.closed:
                self._require(apply("in", value, *encoding.levels))
            yield from (
                (1.0, apply("==", value, level)) for level in encoding.levels[encoding.first :]
            )
        elif type(encoding) is Encoding:
            yield 1.0, snapshot.get(node)
        else:
            raise Unrecordable

    def _mean(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> Value:
        linear = self._linear(equation, snapshot)
        return linear if _is_normal(equation) else self.recorder.emit(kernel.EXPIT, linear)

    def _drawn(self, arm: Arm, equation: Equation, snapshot: Snapshot) -> Value:
        assert equation.model
        kind = "normal" if _is_normal(equation) else "uniform"
        noise = self.recorder.noise(equation.node.key, equation.name, kind)
        if kind == "uniform":
            return self.recorder.emit(kernel.DRAW, self._mean(arm, equation, snapshot), noise)
        sd = self.starts[equation.key] + len(equation.model.design.labels)
        return self._linear(equation, snapshot, Summand(sd, 1.0, noise))

    def _clipped(self, values: Value, limits: tuple[float, float]) -> Value:
        return self.recorder.emit(kernel.CLIP, values, *limits)

    def _chosen(self, condition: Value, yes: Value, no: Value) -> Value:
        return self.recorder.emit(kernel.CHOOSE, condition, yes, no)


def is_recordable(equation: Equation) -> bool:
    return equation.model is not None and type(equation.model.family) in (
        NormalFamily,
        BinaryFamily,
    )


def _is_normal(equation: Equation) -> bool:
    return equation.model is not None and type(equation.model.family) is NormalFamily


def _product(factors: tuple[Value, ...]) -> Value:
    kept = [factor for factor in factors if not (isinstance(factor, float) and factor == 1)]
    return reduce(mul, kept) if kept else 1.0


def record(
    plan: Plan,
    cohort: Cohort,
    arm: int,
    index: int,
    rows: dict[Row, int],
    starts: Mapping[str, int],
) -> Program:
    """One strategy's interval at this time, which is not the first.

    `starts` says where each model's coefficients, followed by any residual SD, begin.
    """
    recorder, timeline = Recorder(rows, int(plan.reported[-1])), plan.timeline
    simulation = _Recording(plan, recorder, starts)
    strategy = Arm(*list(plan.strategies.items())[arm])
    before = _Before(recorder, arm, index - 1, {node.key for node in timeline.carried})
    snapshot = _Now(recorder, {name_key(column.name) for column in cohort.baseline_columns}, before)
    if timeline.time:
        snapshot.assign(timeline.time, Symbol(recorder, TIME))
    if plan.trials and any(node.op == "cumavg" for node in timeline.carried):
        raise Unrecordable  # each trial's people have a history of another length
    try:
        interval = simulation.interval(arm, strategy, snapshot, cohort.repeated)
        results: dict[Row, Value] = {OUTCOME: interval.outcome, COMPETING: interval.competing}
        results |= {("mean", node.key): snapshot.get(node) for node in plan.means.values()}
        carried = {node.key: snapshot.get(node) for node in timeline.carried}
    except GformulaError:
        raise Unrecordable from None
    for key, value in results.items():
        if value is not None:
            recorder.store(key, value)
    for name, value in carried.items():
        recorder.store(("carried", arm, name), value)
    return recorder.finished()
