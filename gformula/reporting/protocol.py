"""The protocol of the trial that the analysis emulates, written from what was run."""

from collections.abc import Iterator

import pandas as pd

from gformula.errors import count_of
from gformula.measures import MEASURES
from gformula.prose import Paragraph, capitalised, joined
from gformula.reporting import methods
from gformula.reporting.narrative import estimand, strategies_named
from gformula.reporting.records import columns_in_words, entry_in_words
from gformula.reporting.view import View, once_per_view


class _Uncited(Paragraph):
    def cite(self, *references: str) -> str:
        return ""


@once_per_view
def protocol_table(view: View) -> pd.DataFrame:
    """With the items of the TARGET guideline that each row serves."""
    rows = [
        ("Eligibility", _eligibility(view), "6a, 7a"),
        ("Strategies", _strategies(view), "6b, 7b"),
        ("Time zero", _time_zero(view), "6d, 7d"),
        ("Follow-up", _follow_up(view), "6d, 7d"),
        ("Outcome", [f"{capitalised(estimand(view))}."], "6e, 7e"),
        ("Definitions", columns_in_words(view), "7a, 7b, 7e, 7g"),
        ("Contrast", _contrast(view), "6f, 7f"),
        ("Assumptions", methods.assumptions(view), "7c, 6g, 7g"),
        ("Analysis", methods.analysis_steps(view, _Uncited(view.facts, view.analysis)), "6h, 7h"),
    ]
    written = [(component, " ".join(sentences), items) for component, sentences, items in rows]
    return pd.DataFrame(
        [row for row in written if row[1]],
        columns=["component", "description", "target_items"],
    )


def shown_protocol(view: View) -> pd.DataFrame:
    table = protocol_table(view).set_axis(["Component", "As emulated", "TARGET items"], axis=1)
    table.attrs["caption"] = "The target trial, as this analysis emulates it."
    return table


def _eligibility(view: View) -> Iterator[str]:
    yield from methods.eligibility(view)
    if not view.analysis.eligible:
        everyone = "Everyone in the data who was under follow-up, with no further condition."
        yield "There was no further condition." if any(entry_in_words(view)) else everyone
    in_trials = f", as {view.trials_in_words}" if view.facts.trials else ""
    yield f"The analysis had {count_of(view.facts.people, 'person', 'people')}{in_trials}."


def _strategies(view: View) -> Iterator[str]:
    yield from methods.strategies(view)
    if "natural course" in view.facts.strategies:
        yield "Under the natural course, treatment was as in the cohort."


def _time_zero(view: View) -> Iterator[str]:
    facts, when = view.facts, view.moment(view.facts.starts_at)
    if facts.trials:
        when = "the start of each trial"
    elif view.analysis.visits and not view.analysis.late_entry:
        when = f"{when} after entry" if facts.starts_at else "each person's entry"
    elif len(facts.times) == 1 and facts.ends[0] is None:
        when = "the time of the treatment"
    elif not (facts.late_entrants or facts.history or view.analysis.time_zero is not None):
        when += ", each person's first row"
    yield f"Follow-up and the strategies began together, at {when}."
    yield from methods.population(view)


def _follow_up(view: View) -> Iterator[str]:
    facts, ends = view.facts, list(view.endings.values())
    if view.follow_up["censored"].ne(0).any():
        ends.append("loss to follow-up")
    horizon = view.when(view.last_time).partition(" ")[2] or "the outcome's assessment"
    yield f"Until {joined([*ends, horizon], 'or')}{', whichever came first' if ends else ''}."
    if view.last_time < facts.times[-1]:
        yield "The models were fitted to later intervals too."
    yield from methods.grid(view)


def _contrast(view: View) -> Iterator[str]:
    present = set(view.estimates["measure"])
    measures = [
        measure.effect
        for measure in MEASURES.values()
        if measure.effect and measure.name in present
    ]
    if not measures:
        yield f"None: one strategy was estimated{methods.conditions_and_loss(view)}."
    else:
        yield f"The {joined(measures)} between strategies{methods.conditions_and_loss(view)}."
        yield from _kinds_of_effect(view)
    yield from methods.contrasts(view)


def _kinds_of_effect(view: View) -> Iterator[str]:
    facts = view.facts
    ruled = {name: rules for name, rules in view.analysis.strategies.items() if rules}
    once = facts.set_once
    if once is None:  # the folder does not say
        fixed = set(facts.fixed_treatments)
        once = [name for name in ruled if len(facts.times) == 1 or set(ruled[name]) <= fixed]
    kinds = {
        "treatment at time zero alone, whatever follows (an intention-to-treat effect, or its "
        "observational analogue)": [name for name in ruled if name in once],
        "everyone's treatment after time zero too (a per-protocol effect)": [
            name for name in ruled if name not in once
        ],
    }
    for kind, names in kinds.items():
        if len(names) > 1 and len(names) == len(ruled):
            yield f"Each strategy sets {kind}."
        elif names:
            listed = capitalised(joined(strategies_named(view, names)))
            yield f"{listed} {'sets' if len(names) == 1 else 'set'} {kind}."
