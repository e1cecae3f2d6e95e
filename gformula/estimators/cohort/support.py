"""Who really followed each strategy, and how likely they were to."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gformula.errors import FitError
from gformula.estimators.cohort.chances import Chances
from gformula.expressions.functions import Value
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import name
from gformula.models.design import Design, Term, combined_design
from gformula.models.logistic import expit, logistic
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.dependencies import read_by
from gformula.plan.fitting import CompletedCohort
from gformula.plan.history import lookback
from gformula.plan.plan import Equation, Plan
from gformula.plan.rules import Rule, outcomes_of

UNLIKELY = 0.01
SAME = 1e-9  # values that differ by no more than this share


def agreement(
    rule: Rule, snapshot: Snapshot, completed: CompletedCohort, value: Array | None = None
) -> Array:
    """The chance that the rule gives each person this value: by default, the one they have."""
    treatment = name(rule.column.name)
    outcomes = outcomes_of([rule], snapshot, completed.plan.timeline.derive)
    value = snapshot.array(treatment) if value is None else value
    total: Value = 0.0
    for chance, ruled in outcomes:
        given = ruled.array(treatment)
        same = np.abs(given - value) <= SAME * np.abs(value)  # np.isclose, several times as fast
        total = total + chance * np.where(snapshot.unknowable(given), np.nan, same)
    return snapshot.spread(total)


def supposing(snapshot: Snapshot, treatment: str, level: float) -> Snapshot:
    """Had this been everyone's natural value."""
    supposed = snapshot.branch()
    supposed.assign(treatment, np.full(snapshot.size, level))
    return supposed


def followers(completed: CompletedCohort, groups: Sequence[Sequence[Rule]]) -> list[list[Array]]:
    """Per time: who had followed the rules until then, and who still has after each group.

    A late entrant has followed them for as long as nothing shows otherwise.
    """
    risk_sets, flags = completed.cohort.risk_sets, []
    following = np.ones(risk_sets.sizes[0], dtype=bool)
    for index, snapshot in enumerate(completed.snapshots):
        flags.append([risk_sets.align(following, max(index - 1, 0), index, blank=True)])
        for rules in groups:
            agrees = [agreement(rule, snapshot, completed) != 0 for rule in rules]
            flags[-1].append(np.logical_and.reduce([flags[-1][-1], *agrees]))
        following = flags[-1][-1]
    return flags


def modelled_chances(completed: CompletedCohort) -> dict[str, list[Array]]:
    """For each treatment that has a model, each level's chance at each time."""
    found, cohort = {}, completed.cohort
    chances = Chances(completed, cohort.weights, stream(0), {})
    for treatment in completed.plan.first_treatments:
        with suppress(FitError):  # a diagnostic stops no run
            found[treatment] = cohort.risk_sets.split(chances.of_levels(treatment))
    return found


def support_rows(
    completed: CompletedCohort, modelled: dict[str, list[Array]], strategy: str
) -> list[dict[str, Any]]:
    plan, cohort = completed.plan, completed.cohort
    rules = list(plan.strategies[strategy].values())
    equations = {equation.name: equation for equation in plan.variables}
    read = [node for rule in rules for node in (*rule.nodes, *equations[rule.column.name].nodes)]
    reach, rows = lookback([*read, *plan.outcome.predictors], plan), []
    for snapshot, (before, after) in zip(
        completed.snapshots, followers(completed, [rules]), strict=True
    ):
        before = before & cohort.risk_sets.with_past(snapshot.index, reach)
        weights = cohort.risk_sets.select(snapshot.index, cohort.weights) * before
        row = {
            "strategy": strategy,
            "time": plan.times[snapshot.index],
            "at_risk": completed.count(np.ones(snapshot.size, dtype=bool)),
            "followed": completed.count(after),
            **dict.fromkeys(
                ["intervened", "probability_mean", "probability_min", "unlikely"], np.nan
            ),
        }
        if before.any():
            kept = np.prod([agreement(rule, snapshot, completed) for rule in rules], axis=0)
            row["intervened"] = 1 - np.average(kept[before], weights=weights[before])
            chances = [
                _chance_of_following(
                    rule, equations[rule.column.name], snapshot, completed, modelled, weights
                )
                for rule in rules
            ]
            probability, weights = np.prod(chances, axis=0)[before], weights[before]
            row["probability_mean"] = np.average(probability, weights=weights)
            row["probability_min"] = probability.min()
            row["unlikely"] = np.average(
                (probability < UNLIKELY) + 0 * probability, weights=weights
            )
        rows.append(row)
    return rows


def _chance_of_following(
    rule: Rule,
    equation: Equation,
    snapshot: Snapshot,
    completed: CompletedCohort,
    modelled: dict[str, list[Array]],
    weights: Array,
) -> Array:
    """The fitted chance of a natural value that the rule would keep. Undefined if continuous."""
    levels = np.array(equation.column.levels)
    if not len(levels):
        return np.full(snapshot.size, np.nan)
    if equation.name in modelled:
        chances = modelled[equation.name][snapshot.index]
    else:
        chances = _from_confounders(equation, snapshot, completed, weights)
        if equation.when and equation.otherwise and snapshot.index:
            decided = levels[:, None] == snapshot.array(equation.otherwise)
            chances = np.where(snapshot.array(equation.when) != 0, chances, decided)
    kept = [
        agreement(rule, supposing(snapshot, equation.name, level), completed) for level in levels
    ]
    return np.asarray((chances * kept).sum(axis=0))


def terms_before(treatment: str, design: Design, plan: Plan) -> list[Term]:
    """Those that are known when the treatment is chosen."""
    names = [equation.name for equation in plan.variables]
    later = set(names[names.index(treatment) :])
    return [
        term
        for term in design.terms
        if not any(
            (encoding.node.current | read_by(plan, [encoding.node], now=True)) & later
            for encoding in term.encodings
        )
    ]


def _from_confounders(
    equation: Equation, snapshot: Snapshot, completed: CompletedCohort, weights: Array
) -> Array:
    """Where a treatment has no model, regress it on the outcome's earlier terms at this time."""
    plan = completed.plan
    assert plan.outcome.model
    design = plan.outcome.model.design
    design = combined_design([(design, terms_before(equation.name, design, plan))])
    try:
        x = np.nan_to_num(design.matrix([(snapshot, None)]), posinf=0, neginf=0)
        values = snapshot.array(equation.node)
        chances = np.array(
            [
                expit(logistic(x, 1.0 * (values == level), weights).coef @ x)
                for level in equation.column.levels
            ]
        )
    except FitError:  # a diagnostic that cannot be fitted is left blank
        return np.full((len(equation.column.levels), snapshot.size), np.nan)
    return np.asarray(chances / chances.sum(axis=0))
