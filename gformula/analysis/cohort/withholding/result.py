"""Everything that a result holds, with the rule on small numbers applied."""

from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import WITHHELD, EstimateGuard
from gformula.analysis.results.identity import as_json
from gformula.errors import listing
from gformula.messages import Message, message
from gformula.messages.redaction import Redaction, texts_in
from gformula.plan.plan import Plan
from gformula.spec.alternatives import MAIN
from gformula.spec.base import Settings
from gformula.topics import released
from gformula.topics.alternatives import ALTERNATIVES
from gformula.topics.base import Guard, Tables
from gformula.topics.estimates import ESTIMATES


def guarded_tables(
    tables: Tables, prepared: Prepared, gate: EstimateGuard | None = None
) -> dict[str, pd.DataFrame]:
    """Apply the analysis's rule on small counts to these tables, and give them by name."""
    rule = prepared.plan.disclosure
    redact = _redaction(prepared).of_text if rule.hides_counts else str
    return released(Guard(rule, tables, gate, redact))


def guarded_messages(messages: Iterable[Message], prepared: Prepared) -> list[Message]:
    """Take the counts and values out of these messages, if the analysis hides counts."""
    if not prepared.plan.disclosure.hides_counts:
        return list(messages)
    return list(map(_redaction(prepared).of_message, messages))


def _redaction(prepared: Prepared) -> Redaction:
    """Make a redaction that spares the user's own words, and the names of keys."""

    def keys_of(table: type[Settings]) -> Iterator[str]:
        yield from table.model_fields
        for kind in table.__subclasses__():
            yield from keys_of(kind)

    settings = as_json([prepared.written.describe(), prepared.spec.strategies])
    return Redaction([*texts_in(settings), *keys_of(Settings), *prepared.plan.strategies])


def withheld_notes(tables: Mapping[str, pd.DataFrame], plan: Plan) -> Iterator[Message]:
    """Say what has been withheld from the estimates, and from the analyses beside them."""
    estimates, rule, reported = tables[ESTIMATES.name], plan.disclosure, len(plan.reported)
    rows = _withheld_levels(estimates)
    if (rows["estimator"] == "observed").any():
        yield message(
            "withheld",
            "Some observed estimates are withheld, as they would tell of a few people, such as the "
            "last who are at risk.",
        )
    others = _withheld_levels(tables[ALTERNATIVES.name])["analysis"]
    if names := [f"'{name}'" for name in others.unique() if name != MAIN]:
        yield message(
            "withheld",
            f"In the analyses {listing(names, 6)}, estimates are withheld that would tell of a few "
            "people, alone or by subtraction from another's.",
        )
    if len(rows := rows[rows["estimator"] != "observed"]):
        who = (
            f"'{row.strategy}'" + (f" ({row.subgroup})" if row.subgroup else "")
            for row in rows.itertuples()
        )
        counts = ", or give a smaller count of events" if rule.hides_counts else ""
        yield message(
            "estimate_withheld",
            f"Estimates are withheld for {listing(dict.fromkeys(who), 6)}. They would describe "
            f"fewer than {rule.fewest_described} people{counts}, alone or by subtraction.",
        )
    if estimates.groupby(["estimator", "strategy", "subgroup"])["time"].nunique().min() < reported:
        yield message(
            "withheld",
            f"A curve leaves out the times between which fewer than {rule.min_count} events fell.",
        )
    if rule.hides_counts:
        yield message(
            "withheld",
            "Counts and values are taken out of these messages. 'gformula check' shows them whole.",
        )


def _withheld_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of the strategies' own estimates that are withheld."""
    return table[(table.get(WITHHELD, 0) == 1) & (table["reference"] == "")]
