"""Which rules of a sweep could be best, and the words for that."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from gformula.inference.bands import with_bands
from gformula.inference.comparisons import could_be_least
from gformula.inference.intervals import INTERVALS
from gformula.inference.replicates import of_quantities
from gformula.measures import MEASURES
from gformula.prose import joined
from gformula.reporting.view import View, estimator_title, interval_texts, show_count
from gformula.sweeps import RuleFamily

FEW_FOLLOWERS = 30
MOST_LISTED = 6
SHOWN = ["estimator", "measure", "strategy", "time", "interval_end", "method", "estimate", "se"]


def family_rows(view: View, family: RuleFamily, measure: str, **keys: Any) -> pd.DataFrame:
    """Its estimates, with a band that holds across it, and which could be best."""
    keys = {"estimator": None, "method": None, "subgroup": "", "time": None} | keys
    view = view.showing(None)
    rows = view.select(measure, **keys)
    rows = rows[rows["strategy"].isin(family.members)].reset_index(drop=True)
    # A contrast is least where its level is, and the reference has a level too.
    levels = view.select(view.measure, **keys).set_index("strategy", drop=False)
    levels = levels.loc[list(family.members)]
    kept = pd.Series(True, levels.index)
    method = INTERVALS.get(rows["method"].iloc[0])
    known = levels[levels["estimate"].notna()]
    if method and method.name not in ("none", "rubin"):
        places = view.positions(rows)
        rows = with_bands(
            rows,
            of_quantities(view.replicates, places),
            [method],
            view.manifest.level,
            [np.arange(len(rows))],
            np.full(len(rows), MEASURES[measure].is_ratio),
            np.tile(MEASURES[measure].limits, (len(rows), 1)),
        )
        # An exact limit stands where the replicates do not vary, and those would mislead.
        known = known[known["se"].notna()]
        if view.better and len(known):
            sign = 1 if view.better == "lower" else -1
            kept[known.index] = could_be_least(
                view.replicates, view.positions(known), method, view.manifest.level, sign
            )
    else:
        rows = rows.assign(band_lower=np.nan, band_upper=np.nan)
    followers = _followers(view, rows["time"].iloc[0])
    return rows.assign(
        could_be_best=rows["strategy"].map(kept).astype(bool),
        followers=rows["strategy"].map(followers).astype(float),
    )


def _followers(view: View, time: float) -> pd.Series:
    """Through that time. Nobody follows a dose exactly, so it has none to count."""
    support = view.tables["support"]
    of_levels = support.groupby("strategy")["probability_mean"].transform("count") > 0
    return support[of_levels & (support["time"] == time)].set_index("strategy")["followed"]


def few_followed(view: View, rows: pd.DataFrame) -> pd.Series:
    is_counted = rows["strategy"].isin(_followers(view, rows["time"].iloc[0]).index)
    return is_counted & ~(rows["followers"] >= FEW_FOLLOWERS)


def best_table(view: View) -> pd.DataFrame:
    """For everyone, at the last time, by the main interval."""
    parts = []
    for estimator in view.facts.estimators:
        for family in view.analysis.families:
            rows = family_rows(view, family, view.measure, estimator=estimator)
            values = pd.DataFrame(map(family.members.get, rows["strategy"]), columns=family.swept)
            limits = ["lower", "upper", "band_lower", "band_upper", "could_be_best", "followers"]
            table = rows[[*SHOWN, *limits]].assign(family=family.pattern)
            values = values.rename(columns={key: f"swept_{key}" for key in table})
            parts.append(pd.concat([table, values], axis=1))
    return pd.concat(parts, ignore_index=True)


def _saved_rows(view: View, family: RuleFamily) -> pd.DataFrame:
    table = view.tables["best"]
    return table[
        (table["family"] == family.pattern) & (table["estimator"] == view.facts.estimators[0])
    ]


def looks_best(view: View, family: RuleFamily) -> str | None:
    estimates = _saved_rows(view, family).set_index("strategy")["estimate"].dropna()
    if not view.better or estimates.empty:
        return None
    return str(estimates.idxmin() if view.better == "lower" else estimates.idxmax())


def values_in_words(view: View, family: RuleFamily, names: list[str]) -> str:
    """Such as "cut 350 to 500 or 700"."""
    if len(family.swept) > 1:
        if len(names) > MOST_LISTED:
            return f"{len(names)} of the {len(family.members)} combinations (see the map)"
        return joined(
            [
                f"\N{LEFT DOUBLE QUOTATION MARK}{view.label(n)}\N{RIGHT DOUBLE QUOTATION MARK}"
                for n in names
            ],
            "or",
        )
    ordered, runs = sorted(family.members, key=family.members.__getitem__), []
    for is_named, run in groupby(ordered, names.__contains__):
        values = [f"{family.members[name][0]:.12g}".replace("-", "\N{MINUS SIGN}") for name in run]
        if is_named:
            runs += [f"{values[0]} to {values[-1]}"] if len(values) > 2 else values
    return f"{view.label(family.swept[0])} {joined(runs, 'or')}"


def verdict_in_words(view: View, family: RuleFamily) -> Iterator[str]:
    rows = _saved_rows(view, family)
    kept = rows["strategy"][rows["could_be_best"]].tolist()
    if not view.better:
        yield "Which rule is best depends on whether a lower or a higher outcome is better."
    elif rows["band_lower"].isna().all():
        yield "Without bootstrap intervals, no rule of the sweep can be ruled out as the best."
    elif len(kept) == len(rows):
        yield "Allowing for picking the winner, any rule of the sweep could be best."
    else:
        yield (
            f"Allowing for picking the winner, {values_in_words(view, family, kept)} could be "
            f"best, and the others are ruled out with {view.level} confidence."
        )
    best = looks_best(view, family)
    if best and len(kept) < len(rows) and _is_at_an_edge(family, best):
        yield "The leader is at the edge of the sweep, so a value beyond it may be better still."
    if few := rows["strategy"][few_followed(view, rows)].tolist():
        which = "each rule" if len(few) == len(rows) else values_in_words(view, family, few)
        yield f"Fewer than {FEW_FOLLOWERS} people followed {which} to the end."


def _is_at_an_edge(family: RuleFamily, name: str) -> bool:
    """Nothing lies beyond a dose or a grace period of 0."""
    values = np.array(list(family.members.values()))
    own = np.array(family.members[name])
    return bool(((own == values.max(axis=0)) | ((own == values.min(axis=0)) & (own != 0))).any())


def sweep_tables(view: View) -> list[pd.DataFrame]:
    tables = []
    for family in view.analysis.families if "best" in view.tables else ():
        rows = _saved_rows(view, family)
        if len(family.swept) > 1:  # the map shows the others
            rows = rows[rows["could_be_best"]].sort_values(
                "estimate", ascending=view.better != "higher"
            )[:20]
        banded = rows.assign(lower=rows["band_lower"], upper=rows["band_upper"])
        table = pd.DataFrame({"Strategy": rows["strategy"].map(view.label)})
        table[view.measure_label(view.measure)] = interval_texts(banded, view.measure)
        table["Could be best"] = np.where(rows["could_be_best"], "Yes", "No")
        if rows["followers"].notna().any():
            table["Followed it to the end"] = rows["followers"].map(show_count)
        limits = ""
        if rows["band_lower"].notna().any():
            limits = f", with {view.level} limits that hold for all of them at once"
        leading = "The leading rules" if len(rows) < len(family.members) else "The rules"
        table.attrs["caption"] = (
            f"{leading} of the sweep {view.when(view.last_time)}".strip()
            + f", by the {estimator_title(view.facts.estimators[0])}{limits}."
        )
        tables.append(table)
    return tables
