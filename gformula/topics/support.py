"""Who really followed each strategy, and how likely they were to."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import blanked, is_small
from gformula.errors import FitError, InputError, count_of
from gformula.estimators.cohort.chances import Chances
from gformula.estimators.cohort.support import agreement, followers, supposing
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.messages import Message, message
from gformula.models.design import Design, Term, combined_design
from gformula.models.logistic import expit, logistic
from gformula.numerics.arrays import Array
from gformula.numerics.streams import stream
from gformula.plan.fitting import CompletedCohort
from gformula.plan.history import lookback
from gformula.plan.plan import Equation, Plan, read_by
from gformula.plan.rules import Rule
from gformula.prose import capitalised, joined, times_in_words
from gformula.reporting.figures.curves import plot_by_strategy
from gformula.reporting.figures.style import Axes, Canvas
from gformula.reporting.manuscript import captioned
from gformula.reporting.view import View
from gformula.topics.base import Exhibit, Guard, Section, Study, Topic, diagnostic_figure

UNLIKELY = 0.01
FEW_FOLLOWERS = 10
MANY_UNLIKELY = 0.1
CHANCES = ("intervened", "probability_mean", "probability_min", "unlikely")


def _support_table(study: Study) -> pd.DataFrame:
    """Tabulate each strategy's support. The share intervened on is any simulation's."""
    completed, findings = study.completed, study.diagnostics.findings.values()
    modelled = _modelled_chances(completed)
    simulated = {key: share for found in findings for key, share in found.intervened.items()}
    rows = [
        row | {"intervened": simulated.get((strategy, row["time"]), row["intervened"])}
        for strategy, rules in completed.plan.strategies.items()
        if rules
        for row in _support_rows(completed, modelled, strategy)
    ]
    return pd.DataFrame(rows)


def _modelled_chances(completed: CompletedCohort) -> dict[str, list[Array]]:
    """Give each level's chance at each time, for each treatment that has a model."""
    found, cohort = {}, completed.cohort
    chances = Chances(completed, cohort.weights, stream(0), {})
    for treatment in completed.plan.first_treatments:
        with suppress(FitError):  # a diagnostic stops no run
            found[treatment] = cohort.risk_sets.split(chances.of_levels(treatment))
    return found


def _support_rows(
    completed: CompletedCohort, modelled: dict[str, list[Array]], strategy: str
) -> list[dict[str, Any]]:
    """Count one strategy's followers at each time, and summarise their chances of following it."""
    plan, cohort = completed.plan, completed.cohort
    rules = list(plan.strategies[strategy].values())
    equations = {equation.name: equation for equation in plan.variables}
    read = [node for rule in rules for node in (*rule.nodes, *equations[rule.column.name].nodes)]
    reach, rows = lookback([*read, *plan.outcome.predictors], plan), []
    following = followers(completed, [rules])
    for snapshot, (before, after) in zip(completed.snapshots, following, strict=True):
        before = before & cohort.risk_sets.with_past(snapshot.index, reach)
        weights = cohort.risk_sets.select(snapshot.index, cohort.weights) * before
        row = {
            "strategy": strategy,
            "time": plan.times[snapshot.index],
            "at_risk": completed.cohort.count(np.ones(snapshot.size, dtype=bool)),
            "followed": completed.cohort.count(after),
            **dict.fromkeys(CHANCES, np.nan),
        }
        if before.any():
            kept = np.prod([agreement(rule, snapshot, completed) for rule in rules], axis=0)
            row["intervened"] = 1 - np.average(kept[before], weights=weights[before])
            chances = [
                _chance_of_following(rule, snapshot, completed, modelled, weights) for rule in rules
            ]
            probability, weights = np.prod(chances, axis=0)[before], weights[before]
            row["probability_mean"] = np.average(probability, weights=weights)
            row["probability_min"] = probability.min()
            is_unlikely = (probability < UNLIKELY) + 0 * probability  # or undefined, as that is
            row["unlikely"] = np.average(is_unlikely, weights=weights)
        rows.append(row)
    return rows


def _chance_of_following(
    rule: Rule,
    snapshot: Snapshot,
    completed: CompletedCohort,
    modelled: dict[str, list[Array]],
    weights: Array,
) -> Array:
    """Give the fitted chance of a natural value that the rule would keep.

    It is undefined for a continuous treatment.
    """
    equation = next(one for one in completed.plan.variables if one.name == rule.column.name)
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
    supposed = (supposing(snapshot, equation.name, level) for level in levels)
    kept = [agreement(rule, one, completed) for one in supposed]
    return np.asarray((chances * kept).sum(axis=0))


def terms_before(treatment: str, design: Design, plan: Plan) -> list[Term]:
    """List the design's terms that are known when the treatment is chosen."""
    names = [equation.name for equation in plan.variables]
    later = set(names[names.index(treatment) :])

    def reads_later(node: Node) -> bool:
        return bool((node.current | read_by(plan, [node], now=True)) & later)

    return [term for term in design.terms if not any(reads_later(e.node) for e in term.encodings)]


