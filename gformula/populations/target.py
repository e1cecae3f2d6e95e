"""Reads a `target_file`: other people, for the estimates to be averaged over.

It holds each person's rows up to and including their start, as the cohort does. They become a
cohort of their own, whose members the population finds in the same way.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import first_value_column
from gformula.data.risk_sets import RiskSets
from gformula.errors import FitError, InputError, Problems, count_of, listing
from gformula.expressions.functions import RUNNING
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node, call, name
from gformula.messages import Message, message
from gformula.numerics.arrays import NO_ROW, Array
from gformula.outcomes import FOLLOWED
from gformula.plan.first_time import causes_at_first
from gformula.plan.history import first_uses
from gformula.plan.plan import Equation, Plan, needing_natural_value, read_by
from gformula.populations.members import Members
from gformula.populations.population import renumbered
from gformula.spec.specification import NATURAL_COURSE, Specification

MANY_OUTSIDE = 0.01  # of the target
BY_CHANCE = 10  # a like population has a share outside of about 2 over the cohort's size


def with_target(
    plan: Plan,
    spec: Specification,
    cohort: Cohort,
    source: RawTable,
    read_at_start: list[Node],
    messages: list[Message],
) -> Plan:
    """Give the plan the target in `source`, or refuse one that lacks what the estimators read.

    `read_at_start` is what they evaluate on each first row, besides the plan's own expressions.
    """
    rows = _Rows(source, plan, spec, cohort)
    if len(rows.source.frame) < len(source.frame):
        span = " to ".join(dict.fromkeys(map(show_number, rows.times[[0, -1]])))
        text = f"Of {source.label}, only the rows at {spec.time} {span} are used."
        messages.append(message("target_population", text))
    absent = {treatment for treatment in spec.treatments if rows.lacks(treatment)}
    uses = _uses(plan, read_at_start)
    read = {*read_by(plan, (node for node, _ in uses)), *spec.keep, *spec.treatments}
    read &= cohort.columns.keys()
    # The first value of a variable that an absent treatment affects is drawn anyway.
    drawn = {one.name for one in _redrawn(plan) if causes_at_first(one) & absent}
    needed = [one for one in cohort.columns if one in read - absent - drawn - {cohort.outcome}]
    earlier = {one for one in read if len(rows.times) > 1 and source.matches(one)}
    headings = {one: one for one in read} | {first_value_column(one): one for one in plan.derived}

    problems, values, weights = Problems(), {}, np.ones(len(rows.source.frame))
    for column in (one for one in cohort.columns if one in needed or one in earlier):
        with problems.collect():
            values[column] = _coded(rows.source, headings[column], cohort.columns[column])
    with problems.collect():
        weights = _weights(rows.source, spec.weights, messages)
    with problems.collect():
        plan = _without_natural_values(plan, spec, absent, source.label, messages)
    problems.raise_any()

    target = rows.as_cohort(cohort, values, weights, _clusters(rows.source, spec.cluster, messages))
    try:
        members = plan.population.members(target)
    except FitError:
        raise InputError(f"nobody in {source.label} is 'eligible' at any start.") from None
    first = plan.first_snapshot(members)
    at_start = rows.positions[cohort.history + members.starts, members.persons]
    for column in needed:
        with problems.collect():
            if (blank := np.isnan(first.array(name(column)))).any():
                raise rows.source.cells(headings[column]).fault(
                    np.isin(np.arange(len(weights)), at_start[blank]),
                    "The target's values are not imputed. Fill them in.",
                )
    problems.raise_any()
    _require_history(plan, uses, first, rows.source, at_start)

    target = target.take(np.unique(members.persons))
    messages += [*source.messages, *_who_counts(spec, source.label, members, len(target))]
    messages += _outside(plan.first_snapshot(cohort), first, members, needed)
    plan = _with_its_subgroups(plan, first, source.label, messages)
    return plan.with_population(target=renumbered(target, target.people))


class _Rows:
    """Places a target's rows by time and person, without those that come after the last start."""

    def __init__(self, source: RawTable, plan: Plan, spec: Specification, cohort: Cohort) -> None:
        starts, size = cohort.history + plan.population.starts, len(source.frame)
        self.times = cohort.times[: starts[-1] + 1]
        person, time = np.arange(size), np.full(size, cohort.history)
        if spec.id and source.matches(spec.id):
            person = pd.factorize(source.identifiers(spec.id)[0])[0]
        clock = spec.time if spec.time and source.matches(spec.time) else None
        if clock:
            time = pd.Index(self.times).get_indexer(pd.Index(source.cells(clock).encode()[1]))
        elif spec.id and (again := np.bincount(person)[person] > 1).any():
            raise source.cells(spec.id).fault(
                again,
                f"Keep each person's first row only, or add the column {spec.time or 'of times'}.",
            )
        counts = np.zeros((len(self.times), person.max() + 1), dtype=np.intp)
        np.add.at(counts, (time[time >= 0], person[time >= 0]), 1)
        first = (counts > 0).argmax(axis=0)
        last = (starts[:, None] * (counts[starts] > 0)).max(axis=0)
        padded = np.where(first <= cohort.history, 0, first)  # as in the cohort
        entry = np.maximum(first, cohort.history)

        index = np.arange(len(self.times))[:, None]
        has_gap = ((counts == 0) & (index >= entry) & (index <= last)).any(axis=0)
        is_too_new = (padded > 0) & (first + plan.population.reach > last)
        wrong = ~counts[starts].any(axis=0) | (counts > 1).any(axis=0) | has_gap | is_too_new
        if clock and wrong.any():
            raise source.cells(clock).fault(wrong[person], _rows_needed(clock, self.times[starts]))

        is_used = (time >= 0) & (time <= last[person])
        self.source = source.with_frame(source.frame[is_used])
        positions = np.full(counts.shape, NO_ROW)
        positions[time[is_used], person[is_used]] = np.arange(is_used.sum())
        order = np.argsort(-last, kind="stable")
        self.positions = positions[:, order]  # by time and person, in `source`
        self.entry = entry[order]  # the time whose row holds a person's baseline values
        self.risk_sets = RiskSets(padded[order], last[order], len(self.times))

    def _of_people(self, by_row: Array, times: Array) -> Array:
        """Give each person's value at a time of their own."""
        return np.asarray(by_row[self.positions[times, np.arange(len(times))]])

    def lacks(self, column: str) -> bool:
        """Say whether the file lacks a column, or leaves it blank at everyone's last start."""
        if not self.source.matches(column):
            return True
        values = self.source.cells(column).encode()[1]
        return bool(np.isnan(self._of_people(values, self.risk_sets.last)).all())

    def as_cohort(
        self, like: Cohort, values: dict[str, Array], weights: Array, clusters: Array | None
    ) -> Cohort:
        """Arrange the values, which are by column and row, as the cohort's are."""
        size, blank = len(self.entry), np.full(len(weights), np.nan)

        def by_time(column: Column) -> Array:
            by_row = values.get(column.name, blank)
            return np.where(self.positions == NO_ROW, np.nan, by_row[self.positions])

        varying = np.reshape(list(map(by_time, like.varying)), (-1, len(self.times), size))
        baseline = [
            self._of_people(values.get(column.name, blank), self.entry)
            for column in like.baseline_columns
        ]
        weights = self._of_people(weights, self.entry)
        return replace(
            like,
            times=self.times,
            risk_sets=self.risk_sets,
            by_time=tuple(
                varying[:, index].take(self.risk_sets.people(index), axis=1)
                for index in range(len(self.times))
            ),
            baseline=np.reshape(baseline, (-1, size)),
            ending=np.full(size, FOLLOWED),
            weights=weights / weights.mean(),
            people=np.arange(size) if clusters is None else self._of_people(clusters, self.entry),
        )


