"""What was done: the protocol that the analysis emulates, its methods, and how to run it again."""

from collections.abc import Iterator

import pandas as pd
import tomli_w

from gformula.errors import count_of
from gformula.measures import MEASURES
from gformula.prose import Paragraph, capitalised, joined
from gformula.reporting.manuscript import with_caption
from gformula.reporting.rules import strategies_named
from gformula.reporting.view import View
from gformula.spec.data import DataSettings
from gformula.topics import base, methods
from gformula.topics.base import Content, Exhibit, Listing, Output, Section, Text, Topic
from gformula.topics.narrative import estimand
from gformula.topics.population import at_risk_table
from gformula.topics.records import columns_in_words, entry_in_words


class _Uncited(Paragraph):
    def cite(self, *references: str) -> str:
        return ""


def protocol_table(view: View) -> pd.DataFrame:
    """Write the protocol, with the items of the TARGET guideline that each row serves."""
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
    table = pd.DataFrame(rows, columns=["component", "description", "target_items"])
    table["description"] = table["description"].map(" ".join)
    return table[table["description"] != ""].reset_index(drop=True)


def _table(view: View) -> Iterator[pd.DataFrame]:
    table = protocol_table(view).set_axis(["Component", "As emulated", "TARGET items"], axis=1)
    yield with_caption(table, "The target trial, as this analysis emulates it.")


def _eligibility(view: View) -> Iterator[str]:
    yield from methods.eligibility(view)
    if not view.analysis.eligible:
        everyone = "Everyone in the data who was under follow-up, with no further condition."
        yield "There was no further condition." if any(entry_in_words(view)) else everyone
    entries = view.population.entries and f", as {view.population.entries}"
    yield f"The analysis had {count_of(view.facts.people, 'person', 'people')}{entries}."


def _strategies(view: View) -> Iterator[str]:
    yield from methods.strategies(view)
    if "natural course" in view.facts.strategies:
        yield "Under the natural course, treatment was as in the cohort."


def _time_zero(view: View) -> Iterator[str]:
    yield f"Follow-up and the strategies began together, at {view.population.start}."
    yield from view.population.sentences()


def _follow_up(view: View) -> Iterator[str]:
    facts, ends = view.facts, list(view.endings.values())
    if at_risk_table(view)["censored"].ne(0).any():
        ends.append("loss to follow-up")
    horizon = view.when(view.last_time).partition(" ")[2] or "the outcome's assessment"
    yield f"Until {joined([*ends, horizon], 'or')}{', whichever came first' if ends else ''}."
    if view.last_time < facts.times[-1]:
        yield "The models were fitted to later intervals too."
    yield from methods.grid(view)


def _contrast(view: View) -> Iterator[str]:
    present = set(view.estimates["measure"])
    measures = [one.effect for one in MEASURES.values() if one.effect and one.name in present]
    if not measures:
        yield f"None: one strategy was estimated{methods.conditions_and_loss(view)}."
    else:
        yield f"The {joined(measures)} between strategies{methods.conditions_and_loss(view)}."
        yield from _kinds_of_effect(view)
    yield from methods.contrasts(view)


def _kinds_of_effect(view: View) -> Iterator[str]:
    """Say which strategies give an intention-to-treat effect, and which a per-protocol one."""
    ruled = {name: rules for name, rules in view.analysis.strategies.items() if rules}
    once = view.facts.set_once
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


def _methods(view: View) -> Iterator[Content]:
    parts, references = methods.methods_in_parts(view)
    yield Text(" ".join(parts))
    yield Listing(references, numbered=True)


def _rerunning(view: View) -> Iterator[Content]:
    """Show all that it takes to run the analysis again."""
    yield Text(
        "Save the text below as `analysis.toml` beside the data, and run "
        "`gformula run analysis.toml --out results`.\n"
        "Anything shown in <angle brackets> was given in Python, and needs that program.",
        literal=False,
    )
    yield base.Verbatim(analysis_file(view))
    digest = view.manifest.identity["data"]
    yield Text(f"Hash of the data as analysed (SHA-256): `{digest}`", literal=False)
    versions = ", ".join(f"{name} {version}" for name, version in view.manifest.versions.items())
    yield Text(f"Versions: {versions}")


def analysis_file(view: View) -> str:
    """Write the analysis as TOML, with the seed that was used."""
    analysis = view.manifest.analysis
    data = {key: value for key, value in analysis.items() if key in DataSettings.model_fields}
    rest = {key: value for key, value in analysis.items() if key not in data}
    rest["inference"] = rest.get("inference", {}) | {"seed": view.manifest.seed}
    return tomli_w.dumps({"data": data, **rest})


# It is written from the released result.
PROTOCOL = Topic(
    "protocol",
    base.withheld_as_made,
    exhibits=[
        Exhibit(Section.PROTOCOL, _table, also_in=Output.MANUSCRIPT, needs_rows=False),
        Exhibit(Section.METHODS, _methods, needs_rows=False),
        Exhibit(Section.RERUNNING, _rerunning, needs_rows=False),
    ],
)
