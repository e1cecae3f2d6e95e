"""Reads a wide table, with columns such as cd4_0 and cd4_1, as long rows."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gformula.data.columns import fold, show_number
from gformula.data.readers.cells import Cells
from gformula.data.readers.metadata import Metadata
from gformula.data.readers.raw_table import RawTable
from gformula.data.request import Request
from gformula.errors import InputError, listing
from gformula.intake.long import long_rows
from gformula.intake.rows import Rows
from gformula.messages import message
from gformula.numerics.arrays import Array

TIME = r"(\d+(?:\.\d+)?)"
Labels = dict[float, str]


def _column_pattern(name: str, pattern: bool | str) -> re.Pattern[str]:
    """Make the pattern that a variable's columns match. Its one group is the time."""
    if isinstance(pattern, str):
        parts = {"{name}": re.escape(name), "{time}": TIME}
        pieces = re.split(r"(\{name\}|\{time\})", pattern)
        regex = "".join(parts.get(piece, re.escape(piece)) for piece in pieces)
    else:
        # Without a separator, cd40 could be cd4 at 0 or cd at 40.
        regex = re.escape(name) + ("[_. ]" if name[-1].isdigit() else "[_. ]?") + TIME
    return re.compile(regex, re.IGNORECASE)


def timed_columns(source: RawTable, name: str, pattern: bool | str) -> dict[float, int]:
    """Find the position of a variable's column at each time."""
    regex = _column_pattern(name, pattern)
    found: dict[float, int] = {}
    for position, column in enumerate(source.names):
        match = regex.fullmatch(column.strip())
        if match and found.setdefault(float(match[1]), position) != position:
            raise InputError(
                f"{source.label} has two columns for {name} at {match[1]}. Rename one, or set "
                "'wide' to a pattern that tells them apart."
            )
    return found


def wide_rows(
    source: RawTable, request: Request, names: Sequence[str], pattern: bool | str, at: str | None
) -> Rows:
    """Read the named columns of a wide table as one row per person and time of follow-up.

    `at` says whether an event's columns are named for the "start" or the "end" of their interval.
    """
    assert request.time
    required = [*request.varying, *request.events]
    moving = {*required, request.outcome, *request.auxiliary, *request.starting}
    timed = {name: timed_columns(source, name, pattern) for name in names if name in moving}
    timed = {name: found for name, found in timed.items() if found}
    for name in required:
        is_fixed = name in request.treatments and source.matches(name)
        if name in names and name not in timed and not is_fixed:
            fix = source.elsewhere(_column_pattern(name, pattern).fullmatch) or (
                "Name them so, or set 'wide' to a pattern such as \"{name}_m{time}\"."
            )
            raise InputError(f"{source.label} has no columns such as {name}_0, {name}_1. {fix}")
    times, end = _align_events(timed, request, at, source)
    size = len(source.frame)
    person = np.tile(np.arange(size), len(times))
    wanted = (*names, *request.groups, request.id)
    used = {place for name in filter(None, wanted) for place in source.matches(name)}
    kept = [place for place in sorted(used) if source.names[place] not in (*timed, request.time)]
    long = source.frame.iloc[person, kept].copy()
    long[request.time] = np.repeat(times, size)
    metadata = dict(source.metadata)
    for name, found in timed.items():
        waves = [source.cells_at(found[time], name) if time in found else None for time in times]
        stacked, metadata[name] = _stack_waves(waves, size)
        long[name] = stacked.array
    # Each wave's own codes for missing values have been applied, and it may have been recoded.
    pending = [n for n in long if n not in timed or not pd.api.types.is_numeric_dtype(long[n])]
    reading = replace(source.reading, missing={n: source.missing_codes(str(n)) for n in pending})
    long_table = replace(source, frame=long, metadata=metadata, reading=reading)
    rows = long_rows(long_table, request, names)
    if not request.id:
        rows = replace(rows, person=person, ids=rows.ids[:size])
    rows.take(np.arange(size)).refuse_repeats("A wide table has one row each.")
    values = rows.values
    for name in request.events:
        if times[0] not in timed[name]:
            values[name] = np.where(rows.time == times[0], 0.0, values[name])
    if request.outcome not in timed:
        values[request.outcome] = np.where(rows.time < times[-1], np.nan, values[request.outcome])
    return replace(rows.take(_followed(rows, request, list(timed), (len(times), size))), end=end)


def _align_events(
    timed: dict[str, dict[float, int]], request: Request, events_at: str | None, source: RawTable
) -> tuple[list[float], float | None]:
    """Give the times and the end of the last interval, as the events' columns imply them.

    An event's columns that are named for the end of an interval are moved, in `timed`, to its
    start.
    """
    times = sorted({time for found in timed.values() for time in found})
    late = [name for name in request.events if times[0] not in timed[name]]
    if late and not events_at:
        first = show_number(min(timed[late[0]]))
        raise InputError(
            f"{source.label} has no {late[0]} for time {show_number(times[0])}. If its column for "
            f'{first} means "by then", set wide_events = "end" in [data]. If it means "in the '
            'interval that starts then", set wide_events = "start".'
        )
    if events_at != "end" or not request.events:
        return times, None
    for name in (name for name in request.events if name not in late):
        if not (source.cells_at(timed[name][times[0]], name).encode()[1] == 1).any():
            del timed[name][times[0]]  # nobody has had it when follow-up begins
        elif times[0] <= 0:
            raise InputError(
                f"{name} is 1 at the first time, when no interval has ended. If it means an event "
                'in the interval that starts then, set wide_events = "start".'
            )
    if any(times[0] in timed[name] for name in request.events):
        times = [0.0, *times]
        text = f"There are events by time {show_number(times[1])}, so follow-up begins at 0."
        source.messages.append(message("follow_up", text))
    for name in request.events:
        timed[name] = {times[times.index(time) - 1]: at for time, at in timed[name].items()}
    if any(times[-1] in found for found in timed.values()):
        text = f"Measurements at {show_number(times[-1])}, when follow-up ends, are not used."
        source.messages.append(message("data_not_used", text))
    return times[:-1], times[-1]


