"""Checks the recorded values against what the models and rules will do with them."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column, show_number
from gformula.data.provenance import Provenance
from gformula.errors import InputError, Problems, count_of
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.messages import Message, message
from gformula.models.design import Selection
from gformula.numerics.arrays import UNBOUNDED, Array
from gformula.numerics.streams import stream
from gformula.plan.derived import drift_from_records
from gformula.plan.fitting import fitted_rows
from gformula.plan.history import labelled_terms, lookback
from gformula.plan.plan import Equation, Plan
from gformula.spec.specification import Specification

WITH_LEVELS = ("categorical", "ordinal")
NEGATIVE_CODES = (-9999, -999, -99, -98, -88, -9, -1)
MISSING_CODES = (*NEGATIVE_CODES, 88, 98, 99, 888, 998, 999, 8888, 9998, 9999, 99999)


def _first(
    cohort: Cohort, provenance: Provenance, name: str, flagged: Array, anonymous: bool = False
) -> str:
    """Give the place and the value of the first flagged entry of `cohort.values(name)`."""
    row, column = int(flagged.argmax()), cohort.columns[name]
    if column in cohort.baseline_columns:
        place = provenance.place_of_person(row, anonymous, last=name == cohort.outcome)
    else:
        index = int(cohort.risk_sets.row_times()[row])
        place = provenance.place(index, row - sum(cohort.risk_sets.sizes[:index]), anonymous)
    more = f" ({count_of(int(flagged.sum()), 'such value')})" if flagged.sum() > 1 else ""
    return f"{place}, {name} is {column.label_of(cohort.values(name)[row])}{more}"


def check_families(spec: Specification, cohort: Cohort, provenance: Provenance) -> None:
    """Refuse columns that are empty, or whose values their family cannot have."""
    problems = Problems()
    families = {
        variable.column: "binary" if variable.absorbing else variable.family
        for variable in spec.all_variables
        if variable.value is None
    }
    for name, given in spec.imputation.families.items():
        families[name] = families.get(name) or given
    if cohort.outcome:
        families[cohort.outcome] = spec.outcome.kind.family
    for name, column in cohort.columns.items():
        values, family = cohort.values(name), families.get(name)
        known = ~np.isnan(values)
        if not known.any():
            problems.add(f"{name} is always missing. Check the column and any 'missing' codes.")
            continue
        first = cohort.history if name in cohort.without_history else 0
        if column in cohort.varying and not cohort.risk_sets.split(known)[first].any():
            problems.add(_never_at_first(name, spec, cohort, first))
        if any(name in rules for rules in spec.strategies.values()) and not np.ptp(values[known]):
            problems.add(
                f"{name} is always {column.label_of(values[known][0])} in the data, so the effect "
                "of setting it cannot be estimated. Check the column, and any 'until'."
            )
        wrong, fix = np.zeros(len(values), dtype=bool), ""
        if family == "ordinal" and column.is_text and not column.ordered:
            problems.add(
                f"{name} is ordinal, so list its 'levels' in order: {', '.join(column.labels)}."
            )
        elif column.is_text and isinstance(family, str) and family not in WITH_LEVELS:
            wrong, fix = known, "Recode it as numbers, or make it categorical."
        elif family == "binary":
            wrong = known & ~np.isin(values, (0, 1))
            fix = "Code it 0 and 1; a variable with more levels is categorical."
        elif family in ("poisson", "negative_binomial"):
            wrong, fix = (values < 0) | (values % 1 > 0), "It must be a whole number, 0 or more."
        elif family == "zero_inflated_lognormal":
            wrong, fix = values < 0, "It cannot be negative."
        if wrong.any():
            problems.add(f"{_first(cohort, provenance, name, wrong)}, but it is {family}. {fix}")
    problems.raise_any()


def _never_at_first(name: str, spec: Specification, cohort: Cohort, index: int) -> str:
    """Explain that a column is never recorded at the first time, and how to mend that."""
    when = f"{spec.time or 'time'} {show_number(cohort.times[index])}"
    if index < cohort.history:
        return (
            f"{name} is never recorded at {when}, where the history starts. Fill it in, or use "
            "shorter lags, so that the history starts later."
        )
    fix = "Fill in its baseline value, such as 0 for a treatment that nobody has yet."
    if spec.visits:
        fix = "Let a record count by setting 'after_entry' or 'before_entry' in [visits]."
    return f"{name} is never recorded at the first time, where simulations start. {fix}"


def check_values(
    plan: Plan, cohort: Cohort, provenance: Provenance, messages: list[Message]
) -> Cohort:
    """Refuse recorded values that the models cannot take, and warn of doubtful ones.

    Returns the cohort with its blanks filled at random, as the expressions were tried on it.
    """
    problems, filled = Problems(), filled_at_random(cohort)
    _check_restrictions(plan, cohort, provenance, problems, messages)
    _check_expressions(plan, filled.follow_up, provenance, problems)
    for equation in (equation for equation in plan.equations if equation.name in cohort.columns):
        with problems.collect():
            _check_bounds(equation, cohort, provenance, messages)
    problems.raise_any()
    messages += _likely_codes(cohort, provenance)
    messages += drift_from_records(plan, cohort, provenance)
    return filled


def _check_expressions(
    plan: Plan, filled: Cohort, provenance: Provenance, problems: Problems
) -> None:
    """Refuse an expression that is undefined. With the blanks filled, a record is at fault."""
    snapshots = plan.snapshots(filled)

    def require_defined(nodes: Iterable[Node | None], selection: Selection) -> None:
        for node in filter(None, nodes):
            with problems.collect():
                reach = lookback([node], plan)
                for snapshot, rows in selection:
                    if np.isfinite(snapshot.get(node)).all():
                        continue
                    known = filled.risk_sets.with_past(snapshot.index, reach).nonzero()[0]
                    _require_defined(node, snapshot, known if rows is None else rows, provenance)

    everywhere: Selection = [(snapshot, None) for snapshot in snapshots]
    for equation in plan.equations:
        fitted = fitted_rows(equation, filled, snapshots)
        computed = equation.scale.node if equation.scale else equation.derived
        require_defined([computed], fitted if equation.when else everywhere)
        require_defined([equation.when], everywhere[1:])
        require_defined(equation.predictors, fitted)
    require_defined(plan.means.values(), everywhere)
    require_defined((node for _, node in labelled_terms(plan.sequential_terms)), everywhere)


def filled_at_random(cohort: Cohort) -> Cohort:
    """Fill each blank with one of its column's recorded values, so that expressions can
    be tried.
    """
    rng = stream(0)

    def fill(by_column: Array, columns: Sequence[Column]) -> Array:
        by_column = by_column.copy()
        for row, column in zip(by_column, columns, strict=True):
            if (blank := np.isnan(row)).any():
                row[blank] = rng.choice(observed[column.name], blank.sum())
        return by_column

    # Positive values where there are any, so that a -99 is reported where it stands.
    observed = {}
    for name in cohort.columns:
        values = cohort.values(name)
        if (blank := np.isnan(values)).any():
            observed[name] = values[positive if (positive := values > 0).any() else ~blank]
    baseline = fill(cohort.baseline, cohort.baseline_columns)
    by_time = tuple(fill(at_time, cohort.varying) for at_time in cohort.by_time)
    return replace(cohort, by_time=by_time, baseline=baseline)


def _require_defined(node: Node, snapshot: Snapshot, rows: Array, provenance: Provenance) -> None:
    """Refuse an expression that is undefined on one of these rows, naming the value at fault."""
    undefined = np.intersect1d(np.flatnonzero(~np.isfinite(snapshot.array(node))), rows)
    if not len(undefined):
        return
    position = int(undefined[0])

    def earlier(now: Snapshot) -> int:
        people, time = provenance.risk_sets.people, provenance.history + now.index
        return int(np.searchsorted(people(time - 1), people(time)[position]))

    while True:  # down to the innermost part that fails
        if node.op == "lag" and snapshot.previous:
            node, snapshot, position = node.args[0], snapshot.previous, earlier(snapshot)
        elif failing := [
            a for a in node.args if a.names and not np.isfinite(snapshot.array(a)[position])
        ]:
            node = failing[0]
        elif node.op in ("cumsum", "cumavg", "baseline") and snapshot.previous:
            snapshot, position = snapshot.previous, earlier(snapshot)
        else:
            break
    inputs = " and ".join(
        f"{a.key} is {show_number(snapshot.array(a)[position])}" for a in node.args if a.names
    )
    fix = "Correct the value."
    for part in node.args:
        if part.op == "name":
            declare = _as_missing(str(part.value), snapshot.array(part)[position])
            fix = f"Correct the value or, if it is a code, {declare}."
    if not snapshot.previous and any(part.op == "lag" for part in node.walk()):
        fix = (
            "Before the first time lags are 0: put lag() outermost, or set before_baseline = "
            '"first".'
        )
    place = provenance.place(provenance.history + snapshot.index, position)
    raise InputError(f"{place}, {inputs}, so {node.key} is undefined. {fix}")


def _check_bounds(
    equation: Equation, cohort: Cohort, provenance: Provenance, messages: list[Message]
) -> None:
    """Warn of values outside a variable's bounds, or refuse them if its model is
    truncated there.
    """
    if equation.bounds == UNBOUNDED or equation.family == "zero_inflated_lognormal":
        return
    values, (low, high) = cohort.values(equation.name), equation.bounds
    modelled = np.isfinite(equation.scale.forward(values)) if equation.scale else True
    if (outside := ((values < low) | (values > high)) & modelled).any():
        fatal = equation.family == "truncated_normal"
        first = _first(cohort, provenance, equation.name, outside, anonymous=not fatal)
        text = f"{first}, which is outside its 'bounds'."
        if fatal:
            raise InputError(f"{text} Widen them, or correct the value.")
        messages.append(message("outside_bounds", f"{text} It is used as recorded."))


def _check_restrictions(
    plan: Plan, cohort: Cohort, provenance: Provenance, problems: Problems, messages: list[Message]
) -> None:
    """Refuse an `absorbing` variable that goes back to 0, and warn where `otherwise` is untrue."""
    snapshots = list(plan.timeline.walk(cohort))
    for equation in plan.equations:
        if equation.fixed or not (equation.when and equation.otherwise):
            continue
        started, flags = np.zeros(len(cohort), dtype=bool), []
        for snapshot in snapshots:
            values = snapshot.array(equation.node)
            if equation.absorbing:  # across gaps too
                people = cohort.risk_sets.people(cohort.history + snapshot.index)
                flags.append(started[people] & (values == 0))
                started[people] |= values == 1
            else:
                differs = np.abs(values - snapshot.get(equation.otherwise)) > 1e-6 * np.abs(values)
                flags.append(differs & (snapshot.array(equation.when) == 0) & (snapshot.index > 0))
        if not (flagged := np.concatenate(flags)).any():
            continue
        first = _first(cohort, provenance, equation.name, flagged, anonymous=not equation.absorbing)
        if equation.absorbing:
            problems.add(
                f"{first} after being 1, but it is 'absorbing'. Correct it, or remove that key."
            )
        else:
            text = (
                f"{first}, where 'when' is false and 'otherwise' gives another value. Simulations "
                "follow 'otherwise', so they may drift from the data."
            )
            messages.append(message("otherwise_contradicted", text))


def _likely_codes(cohort: Cohort, provenance: Provenance) -> Iterator[Message]:
    """Warn of values such as 999 that stand apart, and so may be codes for missing."""
    for name, column in cohort.columns.items():
        if column.is_text or column.kind == "binary":
            continue
        values = cohort.values(name)
        coded = np.isin(values, MISSING_CODES)
        if not coded.any() or not len(rest := values[~coded & ~np.isnan(values)]):
            continue
        low, high, gap = rest.min(), rest.max(), 2 * rest.std()
        is_far = (values > high + gap) | (values < low - gap)
        apart = coded & (is_far | ((values < -1) & (low >= 0)))
        # Within the range, as 999 is for CD4, a code shows as a spike among its neighbours.
        codes, counts = np.unique(values[coded & (values > 800)], return_counts=True)
        for code, count in zip(codes, counts, strict=True):
            if count >= 20 and count > np.count_nonzero((rest >= code - 10) & (rest <= code + 10)):
                apart |= values == code
        if apart.any():
            first = _first(cohort, provenance, name, apart, anonymous=True)
            yield message(
                "likely_missing_code",
                f"{first}, which stands apart from its other values. If it is a code for "
                f"missing, {_as_missing(name, values[apart][0])}.",
            )


def _as_missing(column: str, code: float) -> str:
    """Advise how to declare a code for one column.

    A plain list would apply to times and dates too.
    """
    is_bare = column.isascii() and column.isidentifier()
    key = column if is_bare else json.dumps(column, ensure_ascii=False)
    setting = f"missing = {{ {key} = [{show_number(code)}] }}"
    return f"set 'missing' in [data] for that column alone: {setting}"
