"""Who was studied: their values at time zero, and how long they were followed, by treatment."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.data.columns import Column
from gformula.expressions.syntax import name
from gformula.manifest import UNKNOWN_TREATMENT
from gformula.numerics.arrays import Array
from gformula.plan.needs import from_treatment_on

MOST_GROUPS = 6
BASELINE_COLUMNS = [
    *("variable", "level", "treatment", "group", "people", "missing", "count", "share", "mean"),
    *("sd", "lower_quartile", "median", "upper_quartile", "standardised_difference", "unlike_most"),
]


@dataclass(frozen=True)
class InitialGroups:
    """Everyone, under an empty name, and then those with each treatment at time zero."""

    treatment: str
    members: dict[str, Array]

    def labels(self, group: str) -> dict[str, Any]:
        people = int(self.members[group].sum())
        return {"treatment": self.treatment if group else "", "group": group, "people": people}


def participant_tables(prepared: Prepared) -> dict[str, pd.DataFrame]:
    groups = _initial_groups(prepared)
    return {
        "flow": prepared.flow.table(len(prepared.cohort)),
        "baseline": _baseline_table(prepared, groups),
        "person_time": _person_time_table(prepared, groups),
        **prepared.provenance.account,
    }


def _initial_groups(prepared: Prepared) -> InitialGroups:
    """By the first treatment that varies at time zero. Later treatment would be hindsight."""
    plan, everyone = prepared.plan, {"": np.ones(len(prepared.cohort), dtype=bool)}
    for equation in (
        variable for variable in plan.variables if variable.name in prepared.spec.treatments
    ):
        (values,) = plan.timeline.on_joining(prepared.cohort, [equation.node])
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
        return InitialGroups(column.name, everyone | members)
    return InitialGroups("", everyone)


def _described_columns(prepared: Prepared) -> list[Column]:
    """Those that are settled before the first treatment."""
    cohort = prepared.cohort
    later = {*from_treatment_on(prepared.spec), cohort.outcome}
    return [
        column
        for column in (*cohort.baseline_columns, *cohort.varying)
        if column.name not in later and not column.is_date
    ]


def _baseline_table(prepared: Prepared, groups: InitialGroups) -> pd.DataFrame:
    columns, rows = _described_columns(prepared), []
    recorded = prepared.plan.timeline.on_joining(
        prepared.cohort, [name(covariate.name) for covariate in columns]
    )
    for column, values in zip(columns, recorded, strict=True):
        for level, characteristic in _characteristics(column, values):
            described = {
                group: _summary(characteristic[members], bool(level))
                for group, members in groups.members.items()
            }
            compared = [group for group in described if group not in ("", UNKNOWN_TREATMENT)]
            for group in compared[1:]:
                difference = _standardised_difference(described[group], described[compared[0]])
                described[group]["standardised_difference"] = difference
            rows += [
                {"variable": column.name, "level": level, **groups.labels(group), **summary}
                for group, summary in described.items()
            ]
    return pd.DataFrame(rows, columns=BASELINE_COLUMNS)


def _characteristics(column: Column, values: Array) -> Iterator[tuple[str, Array]]:
    """A number as it is, or each level with its indicator."""
    if not (column.kind == "binary" or column.is_category):
        yield "", values
        return
    for level in column.levels[-1:] if column.kind == "binary" else column.levels:
        yield column.label_of(level), np.where(np.isnan(values), np.nan, values == level)


def _summary(values: Array, is_level: bool) -> dict[str, float]:
    known = values[~np.isnan(values)]
    summary: dict[str, float] = {"missing": len(values) - len(known)}
    if not len(known):
        return summary
    if is_level:
        return summary | {"count": known.sum(), "share": known.mean()}
    names = ("lower_quartile", "median", "upper_quartile")
    quartiles = dict(zip(names, np.quantile(known, [0.25, 0.5, 0.75]), strict=True))
    summary["unlike_most"] = int((known != quartiles["median"]).sum())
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


def _person_time_table(prepared: Prepared, groups: InitialGroups) -> pd.DataFrame:
    cohort, risk_sets = prepared.cohort.follow_up, prepared.cohort.follow_up.risk_sets
    followed, is_final = cohort.ending == FOLLOWED, risk_sets.last == len(cohort.times) - 1
    lengths = time_followed(prepared)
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
    return pd.DataFrame(rows, columns=[*groups.labels(""), *per_person, "median_time"])


def time_followed(prepared: Prepared) -> Array:
    """Exact for dated records. Otherwise an interval that someone does not complete counts half."""
    plan, cohort, exits = prepared.plan, prepared.cohort.follow_up, prepared.provenance.exits
    limits, last = np.r_[plan.starts_at, plan.ends], cohort.risk_sets.last
    if exits is None:
        halfway = (limits[last] + limits[last + 1]) / 2
        exits = np.where(cohort.ending == FOLLOWED, limits[last + 1], halfway)
    return np.asarray(np.minimum(exits, limits[-1]) - limits[cohort.risk_sets.first])
