"""Repeats the point estimate on a grid twice as fine, to see whether dated records need one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.preparing.preparation import Prepared, prepare
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.analysis.results.folder import Folder
from gformula.data.columns import show_number
from gformula.errors import FitError, GformulaError, listing
from gformula.estimators.cohort.combined import Estimators
from gformula.estimators.cohort.observed import Observed
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.inference.job import FINER_GRID
from gformula.inference.runner import Execution
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.needs import is_schedule, rule_entries
from gformula.plan.plan import Plan
from gformula.prose import joined
from gformula.spec.specification import Specification

NOTABLE_MOVE = 0.5  # in standard errors
SHORTEST = 0.9  # of an interval, as a share of the usual time between visits
IMPUTATIONS = 5
COUNTING = ("lag", "cumsum", "since", "bernoulli")


class FinerGrid(Rerun):
    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        prepared, spec, plan = self.prepared, self.prepared.spec, self.prepared.plan
        if not spec.visits:
            return Found()
        if reason := _why_not(prepared):
            return Found(messages=[_unchecked(f", because {reason}")])
        skipped = [name for name, rules in spec.strategies.items() if _counts_intervals(rules)]
        horizon = plan.ends[plan.reported[-1]]
        try:
            finer = prepare(_finer(prepared, skipped), *prepared.given)
            fine = _last_risks(finer, main.seed, horizon)
            coarse = _last_risks(prepared, main.seed, horizon)
        except GformulaError:  # its message could name a person, and ours are saved
            return Found(messages=[_unchecked(", because the analysis cannot be fitted on it")])
        table = _compare(plan, coarse, fine, main.estimates, main.first.diagnostics.observed)
        advice = _how_to_halve(prepared, finer.spec, skipped)
        messages = list(_too_coarse(table, len(prepared.cohort), advice))
        if skipped:
            names = listing(map(repr, skipped))
            messages.append(_unchecked(f" for {names}, whose rules count intervals"))
        return Found(tables={"finer_grid": table} if len(table) else {}, messages=messages)


def _unchecked(why: str) -> Message:
    return message("comparison_skipped", f"The estimates were not repeated on a finer grid{why}.")


def _why_not(prepared: Prepared) -> str:
    spec, gap = prepared.spec, prepared.provenance.visit_gap
    assert spec.visits
    if spec.outcome.kind.is_measured:
        return f"{spec.outcome.column} would be unmeasured in many of its intervals"
    # That someone has not been treated before means the same on any grid.
    earlier_use = {f"lag(ever({name_key(name)}))" for name in spec.treatments if spec.trials}
    parts = (part for text in spec.eligible for part in parse(text).walk())
    if any(part.op in COUNTING and part.key not in earlier_use for part in parts):
        return "'eligible' counts intervals"
    for variable in spec.variables:
        texts = [text for text in (variable.value, variable.when) if isinstance(text, str)]
        if any(part.op in COUNTING for text in texts for part in parse(text).walk()):
            return f"the definition of {variable.column} counts intervals"
    # Between visits nothing is measured and little is decided, which these models do not know.
    if np.median(np.diff(spec.visits.limits)) / 2 < SHORTEST * gap:
        return (
            f"its intervals would be shorter than the {gap:.2g} {spec.visits.unit} between visits"
        )
    return ""


def _counts_intervals(rules: dict[str, Any]) -> bool:
    """Whether the strategy would be another one if intervals were shorter."""
    for column, rule in rules.items():
        if callable(rule):
            return True
        for text in (entry for entry in rule_entries(rule) if isinstance(entry, str)):
            for part in parse(text).walk():
                has_grace = part.op == "start_when" and (part.options or len(part.args) > 1)
                if has_grace or (part.op in COUNTING and part.key != f"lag({name_key(column)})"):
                    return True
    return False


def _finer(prepared: Prepared, skipped: list[str]) -> Specification:
    spec, plan, grid = prepared.spec, prepared.plan, prepared.spec.grid()
    assert grid
    limits, labels = _halved(grid.limits), None
    if grid.times:
        last_step = grid.times[-1] - grid.times[-2] if len(grid.times) > 1 else 1.0
        labels = _halved([*grid.times, grid.times[-1] + last_step])[:-1]

    def second_half(index: int) -> float:
        return (labels or limits)[2 * (grid.history + index) + 1]

    return spec.replace(
        visits={
            "limits": limits,
            "times": labels,
            # Whatever stood in for a whole interval must stand in for both of its halves.
            "carry_forward": 0.0
            if grid.values_hold and not grid.carry_forward
            else max(grid.carry_forward, *np.diff(grid.limits).tolist()),
            "before_entry": grid.window_before_entry,
        },
        until=None if spec.until is None else second_half(len(plan.in_cohort_time.times) - 1),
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
    halves: list[float] = np.interp(
        np.arange(2 * len(limits) - 1) / 2, range(len(limits)), limits
    ).tolist()
    return halves


def _last_risks(prepared: Prepared, seed: int, horizon: float) -> dict[tuple[str, str], Array]:
    """By estimator and strategy, the risk by the horizon in each of a few imputations."""
    index = int(np.searchsorted(prepared.plan.ends, horizon - 1e-9))
    if index == len(prepared.plan.times):
        raise FitError("nobody is followed into the last half-interval")
    plan = replace(prepared.plan, reported=np.array([index]), means={})
    plan = replace(plan, settings=plan.settings.replace(measures=()))
    estimators, data_sets = Estimators(plan, prepared.cohort), prepared.data_sets(seed)
    count = min(len(prepared.supplied), IMPUTATIONS) or (IMPUTATIONS if prepared.imputer else 1)
    risks = defaultdict(list)
    for imputation in range(count):
        completed = CompletedCohort(plan, data_sets.imputed(imputation))
        for name, estimator in estimators.by_name.items():
            with np.errstate(all="ignore"):
                curves = estimator.estimate(completed, None, stream(seed, FINER_GRID, imputation))
            for strategy, risk in zip(plan.strategies, curves.outcome[index, :, 0], strict=True):
                risks[name, strategy].append(risk)
    return {key: np.array(by_imputation) for key, by_imputation in risks.items()}


def _compare(
    plan: Plan,
    coarse: dict[tuple[str, str], Array],
    fine: dict[tuple[str, str], Array],
    estimates: pd.DataFrame,
    observed: Observed,
) -> pd.DataFrame:
    last = estimates[
        (estimates["time"] == plan.times[plan.reported[-1]]) & (estimates["subgroup"] == "")
    ]
    standard_errors = last.groupby(["estimator", "measure", "strategy"])["se"].first()
    rows = []
    for estimator, strategy in (key for key in coarse if key in fine):
        arm, reference = (estimator, strategy), (estimator, plan.reference)
        # Without a bootstrap, the observed risk's error stands in: twice it for two halves.
        rough = observed.se[plan.reported[-1]]
        pairs = [("risk", coarse[arm], fine[arm], rough)]
        if arm != reference and reference in fine:
            pairs.append(
                (
                    "risk_difference",
                    coarse[arm] - coarse[reference],
                    fine[arm] - fine[reference],
                    2 * rough,
                )
            )
        for measure, before, after, stand_in in pairs:
            se = standard_errors[estimator, measure, strategy]
            noise = (
                np.sqrt((before.var(ddof=1) + after.var(ddof=1)) / len(after))
                if len(after) > 1
                else 0.0
            )
            rows.append(
                {
                    "estimator": estimator,
                    "measure": measure,
                    "strategy": strategy,
                    "estimate": before.mean(),
                    "finer": after.mean(),
                    "se": stand_in if np.isnan(se) else se,
                    "mc_error": noise,
                }
            )
    return pd.DataFrame(rows)


def _too_coarse(table: pd.DataFrame, people: int, advice: str) -> Iterator[Message]:
    if table.empty:
        return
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
    """Every key that must change with the limits, if the question is to stay the same."""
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
