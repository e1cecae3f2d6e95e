"""Checks the recorded values against what the models and rules will do with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gformula.arrays import Array
from gformula.data.assemble import Provenance
from gformula.data.cohort import Cohort
from gformula.data.columns import show_number
from gformula.data.frames import row_people, row_steps
from gformula.errors import InputError, Problems, count_of
from gformula.estimators.plan import Step
from gformula.estimators.recorded import fitted_rows
from gformula.estimators.rules import Rule, outcomes_of
from gformula.expressions.moment import Moment
from gformula.expressions.recorded import Timeline
from gformula.expressions.syntax import Node
from gformula.spec.specification import Specification
from gformula.streams import stream

MISSING_CODES = (
    -9999,
    -999,
    -99,
    -98,
    -88,
    -9,
    -1,
    88,
    98,
    99,
    888,
    998,
    999,
    8888,
    9998,
    9999,
    99999,
)


def _first(
    cohort: Cohort, provenance: Provenance, name: str, flagged: Array, anonymous: bool = False
) -> str:
    """The place and value of the first flagged entry of `cohort.values(name)`."""
    row, column = int(flagged.argmax()), cohort.columns[name]
    if column in cohort.fixed:
        index, person = len(cohort.times) - 1 if name == cohort.outcome else 0, row
    else:
        index, person = int(row_steps(cohort)[row]), int(row_people(cohort)[row])
    place = provenance.place(index, person, anonymous)
    more = f" ({count_of(int(flagged.sum()), 'such value')})" if flagged.sum() > 1 else ""
    return f"{place}, {name} is {column.label_of(cohort.values(name)[row])}{more}"


def check_families(spec: Specification, cohort: Cohort, provenance: Provenance) -> None:
    problems = Problems()
    families = {
        v.column: "binary" if v.absorbing else v.family for v in spec.variables if v.value is None
    }
    if cohort.outcome:
        families[cohort.outcome] = "binary" if spec.outcome.type == "binary" else "normal"
    for name, column in cohort.columns.items():
        values, family = cohort.values(name), families.get(name)
        known = ~np.isnan(values)
        if not known.any():
            problems.add(f"{name} is always missing. Check the column and any 'missing' codes.")
            continue
        if column in cohort.varying and not known[: len(cohort)].any():
            problems.add(
                f"{name} is never recorded at the first time, where simulations start. Fill in "
                "its baseline value, such as 0 for a treatment that nobody has yet."
            )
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
        elif (
            isinstance(family, str) and family not in ("categorical", "ordinal") and column.is_text
        ):
            wrong, fix = known, "Recode it as numbers, or make it categorical."
        elif family == "binary":
            wrong, fix = (
                known & ~np.isin(values, (0, 1)),
                "Code it 0 and 1; a variable with more levels is categorical.",
            )
        elif family in ("poisson", "negative_binomial"):
            wrong, fix = (values < 0) | (values % 1 > 0), "It must be a whole number, 0 or more."
        elif family == "zero_inflated_lognormal":
            wrong, fix = values < 0, "It cannot be negative."
        if wrong.any():
            problems.add(f"{_first(cohort, provenance, name, wrong)}, but it is {family}. {fix}")
    problems.raise_any()


def check_values(
    steps: Sequence[Step],
    rules: Sequence[Rule],
    means: Mapping[str, Node],
    timeline: Timeline,
    cohort: Cohort,
    provenance: Provenance,
    warnings: list[str],
) -> None:
    problems = Problems()
    _check_restrictions(steps, timeline, cohort, provenance, problems, warnings)
    # With the blanks filled, whatever is still undefined is the fault of a recorded value.
    filled = filled_at_random(cohort)
    moments = list(timeline.walk(filled))
    everywhere = [(moment, None) for moment in moments]
    for step in steps:
        own = [step.scale.node] if step.scale else [step.derived] if step.derived else []
        conditions = [step.when] if step.when else []
        for nodes, selection in (
            (own, fitted_rows(step, filled, moments) if step.when else everywhere),
            (conditions, everywhere[1:]),
            (step.predictors, fitted_rows(step, filled, moments)),
        ):
            for node in nodes:
                with problems.collect():
                    for moment, rows in selection:
                        _require_defined(node, moment, rows, provenance)
        with problems.collect():
            _check_bounds(step, cohort, provenance, warnings)
    for node in means.values():
        with problems.collect():
            for moment in moments:
                _require_defined(node, moment, None, provenance)
    problems.raise_any()
    for rule in rules:
        with problems.collect():
            for moment in moments:
                list(outcomes_of([rule], moment, timeline.derive))
    problems.raise_any()
    warnings += _likely_codes(cohort, provenance)


def filled_at_random(cohort: Cohort) -> Cohort:
    rng = stream(0)

    def fill(block: Array, names: Sequence[str]) -> Array:
        block = block.copy()
        for row, name in zip(block, names, strict=True):
            blank = np.isnan(row)
            row[blank] = rng.choice(observed[name], blank.sum())
        return block

    # Positive values where there are any, so that a -99 is reported where it stands.
    observed = {}
    for name in cohort.columns:
        values = cohort.values(name)
        observed[name] = values[values > 0] if (values > 0).any() else values[~np.isnan(values)]
    varying = [column.name for column in cohort.varying]
    baseline = fill(cohort.baseline, [column.name for column in cohort.fixed])
    return replace(cohort, blocks=tuple(fill(b, varying) for b in cohort.blocks), baseline=baseline)


def _require_defined(
    node: Node, moment: Moment, rows: Array | None, provenance: Provenance
) -> None:
    undefined = np.flatnonzero(~np.isfinite(moment.array(node)))
    if rows is not None and len(undefined):
        undefined = np.intersect1d(undefined, rows)
    if not len(undefined):
        return
    person = int(undefined[0])
    while True:  # down to the innermost part that fails
        if node.op == "lag" and moment.previous:
            node, moment = node.args[0], moment.previous
        elif failing := [
            a for a in node.args if a.names and not np.isfinite(moment.array(a)[person])
        ]:
            node = failing[0]
        elif node.op in ("cumsum", "cumavg", "baseline") and moment.previous:
            moment = moment.previous
        else:
            break
    inputs = " and ".join(
        f"{a.key} is {show_number(moment.array(a)[person])}" for a in node.args if a.names
    )
    fix = "Correct the value or, if it is a code, list it under 'missing' in [data]."
    if not moment.index and any(part.op == "lag" for part in node.walk()):
        fix = (
            "Before the first time lags are 0: put lag() outermost, or set before_baseline = "
            '"first".'
        )
    raise InputError(
        f"{provenance.place(moment.index, person)}, {inputs}, so {node.key} is undefined. {fix}"
    )


def _check_bounds(step: Step, cohort: Cohort, provenance: Provenance, warnings: list[str]) -> None:
    if step.name in cohort.columns and step.family != "zero_inflated_lognormal":
        values = cohort.values(step.name)
        modelled = np.isfinite(step.scale.forward(values)) if step.scale else True
        if (outside := ((values < step.bounds[0]) | (values > step.bounds[1])) & modelled).any():
            fatal = step.family == "truncated_normal"
            first = _first(cohort, provenance, step.name, outside, anonymous=not fatal)
            text = f"{first}, which is outside its 'bounds'."
            if fatal:
                raise InputError(f"{text} Widen them, or correct the value.")
            warnings.append(f"{text} It is used as recorded.")


def _check_restrictions(
    steps: Sequence[Step],
    timeline: Timeline,
    cohort: Cohort,
    provenance: Provenance,
    problems: Problems,
    warnings: list[str],
) -> None:
    moments = list(timeline.walk(cohort))
    for step in steps:
        if not (step.when and step.otherwise):
            continue
        if step.absorbing:
            started, flags = np.zeros(len(cohort), dtype=bool), []
            for moment in moments:  # across gaps too
                values = moment.array(step.own)
                flags.append(started[: moment.size] & (values == 0))
                started = started[: moment.size] | (values == 1)
        else:
            flags = [
                (moment.array(step.when) == 0)
                & (
                    np.abs(moment.array(step.own) - moment.get(step.otherwise))
                    > 1e-6 * np.abs(moment.array(step.own))
                )
                & bool(moment.index)
                for moment in moments
            ]
        if (flagged := np.concatenate(flags)).any():
            first = _first(cohort, provenance, step.name, flagged, anonymous=not step.absorbing)
            if step.absorbing:
                problems.add(
                    f"{first} after being 1, but it is 'absorbing'. Correct it, or remove that key."
                )
            else:
                warnings.append(
                    f"{first}, where 'when' is false and 'otherwise' gives another value. "
                    "Simulations follow 'otherwise', so they may drift from the data."
                )


def _likely_codes(cohort: Cohort, provenance: Provenance) -> list[str]:
    warnings = []
    for name, column in cohort.columns.items():
        values = cohort.values(name)
        coded = np.isin(values, MISSING_CODES)
        if column.is_text or not coded.any() or not len(rest := values[~coded & ~np.isnan(values)]):
            continue
        low, high, gap = rest.min(), rest.max(), 2 * rest.std()
        apart = coded & (
            (values > high + gap) | (values < low - gap) | ((values < -1) & (low >= 0))
        )
        # Within the range, as 999 is for CD4, a code shows as a spike among its neighbours.
        for code in np.unique(values[coded & (values > 800)]):
            count, neighbours = (values == code).sum(), (np.abs(rest - code) <= 10).sum()
            apart |= (values == code) & (count >= 20) & (count > neighbours)
        if apart.any():
            first = _first(cohort, provenance, name, apart, anonymous=True)
            warnings.append(
                f"{first}, which stands apart from its other values. If it is a code for missing, "
                "list it under 'missing' in [data]."
            )
    return warnings
