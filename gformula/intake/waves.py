"""Stacks the columns that hold one variable at several times, each by its own metadata."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.data.columns import fold, show_number
from gformula.data.readers.cells import Cells
from gformula.data.readers.metadata import Metadata
from gformula.errors import InputError, listing
from gformula.messages import message

Labels = dict[float, str]


def stack_waves(waves: Sequence[Cells | None], size: int) -> tuple[pd.Series, Metadata]:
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
    waves[0].messages.append(message("labels_differ", f"{text}. The analysis uses {shown}."))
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