def _rows_needed(clock: str, starts: Array) -> str:
    if len(starts) == 1:
        return (
            f"Each person in the target needs one row at {clock} {show_number(starts[0])}. Keep "
            "only those and any history, or remove that column if every row is someone's first."
        )
    return (
        f"Each person in the target needs a row at a start ({clock} "
        f"{listing(map(show_number, starts), 8)}), and one for each {clock} before it, as far back "
        "as the formulas, the rules and 'eligible' read."
    )


def _redrawn(plan: Plan) -> list[Equation]:
    """Give the equations by which a start's values are drawn again if a rule changes a cause."""
    return [*plan.at_first.values(), *plan.population.redrawn.values()]


def _uses(plan: Plan, read_at_start: list[Node]) -> list[tuple[Node, int]]:
    """List the expressions that are evaluated for the target, each with the first time that it is.

    The auxiliaries are not among them, nor what only censoring depends on.
    """
    equations = [equation for equation in plan.equations if equation.role != "censoring"]
    nodes = [*read_at_start, *(one.node for one in plan.subgroups), *plan.in_cohort_time.conditions]
    nodes += [node for equation in _redrawn(plan) for node in equation.nodes]
    if plan.has_opaque_rule:  # which may read anyone's whole past
        for variable in (equation for equation in plan.variables if not equation.derived):
            has_past = variable.name not in plan.scope.without_history
            nodes.append(call("cumsum", variable.node) if has_past else variable.node)
    return [*first_uses(plan, equations), *((node, 0) for node in nodes)]


