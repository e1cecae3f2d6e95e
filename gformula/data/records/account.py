"""What became of each dated table's records."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.data.records.histories import TIE, RecordHistory
from gformula.data.records.linking import Linked
from gformula.errors import count_of
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import joined

LONG_AFTER = 90  # days. A dispensing or a test is often booked a little after a death
NOTABLE_SHARE, FEWEST = 0.05, 5  # of the dead


def account_tables(
    linked: Linked, people: Array, entry: Array, end: Array
) -> dict[str, pd.DataFrame]:
    """`people` are those in the analysis, whose follow-up runs between these days."""
    span = np.full((2, len(linked.ids)), np.nan)
    span[:, people] = entry, end
    rows, listed = [], []
    for name, history in linked.histories.items():
        selected, is_dated = history.selected, np.isfinite(history.days.day)
        day, (first, last) = history.days.day[is_dated], span[:, history.days.person[is_dated]]
        before, after = day < first - TIE, day > last + TIE
        rows.append(
            {
                "column": name,
                "table": selected.label,
                "read": selected.read,
                "matched": len(selected.day),
                "unknown_people": history.of_unknown_people,
                "undated": history.undated,
                "people_left_out": int(np.isnan(first).sum()),
                "before_follow_up": int(before.sum()),
                "in_follow_up": int((~np.isnan(first) & ~before & ~after).sum()),
                "after_follow_up": int(after.sum()),
            }
        )
        listed += [(name, *entry_of_list) for entry_of_list in selected.listed]
    return {
        "records": pd.DataFrame(rows),
        "code_lists": pd.DataFrame(listed, columns=["column", "searched", "code", "records"]),
    }


def account_notes(account: pd.DataFrame) -> Iterator[Message]:
    for (table, read), rows in account.groupby(["table", "read"], sort=False):
        uses = []
        for row in rows.itertuples():
            unused = {
                "of unknown people": row.unknown_people,
                "after follow-up": row.after_follow_up,
            }
            shown = ", ".join(f"{count:,} {words}" for words, count in unused.items() if count)
            uses.append(f"{row.matched:,} for {row.column}" + (f" ({shown})" if shown else ""))
        text = f"Of {count_of(read, 'record')} in {table}, there are {joined(uses)}."
        yield message("dated_records", text)


def after_death(history: RecordHistory, died: Array, event: str) -> Iterator[Message]:
    """`died` is the day of death of everyone who is linked, and NaN for the others."""
    person = history.days.person
    delay = np.floor(history.days.day + TIE) - np.floor(died[person] + TIE)
    if not (late := delay >= 1).any():
        return
    assert history.selected.rows
    text = (
        f"{history.selected.rows.place(int(history.rows[late].min()))}: "
        f"{count_of(int(late.sum()), 'record')} for {history.definition.name} dated after the "
        f"person's death. None is used, as {event} under 'events' in [visits] ends follow-up."
    )
    outliving = len(np.unique(person[delay > LONG_AFTER]))
    if outliving < max(FEWEST, NOTABLE_SHARE * np.count_nonzero(~np.isnan(died))):
        yield message("dated_records", text)
        return
    yield message(
        "records_after_death",
        f"{text} For {count_of(outliving, 'person', 'people')} they go on for over {LONG_AFTER} "
        "days, so deaths may be misdated or linked to the wrong people. Check those dates.",
        about=history.selected.label,
    )
