"""The columns that were made from dated tables: in words, and as tables for an appendix."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.disclosure import blanked, is_small, show_count, small_and_next
from gformula.manifest import SavedRecordColumn
from gformula.prose import capitalised, joined
from gformula.reporting.manuscript import with_caption
from gformula.reporting.view import View
from gformula.topics.base import Exhibit, Guard, Output, Section, Topic

MOST_CODES = 6  # in a sentence
ACCOUNT_HEADINGS = {
    "read": "Read",
    "matched": "With the codes",
    "unknown_people": "Of unknown people",
    "undated": "Undated",
    "people_left_out": "Of people left out",
    "before_follow_up": "Before follow-up",
    "in_follow_up": "During it",
    "after_follow_up": "After it",
}


def entry_in_words(view: View) -> Iterator[str]:
    """Say at which record people entered, if one decided that."""
    visits = view.analysis.visits
    if visits and visits.entry in view.analysis.records:
        yield (
            f"People entered at their first {_record(view, str(visits.entry))}, and those with "
            "none were left out."
        )


def columns_in_words(view: View) -> Iterator[str]:
    """Define each column that was made from records, in a sentence."""
    visits = view.analysis.visits
    for name, column in view.analysis.records.items():
        assert visits
        record, label = _record(view, name), view.label(name)
        if column.take != "date":
            when = "At each interval's start"
            if name == view.facts.outcome:
                when = "Within each interval"
            elif name in view.facts.fixed_treatments or name not in view.facts.varying_records:
                when = "At time zero"
            yield f"{when}, {label} was {_meaning(view, column, record)}."
            continue
        for event in (event for event, given in visits.events.items() if given == name):
            what = view.outcome if event == view.facts.outcome else view.label(event)
            yield f"We dated {what} by the first {record} after entry."
        for start in (start for start, given in visits.starts.items() if given == name):
            yield f"We took {view.label(start)} to begin at the first {record} on or after entry."
        if name == visits.exit or (isinstance(visits.exit, list) and name in visits.exit):
            yield f"Follow-up ran until {label}, the first {record} on or after entry."
        elif name not in (visits.entry, *visits.events.values(), *visits.starts.values()):
            yield f"The date of {label} was that of the first {record}."


def _meaning(view: View, column: SavedRecordColumn, record: str) -> str:
    """Say what a column takes from its records."""
    window = f" in the previous {column.within_days:g} days" if column.within_days else ""
    if column.take == "ever":
        return f"whether there had been a {record}{window}"
    if column.take == "count":
        return f"the number of {record.replace('record', 'records', 1)}{window}"
    if column.take == "last":
        rule = column.same_day or (view.analysis.visits and view.analysis.visits.same_day)
        ties = f" (the {rule} of any on one day)" if rule else ""
        return f"the {column.value} of the last {record}{window}{ties}"
    length = f"until its {column.stop}" if column.stop else f"for its {column.days}"
    if isinstance(column.days, float):
        length = f"for {column.days:g} days"
    if column.days_if_unknown is not None:
        length += f" ({column.days_if_unknown:g} days where that was unknown)"
    if column.gap_days:
        length += f" and {column.gap_days:g} days more"
    refills = "added to what was left" if column.stockpile else "not stockpiled"
    return (
        f"whether a {record} covered that day. Each lasted {length}, and early refills were "
        f"{refills}"
    )


def _record(view: View, name: str) -> str:
    """Name a column's records, as in "record in drugs.csv with atc C10AA* but not C10AA07"."""
    account, lists = view[RECORDS], view[CODE_LISTS]
    table = account.loc[account["column"] == name, "table"].item()
    conditions = []
    for searched, rows in lists[lists["column"] == name].groupby("searched", sort=False):
        if len(rows) > MOST_CODES:
            conditions.append(f"{searched} in a list of {len(rows):,} codes (see the appendix)")
            continue
        wanted = [code for code in rows["code"] if not code.startswith("!")]
        excepted = joined([code[1:] for code in rows["code"] if code.startswith("!")], "or")
        exception = f" {'but not' if wanted else 'other than'} {excepted}" if excepted else ""
        conditions.append(f"{searched} {joined(wanted, 'or')}".rstrip() + exception)
    dated = f" (dated by {view.analysis.records[name].date})" if not conditions else ""
    return f"record in {table}{' with ' if conditions else dated}{' and '.join(conditions)}"


def _account(view: View) -> Iterator[pd.DataFrame]:
    account = view[RECORDS]
    counts = [key for key in ACCOUNT_HEADINGS if account[key].ne(0).any()]
    shown = account[counts].map(show_count).rename(columns=ACCOUNT_HEADINGS)
    shown.insert(0, "Column", account["column"].map(view.label))
    shown.insert(1, "Table", account["table"])
    yield with_caption(shown, "What became of the records of each dated table.")


def _code_lists(view: View) -> Iterator[pd.DataFrame]:
    by_list = view[CODE_LISTS].groupby(["column", "searched"], sort=False)
    codes = by_list["code"].agg(", ".join).reset_index(name="codes")
    codes = codes.assign(column=codes["column"].map(view.label)).rename(columns=capitalised)
    caption = "Code lists. A star stands for any ending, and an exclamation mark for an exception."
    yield with_caption(codes, caption)


def _guarded_account(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the counts of records that are a few people's, however many those records are."""
    people, least = np.array(table["people"].tolist()), guard.rule.min_count
    fates = [small_and_next(row, least) for row in people[:, 2:]]  # which add up to those matched
    hidden = np.c_[is_small(people[:, :2], least), fates]
    for key, rows in zip(ACCOUNT_HEADINGS, hidden.T, strict=True):
        table = blanked(table, rows, [key])
    return guard.rule.with_coarse(table.drop(columns="people"), *ACCOUNT_HEADINGS)


def _guarded_codes(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold the count of a code that few people have, and with it the next in its list."""
    lists = table.groupby(["column", "searched"])["people"]
    hidden = lists.transform(small_and_next, guard.rule.min_count).astype(bool)
    return guard.rule.with_coarse(
        blanked(table.drop(columns="people"), hidden, ["records"]), "records"
    )


RECORDS: Topic = Topic(
    "records",
    _guarded_account,
    lambda study: study.provenance.account.get(RECORDS.name),
    exhibits=[Exhibit(Section.APPENDIX, _account, also_in=Output.MANUSCRIPT)],
)
CODE_LISTS: Topic = Topic(
    "code_lists",
    _guarded_codes,
    lambda study: study.provenance.account.get(CODE_LISTS.name),
    exhibits=[Exhibit(Section.APPENDIX, _code_lists, also_in=Output.MANUSCRIPT)],
)
