"""Guesses each column's role from its name and its values."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gformula.arrays import Array
from gformula.data.columns import Column
from gformula.data.readers.cells import Cells
from gformula.data.readers.dates import read_days
from gformula.data.readers.raw_table import RawTable
from gformula.data.readers.stacked import is_stacked, unstack
from gformula.errors import InputError

HINTS = {
    "id": r"(^|[_. ])p?id$|^id[_. ]|patient|subject|person|child|participant|seqn|ptno|patid",
    "time": r"^(t|t0|k|wave|exam|period|interval|cycle)$|time|month|year|week|day|visit|date",
    "outcome": r"^y$|died|death|dead|event|outcome|fail|mort",
    "censoring": r"^c$|lost|cens|ltfu|dropout",
    "treatment": r"^(a|z|tx|rx)$|treat|trt|(^|ha|_|ever)art|drug|"
    r"therap|expos|statin|meds|qsmk|smok|dose|vacc",
    "entry": r"entry|enrol|index|base|first|recruit|random",
    "birth": r"dob|birth|born",
    "prose": r"note|comment|remark|name|text",
    "exit": r"exit|futime|end|last|stop|surv|follow|cens|close",
    "status": r"status|outcome|event|died|death",
}
MOST_LEVELS = 20
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}$"
TIMED = re.compile(r"(.*?[^\d_. ]|.*\d(?=[_. ]))[_. ]?(\d+)")


def hinted(role: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.search(HINTS[role], name, re.IGNORECASE)]


@dataclass
class Guess:
    layout: str = "single"  # single, long, wide or visits
    id: str | None = None
    time: str = ""
    outcome: str = ""
    outcome_type: str = "continuous"
    repeated: bool = False
    censoring: str | None = None
    competing: str | None = None
    treatment: str | None = None
    absorbing: bool = False
    assigned_at_entry: bool = False
    varying: list[str] = field(default_factory=list)
    baseline: list[str] = field(default_factory=list)
    columns: dict[str, Column] = field(default_factory=dict)
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    dates: list[str] = field(default_factory=list)
    visits: dict[str, str] = field(default_factory=dict)  # columns by their role in [visits]
    visit_gap: float = 0.0  # the usual days between visits
    horizon: float = 0.0  # days for which a quarter of people are followed
    left_out: dict[str, str] = field(default_factory=dict)


def guess_roles(source: RawTable) -> Guess:
    if is_stacked(source.frame):
        source = source.with_frame(unstack(source.frame).completed[0])
    guess = Guess()
    names = [name for name in source.names if name and "`" not in name]
    guess.id = next((n for n in hinted("id", names) if source.frame[n].nunique() > 2), None)
    if (
        guess.id is None
        and names
        and source.frame[names[0]].nunique() > max(MOST_LEVELS, len(source.frame) / 500)
    ):
        guess.id = (
            names[0]
            if not source.frame[names[0]].astype(str).str.contains(r"[.,]\d*[1-9]").any()
            else None
        )
    _read_columns(source, [name for name in names if name != guess.id], guess)
    person = source.identifiers(guess.id)[0] if guess.id else np.arange(len(source.frame))
    if len(np.unique(person)) == len(person):
        person = _as_long_if_wide(guess, person) if guess.id else person
    else:
        _find_time(guess, person)
    if guess.layout != "single":
        order = np.lexsort((guess.values[guess.time], person))
        guess.values, person = guess.values.iloc[order].reset_index(drop=True), person[order]
    _find_roles(guess, person)
    return guess


def _read_columns(source: RawTable, names: list[str], guess: Guess) -> None:
    values = {}
    for name in names:
        cells = source.cells(name)
        sample = cells.series.dropna()[:2000].astype(str).str.strip()
        is_date = sample[sample != ""].str.match(DATE).mean() > 0.5
        try:
            if is_date:
                guess.dates.append(name)
                values[name] = _days_or_order(cells)
                continue
            column, values[name] = cells.encode()
        except InputError as error:
            guess.left_out[name] = str(error)
            continue
        guess.columns[name] = column  # even if constant, as it may be one time of a wide table
        if len(column.levels) > MOST_LEVELS:
            guess.left_out[name] = "It has too many levels."
        elif column.is_text and hinted("prose", [name]):
            guess.left_out[name] = "It looks like free text."
        elif pd.Series(values[name]).nunique() < 2:
            guess.left_out[name] = "It is constant or blank."
    guess.values = pd.DataFrame(values)


def _days_or_order(cells: Cells) -> Array:
    """For guessing, either reading of an ambiguous date will do."""
    try:
        return read_days([cells], None)[0][0]
    except InputError:
        return read_days([cells], "%d/%m/%Y")[0][0]


def _as_long_if_wide(guess: Guess, person: Array) -> Array:
    parts = {name: match for name in guess.columns if (match := TIMED.fullmatch(name))}
    tally = Counter(match[1] for match in parts.values())
    parts = {name: match for name, match in parts.items() if tally[match[1]] > 1}
    if len({match[1] for match in parts.values()}) < 2 or len(
        {float(m[2]) for m in parts.values()}
    ) > 0.6 * len(parts):
        return person
    guess.layout, guess.time = "wide", "time"
    times = sorted({float(match[2]) for match in parts.values()})
    fixed = guess.values.drop(columns=list(parts))
    blocks = [
        fixed.assign(
            time=time, **{m[1]: guess.values[n] for n, m in parts.items() if float(m[2]) == time}
        )
        for time in times
    ]
    for name, match in parts.items():
        column = guess.columns.pop(name)
        if guess.left_out.pop(name, None) is None or match[1] not in guess.columns:
            guess.columns[match[1]] = column
    long = pd.concat(blocks, ignore_index=True)
    kept = long[list({match[1] for match in parts.values()})].notna().any(axis=1).to_numpy()
    guess.values = long[kept]
    people: Array = np.tile(person, len(times))[kept]
    return people


def _find_time(guess: Guess, person: Array) -> None:
    table = guess.values
    numeric = [name for name in table if name in guess.dates or not guess.columns[name].is_text]
    unique = [
        n
        for n in numeric
        if table[n].notna().all()
        and pd.DataFrame({"p": person, "t": table[n]}).duplicated().mean() < 0.05
    ]
    if not unique:
        raise InputError(
            f"{guess.id} repeats, but no column gives each of a person's rows its own time. "
            f"Add one, "
            "or keep one row per person."
        )
    guess.time = min(hinted("time", unique) or unique, key=lambda name: table[name].nunique())
    times = table[guess.time]
    steps = times.rank(method="dense").groupby(person)
    regular = len(table) > 0.5 * steps.max().sum() and (steps.min() == 1).mean() > 0.9
    guess.layout = "long" if regular and guess.time not in guess.dates else "visits"


def _only_ends(values: pd.Series, last: Array, person: Array, layout: str) -> bool:
    """Whether a 1 ends follow-up. A wide table may repeat it in the columns that follow."""
    if layout == "wide" and hinted("outcome", [str(values.name)]):
        return not (values < values.groupby(person).cummax()).any()
    return not (values[~last] == 1).any()


def _find_roles(guess: Guess, person: Array) -> None:
    table = guess.values
    by_person = table.groupby(person)
    varies = (by_person.max() > by_person.min()).any()
    names = [name for name in guess.columns if name != guess.time and name not in guess.left_out]
    binary = [name for name in names if guess.columns[name].kind == "binary"]
    numeric = [name for name in names if not guess.columns[name].is_factor]
    if guess.layout == "visits":
        _find_follow_up(guess, person, [name for name in table if not varies[name]])
    elif guess.layout == "single":
        guess.outcome = (hinted("outcome", numeric) or numeric[::-1] or [""])[0]
    else:
        last = np.r_[person[1:] != person[:-1], True]
        endings = [
            n
            for n in binary
            if _only_ends(table[n], last, person, guess.layout) and table[n][~last].notna().any()
        ]
        guess.censoring = next(iter(hinted("censoring", endings)), None)
        events = [name for name in endings if name != guess.censoring]
        final = [
            n for n in numeric if table[n][table[guess.time] < table[guess.time].max()].isna().all()
        ]
        guess.outcome = (
            hinted("outcome", events)
            or events[::-1]
            or final
            or hinted("outcome", numeric)
            or numeric[::-1]
            or [""]
        )[0]
        if guess.outcome in events:
            guess.outcome_type = "survival"
            guess.competing = next((name for name in events if name != guess.outcome), None)
        guess.repeated = guess.outcome not in (*events, *final) and bool(varies.get(guess.outcome))
    if not guess.outcome:
        raise InputError(
            "no column holds numbers, or Yes and No, that could be the outcome. Code it so."
        )
    if guess.outcome_type != "survival" and guess.outcome in binary:
        guess.outcome_type = "binary"
    rest = [
        n
        for n in names
        if n not in (guess.outcome, guess.censoring, guess.competing, *guess.visits.values())
    ]
    candidates = [
        name for name in rest if name in binary and (varies[name] or guess.layout == "single")
    ]
    guess.treatment = next(
        iter(
            [
                *hinted("treatment", candidates),
                *hinted("treatment", [n for n in rest if n in binary]),
                *candidates[::-1],
            ]
        ),
        None,
    )
    if "start" in guess.visits:
        guess.treatment, guess.absorbing = "treated", True
        guess.columns["treated"] = Column("treated", "binary", (0.0, 1.0))
    for name in set(guess.dates) - set(guess.visits.values()):
        guess.left_out[name] = "It holds dates."
    guess.varying = [name for name in rest if varies[name] and name != guess.treatment]
    guess.baseline = [name for name in rest if not varies[name] and name != guess.treatment]
    if guess.treatment in table:
        values, guess.assigned_at_entry = table[guess.treatment], not varies[guess.treatment]
        guess.absorbing = (
            bool(varies[guess.treatment]) and not (values < values.groupby(person).cummax()).any()
        )


def _find_follow_up(guess: Guess, person: Array, fixed: list[str]) -> None:
    """The columns of [visits], from among those that are constant within a person."""
    table, dated = guess.values, guess.time in guess.dates
    people, visits = table.groupby(person).first(), table[guess.time].groupby(person)
    free = [
        n
        for n in fixed
        if (
            n in guess.dates
            if dated
            else guess.columns[n].kind == "continuous" and table[n].nunique() > 6
        )
    ]
    complete = [name for name in free if people[name].notna().all()]
    early = [n for n in complete if dated and (people[n] <= visits.min()).mean() > 0.9]
    coded = [n for n in fixed if n in guess.columns and 1 < table[n].nunique() < 6]
    options = {
        "birth": hinted("birth", free) if dated else [],
        "entry": hinted("entry", early),
        "event": hinted("outcome", [name for name in free if name not in complete]),
        "start": hinted("treatment", free) if dated else [],
        "exit": sorted(hinted("exit", free), key=lambda name: -people[name].mean()),
        "status": hinted("status", coded),
    }
    guess.visits = {"date": guess.time}
    for role, names in options.items():
        unused = [name for name in names if name not in guess.visits.values()]
        if unused and not (role == "status" and "event" in guess.visits):
            guess.visits[role] = unused[0]
    guess.outcome, guess.outcome_type = "had_event", "survival"
    entry = (
        people[guess.visits["entry"]] if "entry" in guess.visits else visits.min() if dated else 0
    )
    leaving = people[guess.visits["exit"]] if "exit" in guess.visits else visits.max()
    guess.horizon = float((leaving - entry).quantile(0.75))
    guess.visit_gap = float(visits.diff().median())
