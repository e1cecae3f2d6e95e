"""Withholds from the diagnostic tables.

Their counts overlap in too many ways to check, so under `min_count` all are rounded.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import Disclosure, is_small
from gformula.numerics.arrays import Array

COUNTS = {
    "follow_up": ("at_risk", "events", "competing", "censored"),
    "trials": ("at_risk", "eligible", "starting", "events"),
    "trial_follow_up": ("at_risk", "events", "competing", "censored", "person_trials"),
    "stabilised_weights": ("people", "effective_size"),
    "missingness": ("values", "missing"),
    "support": ("at_risk", "followed"),
    "weights": ("followers", "effective_size"),
    "imputed_values": ("count",),
    "code_lists": ("records",),
    "records": (
        *("read", "matched", "unknown_people", "undated", "people_left_out"),
        *("before_follow_up", "in_follow_up", "after_follow_up"),
    ),
}
CHANCES = ("intervened", "probability_mean", "probability_min", "unlikely")
SPREAD = ("min", "median", "p99", "max", "floored", "floored_weight", "represented")
Tables = Mapping[str, pd.DataFrame]


def guarded_diagnostics(tables: Tables, rule: Disclosure) -> dict[str, pd.DataFrame]:
    guards = {
        "natural_course": _natural_course,
        "support": _support,
        "weights": _weights,
        "stabilised_weights": _stabilised_weights,
        "balance": _balance,
        "imputed_values": _imputed_values,
        "convergence": _convergence,
    }
    present = {name: table for name, table in tables.items() if len(table)}
    guarded = {name: guards[name](tables, rule) for name in guards if name in present}
    if not rule.hides_counts:
        return guarded
    for name in (name for name in COUNTS if name in present):
        table = guarded.get(name, tables[name])
        guarded[name] = table.assign(**{key: rule.coarse(table[key]) for key in COUNTS[name]})
    exact, shown = tables["missingness"], guarded["missingness"]
    shown = _blanked(
        shown, is_small(exact["values"] - exact["missing"], rule.min_count), ["missing"]
    )
    return guarded | {"missingness": shown.assign(share=shown["missing"] / shown["values"])}


def significant(values: Any, digits: int) -> Array:
    """A ratio in all its digits would give away both of its counts."""
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _blanked(table: pd.DataFrame, rows: Any, columns: Sequence[str]) -> pd.DataFrame:
    if not np.any(rows):
        return table
    return table.assign(**{key: table[key].mask(np.asarray(rows)) for key in columns})


def _of_few(shares: Any, people: Any, rule: Disclosure) -> Array:
    """Whether a share, or the rest, stands for a count that is withheld."""
    return is_small(np.round(np.minimum(shares, 1 - shares) * people, 6), rule.min_count)


def _with_rough_shares(
    table: pd.DataFrame, columns: Sequence[str], people: Any, rule: Disclosure
) -> pd.DataFrame:
    return table.assign(
        **{key: table[key].mask(_of_few(table[key], people, rule)).round(2) for key in columns}
    )


def _natural_course(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    """Its rows of the outcome are guarded as the estimates are."""
    table = tables["natural_course"]
    at_risk = table["time"].map(
        tables.get("trial_follow_up", tables["follow_up"]).set_index("time")["at_risk"]
    )
    of_variables, values = table["kind"] == "variable", ["observed", "modelled", "sd", "se"]
    hidden = is_small(at_risk, rule.fewest_described)
    if rule.hides_counts:
        hidden |= _of_few(table["observed"], at_risk, rule)
        table = table.assign(**{key: significant(table[key], 3) for key in values})
    return _blanked(table, of_variables & hidden, values)


def _support(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table = tables["support"]
    before = table.groupby("strategy")["followed"].shift().fillna(table["at_risk"])
    before = np.minimum(before, table["at_risk"])
    table = _blanked(table, is_small(before, rule.fewest_described), CHANCES)
    if not rule.hides_counts:
        return table
    shares = ("intervened", "probability_mean", "unlikely")
    return _with_rough_shares(table, shares, before, rule).assign(probability_min=np.nan)


def _weights(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table = tables["weights"]
    table = _blanked(table, is_small(table["followers"], rule.fewest_described), SPREAD)
    if not rule.hides_counts:
        return table
    table = _blanked(table, _of_few(table["floored"], table["followers"], rule), ["floored_weight"])
    table = _with_rough_shares(table, ["floored"], table["followers"], rule)
    rough = {key: significant(table[key], 2) for key in SPREAD}
    return table.assign(**rough | {"min": np.nan, "max": np.nan})  # each is one person's own


def _stabilised_weights(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table, averages = tables["stabilised_weights"], ["mean", "sd", "untruncated_mean"]
    extremes = ["min", "max", "untruncated_max"]  # each is one person's own
    table = _blanked(table, is_small(table["people"], rule.fewest_described), averages + extremes)
    if not rule.hides_counts:
        return table
    rough = {key: significant(table[key], 2) for key in averages}
    return table.assign(**rough | dict.fromkeys(extremes, np.nan))


def _balance(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table, keys = tables["balance"], ["strategy", "time"]
    followers = table[keys].merge(tables["weights"], on=keys, how="left")["followers"]
    table = table[~is_small(followers, rule.fewest_described)].reset_index(drop=True)
    return table.round({"before": 2, "after": 2, "se": 3}) if rule.hides_counts else table


def _imputed_values(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table = tables["imputed_values"]
    hidden = is_small(table["count"], rule.fewest_described)
    if rule.hides_counts:
        is_share = table["statistic"].str.startswith("share ")
        of_few = is_share & _of_few(table["value"], table["count"], rule)
        hidden |= of_few.groupby([table["variable"], table["source"]]).transform("any").to_numpy()
        table = table.assign(value=table["value"].mask(is_share, table["value"].round(2)))
    return _blanked(table, hidden, ["value"])


def _convergence(tables: Tables, rule: Disclosure) -> pd.DataFrame:
    table, blanks = (
        tables["convergence"],
        tables["missingness"].groupby("variable")["missing"].sum(),
    )
    if "variable" not in table:
        return table
    hidden = is_small(table["variable"].map(blanks), rule.fewest_described)
    summaries = [key for key in ("mean", "sd") if key in table]
    if rule.hides_counts:
        table = table.assign(**{key: significant(table[key], 3) for key in summaries})
    return _blanked(table, hidden, summaries)
