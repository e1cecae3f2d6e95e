"""Who is left out before the analysis, step by step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.errors import InputError, count_of
from gformula.expressions.parser import parse
from gformula.expressions.snapshot import carried_by
from gformula.manifest import ENTERING, FOLLOWED_UP, IN_FILE, KNOWN, MEETING
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.plan.compile import resolve_plan
from gformula.populations.eligibility import compile_conditions
from gformula.spec.specification import Specification

MANY_UNKNOWN = 0.01  # of those who might be eligible


@dataclass
class Flow:
    """How many people remain after each step."""

    steps: list[tuple[str, int]] = field(default_factory=list)

    @classmethod
    def starting(cls, provenance: Provenance, followed: int) -> "Flow":
        """Begin the flow with everyone in the file, down to those who are followed."""
        flow = cls([(IN_FILE, provenance.people_in_file)])
        flow.add_if_fewer(ENTERING, provenance.people_in_file - provenance.people_without_entry)
        flow.add_if_fewer(FOLLOWED_UP, followed)
        return flow

    @property
    def in_file(self) -> int:
        return self.steps[0][1]

    def add_if_fewer(self, step: str, people: int) -> None:
        if people < self.steps[-1][1]:
            self.steps.append((step, people))


def verdicts(spec: Specification, cohort: Cohort, provenance: Provenance) -> Array:
    """Judge each person by each condition of `eligible`: 1, 0, or NaN if blanks leave it open."""
    plan = resolve_plan(spec, cohort, provenance)
    nodes = compile_conditions(spec, plan.scope)
    timeline = replace(plan.timeline, carried=carried_by([*plan.nodes, *nodes]))
    return timeline.on_joining(cohort, nodes)


def apply_conditions(
    spec: Specification, by_copy: Sequence[Array], flow: Flow, messages: list[Message]
) -> Array:
    """Flag the eligible people, and record in the flow and the messages who is left out.

    A verdict on which imputations made elsewhere differ counts as unknown.
    """
    agreed = np.all([of_copy == by_copy[0] for of_copy in by_copy], axis=0)
    verdicts, kept = np.where(agreed, by_copy[0], np.nan), np.ones(agreed.shape[1], dtype=bool)
    for (_, before), (step, after) in pairwise(flow.steps):
        why = "not under follow-up at time zero"
        if step == ENTERING:
            why = "with no record to enter by"
        messages.append(message("people_left_out", f"Left out: {_people(before - after)} {why}."))
    # Whoever fails any condition is ineligible whatever is blank, so those are counted first.
    for text, verdict in zip(spec.eligible, verdicts, strict=True):
        failing = kept & (verdict == 0)
        kept &= ~failing
        flow.steps.append((MEETING + text, int(kept.sum())))
        said = f"Left out by 'eligible': {_people(failing.sum())} who fail {text}."
        messages.append(message("people_left_out", said))
        if not kept.any():
            raise InputError(f"'eligible' leaves nobody after {text}. Check that condition.")
    unknown = np.isnan(verdicts) & kept
    if unknown.any():
        messages.append(_of_the_unknown(spec, unknown, int(kept.sum())))
        kept &= ~unknown.any(axis=0)
        flow.add_if_fewer(KNOWN, int(kept.sum()))
    if not kept.any():
        raise InputError("'eligible' leaves nobody, as its columns are blank at time zero.")
    return kept


def _people(count: int) -> str:
    return count_of(int(count), "person", "people")


def _of_the_unknown(spec: Specification, unknown: Array, candidates: int) -> Message:
    """Report those left out for unknown eligibility, as a warning if they are many."""
    count, worst = unknown.any(axis=0).sum(), spec.eligible[unknown.sum(axis=1).argmax()]
    text = f"Left out: {_people(count)} whose eligibility is unknown, most often as to {worst}."
    if count <= MANY_UNKNOWN * candidates:
        return message("people_left_out", text)
    text += " If having such a blank is related to the outcome, the estimates are biased."
    if parse(worst).names.isdisjoint(spec.treatments):
        text += (
            " To keep them and impute it, move that condition from 'eligible' to 'subgroups' in "
            "[estimation], and report that subgroup."
        )
    return message("unknown_eligibility", text, about=worst)
