"""Whether the weights make each strategy's followers look like everyone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import is_small
from gformula.errors import listing
from gformula.estimators.cohort.chances import treatment_equations
from gformula.estimators.cohort.coefficients import columns_of_few
from gformula.estimators.cohort.weighting.weights import Steps
from gformula.messages import Message, message
from gformula.models.design import Design, Term, combined_design
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.reporting.figures import style
from gformula.reporting.figures.curves import shared_legend, style_of
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import View
from gformula.topics import weights as weighting
from gformula.topics.base import Guard, Study, Topic, diagnostic_figure
from gformula.topics.support import terms_before

UNBALANCED = 0.1  # standard deviations, which may be exceeded only by chance
MOST_TERMS_NAMED = 15
OF_FEW = "of_few"  # a column that no result keeps


def _balance_table(study: Study) -> pd.DataFrame | None:
    """Give each term's standardised difference, before and after weighting, at each time."""
    if not (weights := weighting.weights_of(study)):
        return None
    plan, design, rows = study.plan, _covariates(study.plan), []
    for strategy in (name for name, rules in plan.strategies.items() if rules):
        for snapshot, steps, sampling in weighting.steps_under(weights, strategy):
            if steps.uncensored.any():
                keys = {"strategy": strategy, "time": plan.times[snapshot.index]}
                x = design.matrix([(snapshot, None)])
                few = _terms_of_few(x, design, steps, study)
                found = _differences(x, design, steps, sampling)
                rows += [keys | row | {OF_FEW: row["term"] in few} for row in found]
    return pd.DataFrame(rows)


def _terms_of_few(x: Array, design: Design, steps: Steps, study: Study) -> set[str]:
    """Find the terms whose difference would describe a few people, or give a small count.

    The followers' mean and everyone's give that of those who left, too.
    """
    rule, count = study.plan.disclosure, study.completed.cohort.count
    compared, following = steps.treated[0] > 0, steps.uncensored > 0
    sides = following, compared & ~following
    if any(is_small(count(side), rule.fewest_described) for side in sides):
        return set(design.labels)

    def are_few(rows: Array) -> bool:
        is_counted = any(is_small(count(rows & side), rule.min_count) for side in sides)
        return is_counted or bool(is_small(count(rows & compared), rule.fewest_described))

    return {design.labels[column] for column in columns_of_few(design, x, are_few, rule)}


def _covariates(plan: Plan) -> Design:
    """Gather the terms of the treatments' and the outcome's models that precede any treatment."""
    ruled = {rule.column.name for rule in plan.rules}
    treatments = [variable.name for variable in plan.variables if variable.name in ruled]
    equations = [last for name in treatments for last in treatment_equations(plan, name)[-1:]]
    distinct: dict[str, tuple[Design, list[Term]]] = {}
    for equation in (*equations, plan.outcome) if treatments else ():
        assert equation.model
        for term in terms_before(treatments[0], equation.model.design, plan):
            distinct.setdefault(term.label, (equation.model.design, [term]))
    return combined_design(distinct.values())


def _differences(
    x: Array, design: Design, steps: Steps, sampling: Array
) -> Iterator[dict[str, Any]]:
    """Compare those who follow through this interval, against all who had followed until it."""

    def contrast(followers: Array, everyone: Array) -> tuple[Array, Array]:
        followers = followers * sampling / (followers @ sampling)
        everyone = everyone * sampling / (everyone @ sampling)
        centred = x - (x @ everyone)[:, None]
        scaled = centred / np.sqrt(centred**2 @ everyone)[:, None]
        return scaled @ followers, np.sqrt(scaled**2 @ (followers - everyone) ** 2)

    before = contrast(steps.uncensored > 0, steps.treated[0] > 0)[0]
    after, error = contrast(steps.uncensored, steps.treated[0])
    for position in np.flatnonzero(np.ptp(x[:, steps.treated[0] > 0], axis=1) > 0):
        found = {"before": before[position], "after": after[position], "se": error[position]}
        yield {"term": design.labels[position], **found}


def _rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Leave out the differences that tell of few people, and round if counts are hidden."""
    table, rule = table[~table[OF_FEW]].drop(columns=OF_FEW).reset_index(drop=True), guard.rule
    return table.round({"before": 2, "after": 2, "se": 3}) if rule.hides_counts else table


def _warnings(balance: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn of terms that stay unbalanced, unless the weights are known to fall short already."""
    size = balance["after"].abs()
    explained = pd.concat(weighting.troubled(study.tables[weighting.WEIGHTS]))["strategy"]
    rows = balance[(size > UNBALANCED) & (size > weighting.BEYOND_CHANCE * balance["se"])]
    rows = rows[~rows["strategy"].isin(explained)]
    if len(rows) and not study.plan.settings.truncate:
        first = weighting.first_of_each(rows, study.clock)
        yield message(
            "weights_unbalanced",
            "After weighting, followers still differ from the rest in "
            f"{listing(rows['term'].unique(), 5)} (first under {first}), "
            f"by up to {rows['after'].abs().max():.2f} standard deviations. Add those terms "
            "to the treatment's formula, or make them more flexible there.",
            about=frozenset(rows["strategy"]),
        )


def plot_balance(view: View, canvas: Canvas) -> list[Axes]:
    """Draw a panel for each strategy, with a mark for each term and time."""
    table = weighting.weighted_rows(view, BALANCE)
    worst = table["after"].abs().groupby(table["term"], sort=False).max()
    terms = list(worst.index[worst.rank(ascending=False, method="first") <= MOST_TERMS_NAMED])
    table, count = table[table["term"].isin(terms)], table["strategy"].nunique()
    labels = [plain(view.label(term), 30) for term in terms]
    each = 0.75 + 1.6 * style.LINE * style.lines_in(labels)
    _, height, _, columns = style.panel_grid(count, each)
    width = 1.4 * style.SINGLE if count == 1 else style.DOUBLE
    with canvas.panels(width, height, count, columns, sharex=True, sharey=True) as axes:
        for ax, (strategy, rows) in zip(axes, table.groupby("strategy", sort=False), strict=True):
            place = -rows["term"].map(terms.index)
            colour = style_of(view, strategy)["color"]
            ax.axvspan(-UNBALANCED, UNBALANCED, color=style.PALE, alpha=0.5, linewidth=0)
            before = ax.plot(rows["before"], place + 0.15, "o", color=style.GREY, mfc="none")
            after = ax.plot(rows["after"], place - 0.15, "o", color=colour, alpha=0.7)
            ax.set_yticks([-position for position in range(len(terms))], labels)
            ax.set(xlabel="Standardised difference", title=plain(view.label(strategy), 34))
            ax.set_ylim(0.4 - len(terms), 0.6)
        shared_legend(canvas, axes, [*before, *after], ["Before weighting", "After weighting"])
        return axes


CAPTION = (
    "Those who followed each strategy through an interval, against all who had followed it until "
    "then. Each mark is one interval, and the band is 0.1 either side of no difference."
)
BALANCE = Topic(
    "balance",
    _rule,
    _balance_table,
    _warnings,
    [diagnostic_figure("balance", CAPTION, plot_balance, over_time=False)],
)
