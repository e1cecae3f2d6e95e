"""Keeps the models and terms that the data can inform, and that bear on some blank."""

from dataclasses import replace

import numpy as np

from gformula.errors import FitError, InputError, Problems, count_of
from gformula.expressions.syntax import name_key
from gformula.imputation.cohort.joint.chain import ChainData
from gformula.imputation.cohort.joint.determined import keys_read
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import PanelView, State
from gformula.imputation.cohort.joint.shared_design import SharedDesign
from gformula.imputation.cohort.joint.system import Component
from gformula.messages import Message, message
from gformula.models.design import Term, combined_design


def useful_components(
    data: ChainData, components: list[Component], state: State, messages: list[Message]
) -> list[Component]:
    """Keep the models that have blanks to draw or that read one, with their estimable terms."""
    problems, kept = Problems(), []
    incomplete = {name_key(column) for column, flags in data.blank.items() if flags.any()}
    for _ in data.determined:
        incomplete |= {c.key for c in data.determined if keys_read(c.inputs) & incomplete}
    design = SharedDesign(components)
    for component in components:
        likelihood = Likelihood(component, design, data.panel, data.recorded, data.blank)
        rows, unknown = likelihood.row_set.rows, component.unknown
        blanks = int(np.count_nonzero(data.blank[unknown.name][rows])) if unknown else 0
        needed = blanks or likelihood.restriction
        if not len(rows) or not (needed or np.ptp(likelihood.responses(state, rows))):
            continue
        with problems.collect():
            varying = [t for t in component.model.design.terms if _varies(t, likelihood, state)]
            observed = len(rows) - blanks
            component = _with_estimable_terms(component, varying, observed, blanks > 0, messages)
            nodes = [node for term in component.model.design.terms for node in term.nodes]
            if needed or keys_read(nodes) & incomplete:
                kept.append(component)
    problems.raise_any()
    return kept


def _varies(term: Term, likelihood: Likelihood, state: State) -> bool:
    """Return whether a term varies on a model's rows, and refuse one that is undefined there."""
    view = PanelView(state, likelihood.row_set)
    columns = np.array([view.spread(column) for column in term.columns(view)])
    if not len(columns):  # a factor with one level
        return False
    if not likelihood.restriction and not np.isfinite(columns).all():
        raise FitError(
            f"{likelihood.component.model.title} failed: {term.label} is infinite or undefined "
            "on some rows, as the log of zero is."
        )
    return bool(np.ptp(np.nan_to_num(columns, posinf=0, neginf=0), axis=1).any())


def _with_estimable_terms(
    component: Component,
    varying: list[Term],
    observed: int,
    has_blanks: bool,
    messages: list[Message],
) -> Component:
    """Keep a model's varying terms, but none of the added ones if it has too few rows."""
    design = component.model.design
    of_analysis = [term for term in varying if term.span.start < component.analysis_width]
    full, bare = (combined_design([(design, terms)]) for terms in (varying, of_analysis))
    if has_blanks and observed <= len(bare.labels):
        raise InputError(
            f"{component.title} is observed {count_of(observed, 'time')}, too few for an "
            f"imputation model with {count_of(len(bare.labels), 'coefficient')}. Shorten its "
            "formula, or leave it out."
        )
    if observed <= 2 * len(full.labels) and len(full.labels) > len(bare.labels):
        if component.indexed and component.indexed.is_added:
            component = replace(component, indexed=None)
        seen = f"{component.title} is observed only {count_of(observed, 'time')}"
        note = f"{seen}, so no terms are added to its imputation model."
        messages.append(message("imputation", note))
        full = bare
    model = replace(component.model, design=full)
    return replace(component, model=model, analysis_width=len(bare.labels))
