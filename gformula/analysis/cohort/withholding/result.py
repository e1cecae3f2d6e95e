"""Everything that a result holds, with the rule on small numbers applied."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding import participants
from gformula.analysis.cohort.withholding.diagnostics import guarded_diagnostics
from gformula.analysis.cohort.withholding.estimates import WITHHELD, EstimateGuard
from gformula.analysis.cohort.withholding.wording import Redaction, texts_in
from gformula.analysis.results.identity import as_json
from gformula.disclosure import Disclosure
from gformula.errors import listing
from gformula.manifest import Facts
from gformula.messages import Message, message
from gformula.spec.base import Settings

OF_ESTIMATES = (
    "sensitivity",
    "estimator_differences",
    "simulation_error",
    "finer_grid",
    "subgroup_differences",
    "curves",
)


def guarded_descriptions(
    tables: Mapping[str, pd.DataFrame], rule: Disclosure
) -> dict[str, pd.DataFrame]:
    """The tables that a check has too."""
    return {
        **tables,
        **guarded_diagnostics(tables, rule),
        "flow": participants.guarded_flow(tables["flow"], rule),
        "baseline": participants.guarded_baseline(tables["baseline"], rule),
        "person_time": participants.guarded_person_time(tables["person_time"], rule),
    }


def guarded_tables(
    tables: Mapping[str, pd.DataFrame], guard: EstimateGuard, prepared: Prepared
) -> dict[str, pd.DataFrame]:
    guarded = guarded_descriptions(tables, guard.rule)
    guarded |= {name: guard.guarded(tables[name]) for name in OF_ESTIMATES if name in tables}
    guarded["natural_course"] = guard.guarded_natural_course(guarded["natural_course"])
    if "subgroups" in tables:
        guarded["subgroups"] = guard.guarded_subgroups(tables["subgroups"])
    guarded["alternatives"] = participants.guarded_sizes(
        tables["alternatives"], tables["flow"], guard.rule
    )
    if guard.rule.hides_counts and len(failures := tables["failures"]):
        guarded["failures"] = failures.assign(
            cause=failures["cause"].map(_redaction(prepared).of_text)
        )
    return guarded


def guarded_facts(facts: Facts, rule: Disclosure) -> Facts:
    """A count that is too small to show stands as the least that may be."""
    if not rule.hides_counts:
        return facts
    exact = ("people", "target_people", "simulated", "simulated_per_replicate")
    counts = {key: rule.shown(getattr(facts, key)) for key in exact}
    counts |= {key: rule.coarse(getattr(facts, key)) for key in ("rows", "late_entrants")}
    least = float(rule.coarse(rule.min_count))
    shown: dict[str, object] = {key: int(np.nan_to_num(n, nan=least)) for key, n in counts.items()}
    if facts.trials:
        rounded = np.nan_to_num(rule.coarse(facts.trials.person_trials), nan=least)
        shown["trials"] = facts.trials.model_copy(update={"person_trials": int(rounded)})
    return facts.model_copy(update=shown)


def guarded_messages(messages: Iterable[Message], prepared: Prepared) -> list[Message]:
    if not prepared.plan.disclosure.hides_counts:
        return list(messages)
    return list(map(_redaction(prepared).of_message, messages))


def _redaction(prepared: Prepared) -> Redaction:
    def keys_of(table: type[Settings]) -> Iterator[str]:
        yield from table.model_fields
        for kind in table.__subclasses__():
            yield from keys_of(kind)

    settings = as_json([prepared.written.describe(), prepared.spec.strategies])
    return Redaction([*texts_in(settings), *keys_of(Settings), *prepared.plan.strategies])


def withheld_notes(estimates: pd.DataFrame, reported: int, rule: Disclosure) -> Iterator[Message]:
    """`reported` is how many times the estimates had."""
    if WITHHELD in estimates:
        rows = estimates[(estimates[WITHHELD] == 1) & (estimates["reference"] == "")]
        names = (
            f"'{row.strategy}'" + (f" ({row.subgroup})" if row.subgroup else "")
            for row in rows.itertuples()
        )
        counts = ", or give a smaller count of events" if rule.hides_counts else ""
        yield message(
            "estimate_withheld",
            f"Estimates are withheld for {listing(dict.fromkeys(names), 6)}. They would describe "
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
