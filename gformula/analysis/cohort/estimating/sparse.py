"""Intervals for the risks, and their contrasts, that have too few events to be resampled."""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.disclosure import is_small
from gformula.errors import count_of, listing
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import times_in_words
from gformula.spec.specification import NATURAL_COURSE

NO_EVENT = 1e-3  # expected in the whole cohort. Less is where a solver stopped on its way to zero
# Of the recorded share with the event. Below it, stray imputed ones make the risk.
NEARLY_NONE = 0.1
LIMITS = ["lower", "upper"]
RISK_KEYS = ["estimator", "measure", "strategy", "subgroup", "time", "method"]


def with_sparse_limits(
    table: pd.DataFrame, tally: Followers, level: float
) -> tuple[pd.DataFrame, list[Message]]:
    """Give limits to the risks, and their contrasts, that have too few events for the bootstrap.

    No sample of an arm without events has any, and some samples of one with few have none.
    """
    measures = table["measure"].map(MEASURES)
    scales = measures.map(lambda measure: measure.scale if measure.of_risks else "").to_numpy()
    table, tiny = table.copy(), NO_EVENT / len(tally.data_sets.data)
    is_zero, is_one = _certain_risks(table, scales == "level", tiny, tally)
    lacks_limits = table[LIMITS].isna().any(axis=1) & (table["method"] != "none")
    is_blank = (scales == "ratio") & (lacks_limits | table["estimate"].isna()).to_numpy()
    if not (is_zero | is_one | is_blank).any():
        return table, []
    # How far each exact limit lies below and above its risk.
    reach, is_certain = np.zeros((len(table), 2)), is_zero | is_one
    with np.errstate(all="ignore"):
        if is_certain.any():
            exact = 1 - ((1 - level) / 2) ** (1 / tally.count(table[is_certain]))
            reach[is_certain, 1 * is_zero[is_certain]] = exact
            limits = is_one[:, None] + reach * [-1, 1]
            limits = np.c_[
                np.fmin(limits[:, 0], np.where(is_one, table["lower"], 0)),
                np.fmax(limits[:, 1], np.where(is_zero, table["upper"], 1)),
            ]
            _set_limits(table, np.flatnonzero(is_certain), limits[is_certain])
        rows = _RiskRows(table)
        _widen_differences(table, rows, np.flatnonzero(scales == "difference"), reach)
        ratios = np.flatnonzero((scales == "ratio") & (table["method"] != "none").to_numpy())
        sides = [rows.of(ratios, side) for side in ("strategy", "reference")]
        is_blank[ratios] |= is_certain[sides].any(axis=0)
        scarce = _fill_ratios(table, rows, np.flatnonzero(is_blank), is_certain, tiny, level)
    few = table.iloc[np.union1d(np.flatnonzero(is_certain), scarce).astype(np.intp)]
    few = few[~is_small(tally.count(few), tally.plan.disclosure.fewest_described)]
    return table, [_few_events(few, tally)] if len(few) else []


def _certain_risks(
    table: pd.DataFrame, are_risks: Array, tiny: float, tally: Followers
) -> tuple[Array, Array]:
    """Flag the rows whose risk is 0, and those whose risk is 1.

    A risk counts too if it would be so but for a few imputed outcomes.
    """
    is_zero = are_risks & (table["upper"] < tiny).to_numpy()
    is_one = are_risks & (table["lower"] > 1 - tiny).to_numpy()
    outcome = tally.recorded.outcome
    if not (outcome and are_risks.any() and tally.recorded.blanks(outcome).any()):
        return is_zero, is_one
    share, risks = np.nanmean(tally.recorded.values(outcome)), table["estimate"].to_numpy()
    has_interval = are_risks & (table["measure"] == "risk").to_numpy() & table["upper"].notna()
    low, high = risks < NEARLY_NONE * share, 1 - risks < NEARLY_NONE * (1 - share)
    if (near := np.asarray(has_interval & (low | high))).any():
        people, events = tally.count(table[near]), tally.count(table[near], events=True)
        is_zero[near] |= low[near] & (events == 0) & (people > 0)
        is_one[near] |= high[near] & (events == people) & (people > 0)
    return is_zero, is_one


class _RiskRows:
    """Finds the rows of the risks behind some contrasts."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, of_outcomes = table, table["variable"] == ""
        labels = table.loc[of_outcomes, RISK_KEYS].itertuples(index=False, name=None)
        self.places = dict(zip(labels, np.flatnonzero(of_outcomes), strict=True))

    def of(self, contrasts: Array, strategy: str, suffix: str = "") -> Array:
        """Find each contrast's risk, under the strategy in the column that `strategy` names."""
        rows = self.table.iloc[contrasts]
        rows = rows.assign(
            measure=[MEASURES[name].level + suffix for name in rows["measure"]],
            strategy=rows[strategy],
        )
        labels = rows[RISK_KEYS].itertuples(index=False, name=None)
        return np.array([self.places[label] for label in labels], dtype=np.intp)


