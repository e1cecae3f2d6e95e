"""Other analyses beside the main one: the crude, the complete cases', and the user's own."""

from collections.abc import Iterator, Mapping
from functools import partial
from json import dumps

import numpy as np
import pandas as pd

from gformula.disclosure import is_small, show_count
from gformula.errors import InputError
from gformula.reporting.figures.forest import plot_labelled
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.manuscript import captioned, with_caption
from gformula.reporting.view import View, by_preference, estimator_title, interval_texts
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE, MAIN
from gformula.topics.base import Content, Drawing, Exhibit, Guard, Output, Section, Text, Topic
from gformula.topics.flow import FLOW

NAMES = {MAIN: "Main analysis", CRUDE: "Crude (no adjustment)", COMPLETE_CASES: "Complete cases"}
EXPLANATIONS = {
    CRUDE: "The crude estimate is from those who happened to follow each strategy, until they "
    "departed from it, with no adjustment. It is absent for a random rule, or where no follower "
    "is left. Its interval needs a bootstrap, with followers left in every sample.",
    COMPLETE_CASES: "The complete-case estimate leaves out everyone with a missing value at any "
    "time. That favours those who left early, so it is usually biased.",
}


def _rule(alternatives: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold an analysis's number of people where it is close to one that is shown.

    The estimates have passed their own analysis's gate already.
    """
    rule, flow = guard.rule, guard.tables[FLOW]
    if not rule.hides_counts:
        return alternatives
    known, shown = list(flow["people"]), {}
    for people in alternatives["people"].unique():
        is_close = is_small(np.abs(np.subtract(known, people)), rule.min_count).any()
        is_close &= people != known[len(flow) - 1]
        shown[people] = np.nan if is_close else float(rule.shown(people))
        known.append(people)
    return alternatives.assign(people=alternatives["people"].map(shown))


def _has_alternatives(view: View) -> bool:
    return ALTERNATIVES in view and view[ALTERNATIVES]["analysis"].nunique() > 1


def _compared_measure(view: View) -> str:
    """Choose the headline measure, unless a user's alternative lacks it, or all others do."""
    table = view[ALTERNATIVES]
    with_it = set(table.loc[table["measure"] == view.headline_measure, "analysis"])
    suffices = len(with_it) > 1 and with_it >= set(view.analysis.alternatives)
    return view.headline_measure if suffices else view.measure


def _compared_rows(view: View, measure: str) -> pd.DataFrame:
    """Select each analysis by its first estimator and main interval, and give it a `label`."""
    table, parts = view[ALTERNATIVES], list[pd.DataFrame]()
    main = view.select(measure, table[table["analysis"] == MAIN]).iloc[0]
    table = table[(table["measure"] == measure) & (table["subgroup"] == "")]
    if view.shown is not None:  # an alternative's own strategies stay
        is_own = ~table["strategy"].isin(view.facts.strategies)
        table = table[is_own | table["strategy"].isin(view.shown)]
    for name, rows in table.groupby("analysis", sort=False):
        rows = rows[rows["estimator"] == rows["estimator"].iloc[0]]
        rows = rows[rows["method"] == by_preference(rows["method"])[0]]
        label, alternative = NAMES.get(name, view.label(name)), rows.iloc[0]
        remarks = []
        is_other = alternative.estimator not in (main.estimator, CRUDE)
        if is_other and alternative.estimator not in label.lower():
            remarks.append(estimator_title(alternative.estimator))
        if alternative.outcome != main.outcome:
            remarks.append(f"for {view.label(alternative.outcome)}")
        if alternative.time_zero != main.time_zero:
            remarks.append(f"from {view.population.moment(alternative.time_zero)}")
        if alternative.reference != main.reference:
            remarks.append(f"against {view.label(alternative.reference)}")
        if not np.isclose(_horizon(alternative), _horizon(main)):
            remarks.append(f"at {view.population.moment(_horizon(alternative))}")
        parts.append(rows.assign(label=f"{label} ({', '.join(remarks)})" if remarks else label))
    return pd.concat(parts, ignore_index=True)


def _horizon(row: pd.Series) -> float:
    return float(row.time if np.isnan(row.interval_end) else row.interval_end)


def _table(whole: View) -> Iterator[pd.DataFrame]:
    """Show each analysis's people and estimates, with a column for each strategy."""
    if not _has_alternatives(view := whole.with_featured()):
        return
    measure = _compared_measure(view)
    rows = _compared_rows(view, measure)
    rows = rows.assign(text=interval_texts(rows, measure))
    strategies = sorted(rows["strategy"].unique(), key=lambda name: name == "natural course")
    lines = []
    for _, own in rows.groupby("analysis", sort=False):
        texts = own.set_index("strategy")["text"].reindex(strategies, fill_value="")
        lines.append([own["label"].iloc[0], show_count(own["people"].iloc[0]), *texts])
    table = pd.DataFrame(lines, columns=["Analysis", "People", *map(view.label, strategies)])
    what = view.quantity(measure, rows["reference"].iloc[0])
    yield with_caption(table, f"{what}, by each analysis.")


def plot_alternatives(view: View, canvas: Canvas, measure: str | None) -> Axes:
    """Draw each analysis's estimate as a forest plot."""
    if not _has_alternatives(view):
        raise InputError("this result has no other analysis to show. Add [alternatives.NAME].")
    measure = view.drawn_measure(measure or _compared_measure(view))
    rows = _compared_rows(view, measure).assign(variable="")
    title = f"Main analysis: {plain(estimator_title(rows['estimator'].iloc[0]))}"
    return plot_labelled(view, canvas, rows, measure, title, headed=True)


def _figure(view: View) -> Iterator[Content]:
    if _has_alternatives(view):
        present = set(view[ALTERNATIVES]["analysis"])
        yield from (Text(text) for name, text in EXPLANATIONS.items() if name in present)
        caption = "The main estimate beside the others (TARGET 14, STROBE 16 and 17)."
        draw = partial(plot_alternatives, view.with_featured(), measure=None)
        yield Drawing("alternatives", caption + view.choice_in_words, draw)


def _changes(view: View) -> Iterator[pd.DataFrame]:
    """Show the keys that each alternative changes."""
    if alternatives := view.analysis.alternatives.items():
        changes = [(view.label(name), "; ".join(_as_keys(keys))) for name, keys in alternatives]
        table = pd.DataFrame(changes, columns=["Alternative", "Changes"])
        yield captioned(table, "What each alternative changes. All have the same seed.")


def _as_keys(changes: Mapping[str, object], table: str = "") -> Iterator[str]:
    """Write nested settings as dotted keys with their values."""
    for key, value in changes.items():
        if isinstance(value, dict):
            yield from _as_keys(value, f"{table}{key}.")
        else:
            yield f"{table}{key} = {dumps(value, ensure_ascii=False)}"


ALTERNATIVES = Topic(
    "alternatives",
    _rule,
    exhibits=[
        Exhibit(Section.ROBUSTNESS, _figure),
        Exhibit(Section.ROBUSTNESS, _table, also_in=Output.ALL),
        Exhibit(Section.ROBUSTNESS, _changes),
    ],
)