def _from_confounders(
    equation: Equation, snapshot: Snapshot, completed: CompletedCohort, weights: Array
) -> Array:
    """Estimate each level's chance for a treatment that has no model.

    It is regressed on the outcome's earlier terms at this time.
    """
    plan = completed.plan
    assert plan.outcome.model
    design = plan.outcome.model.design
    design = combined_design([(design, terms_before(equation.name, design, plan))])
    try:
        x = np.nan_to_num(design.matrix([(snapshot, None)]), posinf=0, neginf=0)
        values = snapshot.array(equation.node)
        fits = [logistic(x, 1.0 * (values == level), weights) for level in equation.column.levels]
        chances = np.array([expit(fit.coef @ x) for fit in fits])
    except FitError:  # a diagnostic that cannot be fitted is left blank
        return np.full((len(equation.column.levels), snapshot.size), np.nan)
    return np.asarray(chances / chances.sum(axis=0))


def _rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the chances of few people, and round the rest if counts are hidden."""
    rule = guard.rule
    before = table.groupby("strategy")["followed"].shift().fillna(table["at_risk"])
    before = np.minimum(before, table["at_risk"])
    table = blanked(table, is_small(before, rule.fewest_described), CHANCES)
    if not rule.hides_counts:
        return table
    rough = {key: rule.rough_shares(table[key], before) for key in CHANCES}
    table = table.assign(**rough | {"probability_min": np.nan})  # it is one person's own
    return rule.with_coarse(table, "at_risk", "followed")


def _poor_support(support: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn of strategies that nobody followed, that few did, or that many were unlikely to."""
    plan, clock = study.plan, study.clock
    never_followed, unfollowed, improbable, from_the_start = [], {}, {}, False
    reported = support[support["time"] <= plan.times[plan.reported[-1]]]
    for strategy, rules in plan.strategies.items():
        # Nobody takes exactly a given continuous dose, so there the range of doses is what counts.
        if not rules or not all(rule.column.levels for rule in rules.values()):
            continue
        rows = reported[reported["strategy"] == strategy]
        if len(rows) and not rows["followed"].iloc[0]:
            never_followed.append(strategy)
        elif len(few := rows[rows["followed"] < FEW_FOLLOWERS]):
            time, followed = few.iloc[0][["time", "followed"]]
            from_the_start |= time == plan.times[0]
            who = f"only {count_of(followed, 'person', 'people')}" if followed else "nobody"
            unfollowed[strategy] = (
                f"{who} in the data followed '{strategy}' through {times_in_words([time], clock)}"
            )
        elif len(unlikely := rows[rows["unlikely"] > MANY_UNLIKELY]):
            time, share = unlikely.iloc[0][["time", "unlikely"]]
            improbable[strategy] = (
                f"at {times_in_words([time], clock)}, {share:.0%} of people had under a "
                f"{UNLIKELY:.0%} chance of following '{strategy}'"
            )
    if never_followed:
        named = joined([f"'{strategy}'" for strategy in never_followed])
        yield message(
            "no_followers",
            f"Nobody in the data followed {named}, even at "
            f"{times_in_words(plan.times[:1], clock)}, so the estimates are the models' "
            "extrapolation alone. Choose a strategy closer to practice.",
            about=tuple(never_followed),
        )
    if unfollowed:
        yield message(
            "few_followers",
            f"{capitalised('; '.join(unfollowed.values()))}. From then on the estimates rest "
            "on the models alone. "
            + ("Choose" if from_the_start else "Report earlier 'times', or choose")
            + " a strategy closer to practice.",
            about=tuple(unfollowed),
        )
    if improbable:
        yield message(
            "unlikely_strategy",
            f"{capitalised('; '.join(improbable.values()))}. The estimates extrapolate for "
            "them. Restrict the cohort, or choose a strategy closer to practice.",
            about=tuple(improbable),
        )


def plot_support(view: View, canvas: Canvas) -> list[Axes]:
    """Draw each strategy's followers, the share intervened on, and the chance of following it."""
    if view[SUPPORT].empty:
        raise InputError("this result has no strategy that sets a variable.")
    table = view.only_shown(view[SUPPORT])
    shares = {"intervened": "Intervened on (%)", "probability_mean": "Chance of following it (%)"}
    panels = {"followed": "People who had followed it"} | shares
    panels = {key: label for key, label in panels.items() if table[key].notna().any()}
    axes = plot_by_strategy(view, canvas, table.assign(**100 * table[list(shares)]), panels)
    for ax, key in zip(axes, panels, strict=True):
        if key in shares:
            ax.set_ylim(0, 100)
    return axes


def _at_one_time(view: View) -> Iterator[pd.DataFrame]:
    """Show the table itself where there is no course over time to draw."""
    if len(view.facts.times) == 1:
        yield captioned(view[SUPPORT].drop(columns="time"), "Support for each strategy.")


CAPTION = (
    "Support for each strategy. The chance is the fitted mean among those who had followed it so "
    "far."
)
SUPPORT = Topic(
    "support",
    _rule,
    _support_table,
    _poor_support,
    [
        diagnostic_figure("support", CAPTION, plot_support),
        Exhibit(Section.DIAGNOSTICS, _at_one_time, 1),
    ],
)
