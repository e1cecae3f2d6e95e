"""How large the subgroups are, how far their effects differ, and their forest plot."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gformula.disclosure import show_count
from gformula.errors import InputError
from gformula.estimators.cohort.curves import Quantity
from gformula.expressions.parser import parse
from gformula.inference.comparisons import chance_if_all_zero, differences
from gformula.inference.replicates import of_quantities
from gformula.inference.summary import derived_table, without_variances
from gformula.measures import MEASURES, contrast_of
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.prose import joined
from gformula.reporting.figures import forest
from gformula.reporting.figures.curves import estimator_named
from gformula.reporting.figures.style import DOUBLE, Axes, Canvas, plain
from gformula.reporting.rules import subgroup_in_words
from gformula.reporting.view import AT_END, View, estimator_title, interval_texts
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics import base
from gformula.topics.base import Drawing, Exhibit, Guard, Output, Replication, Section, Study, Topic
from gformula.topics.estimates import BANDS, ESTIMATE_COLUMNS

UNCERTAINTY = ["se", "lower", "upper", "df", "p_value", "p_value_all"]


def _sizes(study: Study, replication: Replication) -> pd.DataFrame | None:
    """Count each subgroup's people, and their events by the last time, in the first imputation."""
    plan, tally = study.plan, replication.everyone
    if not plan.subgroups:
        return None
    has_events = MEASURES[plan.outcome_kind.measure].of_risks
    events = tally.events[plan.reported[-1]] if has_events else np.nan
    return pd.DataFrame(
        {
            "factor": ["", *(group.text for group in plan.subgroups)],
            "subgroup": ["", *(group.label for group in plan.subgroups)],
            "people": tally.began,
            "events": events,
        }
    )


def _differences_table(study: Study, replication: Replication) -> pd.DataFrame | None:
    """Tabulate each contrast in a `subgroup` less, or over, that in the first of its factor."""
    quantities = study.stored.estimators.quantities
    if not (sets := _sets_to_compare(study.plan, quantities)):
        return pd.DataFrame() if study.plan.subgroups else None
    ours = np.array([place for places in sets for place in places[1:]])
    theirs = np.array([places[0] for places in sets for _ in places[1:]])
    ratios = np.array([quantities[place].is_ratio for place in ours])
    gaps = differences(replication.replicates, ours, theirs, ratios)
    methods, level = without_variances(study.schedule.methods), study.spec.inference.level
    labels = pd.DataFrame(
        quantities[place]._asdict() | {"against": quantities[other].subgroup}
        for place, other in zip(ours, theirs, strict=True)
    )
    table = derived_table(labels, gaps, methods, level, ratios)
    table["p_value"] = _p_values(table, np.tile(ratios, len(methods)), study.schedule.bootstraps)

    sizes = [len(places) - 1 for places in sets]
    logged, of_set = gaps.logged(ratios), np.repeat(np.arange(len(sets)), sizes)
    table["p_value_all"] = table["p_value"]
    for number, method in enumerate(methods):
        for rows in (np.flatnonzero(of_set == one) for one in np.flatnonzero(np.greater(sizes, 1))):
            chance = chance_if_all_zero(of_quantities(logged, rows), method, level)
            table.loc[number * len(ours) + rows, "p_value_all"] = chance
    # A subgroup without events has limits of its own, and replicates that do not vary.
    is_sparse = replication.estimates["se"].isna().to_numpy()[: len(quantities)]
    in_sparse_set = np.bincount(of_set, is_sparse[ours] | is_sparse[theirs])[of_set] > 0
    table.loc[np.tile(is_sparse[ours] | is_sparse[theirs], len(methods)), UNCERTAINTY] = np.nan
    table.loc[np.tile(in_sparse_set, len(methods)), "p_value_all"] = np.nan
    columns = [key for key in ESTIMATE_COLUMNS if key not in BANDS]
    columns.insert(columns.index("subgroup") + 1, "against")
    return table[[*columns, "p_value_all"]]


def _sets_to_compare(plan: Plan, quantities: list[Quantity]) -> list[list[int]]:
    """Group the quantities' positions: each set is one contrast, in the subgroups of one factor."""
    factors, sets = {group.label: group.text for group in plan.subgroups}, defaultdict(list)
    for place, quantity in enumerate(quantities):
        if quantity.reference and quantity.subgroup:
            sets[quantity._replace(subgroup=factors[quantity.subgroup]).name].append(place)
    return [places for places in sets.values() if len(places) > 1]


