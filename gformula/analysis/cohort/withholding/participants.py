"""Withholds from the tables of who was studied. What stays is exact, unless it is to be rounded."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gformula.analysis.cohort.describing.participants import FEWEST_PEOPLE
from gformula.disclosure import Disclosure, cells_to_withhold, is_small, pool_ends
from gformula.manifest import ANALYSED, EITHER, FOLLOWED_UP
from gformula.numerics.arrays import Array

SUMMARIES = ["mean", "sd", "lower_quartile", "median", "upper_quartile"]
OF_A_LEVEL = ["count", "share"]
DIFFERENCE = "standardised_difference"
ENDINGS = ["events", "competing", "censored", "completed"]
LENGTHS = ["intervals", "person_time"]


def guarded_flow(flow: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """A step that leaves out few is joined to the next."""
    if not rule.hides_counts:
        return flow
    if "person_trials" in flow:  # their differences would tell of few people, so one is shown
        table = guarded_flow(flow[["step", "people", "left_out"]], rule)
        analysed = float(rule.coarse(flow["person_trials"].iloc[-1]))
        shown = np.where(table["step"] == ANALYSED, analysed, np.nan)
        return table.assign(person_trials=shown, person_trials_left_out=np.nan)
    first, *steps, last = flow.itertuples(index=False, name=None)
    if last[2]:
        steps.append((FOLLOWED_UP, *last[1:]))
    rows, names = [first], []
    if steps:
        ends = pool_ends(np.cumsum([left_out for *_, left_out in steps]), rule.min_count)
        for (name, people, _), is_end in zip(steps, ends, strict=True):
            names.append(name)
            if is_end:
                rows.append((EITHER.join(dict.fromkeys(names)), people, rows[-1][1] - people))
                names = []
    table = pd.DataFrame([*rows, (ANALYSED, last[1], 0)], columns=flow.columns)
    table[["people", "left_out"]] = rule.shown(table[["people", "left_out"]])
    if is_small(first[1] - last[1], rule.min_count):
        table.loc[table["left_out"].shift(-1)[::-1].isna().cumsum()[::-1] > 1, "people"] = np.nan
    return table


def _hidden_groups(people: Array, least: int) -> Array:
    """The first is everyone, and the others divide them."""
    return np.append(is_small(people[0], least), cells_to_withhold(people[1:], least))


def _hidden_cells(counts: Array, hidden_groups: Array, least: int, cost: Array) -> Array:
    """Of a table with a row for each kind of person, and a column for everyone and each group."""
    for_everyone = cells_to_withhold(counts[:, 0], least, cost)
    parts = np.c_[counts[:, ~hidden_groups], counts[:, 1:][:, hidden_groups[1:]].sum(axis=1)]
    in_groups = cells_to_withhold(parts, least, cost, for_everyone)
    hidden = np.repeat(in_groups[:, None], counts.shape[1], axis=1)
    hidden[:, 0] = for_everyone
    return np.asarray(hidden | hidden_groups)


def _of_person_trials(
    table: pd.DataFrame,
    guard: Callable[[pd.DataFrame, Disclosure], pd.DataFrame],
    rule: Disclosure,
    values: list[str],
) -> pd.DataFrame:
    """They are guarded as people are, and again where many of them are a few people's."""
    as_people = table.assign(people=table["person_trials"])
    guarded = guard(as_people.drop(columns=["person_trials", FEWEST_PEOPLE]), rule)
    is_few = is_small(table["people"], rule.fewest_described)
    if rule.hides_counts:
        is_few |= is_small(table[FEWEST_PEOPLE], rule.min_count)
    # Any one group would follow from the others.
    parts = [table["group"] == "", *(table[key] for key in ("variable",) if key in table)]
    hidden = pd.Series(is_few).groupby(parts).transform("any")
    hidden |= (pd.Series(is_few) & parts[0]).groupby(parts[1:] or [hidden & False]).transform("any")
    guarded = guarded.assign(person_trials=guarded["people"], people=table["people"])
    if rule.hides_counts:
        guarded["people"] = rule.coarse(table["people"])
        values = [*values, "person_trials"]
    return guarded.assign(**{key: guarded[key].mask(hidden) for key in values})


