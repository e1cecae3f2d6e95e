"""The tables of who was studied, as a paper would print them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gformula.manifest import (
    AT_A_START,
    EITHER,
    ENTERING,
    FOLLOWED_UP,
    KNOWN,
    MEETING,
    UNKNOWN_TREATMENT,
)
from gformula.prose import capitalised
from gformula.reporting.rules import condition_in_words
from gformula.reporting.view import WITHHELD, View, once_per_view, show_count

NEXT_STEP = re.escape(EITHER) + f"(?={MEETING}|{ENTERING}|{FOLLOWED_UP}|{KNOWN}|{AT_A_START})"
SKEWED = 0.15  # standard deviations between mean and median, beyond which both are shown


@once_per_view
def participant_tables(view: View) -> list[pd.DataFrame]:
    """None for a folder that was saved without them."""
    if "flow" not in view.tables:
        return []
    baseline = [_baseline(view)] if len(view.tables["baseline"]) else []
    return [_flow(view), *baseline, _person_time(view)]


def reason_left_out(view: View, step: str) -> str:
    if re.search(NEXT_STEP, step):
        first, *others = (reason_left_out(view, part) for part in re.split(NEXT_STEP, step))
        return "; or ".join([first, *(text[0].lower() + text[1:] for text in others)])
    if step.startswith(MEETING):
        return f"Not meeting: {condition_in_words(view, step.removeprefix(MEETING))}"
    if step == ENTERING and view.analysis.visits:
        return f"No record for {view.label(str(view.analysis.visits.entry))}"
    words = {
        FOLLOWED_UP: "Never under follow-up from time zero",
        KNOWN: "Eligibility unknown",
        AT_A_START: "Not under follow-up at any start",
    }
    return words.get(step, "No usable rows")


def group_label(view: View, treatment: str, group: str) -> str:
    label = view.label(treatment)
    if group == UNKNOWN_TREATMENT:
        return f"{label} unknown"
    if view.is_named_binary(treatment) and group in ("0", "1"):
        return capitalised(label) if group == "1" else f"No {label}"
    if not group:
        return "Everyone"
    return f"{label} {group}" if group.startswith(("up to ", "over ")) else f"{label} = {group}"


def endings(view: View) -> dict[str, str]:
    """The ways in which follow-up ended, by their columns in `person_time`."""
    words = {key: capitalised(event) for key, event in view.endings.items()}
    return words | {"censored": "Censored early", "completed": "Followed to the end"}


def _flow(view: View) -> pd.DataFrame:
    if view.facts.trials:
        return _flow_into_trials(view)
    first, *others = view.tables["flow"].itertuples()
    rows = [
        (first.step, first.people),
        *(
            (f"Left out. {reason_left_out(view, row.step)}", row.left_out)
            for row in others
            if row.left_out or row.step.startswith(MEETING)
        ),
        (others[-1].step, others[-1].people),
    ]
    table = pd.DataFrame(
        [(step, show_count(count)) for step, count in rows], columns=["", "People"]
    )
    table.attrs["caption"] = "From the file to the analysis (TARGET 8, STROBE 13)."
    return table


def _flow_into_trials(view: View) -> pd.DataFrame:
    def shown(count: float) -> str:
        return "" if np.isnan(count) else show_count(count)

    first, *others, last = view.tables["flow"].itertuples()
    rows = [(first.step, show_count(first.people), "")]
    for row in others:
        if row.left_out or row.step not in (AT_A_START, FOLLOWED_UP, ENTERING):
            reason = f"Left out. {reason_left_out(view, row.step)}"
            rows.append((reason, show_count(row.left_out), shown(row.person_trials_left_out)))
        if row.step == AT_A_START:
            rows.append((row.step, show_count(row.people), shown(row.person_trials)))
    rows.append((last.step, show_count(last.people), shown(last.person_trials)))
    table = pd.DataFrame(rows, columns=["", "People", "Person-trials"])
    table.attrs["caption"] = (
        "From the file to the analysis (TARGET 8, STROBE 13). A person is left out once no trial "
        "is left to them."
    )
    return table


def size_in_words(row: Mapping[Any, Any], between: str = ", ") -> str:
    """Of a row of `flow` or `person_time`."""
    if np.isnan(row.get("person_trials", np.nan)):
        return f"n = {show_count(row['people'])}"
    people, person_trials = show_count(row["people"]), show_count(row["person_trials"])
    return f"{people} people{between}{person_trials} person-trials"


def _sizes(rows: pd.DataFrame) -> pd.Series:
    """What counts and shares are of."""
    return rows["person_trials" if "person_trials" in rows else "people"]


def _headings(view: View) -> list[str]:
    return [
        f"{group_label(view, row['treatment'], row['group'])} ({size_in_words(row)})"
        for row in view.tables["person_time"].to_dict("records")
    ]


def _number(value: float, digits: int) -> str:
    text = f"{value:,.{digits}f}"
    return text.replace("-", "\N{MINUS SIGN}" if round(value, digits) else "")


def _counted(count: float, of: float) -> str:
    share = "" if not (count >= 0 and of > 0) else f" ({100 * min(count / of, 1):.1f})"
    return show_count(count) + share


def _baseline(view: View) -> pd.DataFrame:
    table, lines = view.tables["baseline"], []
    compared = [group for group in table["group"].unique() if group not in ("", UNKNOWN_TREATMENT)]
    for variable, of_variable in table.groupby("variable", sort=False):
        for _, rows in of_variable.groupby("level", sort=False):
            differences = rows.set_index("group")["standardised_difference"][compared[1:]]
            shown = ["" if np.isnan(value) else _number(value, 2) for value in differences]
            for cells in _described(view.label(str(variable)), rows):
                lines.append([*cells, *shown])
                shown = [""] * len(shown)
        if rows["missing"].ne(0).any():
            missing = map(_counted, rows["missing"], _sizes(rows))
            lines.append([f"{view.label(str(variable))}, missing, n (%)", *missing, *shown])
    labels = [group_label(view, table["treatment"].max(), group) for group in compared]
    against = [f"Standardised difference, {label}" for label in labels[1:]]
    against = ["Standardised difference"] if len(against) == 1 else against
    result = pd.DataFrame(lines, columns=["", *_headings(view), *against])
    result.attrs["caption"] = (
        f"Recorded values {view.on_joining}{', by treatment then' if compared else ''} "
        "(TARGET 9 and 11, STROBE 14)."
        + (f" Differences are from {labels[0]}." if compared else "")
        + _footnotes(view, result)
    )
    return result


def _described(label: str, rows: pd.DataFrame) -> Iterator[list[str]]:
    """One characteristic's lines: its name, and then a cell for each group."""
    first: Any = rows.iloc[0]
    if first.level:
        name = label if first.level == "1" else f"{label}: {first.level}"
        known = _sizes(rows) - rows["missing"]
        yield [f"{name}, n (%)", *map(_counted, rows["count"], known)]
        return
    digits = int(np.clip(1 - np.floor(np.log10(first.sd)), 0, 6)) if first.sd > 0 else 1

    def cells(pattern: str, *columns: str) -> list[str]:
        return [
            WITHHELD if np.isnan(row[0]) else pattern.format(*(_number(v, digits) for v in row))
            for row in rows[list(columns)].to_numpy(float)
        ]

    yield [f"{label}, mean (SD)", *cells("{} ({})", "mean", "sd")]
    if abs(first["mean"] - first["median"]) > SKEWED * first.sd:
        quartiles = cells("{} ({} to {})", "median", "lower_quartile", "upper_quartile")
        yield [f"{label}, median (quartiles)", *quartiles]