def _from_the_past(plan: Plan, node: Node, delay: int) -> Iterator[Node]:
    """Give what must be known at the start of the rows before it, to evaluate an expression
    `delay` times later."""
    if node.op == "name" and (defined := plan.derived.get(str(node.value))):
        yield from [node] if defined.op == "starting" else _from_the_past(plan, defined, delay)
    elif node.op == "lag":
        yield from _from_the_past(plan, node.args[0], delay - 1) if delay else [node]
    elif node.op != "starting":
        if node.op in RUNNING and node.op != "baseline":
            yield plan.scope.lag(node)
        for arg in node.args:
            yield from _from_the_past(plan, arg, 0 if node.op in RUNNING else delay)


def _require_history(
    plan: Plan, uses: list[tuple[Node, int]], first: Snapshot, source: RawTable, at_start: Array
) -> None:
    """Refuse a target that lacks an earlier value which is read from the start on."""
    parts = {part.key: part for use in uses for part in _from_the_past(plan, *use)}
    for part in parts.values():
        with np.errstate(all="ignore"):
            unknown = np.isnan(first.array(part))
        if unknown.any():
            clock = plan.in_cohort_time.timeline.time
            columns = listing(sorted(read_by(plan.in_cohort_time, [part]) - {clock}))
            raise InputError(
                f"{source.place(int(at_start[unknown].min()))}: the analysis reads {part.key} as "
                f"this person starts, and it is unknown for {unknown.sum():,} of {first.size:,}. "
                f"Give each person's earlier rows too, with {clock} and {columns} filled in."
            )


def _with_its_subgroups(plan: Plan, first: Snapshot, label: str, messages: list[Message]) -> Plan:
    """Drop the subgroups that have nobody in the target."""
    present = [one for one in plan.subgroups if (first.array(one.node) == one.value).any()]
    if empty := [group.label for group in plan.subgroups if group not in present]:
        text = f"There are no estimates for {listing(empty)}, as {label} has no such people."
        messages.append(message("target_population", text))
    return replace(plan, subgroups=tuple(present))


def _who_counts(
    spec: Specification, label: str, members: Members, people: int
) -> Iterator[Message]:
    """Say whether `eligible` has been applied to the target."""
    if members.repeats:
        text = (
            f"As in the cohort, a person in {label} counts at each start at which they are "
            f"eligible: {people:,} of its {len(members.source):,} people do, {len(members):,} "
            "times in all."
        )
        yield message("target_population", text)
    elif spec.eligible:
        text = f"'eligible' applies to the cohort alone: all of {label} is the target."
        yield message("target_population", text)