def guarded_person_time(table: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    if FEWEST_PEOPLE in table:
        return _of_person_trials(
            table, guarded_person_time, rule, [*LENGTHS, *ENDINGS, "median_time"]
        )
    people, amounts = table["people"].to_numpy(), [*LENGTHS, *ENDINGS, "median_time"]
    undescribed = _hidden_groups(people, rule.fewest_described)
    if not (undescribed.any() or rule.hides_counts):
        return table
    counts, table = table[ENDINGS].to_numpy(float).T, table.astype(dict.fromkeys(amounts, float))
    if rule.hides_counts:
        # Of the ways to end, a reader needs the events most.
        hidden = _hidden_cells(counts, undescribed, rule.min_count, np.array([4, 3, 1, 2]))
        table[ENDINGS] = np.where(hidden, np.nan, rule.shown(counts)).T
        table[LENGTHS] = rule.coarse(table[LENGTHS])
        table["people"] = np.where(
            _hidden_groups(people, rule.min_count), np.nan, rule.shown(people)
        )
    table.loc[undescribed, amounts] = np.nan
    return table


def guarded_baseline(table: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """`unlike_most`, how many differ from the median, serves only to decide this."""
    if FEWEST_PEOPLE in table and len(table):
        values = [*SUMMARIES, *OF_A_LEVEL, DIFFERENCE, "missing"]
        return _of_person_trials(table, guarded_baseline, rule, values)
    parts = [_guarded_variable(rows, rule) for _, rows in table.groupby("variable", sort=False)]
    return (pd.concat(parts) if parts else table).drop(
        columns=["unlike_most", FEWEST_PEOPLE], errors="ignore"
    )


def _guarded_variable(rows: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """It has a row for each level and group, level by level."""
    groups, rows = rows["group"].nunique(), rows.copy()
    people, missing = (rows[key].to_numpy(float)[:groups] for key in ("people", "missing"))
    levels, unlike = len(rows) // groups, rows["unlike_most"].to_numpy(float)[:groups]
    undescribed = _hidden_groups(people - missing, rule.fewest_described)
    undescribed |= _hidden_groups(people, rule.fewest_described)
    hidden = np.tile(undescribed, (levels, 1))
    if rule.hides_counts:
        small_groups = _hidden_groups(people, rule.min_count)
        counts = np.nan_to_num(rows["count"].to_numpy(float).reshape(levels, groups))
        if not rows["level"].iloc[0]:  # the mean of a number that few have would count them
            counts = np.nan_to_num(unlike)[None]
        cells = np.vstack([counts, people - missing - counts.sum(axis=0), missing])
        cost = np.r_[counts[:, 0], -1, np.inf]  # the remainder is never shown, so costs nothing
        withheld = _hidden_cells(cells, undescribed, rule.min_count, cost)
        hidden |= withheld[:levels]
        missing = np.where(withheld[-1], np.nan, rule.shown(missing))
        people = np.where(small_groups, np.nan, rule.shown(people))
        rows = rows.assign(people=np.tile(people, levels), missing=np.tile(missing, levels))
        rows["count"] = rule.shown(rows["count"])
        rows["share"] = np.minimum(rows["count"] / (rows["people"] - rows["missing"]), 1)
        rows[DIFFERENCE] = rows[DIFFERENCE].round(2)
    rows.loc[hidden.ravel(), [*SUMMARIES, *OF_A_LEVEL]] = np.nan
    # A difference is from the first group, and would give away either.
    rows.loc[(hidden | hidden[:, 1:2].any(axis=1, keepdims=True)).ravel(), DIFFERENCE] = np.nan
    return rows


def guarded_sizes(alternatives: pd.DataFrame, flow: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """Another analysis's number of people, unless it is close to one that is shown."""
    if not rule.hides_counts:
        return alternatives
    known, shown = list(flow["people"]), {}
    for people in alternatives["people"].unique():
        is_close = is_small(np.abs(np.subtract(known, people)), rule.min_count).any()
        is_close &= people != known[len(flow) - 1]
        shown[people] = np.nan if is_close else float(rule.shown(people))
        known.append(people)
    return alternatives.assign(people=alternatives["people"].map(shown))
