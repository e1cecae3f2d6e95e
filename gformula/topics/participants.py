"""Who was studied: their values at time zero, and how long they were followed, by treatment.

Both tables are of the recorded values, among those whom the first imputation makes eligible. What
is not withheld from them stays exact, unless all counts are to be rounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.data.columns import Column
from gformula.data.provenance import Provenance
from gformula.disclosure import DASH, Disclosure, cells_to_withhold, is_small, show_count
from gformula.expressions.syntax import name
from gformula.manifest import UNKNOWN_TREATMENT
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.plan.needs import from_treatment_on
from gformula.plan.plan import Plan
from gformula.populations.members import Members
from gformula.prose import capitalised
from gformula.reporting.view import View
from gformula.topics.base import Exhibit, Output, Section, Study, Topic
from gformula.topics.population import counting_people, fewest_people, size_of

MOST_GROUPS = 6
BASELINE_COLUMNS = [
    *("variable", "level", "treatment", "group", "people", "missing", "count", "share", "mean"),
    *("sd", "lower_quartile", "median", "upper_quartile", "standardised_difference"),
]
QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}
SUMMARIES = ["mean", "sd", *QUARTILES]
OF_A_LEVEL = ["count", "share"]
DIFFERENCE = "standardised_difference"
ENDINGS = ["events", "competing", "censored", "completed"]
LENGTHS = ["intervals", "person_time"]
AMOUNTS = [*LENGTHS, *ENDINGS, "median_time"]
DESCRIBED = [*SUMMARIES, *OF_A_LEVEL, DIFFERENCE, "missing"]
SKEWED = 0.15  # standard deviations between mean and median, beyond which both are shown


@dataclass(frozen=True)
class InitialGroups:
    """The groups: everyone, under an empty name, and each treatment at time zero."""

    cohort: Members  # with their blanks
    treatment: str
    members: dict[str, Array]

    def labels(self, group: str) -> dict[str, Any]:
        """Give the columns that name a group and count it."""
        names = {"treatment": self.treatment if group else "", "group": group}
        return names | size_of(self.cohort, self.members[group])


def _initial_groups(study: Study) -> InitialGroups:
    """Divide people by the first treatment that varies at time zero.

    Later treatment would be hindsight.
    """
    plan = study.plan
    cohort = plan.population.same_members(study.completed.cohort, study.cohort)
    everyone = {"": np.ones(len(cohort), dtype=bool)}
    for equation in (one for one in plan.variables if one.name in study.spec.treatments):
        (values,) = plan.timeline.on_joining(cohort, [equation.node])
        present = np.unique(values[~np.isnan(values)])
        if len(present) < 2:
            continue
        column = equation.column
        if len(present) <= MOST_GROUPS or column.is_category:
            members = {column.label_of(level): values == level for level in present}
        else:
            middle = min(float(f"{np.nanmedian(values):.3g}"), present[-2])
            members = {f"up to {middle:g}": values <= middle, f"over {middle:g}": values > middle}
        if np.isnan(values).any():
            members[UNKNOWN_TREATMENT] = np.isnan(values)
        return InitialGroups(cohort, column.name, everyone | members)
    return InitialGroups(cohort, "", everyone)


def _described_columns(study: Study) -> list[Column]:
    """List the columns that are settled before the first treatment."""
    cohort = study.cohort
    later = {*from_treatment_on(study.spec), cohort.outcome}
    columns = (*cohort.baseline_columns, *cohort.varying)
    return [column for column in columns if column.name not in later and not column.is_date]


def _baseline_table(study: Study) -> pd.DataFrame:
    """Summarise each characteristic in each group, with its standardised differences."""
    groups, columns, rows = _initial_groups(study), _described_columns(study), []
    nodes = [name(column.name) for column in columns]
    recorded = study.plan.timeline.on_joining(groups.cohort, nodes)
    for column, values in zip(columns, recorded, strict=True):
        for level, characteristic in _characteristics(column, values):
            described = {
                group: _summary(characteristic[members], bool(level))
                for group, members in groups.members.items()
            }
            is_blank, is_usual = np.isnan(characteristic), _is_usual(characteristic)
            for group, summary in described.items():
                kinds = groups.members[group] & (is_blank, is_usual, ~is_blank & ~is_usual)
                summary |= {"usual": kinds[1].sum(), **fewest_people(groups.cohort, kinds)}
            compared = [group for group in described if group not in ("", UNKNOWN_TREATMENT)]
            for group in compared[1:]:
                difference = _standardised_difference(described[group], described[compared[0]])
                described[group]["standardised_difference"] = difference
            rows += [
                {"variable": column.name, "level": level, **groups.labels(group), **summary}
                for group, summary in described.items()
            ]
    table = pd.DataFrame(rows)
    return table.reindex(columns=list(dict.fromkeys([*BASELINE_COLUMNS, *table])))


def _is_usual(values: Array) -> Array:
    """Flag the values that are the median, if most are. Of an indicator, that is the commoner."""
    known = values[~np.isnan(values)]
    is_median = values == (np.quantile(known, 0.5, method="lower") if len(known) else np.nan)
    return np.asarray(is_median & (2 * is_median.sum() >= len(known)))


def _characteristics(column: Column, values: Array) -> Iterator[tuple[str, Array]]:
    """Give a number as it is, or each level with its indicator."""
    if not (column.kind == "binary" or column.is_category):
        yield "", values
        return
    for level in column.levels[-1:] if column.kind == "binary" else column.levels:
        yield column.label_of(level), np.where(np.isnan(values), np.nan, values == level)


def _summary(values: Array, is_level: bool) -> dict[str, float]:
    """Summarise a level by its count and share, or a number by its moments and quartiles."""
    known = values[~np.isnan(values)]
    summary: dict[str, float] = {"missing": len(values) - len(known)}
    if not len(known):
        return summary
    if is_level:
        return summary | {"count": known.sum(), "share": known.mean()}
    quartiles = dict(zip(QUARTILES, np.quantile(known, list(QUARTILES.values())), strict=True))
    spread = known.std(ddof=1) if len(known) > 1 else np.nan
    return summary | {"mean": known.mean(), "sd": spread, **quartiles}


def _standardised_difference(group: dict[str, float], reference: dict[str, float]) -> float:
    def moments(summary: dict[str, float]) -> tuple[float, float]:
        if "share" in summary:
            return summary["share"], summary["share"] * (1 - summary["share"])
        return summary.get("mean", np.nan), summary.get("sd", np.nan) ** 2

    (mean, variance), (other_mean, other_variance) = moments(group), moments(reference)
    spread = np.sqrt((variance + other_variance) / 2)
    return (mean - other_mean) / spread if spread > 0 else np.nan


def _person_time_table(study: Study) -> pd.DataFrame:
    """Total each group's follow-up, and count the ways in which it ended."""
    groups = _initial_groups(study)
    cohort, risk_sets = groups.cohort, groups.cohort.risk_sets
    followed, is_final = cohort.ending == FOLLOWED, risk_sets.last == len(cohort.times) - 1
    lengths = time_followed(study.plan, study.provenance, cohort)
    per_person = {
        "intervals": risk_sets.last - risk_sets.first + 1,
        "person_time": lengths,
        "events": cohort.ending == EVENT,
        "competing": cohort.ending == COMPETING,
        "censored": (cohort.ending == CENSORED) | (followed & ~is_final),
        "completed": followed & is_final,
    }
    rows = []
    for group, members in groups.members.items():
        rows.append(groups.labels(group))
        rows[-1] |= {key: amounts[members].sum() for key, amounts in per_person.items()}
        rows[-1]["median_time"] = np.median(lengths[members])
        rows[-1] |= fewest_people(cohort, (members & per_person[key] for key in ENDINGS))
    return pd.DataFrame(rows)


