"""The run's account of itself: its messages, its failures, and the cohorts that it simulated."""

from collections.abc import Iterator

import pandas as pd

from gformula.reporting.messages import Sorted
from gformula.reporting.view import View
from gformula.topics import base
from gformula.topics.base import Exhibit, Guard, Listing, Section, Topic


def _notes(view: View) -> Iterator[Listing]:
    if notes := Sorted.in_manifest(view.manifest).notes:
        yield Listing([note.text for note in notes])


def _guarded_failures(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Take the counts and values out of each cause, as out of a message."""
    return table.assign(cause=table["cause"].map(guard.redact))


def _guarded_resemblance(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Round the counts, which are all the rows but the treatments' means."""
    is_mean = table["quantity"].str.match("mean (?!.* missing$)")
    rounded = guard.rule.with_coarse(table, "cohort", "simulated")
    return rounded.mask(is_mean, guard.rule.with_rough(table, "cohort", "simulated"), axis=0)


# Its texts are those of the manifest, which are redacted there.
MESSAGES = Topic(
    "messages",
    base.withheld_as_made,
    exhibits=[Exhibit(Section.DIAGNOSTICS, _notes, -2, needs_rows=False)],
)
FAILURES: Topic = Topic(
    "failures",
    _guarded_failures,
    derive=lambda _, replication: replication.failures,
    exhibits=[base.diagnostic_table("Failed replicates.", lambda view: view[FAILURES])],
)
RESEMBLANCE = Topic("resemblance", _guarded_resemblance)