def _followed(rows: Rows, request: Request, timed: list[str], shape: tuple[int, int]) -> Array:
    """Flag the rows up to each person's last with any content.

    A wide table has cells for the times after follow-up has ended, and those are no rows.
    """
    values = {name: rows.values[name].reshape(shape) for name in {*timed, request.outcome}}
    happened = np.any([np.zeros(shape, bool), *(values[n] == 1 for n in request.events)], axis=0)
    after = np.cumsum(happened, axis=0) > happened
    measured = [~np.isnan(values[name]) for name in timed if name not in request.events]
    known = [~np.isnan(values[request.outcome]) & ~after] if request.outcome_event else []
    content = np.any([happened & ~after, *measured, *known], axis=0)
    content[0] = True
    if request.outcome not in timed:  # measured once, at the end
        content[-1] |= ~np.isnan(values[request.outcome][-1])
    return np.logical_or.accumulate(content[::-1])[::-1].ravel()


def _stack_waves(waves: Sequence[Cells | None], size: int) -> tuple[pd.Series, Metadata]:
    """Make one column of those of each time. None stands for a time that has no column."""
    found = [cells for cells in waves if cells]
    if len({cells.counted for cells in found}) > 1:
        raise InputError(f"the columns of {found[0].name} count different units of time. Use one.")
    if all(pd.api.types.is_numeric_dtype(cells.series) for cells in found):
        parts, labels = _in_one_coding(found)
    else:
        parts, labels = [_as_text(cells) for cells in found], {}
    blank, remaining = parts[0].reset_index(drop=True).reindex(np.full(size, -1)), iter(parts)
    stacked = pd.concat([next(remaining) if cells else blank for cells in waves])
    return stacked, Metadata(value_labels=labels, counted=found[0].counted)


def _as_text(cells: Cells) -> pd.Series:
    """Give a wave as text, with each code's label, so that it can stand beside a wave of text."""
    if not pd.api.types.is_numeric_dtype(cells.series) or cells.series.isna().all():
        return cells.series
    numbers = pd.Series(cells.numbers())
    return numbers.map(lambda x: cells.value_labels.get(x, show_number(x)), na_action="ignore")


def _in_one_coding(waves: Sequence[Cells]) -> tuple[list[pd.Series], Labels]:
    """Give the waves' numbers and one set of labels for them.

    Where the waves' labels disagree, later waves take the codes of the first.
    """
    values = [pd.Series(cells.numbers()) for cells in waves]
    coded = [_in_use(cells, numbers) for cells, numbers in zip(waves, values, strict=True)]
    labels: Labels = {}
    for cells in waves[::-1]:
        labels |= cells.value_labels
    pairs = {(code, fold(label)) for in_use in coded for code, label in in_use.items()}
    relabelled = len(pairs) > len({code for code, _ in pairs})
    moved = any(
        fold(label) in map(fold, other.value_labels.values())
        and fold(other.value_labels.get(code, "")) != fold(label)
        for in_use in coded
        for code, label in in_use.items()
        for other in waves
    )
    only_reworded = not moved and {code for code, _ in pairs} <= {0, 1}  # untreated, or no ART
    if not (moved or relabelled) or only_reworded:
        return values, labels
    name = waves[0].name
    labels = dict(next(cells.value_labels for cells in waves if cells.value_labels))
    for position, in_use in enumerate(coded):
        recoded = {code: _code_for(code, label, labels) for code, label in in_use.items()}
        if values[position].isin(list(labels.keys() - in_use.keys())).any():
            raise InputError(
                f"the columns of {name} label their codes differently, and one has codes with no "
                "label. Label them, or use one coding."
            )
        values[position] = values[position].replace(recoded)
    shown = listing(f"{show_number(code)} for '{label}'" for code, label in sorted(labels.items()))
    text = f"The columns of {name} label their codes differently, so each is read by its own labels"
    waves[0].note("labels_differ", f"{text}. The analysis uses {shown}.")
    return values, labels


def _in_use(cells: Cells, values: pd.Series) -> Labels:
    """Give the labels of the codes that occur in a wave."""
    seen = set(values.dropna().unique())
    return {code: label for code, label in cells.value_labels.items() if code in seen}


def _code_for(code: float, label: str, labels: Labels) -> float:
    """Find a label's code in `labels`, to which it is added if need be."""
    known = [other for other, other_label in labels.items() if fold(other_label) == fold(label)]
    if known:
        return code if code in known else known[0]
    free = max(labels) + 1 if code in labels else code
    labels[free] = label
    return free