def _person_time(view: View) -> pd.DataFrame:
    table, lines = view.tables["person_time"], []
    if table["person_time"].notna().any():
        unit = f" ({view.unit or f'in units of {view.time_name}'})"
        for key, words, digits in (
            ("person_time", "Person-time", 0),
            ("median_time", "Median follow-up", 1),
        ):
            cells = [
                WITHHELD if np.isnan(value) else _number(value, digits) for value in table[key]
            ]
            lines.append([words + unit, *cells])
    lines += [
        [f"{words}, n (%)", *map(_counted, table[key], _sizes(table))]
        for key, words in endings(view).items()
    ]
    result = pd.DataFrame(lines, columns=["", *_headings(view)])
    end = view.facts.ends[-1]
    until = "" if end is None else f" to {view.moment(end)}"
    by = ", by treatment at its start" if len(table) > 1 else ""
    result.attrs["caption"] = (
        f"Follow-up{until} and how it ended{by} (TARGET 10 and 12, STROBE 14 and 15)."
        + _footnotes(view, result)
    )
    return result


def _footnotes(view: View, shown: pd.DataFrame) -> str:
    text = " Sampling weights are not applied." if view.analysis.weights else ""
    if view.facts.trials:
        text += " Everyone counts once for each trial that they entered, and may be in each group."
    if (shown.to_numpy() == WITHHELD).any():
        least = view.rule.fewest_described
        text += f" A dash withholds what would tell of fewer than {least} people."
    return text