def time_followed(plan: Plan, provenance: Provenance, members: Members) -> Array:
    """Give each member's length of follow-up.

    It is exact for dated records. Otherwise an interval that someone does not complete counts half.
    """
    limits, starts = np.r_[plan.in_cohort_time.starts_at, plan.in_cohort_time.ends], members.starts
    first, last = starts + members.risk_sets.first, starts + members.risk_sets.last
    if provenance.exits is None:
        halfway = (limits[last] + limits[last + 1]) / 2
        exits = np.where(members.ending == FOLLOWED, limits[last + 1], halfway)
    else:
        exits = provenance.exits[members.persons]
    return np.asarray(np.minimum(exits, limits[starts + len(members.times)]) - limits[first])


def _hidden_groups(people: Array, least: int) -> Array:
    """Flag the groups to withhold. The first is everyone, and the others divide them."""
    return np.append(is_small(people[0], least), cells_to_withhold(people[1:], least))


def _hidden_cells(counts: Array, hidden_groups: Array, least: int, cost: Array) -> Array:
    """Flag the counts to withhold, so that none that is small follows from the others.

    There is a row for each kind of person, and a column for everyone and each group.
    """
    for_everyone = cells_to_withhold(counts[:, 0], least, cost)
    parts = np.c_[counts[:, ~hidden_groups], counts[:, 1:][:, hidden_groups[1:]].sum(axis=1)]
    in_groups = cells_to_withhold(parts, least, cost, for_everyone)
    hidden = np.repeat(in_groups[:, None], counts.shape[1], axis=1)
    hidden[:, 0] = for_everyone
    return np.asarray(hidden | hidden_groups)


