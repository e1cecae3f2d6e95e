"""Accounts for what became of each dated table's records."""

import numpy as np
import pandas as pd

from gformula.data.readers.raw_table import RawTable
from gformula.errors import count_of
from gformula.intake.records.dated_column import TIE, DatedColumn
from gformula.intake.records.filling import RecordFilling
from gformula.intake.records.linking import Linked
from gformula.intake.records.look_back import LookBack
from gformula.intake.rows import Rows
from gformula.intake.visits.follow_up import FollowUp
from gformula.numerics.arrays import Array
from gformula.prose import joined, means_death

LONG_AFTER = 90  # days. A dispensing or a test is often booked a little after a death
NOTABLE_SHARE, FEWEST = 0.05, 5  # of the dead


def account_for(filled: RecordFilling, second: RawTable | None) -> dict[str, pd.DataFrame]:
    """Make the tables `records` and `code_lists`, and the messages on how records were used."""
    linked, follow_up, rows = filled.linked, filled.follow_up, filled.follow_up.rows
    span = np.full((2, len(linked.ids)), np.nan)
    ends = follow_up.days(np.minimum(follow_up.exit, filled.grid.edges[-1]))
    span[:, filled.people] = filled.time_zero, ends
    account = pd.DataFrame(_tally(dated, span) for dated in linked.columns.values())
    for (table, read), of_table in account.groupby(["table", "read"], sort=False):
        uses = []
        for row in of_table.itertuples():
            unused = {
                "of unknown people": row.unknown_people,
                "after follow-up": row.after_follow_up,
            }
            shown = ", ".join(f"{count:,} {words}" for words, count in unused.items() if count)
            uses.append(f"{row.matched:,} for {row.column}" + (f" ({shown})" if shown else ""))
        text = f"Of {count_of(read, 'record')} in {table}, there are {joined(uses)}."
        rows.note("dated_records", text)
    if filled.fixed and len(filled.grid.labels) > 1:
        text = f"Not under [[variables]], and so kept as at time zero: {joined(filled.fixed)}."
        rows.note("dated_records", text)
    look_back = LookBack(filled, second)
    for dated in linked.columns.values():
        look_back.check(dated)
    listed = [(n, *code) for n, dated in linked.columns.items() for code in dated.selected.listed]
    return {
        "records": account,
        "code_lists": pd.DataFrame(
            listed, columns=["column", "searched", "code", "records", "people"]
        ),
    }


def _tally(dated: DatedColumn, span: Array) -> dict[str, object]:
    """Count a column's records by their fate, and list how many `people` are behind each count.

    `span` has each person's first and last day.
    """
    is_dated = np.isfinite(dated.records.times)
    day, (first, last) = dated.records.times[is_dated], span[:, dated.records.people[is_dated]]
    before, after = day < first - TIE, day > last + TIE
    selected, holder = dated.selected, dated.selected.holder[dated.records.entries[is_dated]]
    holders = {
        "matched": selected.holder,
        **{fate: selected.holder[flags] for fate, flags in dated.unplaced.items()},
        "people_left_out": holder[np.isnan(first)],
        "before_follow_up": holder[before],
        "in_follow_up": holder[~np.isnan(first) & ~before & ~after],
        "after_follow_up": holder[after],
    }
    return {
        "column": dated.definition.name,
        "table": selected.label,
        "read": selected.read,
        **{fate: len(of) for fate, of in holders.items()},
        "people": [len(selected.ids), *(len(pd.unique(of)) for of in holders.values())],
    }


def note_records_after_death(linked: Linked, follow_up: FollowUp) -> None:
    """Count the records that are dated after a death, and warn if many come long after it."""
    grid, people = follow_up.grid, linked.positions(follow_up.rows.ids)
    for event, had in follow_up.events.items():
        if not means_death(f"{event} {grid.events[event]}"):
            continue
        died = np.full(len(linked.ids), np.nan)
        died[people[had]] = follow_up.days(follow_up.exit)[had]
        for name in (name for name in linked.columns if name not in grid.exits):
            _note_after(follow_up.rows, linked.columns[name], died, event)


def _note_after(rows: Rows, dated: DatedColumn, died: Array, event: str) -> None:
    """Do that for one column. `died` is the day of each linked person's death, or NaN."""
    records = dated.records
    delay = np.floor(records.times + TIE) - np.floor(died[records.people] + TIE)
    if not (late := delay >= 1).any():
        return
    text = (
        f"{dated.selected.first_place(records.entries[late])}: "
        f"{count_of(int(late.sum()), 'record')} for {dated.definition.name} dated after the "
        f"person's death. None is used, as {event} under 'events' in [visits] ends follow-up."
    )
    outliving = len(np.unique(records.people[delay > LONG_AFTER]))
    if outliving < max(FEWEST, NOTABLE_SHARE * np.count_nonzero(~np.isnan(died))):
        rows.note("dated_records", text)
        return
    rows.note(
        "records_after_death",
        f"{text} For {count_of(outliving, 'person', 'people')} they go on for over {LONG_AFTER} "
        "days, so deaths may be misdated or linked to the wrong people. Check those dates.",
        about=dated.selected.label,
    )