def _coded(source: RawTable, heading: str, column: Column) -> Array:
    """Read a column in the cohort's codes. Levels with names in both files are matched by them."""
    cells = source.cells(heading)
    in_target, values = cells.encode(factor=column.is_text)
    known = ~np.isnan(values)
    if (beyond := in_target.is_beyond_limit(values)).any():
        raise cells.fault(
            beyond,
            "The target's values are not imputed. Give those beyond a limit of detection a "
            "number, such as the mean of those imputed in the cohort.",
        )
    if in_target.is_text and not column.levels and known.any():
        raise cells.fault(known, "In the cohort that column holds numbers. Use the same coding.")
    both_name_levels = in_target.labels and column.labels and column.levels
    if in_target.is_text or column.is_text or both_name_levels:
        distinct, codes = np.unique(values[known], return_inverse=True)
        recoded = [column.code_of(in_target.label_of(value)) for value in distinct]
        values = values.copy()
        values[known] = np.array(recoded, dtype=float)[codes]
    if column.levels and (unknown := known & ~np.isin(values, column.levels)).any():
        raise cells.fault(
            unknown,
            f"The cohort has only {listing(map(column.label_of, column.levels))}, so the models "
            "say nothing of such people. Use the cohort's coding, or remove those rows.",
        )
    return values


def _weights(source: RawTable, column: str | None, messages: list[Message]) -> Array:
    """Read each row's sampling weight, if the analysis and the file both have that column."""
    if column and source.matches(column):
        weights = _coded(source, column, Column(column))
        if not (weights > 0).all():
            raise source.cells(column).fault(~(weights > 0), "Give everyone a weight above zero.")
        return weights
    if column:
        text = f"{source.label} has no column {column}, so its people count equally."
        messages.append(message("target_population", text))
    return np.ones(len(source.frame))


def _clusters(source: RawTable, column: str | None, messages: list[Message]) -> Array | None:
    """Read each row's cluster, if the file has several. A lone one is the whole population."""
    if not (column and source.matches(column)):
        return None
    clusters, names = source.identifiers(column)
    if len(names) == 1:
        return None
    text = f"The intervals take {source.label} as a sample of {len(names):,} clusters, by {column}."
    messages.append(message("target_population", text))
    return clusters


def _without_natural_values(
    plan: Plan, spec: Specification, absent: set[str], label: str, messages: list[Message]
) -> Plan:
    """Drop the natural course if the target lacks a treatment, and refuse a rule that reads it."""
    if not absent:
        return plan
    strategies = dict(plan.strategies)
    asked_for = (*spec.strategies, spec.estimation.reference)
    if NATURAL_COURSE in strategies and NATURAL_COURSE not in asked_for:
        del strategies[NATURAL_COURSE]
        text = f"{label} has no {listing(sorted(absent))}, so no natural course either."
        messages.append(message("target_population", text))
    for column in sorted(absent):
        if strategy := needing_natural_value(strategies, column):
            raise InputError(
                f"{label} has no column '{column}', and '{strategy}' depends on the {column} "
                "that people would have had. Add that column, or leave out that strategy."
            )
    reference = plan.reference if plan.reference in strategies else next(iter(strategies))
    return replace(plan, strategies=strategies, reference=reference)


def _outside(
    in_cohort: Snapshot, in_target: Snapshot, target: Members, columns: list[str]
) -> Iterator[Message]:
    """Report the target's share that starts beyond the range of the cohort's starting values."""
    size, shares = in_cohort.size, {}
    for column in columns:
        ours, theirs = in_cohort.array(name(column)), in_target.array(name(column))
        if np.isfinite(ours).any():
            outside = (theirs < np.nanmin(ours)) | (theirs > np.nanmax(ours))
            shares[column] = np.average(outside, weights=target.weights)
    if found := [f"{column} ({share:.1%})" for column, share in shares.items() if share]:
        people = count_of(target.count(target.weights > 0), "person", "people")
        text = f"Of the target's {people}, some lie outside the cohort's range in "
        text += f"{listing(found, 8)}."
        if max(shares.values()) > max(MANY_OUTSIDE, min(BY_CHANCE / size, 0.1)):
            advice = "Keep the target to people like those in the cohort."
            text += f" For them the estimates are extrapolated. {advice}"
            yield message("outside_cohort", text)
        else:
            yield message("target_population", text)
