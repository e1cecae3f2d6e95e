"""Who was studied: their values at time zero, and how long they were followed, by treatment."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gformula.analysis.cohort.describing.trials import different_people, trial_tables
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.data.cohort import CENSORED, COMPETING, EVENT, FOLLOWED, Cohort
from gformula.data.columns import Column
from gformula.expressions.syntax import name
from gformula.manifest import UNKNOWN_TREATMENT
from gformula.numerics.arrays import Array
from gformula.plan.fitting import CompletedCohort
from gformula.plan.needs import from_treatment_on
from gformula.plan.trials.enrolment import Enrolled

MOST_GROUPS = 6
FEWEST_PEOPLE = "fewest_people"  # a column that no result keeps
BASELINE_COLUMNS = [
    *("variable", "level", "treatment", "group", "people", "missing", "count", "share", "mean"),
    *("sd", "lower_quartile", "median", "upper_quartile", "standardised_difference", "unlike_most"),
]


@dataclass(frozen=True)
class InitialGroups:
    """Everyone, under an empty name, and then those with each treatment at time zero."""

    cohort: Cohort  # from time zero on, with its blanks
    treatment: str
    members: dict[str, Array]

    def labels(self, group: str) -> dict[str, Any]:
        members = self.members[group]
        labels = {"treatment": self.treatment if group else "", "group": group}
        if isinstance(self.cohort, Enrolled):
            people = different_people(self.cohort, members)
            return labels | {"people": people, "person_trials": int(members.sum())}
        return labels | {"people": int(members.sum())}

    def fewest_people(self, group: str, kinds: Iterable[Array]) -> dict[str, int]:
        """Behind any count of person-trials, which serves only to decide what is withheld."""
        if not isinstance(self.cohort, Enrolled):
            return {}
        counts = (different_people(self.cohort, self.members[group] & kind) for kind in kinds)
        return {FEWEST_PEOPLE: min(filter(None, counts), default=0)}


def participant_tables(prepared: Prepared, completed: CompletedCohort) -> dict[str, pd.DataFrame]:
    """Of the recorded values, among those whom the first imputation makes eligible."""
    groups = _initial_groups(
        prepared, prepared.plan.timeline.same_people(completed.cohort, prepared.cohort)
    )
    enrolled = completed.cohort
    return {
        "flow": prepared.flow.table(len(prepared.cohort)),
        **(trial_tables(prepared, enrolled) if isinstance(enrolled, Enrolled) else {}),
        "baseline": _baseline_table(prepared, groups),
        "person_time": _person_time_table(prepared, groups),
        **prepared.provenance.account,
    }


def _initial_groups(prepared: Prepared, cohort: Cohort) -> InitialGroups:
    """By the first treatment that varies at time zero. Later treatment would be hindsight."""
    plan, everyone = prepared.plan, {"": np.ones(len(cohort), dtype=bool)}
    for equation in (
        variable for variable in plan.variables if variable.name in prepared.spec.treatments
    ):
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
        groups.cohort, [name(covariate.name) for covariate in columns]
    )
    for column, values in zip(columns, recorded, strict=True):
        for level, characteristic in _characteristics(column, values):
            described = {
                group: _summary(characteristic[members], bool(level))
                for group, members in groups.members.items()
            }
            is_blank, is_usual = np.isnan(characteristic), _is_usual(characteristic)
            for group, summary in described.items():
                summary |= groups.fewest_people(group, (is_blank, is_usual, ~is_blank & ~is_usual))
            compared = [group for group in described if group not in ("", UNKNOWN_TREATMENT)]
            for group in compared[1:]:
                difference = _standardised_difference(described[group], described[compared[0]])
                described[group]["standardised_difference"] = difference
            rows += [
                {"variable": column.name, "level": level, **groups.labels(group), **summary}
                for group, summary in described.items()
            ]
    of_trials = ["person_trials", FEWEST_PEOPLE] if prepared.plan.trials else []
    return pd.DataFrame(rows, columns=[*BASELINE_COLUMNS, *of_trials])


def _is_usual(values: Array) -> Array:
    """Whether each is the median, if most are. Of an indicator, that is the commoner value."""
    known = values[~np.isnan(values)]
    is_median = values == (np.quantile(known, 0.5, method="lower") if len(known) else np.nan)
    return np.asarray(is_median & (2 * is_median.sum() >= len(known)))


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
    cohort, risk_sets = groups.cohort, groups.cohort.risk_sets
    followed, is_final = cohort.ending == FOLLOWED, risk_sets.last == len(cohort.times) - 1
    lengths = time_followed(prepared, cohort)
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
        rows[-1] |= groups.fewest_people(group, list(per_person.values())[2:])
    return pd.DataFrame(rows)


def time_followed(prepared: Prepared, cohort: Cohort) -> Array:
    """Exact for dated records. Otherwise an interval that someone does not complete counts half."""
    plan, exits = prepared.plan.in_cohort_time, prepared.provenance.exits
    limits, last = np.r_[plan.starts_at, plan.ends], cohort.risk_sets.last
    first, end = cohort.risk_sets.first, limits[-1]
    if isinstance(cohort, Enrolled):
        first, last = cohort.starts, cohort.starts + last
        exits, end = (
            None if exits is None else exits[cohort.persons],
            limits[first + len(cohort.times)],
        )
    if exits is None:
        halfway = (limits[last] + limits[last + 1]) / 2
        exits = np.where(cohort.ending == FOLLOWED, limits[last + 1], halfway)
    return np.asarray(np.minimum(exits, end) - limits[first])