def _p_values(table: pd.DataFrame, ratios: Array, bootstraps: int) -> pd.Series:
    """Give every row a p-value. A percentile interval has none, so it uses the standard error."""
    with np.errstate(all="ignore"):
        scores = np.where(ratios, np.log(table["estimate"]), table["estimate"]) / table["se"]
    return table["p_value"].fillna(2 * stdtr(max(bootstraps - 1, 1), -scores.abs()))


def _guarded_sizes(sizes: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the counts of each subgroup whose observed outcome is withheld."""
    assert guard.gate
    if not guard.rule.hides_counts:
        return sizes
    hidden = guard.gate.hides(sizes.assign(strategy=NATURAL_COURSE))
    counts = {key: guard.rule.shown(sizes[key].mask(hidden)) for key in ("people", "events")}
    return sizes.assign(**counts)


def _show_p(chance: float) -> str:
    if np.isnan(chance):
        return ""
    return "< 0.001" if chance < 0.001 else f"{chance:.3f}" if chance < 0.1 else f"{chance:.2f}"


def _p_in_words(chance: float) -> str:
    return f"p {_show_p(chance)}" if chance < 0.001 else f"p = {_show_p(chance)}"


def _with_factors(view: View, rows: pd.DataFrame) -> pd.DataFrame:
    """Add the `factor` to which each row's subgroup belongs."""
    return rows.assign(factor=rows["subgroup"].map(view[SUBGROUPS].set_index("subgroup")["factor"]))


def _factor_in_words(view: View, factor: str) -> str:
    """Name a factor by its columns' labels, such as "Age" for age < 2."""
    try:
        names = sorted(parse(factor).names)
    except InputError:
        names = [factor]
    label = joined([view.label(name) for name in names])
    return f"{label} at time zero" if set(names) <= set(view.analysis.treatments) else label


def _differences(view: View, measure: str) -> pd.DataFrame:
    keys = {"estimator": None, "method": None, "time": None}
    return view.select(measure, view[SUBGROUP_DIFFERENCES], **keys)


def _shown(view: View) -> Iterator[pd.DataFrame]:
    """Show how each featured effect differs between subgroups, with its tests."""
    shown, ratio = view.with_featured(), contrast_of(view.measure, "ratio")
    rows = _differences(shown, view.headline_measure)
    table = pd.DataFrame({"Strategy": rows["strategy"].map(view.label)})
    for key in ("subgroup", "against"):
        table[key.capitalize()] = [subgroup_in_words(view, label) for label in rows[key]]
    headings = {view.headline_measure: f"Difference in {MEASURES[view.headline_measure].words}s"}
    if MEASURES[view.headline_measure].in_percent:
        headings[view.headline_measure] += " (% points)"
    headings |= {ratio.name: "Ratio of risk ratios"} if ratio else {}
    for measure, heading in headings.items():
        rows = _differences(shown, measure)
        table[heading] = interval_texts(rows, measure)
        if rows["p_value_all"].notna().any():
            is_first = ~_with_factors(view, rows).duplicated(["strategy", "factor"])
            chances = rows["p_value_all"].where(is_first).map(_show_p)
            table["p (ratio)" if MEASURES[measure].is_ratio else "p"] = chances.to_numpy()
    reference, when = view.label(view.facts.reference), view.when(view.last_time)
    effect = f"each effect against {reference}"
    if table["Strategy"].nunique() == 1:
        effect = f"the effect of {table.pop('Strategy').iloc[0]} against {reference}"
    tests = " Each p-value tests all of a factor's subgroups at once." if "p" in table else ""
    table.attrs["caption"] = (
        f"How {f'{effect} {when}'.strip()} differs between subgroups, by the "
        f"{estimator_title(view.facts.estimators[0])}.{tests}{view.choice_in_words}"
    )
    yield table


def differences_in_words(view: View) -> Iterator[str]:
    """Give the tests of whether the effect differs between subgroups, in a sentence.

    That is only for a single comparison, as a list of many p-values would invite picking among
    them.
    """
    if view[SUBGROUP_DIFFERENCES].empty:
        return
    rows = _differences(view, view.headline_measure).dropna(subset="p_value_all")
    rows = rows[rows["strategy"] != "natural course"]
    if rows["strategy"].nunique() != 1:
        return
    rows = _with_factors(view, rows).drop_duplicates("factor")
    tests = [
        f"{_p_in_words(row.p_value_all)} for {_factor_in_words(view, row.factor)}"
        for row in rows.itertuples()
    ]
    words = MEASURES[view.headline_measure].words
    yield f"A test of whether the {words} differs between subgroups gives {joined(tests)}."


def _lines(view: View, rows: pd.DataFrame) -> Iterator[tuple[forest.ForestLine, str]]:
    """Give the forest's lines, each with any p-value that stands beside it."""
    tests = view[SUBGROUP_DIFFERENCES]
    if len(tests):
        same = ["estimator", "measure", "variable", "time", "method"]
        tests = _with_factors(view, tests.merge(rows[same].drop_duplicates()))
        tests = tests.groupby(["strategy", "factor"])["p_value_all"].first()
    for strategy, of_strategy in rows.groupby("strategy", sort=False):
        if rows["strategy"].nunique() > 1:
            yield forest.ForestLine(view.label(strategy)), ""
        for factor, of_factor in of_strategy.groupby("factor", sort=False):
            chance = _show_p(tests.get((strategy, factor), np.nan) if len(tests) else np.nan)
            if factor and rows["strategy"].nunique() == 1:
                yield forest.ForestLine(_factor_in_words(view, factor)), chance
                chance = ""
            for row, label in of_factor["subgroup"].items():
                yield forest.ForestLine(subgroup_in_words(view, label), row), chance
                chance = ""


def plot_subgroup_forest(view: View, canvas: Canvas, measure: str, **keys: Any) -> Axes:
    """Draw each subgroup's estimate, with its people, its events and a test for each factor."""
    if SUBGROUPS not in view:  # there are none, or the folder does not count them
        return forest.plot_forest(view, canvas, "subgroup", measure, **keys)
    measure = view.drawn_measure(measure)
    rows = view.select(measure, **{key: value for key, value in keys.items() if key != "subgroup"})
    rows = rows.merge(view[SUBGROUPS], on="subgroup")
    rows = rows.sort_values("strategy", key=lambda names: names == "natural course", kind="stable")
    rows = rows.reset_index(drop=True)
    lines, chances = zip(*_lines(view, rows), strict=True)
    counts = ["people", "events"] if MEASURES[view.measure].of_risks else ["people"]
    columns = {}
    for key in counts:
        texts = [show_count(count) for count in rows[key]]
        columns[key.capitalize()] = ["" if line.row is None else texts[line.row] for line in lines]
    if not (narrow := canvas.is_narrow):
        columns |= forest.estimate_column(view, rows, measure, lines)
    if any(chances):
        columns["p" if narrow else "p for a difference"] = list(chances)
    only = view.label(rows["strategy"][0]) if rows["strategy"].nunique() == 1 else ""
    layout = forest.Forest(
        [line._replace(label=plain(line.label, 14 if narrow else 34)) for line in lines],
        columns,
        title=estimator_named(rows),
        xlabel=forest.effect_label(view, rows.iloc[0], measure, only, 24 if narrow else 55),
        width=DOUBLE,
        most_ticks=3 if narrow else 6,
        spacing=1.45,
    )
    return layout.draw(view, canvas, rows, measure)


def _forest(view: View) -> Iterator[Drawing]:
    """Draw as many of the featured contrasts as fit, beginning with a sweep's leaders."""
    if (groups := view.estimates["subgroup"].nunique()) < 2:
        return
    names = [name for name in view.compared or view.facts.strategies if name in view.featured]
    leading = [view.looks_best(family) for family in view.analysis.families]
    room = max(forest.MOST_LINES // (groups + 1), 1)
    kept = sorted(names, key=lambda name: name not in leading)[:room]
    caption = "Estimates at the last time, by subgroup."
    if len(kept) < len(view.compared):
        caption += f" Only {len(kept)} of the {len(view.compared)} contrasts are shown."
    chosen = view.showing([name for name in names if name in kept])
    draw = partial(plot_subgroup_forest, chosen, measure=view.headline_measure, **AT_END)
    yield Drawing("forest_subgroups", caption, draw)


SUBGROUPS = Topic(
    "subgroups",
    _guarded_sizes,
    derive=_sizes,
    exhibits=[Exhibit(Section.FIGURES, _forest, 3, Output.WORD, needs_rows=False)],
)
SUBGROUP_DIFFERENCES = Topic(
    "subgroup_differences",
    base.through_the_gate,
    derive=_differences_table,
    exhibits=[Exhibit(Section.TABLES, _shown, 1, Output.ALL)],
)