def _guarded_person_time(table: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """Withhold the follow-up of small groups, and if counts are hidden the small endings."""
    people = table["people"].to_numpy()
    undescribed = _hidden_groups(people, rule.fewest_described)
    if not (undescribed.any() or rule.hides_counts):
        return table
    counts, table = table[ENDINGS].to_numpy(float).T, table.astype(dict.fromkeys(AMOUNTS, float))
    if rule.hides_counts:
        # Of the ways to end, a reader needs the events most.
        hidden = _hidden_cells(counts, undescribed, rule.min_count, np.array([4, 3, 1, 2]))
        table[ENDINGS] = np.where(hidden, np.nan, rule.shown(counts)).T
        table = rule.with_rough(rule.with_coarse(table, *LENGTHS), "median_time")
        table["people"] = np.where(
            _hidden_groups(people, rule.min_count), np.nan, rule.shown(people)
        )
    table.loc[undescribed, AMOUNTS] = np.nan
    return table


def _guarded_baseline(table: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """Withhold from each variable's rows.

    `usual`, how many have a value that most people have, serves only to decide this.
    """
    parts = [_guarded_variable(rows, rule) for _, rows in table.groupby("variable", sort=False)]
    return pd.concat(parts).drop(columns="usual")


def _guarded_variable(rows: pd.DataFrame, rule: Disclosure) -> pd.DataFrame:
    """Withhold from one variable, which has a row for each level and group, level by level."""
    groups, rows = rows["group"].nunique(), rows.copy()
    people, missing = (rows[key].to_numpy(float)[:groups] for key in ("people", "missing"))
    levels, usual = len(rows) // groups, rows["usual"].to_numpy(float)[:groups]
    undescribed = _hidden_groups(people - missing, rule.fewest_described)
    undescribed |= _hidden_groups(people, rule.fewest_described)
    hidden = np.tile(undescribed, (levels, 1))
    for key, quantile in QUARTILES.items():  # those of a handful, with their mean, give them all
        is_extreme = rule.has_few_beyond(quantile, rows["people"] - rows["missing"])
        rows[key] = rows[key].mask(is_extreme)
    rows = rule.with_rough(rows, *SUMMARIES, within=rows["sd"] / 10)
    if rule.hides_counts:
        small_groups = _hidden_groups(people, rule.min_count)
        counts = np.nan_to_num(rows["count"].to_numpy(float).reshape(levels, groups))
        if not rows["level"].iloc[0]:  # where all but a few have one number, a mean counts them
            counts = usual[None]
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


def group_label(view: View, treatment: str, group: str) -> str:
    """Name the group that had this treatment at time zero."""
    label = view.label(treatment)
    if group == UNKNOWN_TREATMENT:
        return f"{label} unknown"
    if view.is_named_binary(treatment) and group in ("0", "1"):
        return capitalised(label) if group == "1" else f"No {label}"
    if not group:
        return "Everyone"
    return f"{label} {group}" if group.startswith(("up to ", "over ")) else f"{label} = {group}"


def endings(view: View) -> dict[str, str]:
    """Name the ways in which follow-up ended, by their columns in `person_time`."""
    words = {key: capitalised(event) for key, event in view.endings.items()}
    return words | {"censored": "Censored early", "completed": "Followed to the end"}


def _headings(view: View) -> list[str]:
    return [
        f"{group_label(view, row['treatment'], row['group'])} ({view.population.size(row)})"
        for row in view[PERSON_TIME].to_dict("records")
    ]


def _number(value: float, digits: int) -> str:
    if np.isnan(value):
        return DASH
    text = f"{value:,.{digits}f}"
    return text.replace("-", "\N{MINUS SIGN}" if round(value, digits) else "")


def _counted(count: float, of: float) -> str:
    share = "" if not (count >= 0 and of > 0) else f" ({100 * min(count / of, 1):.1f})"
    return show_count(count) + share


def _baseline(view: View) -> Iterator[pd.DataFrame]:
    """Show the characteristics as a paper's first table does."""
    table, lines = view[BASELINE], []
    compared = [group for group in table["group"].unique() if group not in ("", UNKNOWN_TREATMENT)]
    for variable, of_variable in table.groupby("variable", sort=False):
        for _, rows in of_variable.groupby("level", sort=False):
            differences = rows.set_index("group")["standardised_difference"][compared[1:]]
            shown = ["" if np.isnan(value) else _number(value, 2) for value in differences]
            for cells in _described(view, view.label(str(variable)), rows):
                lines.append([*cells, *shown])
                shown = [""] * len(shown)
        if rows["missing"].ne(0).any():
            missing = map(_counted, rows["missing"], rows[view.population.size_column])
            lines.append([f"{view.label(str(variable))}, missing, n (%)", *missing, *shown])
    labels = [group_label(view, table["treatment"].max(), group) for group in compared]
    against = [f"Standardised difference, {label}" for label in labels[1:]]
    against = ["Standardised difference"] if len(against) == 1 else against
    result = pd.DataFrame(lines, columns=["", *_headings(view), *against])
    result.attrs["caption"] = (
        f"Recorded values {view.population.on_joining}{', by treatment then' if compared else ''} "
        "(TARGET 9 and 11, STROBE 14)."
        + (f" Differences are from {labels[0]}." if compared else "")
        + _footnotes(view, result)
    )
    yield result


def _described(view: View, label: str, rows: pd.DataFrame) -> Iterator[list[str]]:
    """Write one characteristic's lines: its name, and then a cell for each group."""
    first: Any = rows.iloc[0]
    if first.level:
        name = label if first.level == "1" else f"{label}: {first.level}"
        known = rows[view.population.size_column] - rows["missing"]
        yield [f"{name}, n (%)", *map(_counted, rows["count"], known)]
        return
    digits = int(np.clip(1 - np.floor(np.log10(first.sd)), 0, 6)) if first.sd > 0 else 1

    def cells(pattern: str, *columns: str) -> list[str]:
        return [
            DASH if np.isnan(row[0]) else pattern.format(*(_number(v, digits) for v in row))
            for row in rows[list(columns)].to_numpy(float)
        ]

    yield [f"{label}, mean (SD)", *cells("{} ({})", "mean", "sd")]
    if abs(first["mean"] - first["median"]) > SKEWED * first.sd:
        quartiles = cells("{} ({} to {})", "median", "lower_quartile", "upper_quartile")
        yield [f"{label}, median (quartiles)", *quartiles]


def _person_time(view: View) -> Iterator[pd.DataFrame]:
    """Show each group's follow-up, and how it ended."""
    table, lines = view[PERSON_TIME], []
    if table["person_time"].notna().any():
        unit = f" ({view.unit or f'in units of {view.time_name}'})"
        lines = [
            [f"Person-time{unit}", *(_number(value, 0) for value in table["person_time"])],
            [f"Median follow-up{unit}", *(_number(value, 1) for value in table["median_time"])],
        ]
    lines += [
        [f"{words}, n (%)", *map(_counted, table[key], table[view.population.size_column])]
        for key, words in endings(view).items()
    ]
    result = pd.DataFrame(lines, columns=["", *_headings(view)])
    end = view.facts.ends[-1]
    until = "" if end is None else f" to {view.population.moment(end)}"
    by = ", by treatment at its start" if len(table) > 1 else ""
    result.attrs["caption"] = (
        f"Follow-up{until} and how it ended{by} (TARGET 10 and 12, STROBE 14 and 15)."
        + _footnotes(view, result)
    )
    yield result


def _footnotes(view: View, shown: pd.DataFrame) -> str:
    text = " Sampling weights are not applied." if view.analysis.weights else ""
    text += view.population.footnote
    if (shown.to_numpy() == DASH).any():
        least = view.rule.fewest_described
        text += f" A dash withholds what would tell of fewer than {least} people."
    return text


BASELINE = Topic(
    "baseline",
    lambda table, guard: counting_people(table, _guarded_baseline, guard.rule, DESCRIBED),
    _baseline_table,
    exhibits=[Exhibit(Section.WHO, _baseline, 1, Output.MANUSCRIPT)],
)
PERSON_TIME = Topic(
    "person_time",
    lambda table, guard: counting_people(table, _guarded_person_time, guard.rule, AMOUNTS),
    _person_time_table,
    exhibits=[Exhibit(Section.WHO, _person_time, 1, Output.MANUSCRIPT)],
)
