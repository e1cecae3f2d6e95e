"""Each estimator's natural course beside what was observed, which tests its models."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.disclosure import blanked, is_small
from gformula.errors import GformulaError
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import Findings
from gformula.estimators.cohort.curves import Curves
from gformula.estimators.cohort.observed import Observed
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.prose import joined, times_in_words
from gformula.reporting.figures import style
from gformula.reporting.figures.curves import set_time_ticks, shared_legend, variables_to_draw
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.view import View, estimator_title, pick
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics.base import Guard, Study, Topic, diagnostic_figure
from gformula.topics.population import at_risk_table

DRIFT_ERRORS = 3.0  # a drift must exceed chance, and also one of the two sizes below
DRIFT_SD, DRIFT_RISK = 0.2, 0.1


class _Agreement(NamedTuple):
    """One observed value beside the modelled one."""

    variable: str
    kind: str
    time: float
    observed: float
    modelled: float
    sd: float
    se: float


def natural_course_table(
    findings: Mapping[str, Findings], completed: CompletedCohort
) -> pd.DataFrame:
    """Set each estimator's natural course beside what was observed.

    The models lose nobody, so what was observed is weighted for every way of being lost.
    """
    plan = completed.plan
    if NATURAL_COURSE not in plan.strategies:
        return pd.DataFrame()
    try:
        observed = Observed(completed, all_modelled=True)
    except GformulaError:  # a diagnostic stops no run
        observed = Observed(completed)
    rows = [
        {"estimator": name, **agreement._asdict()}
        for name, found in findings.items()
        for agreement in (
            *_of_outcomes(plan, observed, found.curves, ESTIMATORS[name].has_every_time),
            *_of_variables(completed, observed, found.natural_means),
        )
    ]
    return pd.DataFrame(rows)


def _of_outcomes(
    plan: Plan, observed: Observed, curves: Curves, has_every_time: bool
) -> Iterator[_Agreement]:
    """Pair the observed and the modelled outcome, and competing event, at each time."""
    arm, kind = list(plan.strategies).index(NATURAL_COURSE), plan.outcome_kind.measure
    for index in range(plan.due.start, plan.reported[-1] + 1) if has_every_time else plan.reported:
        time, sd = plan.times[index], np.nan if MEASURES[kind].of_risks else observed.sd[index]
        seen, modelled = observed.outcome[index, 0], curves.outcome[index, arm, 0]
        yield _Agreement(plan.outcome.name, kind, time, seen, modelled, sd, observed.se[index])
        if plan.competing and plan.competes:
            seen, modelled = observed.competing[index, 0], curves.competing[index, arm, 0]
            se = observed.competing_se[index]
            yield _Agreement(plan.competing.name, kind, time, seen, modelled, sd, se)


def _of_variables(
    completed: CompletedCohort, observed: Observed, means: list[dict[str, float]]
) -> Iterator[_Agreement]:
    """Pair the observed and the simulated mean of each variable at each time."""
    plan = completed.plan
    if len(plan.times) == 1:
        return
    equations = {equation.name: equation for equation in plan.variables}
    for snapshot, simulated in zip(completed.snapshots, means, strict=False):
        for variable, mean in simulated.items():
            if variable == plan.in_cohort_time.timeline.time:
                continue
            seen = observed.means[snapshot.index][variable]
            if variable in equations:
                sd = snapshot.array(equations[variable].node).std()
            else:  # the share at one level
                sd = np.sqrt(max(seen * (1 - seen), 0))
            se = sd / np.sqrt(observed.effective_size[snapshot.index])
            yield _Agreement(variable, "variable", plan.times[snapshot.index], seen, mean, sd, se)


def _rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the means of few people, and leave out the outcome wherever its estimates are."""
    rule = guard.rule
    at_risk = table["time"].map(at_risk_table(guard.tables).set_index("time")["at_risk"])
    of_variables, values = table["kind"] == "variable", ["observed", "modelled", "sd", "se"]
    hidden = is_small(at_risk, rule.fewest_described)
    if rule.hides_counts:
        hidden |= rule.is_of_few(table["observed"], at_risk)
    table = rule.with_rough(table, *values, within=table["se"] / 3)
    table = blanked(table, of_variables & hidden, values)
    if guard.gate:
        observed = table.assign(estimator="observed", strategy=NATURAL_COURSE)
        table = table[of_variables | ~guard.gate.hides(observed)].reset_index(drop=True)
    return table


