"""Keeps the models and terms that the data can inform, and that bear on some blank."""

from dataclasses import replace

import numpy as np

from gformula.errors import InputError, Problems, count_of
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.chain import ChainData
from gformula.imputation.cohort.joint.determined import keys_read
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import State
from gformula.imputation.cohort.joint.system import Component
from gformula.models.design import combined_design


def useful_likelihoods(
    data: ChainData, components: list[Component], state: State, notes: list[str]
) -> list[Likelihood]:
    problems, kept = Problems(), []
    incomplete = {name_key(column) for column, flags in data.blank.items() if flags.any()}
    for _ in data.determined:
        incomplete |= {own.key for own in data.determined if keys_read(own.inputs) & incomplete}
    for component in components:
        whole, unknown = data.likelihood(component, state), component.unknown
        blank = (
            data.blank[unknown.name][whole.row_set.rows]
            if unknown
            else np.zeros(len(whole.y), bool)
        )
        if not len(whole.y) or not (blank.any() or np.ptp(whole.y) or whole.restriction):
            continue
        with problems.collect():
            component = _within_means(whole, int((~blank).sum()), bool(blank.any()), notes)
            nodes = [e.node for term in component.model.design.terms for e in term.encodings]
            if blank.any() or whole.restriction or keys_read(nodes) & incomplete:
                kept.append(data.likelihood(component, state))
    problems.raise_any()
    return kept


def _within_means(
    whole: Likelihood, observed: int, has_blanks: bool, notes: list[str]
) -> Component:
    """Without the terms that are constant on its rows, or the added ones if it has too few rows."""
    component, design = whole.component, whole.design
    varying = [term for term in design.terms if np.ptp(whole.x[term.span], axis=1).any()]
    own = [term for term in varying if term.span.start < component.own_width]
    full, bare = (combined_design([(design, terms)]) for terms in (varying, own))
    if has_blanks and observed <= len(bare.labels):
        raise InputError(
            f"{component.title} is observed {count_of(observed, 'time')}, too few for an "
            f"imputation model with {count_of(len(bare.labels), 'coefficient')}. Shorten its "
            "formula, or leave it out."
        )
    if observed <= 2 * len(full.labels) and len(full.labels) > len(bare.labels):
        notes.append(
            f"{component.title} is observed only {count_of(observed, 'time')}, so no terms are "
            "added to its imputation model."
        )
        full = bare
    return replace(
        component, model=replace(component.model, design=full), own_width=len(bare.labels)
    )
