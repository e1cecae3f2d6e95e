"""Repeats the point estimate on a grid twice as fine, to see whether dated records need one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.preparing.preparation import Prepared, prepare
from gformula.analysis.cohort.robustness.base import Findings, Rerun, Run
from gformula.analysis.cohort.screening.refit import NOTABLE_MOVE
from gformula.data.columns import show_number
from gformula.errors import FitError, listing
from gformula.estimators.cohort.combined import Estimators
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.inference import job
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.needs import is_schedule, rule_entries
from gformula.prose import joined
from gformula.spec.specification import Specification
from gformula.topics.sensitivity import FINER_GRID

SHORTEST = 0.9  # of an interval, as a share of the usual time between visits
IMPUTATIONS = 5
COUNTING = ("lag", "cumsum", "since", "bernoulli")  # functions whose meaning depends on the grid
KEYS = ["estimator", "measure", "strategy"]
UNCHECKED = "The estimates were not repeated on a finer grid"


class FinerGrid(Rerun):
    """Halves the intervals of dated records, and warns if that moves the last risks."""

    def run(self, run: Run, found: Findings) -> None:
        prepared, spec = self.prepared, self.prepared.spec
        if not spec.visits:
            return
        if reason := _why_not(prepared):
            found.skip(f"{UNCHECKED}, because {reason}.")
            return
        skipped = [name for name, rules in spec.strategies.items() if _counts_intervals(rules)]
        why = f"{UNCHECKED}, because the analysis cannot be fitted on it."
        with found.skipping_on_failure(why):
            finer = prepare(_finer(prepared, skipped), *prepared.given)
            if len(table := _compare(run.main, finer)):
                found.tables[FINER_GRID] = table
                advice = _how_to_halve(prepared, finer.spec, skipped)
                found.messages += _too_coarse(table, len(prepared.cohort), advice)
            if skipped:
                names = listing(map(repr, skipped))
                found.skip(f"{UNCHECKED} for {names}, whose rules count intervals.")


def _why_not(prepared: Prepared) -> str:
    """Give the reason why a finer grid would ask another question, or "" if it would not."""
    spec, gap = prepared.spec, prepared.provenance.visit_gap
    assert spec.visits
    if column := prepared.cohort.outcome:
        return f"{column} would be unmeasured in many of its intervals"
    # That someone has not been treated before means the same on any grid.
    earlier_use = [f"lag(ever({name_key(name)}))" for name in spec.treatments]
    if _counts(spec.eligible, earlier_use):
        return "'eligible' counts intervals"
    for variable in spec.variables:
        if _counts([variable.value, variable.when]):
            return f"the definition of {variable.column} counts intervals"
    # Between visits nothing is measured and little is decided, which these models do not know.
    if np.median(np.diff(spec.visits.limits)) / 2 < SHORTEST * gap:
        return (
            f"its intervals would be shorter than the {gap:.2g} {spec.visits.unit} between visits"
        )
    return ""


def _counts(entries: Iterable[Any], allowed: Sequence[str] = ()) -> bool:
    """Tell whether any of the expressions among these entries counts intervals."""
    parts = [part for text in entries if isinstance(text, str) for part in parse(text).walk()]
    has_grace = any(p.op == "start_when" and (p.options or len(p.args) > 1) for p in parts)
    return has_grace or any(part.op in COUNTING and part.key not in allowed for part in parts)


def _counts_intervals(rules: dict[str, Any]) -> bool:
    """Tell whether a strategy would be another one if the intervals were shorter."""
    return any(
        callable(rule) or _counts(rule_entries(rule), [f"lag({name_key(column)})"])
        for column, rule in rules.items()
    )


def _finer(prepared: Prepared, skipped: list[str]) -> Specification:
    """Write the analysis on intervals half as long, without the `skipped` strategies."""
    spec, plan, grid = prepared.spec, prepared.plan, prepared.spec.grid()
    assert grid
    limits, labels = _halved(grid.limits), None
    if grid.times:
        last_step = grid.times[-1] - grid.times[-2] if len(grid.times) > 1 else 1.0
        labels = _halved([*grid.times, grid.times[-1] + last_step])[:-1]
    second_half_of_last = 2 * (grid.history + len(plan.in_cohort_time.times)) - 1
    # Whatever stood in for a whole interval must stand in for both of its halves.
    carry_forward = max(grid.carry_forward, *np.diff(grid.limits).tolist())
    if grid.values_hold and not grid.carry_forward:
        carry_forward = 0.0
    return spec.replace(
        visits={
            "limits": limits,
            "times": labels,
            "carry_forward": carry_forward,
            "before_entry": grid.window_before_entry,
        },
        until=None if spec.until is None else (labels or limits)[second_half_of_last],
        strategies={
            name: {
                column: np.repeat(np.array(rule, object), 2).tolist() if is_schedule(rule) else rule
                for column, rule in rules.items()
            }
            for name, rules in spec.strategies.items()
            if name not in skipped
        },
        estimation={"reference": None, "times": None, "by_subgroup": False}
        | dict.fromkeys(("subgroups", "measures", "means"), ()),
        sensitivity=None,
        alternatives={},
    )


def _halved(limits: Sequence[float]) -> list[float]:
    """Put a further limit midway between each two."""
    places = np.arange(2 * len(limits) - 1) / 2
    return list(map(float, np.interp(places, range(len(limits)), limits)))


def _last_risks(prepared: Prepared, main: Estimated) -> pd.DataFrame:
    """Estimate the risks by the main analysis's horizon, and their differences, on one grid.

    There is a row for each of a few imputations, and the columns are labelled by `KEYS`.
    """
    theirs = main.prepared.plan
    index = int(np.searchsorted(prepared.plan.ends, theirs.ends[theirs.reported[-1]] - 1e-9))
    if index == len(prepared.plan.times):
        raise FitError("nobody is followed into the last half-interval")
    plan = replace(prepared.plan, reported=np.array([index]), means={})
    plan = replace(plan, settings=plan.settings.replace(measures=()))
    estimators, data_sets = Estimators(plan, prepared.cohort), prepared.data_sets(main.seed)
    count = min(len(prepared.supplied), IMPUTATIONS) or (IMPUTATIONS if prepared.imputer else 1)
    rows: list[dict[tuple[str, str, str], float]] = [{} for _ in range(count)]
    for imputation, row in enumerate(rows):
        completed = CompletedCohort(plan, data_sets.imputed(imputation))
        for name, estimator in estimators.by_name.items():
            rng = stream(main.seed, job.FINER_GRID, imputation)
            curves = estimator.estimate(completed, None, rng)
            risks = dict(zip(plan.strategies, curves.outcome[index, :, 0], strict=True))
            for strategy, risk in risks.items():
                row[name, "risk", strategy] = risk
                if theirs.reference in risks and strategy != theirs.reference:
                    row[name, "risk_difference", strategy] = risk - risks[theirs.reference]
    return pd.DataFrame(rows).set_axis(pd.MultiIndex.from_tuples(rows[0], names=KEYS), axis=1)


def _compare(main: Estimated, finer: Prepared) -> pd.DataFrame:
    """Tabulate each estimate that both grids have, with its standard error and imputation noise."""
    plan, estimates = main.prepared.plan, main.estimates
    fine, coarse = _last_risks(finer, main), _last_risks(main.prepared, main)
    is_last = (estimates["time"] == plan.times[plan.reported[-1]]) & (estimates["subgroup"] == "")
    columns = {
        "estimate": coarse.mean(skipna=False),
        "finer": fine.mean(skipna=False),
        "se": estimates[is_last].groupby(KEYS)["se"].first(),
        "mc_error": ((coarse.var() + fine.var()) / len(fine)).fillna(0.0) ** 0.5,
    }
    table = pd.DataFrame(columns, coarse.columns[coarse.columns.isin(fine.columns)]).reset_index()
    # Without a bootstrap, the observed risk's error stands in: twice it for two halves.
    rough = main.first.study.diagnostics.observed.se[plan.reported[-1]]
    return table.assign(se=table["se"].fillna(rough * (1 + (table["measure"] != "risk"))))


def _too_coarse(table: pd.DataFrame, people: int, advice: str) -> Iterator[Message]:
    """Warn of the largest move, if it exceeds half a standard error and the imputations' noise."""
    move = (table["finer"] - table["estimate"]).abs()
    least = np.maximum(2 * table["mc_error"], 1 / people)  # under one event is no move at all
    notable = table[(move > NOTABLE_MOVE * table["se"]) & (move > least)]
    if len(notable):
        row = notable.loc[(move / table["se"])[notable.index].idxmax()]
        before, after = 100 * row["estimate"], 100 * row["finer"]
        decimals = max(1, -int(np.floor(np.log10(abs(after - before)))))  # enough to show the move
        yield message(
            "coarse_grid",
            f"The grid may be too coarse. With intervals half as long, the {row['estimator']} "
            f"{MEASURES[row['measure']].words} for '{row['strategy']}' moves from "
            f"{before:.{decimals}f} to {after:.{decimals}f} per 100, about "
            f"{abs(row['finer'] - row['estimate']) / row['se']:.1f} standard errors. {advice}",
            about=advice,
        )


def _how_to_halve(prepared: Prepared, finer: Specification, skipped: list[str]) -> str:
    """Word the advice, with every key that must change too if the question is to stay the same."""
    spec, gap = prepared.spec, prepared.provenance.visit_gap
    assert spec.visits and finer.visits
    # The window before entry is at least `carry_forward`, so it needs no mention.
    keys = {
        "carry_forward": (spec.visits.carry_forward, finer.visits.carry_forward),
        "until": (spec.until, finer.until),
    }
    changes = [
        f"{key} = {show_number(new)}" for key, (old, new) in keys.items() if new and new != old
    ]
    advice = "Halve the intervals in 'limits'"
    if changes:
        advice += f", with {joined(changes)}"
    advice += ", and repeat that while this message appears."
    if gap:
        advice += f" Go no shorter than the {gap:.2g} {spec.visits.unit} between visits."
    if spec.visits.times or spec.estimation.times:
        advice += (
            " Each of the 'times' names an interval's start, so change them to end where they did."
        )
    rules = [rule for strategy in spec.strategies.values() for rule in strategy.values()]
    if skipped or any(map(is_schedule, rules)):
        advice += " Rules count intervals, so double each grace period, lag and list of values."
    return advice