def _drift(course: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn where the natural course lies far from the data, and further than chance allows."""
    clock = study.clock
    gap = (course["modelled"] - course["observed"]).abs()
    is_risk = course["kind"] == "risk"
    large = gap > np.where(is_risk, DRIFT_RISK * course["observed"], DRIFT_SD * course["sd"])
    # A risk with fewer events than modelled has too small an error of its own.
    risk = course["modelled"].where(is_risk, 0.0).clip(0, 1)
    se = np.fmax(course["se"], np.sqrt(risk * (1 - risk) / len(study.cohort)))
    drifting = course.assign(gap=gap)[large & (gap > DRIFT_ERRORS * se) & (se > 0)]
    if drifting.empty:
        return
    # Each variable is shown once, where and by whichever estimator it drifts most.
    worst = drifting.sort_values("gap").drop_duplicates("variable", keep="last").sort_index()
    gaps = [
        f"at {times_in_words([row.time], clock)} the {'risk' if row.kind == 'risk' else 'mean'} of "
        f"{row.variable} is {row.modelled:.3g}, and {row.observed:.3g} was observed"
        for row in worst.itertuples()
    ]
    causes = "A model may lack terms, often for time, or have the wrong family."
    if study.plan.late_entry:
        causes += " Or late entrants, who count in what was observed, differ from the rest."
    estimators = joined(list(drifting["estimator"].unique()))
    yield message(
        "natural_course_drifts",
        f"The {estimators} natural course drifts from the data: {'; '.join(gaps)}. {causes}",
        about=frozenset(worst["variable"]),
    )


def plot_natural_course(
    view: View, canvas: Canvas, variable: str | None = None, estimator: str | None = None
) -> list[Axes]:
    """Draw one estimator's natural course against what was observed, in a panel per variable."""
    table = view[NATURAL_COURSE_TOPIC]
    if len(table):
        table = table[table["estimator"] == pick("estimator", estimator, table["estimator"])]
    variables = variables_to_draw(table, variable, "natural course")
    height = 2.1 if len(variables) == 1 else 1.75
    with canvas.panels(*style.panel_grid(len(variables), height)) as axes:
        for ax, name in zip(axes, variables, strict=True):
            handles = _draw_variable(view, ax, table[table["variable"] == name])
        modelled = f"Modelled: {plain(estimator_title(table['estimator'].iloc[0]))}"
        shared_legend(canvas, axes, handles, ["Observed", modelled])
        return axes


def _draw_variable(view: View, ax: Axes, rows: pd.DataFrame) -> list[Any]:
    """Draw one variable's observed points and its modelled line, and return those two."""
    first, facts, x = rows.iloc[0], view.facts, rows["time"].to_numpy()
    is_risk = first["kind"] == "risk"
    values = rows[["observed", "modelled", "se"]].to_numpy() * (100 if is_risk else 1)
    if is_risk and view.outcome_kind.starts_from == 0 and len(facts.times) > 1:
        x = np.array([view.end_of(time) for time in x])
        if first["time"] == facts.times[0]:
            x, values = np.r_[facts.starts_at, x], np.r_[np.zeros((1, 3)), values]
    observed, modelled, error = values.T
    width, size = (1.5, 3) if len(x) < 30 else (0.7, 1.8)
    margin = 1.96 * error
    ax.vlines(x, observed - margin, observed + margin, color=style.PALE, linewidth=width)
    hollow: Any = {"markerfacecolor": "white", "markersize": size, "markeredgewidth": 0.7}
    points = ax.plot(x, observed, "o", color=style.GREY, **hollow)
    look: Any = style.strategy_style([], NATURAL_COURSE) | {"marker": "x" if len(x) == 1 else ""}
    line = ax.plot(x, modelled, **look)
    label = view.outcome if first["variable"] == facts.outcome else view.label(first["variable"])
    ax.set_xlabel(plain(view.population.time_label, 28))
    ax.set_ylabel(plain(f"Risk of {label} (%)" if is_risk else f"Mean {label}", 24))
    set_time_ticks(ax, x, 4)
    return [*points, *line]


CAPTION = (
    "The modelled natural course against what was observed, weighted for any loss to follow-up. "
    "Bars are approximate 95% limits."
)
NATURAL_COURSE_TOPIC = Topic(
    "natural_course",
    _rule,
    lambda study: natural_course_table(study.diagnostics.findings, study.completed),
    _drift,
    [diagnostic_figure("natural_course", CAPTION, plot_natural_course, order=-1)],
)