def _set_limits(table: pd.DataFrame, rows: Array, limits: Array) -> None:
    """Give these rows new limits, and blank whatever came from the replicates' spread."""
    index = table.index[rows]
    table.loc[index, LIMITS] = limits
    table.loc[index, ["se", "df", "p_value", "mc_error_lower", "mc_error_upper"]] = np.nan
    table.loc[index, "band_lower"] = np.fmin(table.loc[index, "band_lower"], limits[:, 0])
    table.loc[index, "band_upper"] = np.fmax(table.loc[index, "band_upper"], limits[:, 1])


def _widen_differences(
    table: pd.DataFrame, rows: _RiskRows, differences: Array, reach: Array
) -> None:
    """Widen each difference by the reaches of its two risks, added in squares as Newcombe does."""
    added = reach[rows.of(differences, "strategy")] ** 2
    added += reach[rows.of(differences, "reference")][:, ::-1] ** 2
    differences, added = differences[added.any(axis=1)], added[added.any(axis=1)]
    estimate = table["estimate"].to_numpy()[differences, None]
    halves = np.sqrt((table[LIMITS].to_numpy()[differences] - estimate) ** 2 + added)
    _set_limits(table, differences, np.clip(estimate + halves * [-1, 1], -1, 1))


def _fill_ratios(
    table: pd.DataFrame,
    rows: _RiskRows,
    ratios: Array,
    is_certain: Array,
    tiny: float,
    level: float,
) -> Array:
    """Work out these ratios and their limits from the two risks.

    It returns the rows of the smaller risks, where that gave an interval.
    """
    ours, theirs = rows.of(ratios, "strategy"), rows.of(ratios, "reference")
    estimate, se, lower, upper, df = table[["estimate", "se", *LIMITS, "df"]].to_numpy(float).T
    risk, base = np.where(estimate[ours] < tiny, 0.0, estimate[ours]), estimate[theirs]
    ratio = risk / np.where(base < tiny, np.nan, base)
    # The delta method, with the covariance that the difference's error implies.
    difference = rows.of(ratios, "strategy", "_difference")
    shared = se[ours] ** 2 + se[theirs] ** 2 - se[difference] ** 2
    variance = (se[ours] / risk) ** 2 + (se[theirs] / base) ** 2 - shared / (risk * base)
    error, freedom = np.sqrt(variance), np.fmin(np.fmin(df[ours], df[theirs]), 1e15)
    limits = ratio[:, None] * np.exp(np.outer(stdtrit(freedom, (1 + level) / 2) * error, [-1, 1]))
    # A risk of 0 or 1 has no standard error, but it has limits.
    from_limits = is_certain[ours] | is_certain[theirs] | (ratio == 0)
    donner_zou = np.c_[
        _least_ratio(risk, lower[ours], base, upper[theirs]),
        1 / _least_ratio(base, lower[theirs], risk, upper[ours]),
    ]
    limits[from_limits], error[from_limits] = donner_zou[from_limits], np.nan
    limits[np.isnan(ratio)] = np.nan
    limits[~np.isfinite(limits).all(axis=1)] = np.nan
    _set_limits(table, ratios, limits)
    index = table.index[ratios]
    table.loc[index, "estimate"] = np.where(np.isnan(ratio), estimate[ratios], ratio)
    table.loc[index, "se"] = np.where(np.isfinite(error), error, np.nan)
    table.loc[index, "df"] = np.where(np.isfinite(error), np.fmin(df[ours], df[theirs]), np.nan)
    p_value = 2 * stdtr(freedom, -np.abs(np.log(ratio)) / error)
    table.loc[index, "p_value"] = np.where(np.isnan(df[ours]), np.nan, p_value)
    is_scarce = np.isfinite(limits[:, 1]) & ~(is_certain[ours] | is_certain[theirs])
    return np.asarray(np.where(risk < base, ours, theirs)[is_scarce])


def _least_ratio(risk: Array, lower: Array, base: Array, base_upper: Array) -> Array:
    """Give Donner and Zou's lower limit for risk / base, from the limits of the two."""
    room, product = np.maximum(lower * (2 * risk - lower), 0), risk * base
    root = np.sqrt(product**2 - room * base_upper * (2 * base - base_upper))
    return np.where(room > 0, room / (product + root), 0.0)


def _few_events(risks: pd.DataFrame, tally: Followers) -> Message:
    """Warn of the risks that have too few events, each at its last such time."""
    plan = tally.plan
    risks = risks.sort_values("time", ascending=False, kind="stable")
    risks = risks.drop_duplicates(["measure", "strategy", "subgroup"])
    places = []
    counts = tally.count(risks), tally.count(risks, events=True)
    for row, people, events in zip(risks.itertuples(), *counts, strict=True):
        is_competing = row.measure == "competing_risk"
        event = plan.competing if is_competing and plan.competing else plan.outcome
        who = "" if row.strategy == NATURAL_COURSE else f" who followed '{row.strategy}'"
        who += f" ({row.subgroup})" if row.subgroup else ""
        when = times_in_words([row.time], plan.timeline.time or "time")
        places.append(
            f"{events:,} of the {count_of(int(people), 'person', 'people')}{who} had {event.name}"
            + (f" by {when}" if len(plan.times) > 1 else "")
        )
    return message(
        "few_events",
        f"There are too few events to resample: {listing(places, 4)}. There a risk of 0 or 1 has "
        "the exact binomial limit, and a contrast's interval is worked out from the two risks. "
        "Treat them as rough.",
        about=frozenset(risks["strategy"]),
    )
