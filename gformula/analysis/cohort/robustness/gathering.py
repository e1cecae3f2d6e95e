"""Brings together what the main analysis and its reruns found, with each thing said once."""

import json
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.messages import Message, finding_of, ranked
from gformula.prose import joined
from gformula.spec.alternatives import MAIN

TABLE = re.compile(
    r"(?<!\[)\[(data|visits|outcome|competing|censoring|estimation|imputation|inference|records\.\w+)\]"
)


def all_analyses(main: Prepared, reruns: Sequence[Rerun]) -> list[Prepared]:
    return [main, *(analysis for rerun in reruns for analysis in rerun.analyses)]


def all_messages(of_main: Sequence[Message], found: Sequence[Found]) -> list[Message]:
    """Worst first. A finding keeps the words of the first analysis that has it."""
    by_analysis = {MAIN: [*of_main, *(said for part in found for said in part.messages)]}
    for part in found:
        by_analysis |= part.by_alternative
    first_said: dict[Hashable, Message] = {}
    analyses_with: dict[Hashable, dict[str, None]] = {}
    for analysis, messages in by_analysis.items():
        for said in messages:
            first_said.setdefault(finding_of(said), said)
            analyses_with.setdefault(finding_of(said), {})[analysis] = None
    return ranked(_of(tuple(analyses_with[key]), said) for key, said in first_said.items())


def _of(analyses: tuple[str, ...], said: Message) -> Message:
    if analyses == (MAIN,):
        return said
    text = said.text if MAIN in analyses else said_of(analyses, said.text)
    return replace(said, text=text, analyses=analyses)


def said_of(alternatives: Sequence[str], text: str) -> str:
    """Its advice is then for the alternatives' own tables, and not the main analysis's."""
    keys = [n if re.fullmatch(r"[\w-]+", n, re.ASCII) else json.dumps(n) for n in alternatives]
    advice = TABLE.sub(lambda table: joined([f"[alternatives.{k}.{table[1]}]" for k in keys]), text)
    names = joined([f"'{name}'" for name in alternatives])
    return f"In the alternative{'s' if len(alternatives) > 1 else ''} {names}: {advice}"
