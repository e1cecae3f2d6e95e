"""The methods paragraph. Each estimator, imputer and interval supplies its own words."""

from collections.abc import Iterator

import numpy as np

from gformula.errors import count_of
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort.choosing import imputer_called
from gformula.inference.intervals import INTERVALS
from gformula.manifest import IMPUTED_ELSEWHERE
from gformula.prose import Paragraph, joined
from gformula.reporting.narrative import estimand, lost_in_words, quoted
from gformula.reporting.summary import data_driven_choices
from gformula.reporting.view import View


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def methods_paragraph(view: View) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    paragraph = Paragraph(view.facts, view.analysis)
    sentences = [
        *_design(view),
        *_grid(view),
        *_estimators(view, paragraph),
        *_imputation(view, paragraph),
        *_intervals(view, paragraph),
        f"We used gformula {view.manifest.versions['gformula']} with seed {view.manifest.seed}.",
    ]
    return " ".join(sentences), paragraph.cited


def methods_text(view: View) -> str:
    paragraph, references = methods_paragraph(view)
    numbered = [f"[{number}] {reference}" for number, reference in enumerate(references, 1)]
    return "\n".join([paragraph, "", *numbered, ""])


def _design(view: View) -> Iterator[str]:
    facts, analysis = view.facts, view.analysis
    names = joined([quoted(view, name) for name in facts.strategies])
    followed = f" over {len(facts.times)} intervals" if len(facts.times) > 1 else ""
    lost = lost_in_words(view) if view.tables["follow_up"]["censored"].any() else ""
    yield (
        f"In {count_of(facts.people, 'person', 'people')}{followed}, we estimated "
        f"{estimand(view)} under {names}{view.conditions}{lost}."
    )
    if facts.target_people:
        varied = ", which had random weights in each bootstrap sample" if facts.bootstraps else ""
        yield (
            "We averaged over the first values of a sample of "
            f"{count_of(facts.target_people, 'person', 'people')} from that population{varied}. "
            "This assumes that the models hold there too."
        )
    if facts.late_entrants:
        yield (
            f"The {facts.late_entrants:,} who joined later were at risk only from then, and "
            "contributed to each model once its terms were known for them."
        )
    if facts.history:
        yield f"The {count_of(facts.history, 'earlier interval')} served only as history."
    if facts.fixed_treatments:
        yield (
            f"We took {joined([view.label(name) for name in facts.fixed_treatments])} as fixed at "
            "entry."
        )
    for strategy, rules in analysis.strategies.items():
        if rules:
            settings = [f"{view.label(name)} to {rule}" for name, rule in rules.items()]
            yield f"Strategy {quoted(view, strategy)} set {joined(settings)}."
    if view.compared:
        yield f"Contrasts are against {quoted(view, facts.reference)}."
    if facts.competing and analysis.competing:
        role = "a competing event (the total effect)"
        if analysis.competing.effect == "direct":
            role = "censoring (the controlled direct effect)"
        yield f"We treated {view.label(facts.competing)} as {role}."
    yield (
        "A causal reading assumes consistency, positivity, no unmeasured confounding of "
        "treatment or censoring, and correctly specified models."
    )
    if analysis.weights:
        yield f"All fits and averages used the sampling weights {analysis.weights}."


def _grid(view: View) -> Iterator[str]:
    if (visits := view.analysis.visits) is None:
        return
    yield (
        f"Follow-up was divided into intervals with limits {_limits(visits.limits)} {visits.unit}"
        f"{'' if view.analysis.late_entry else ' from entry'}."
    )
    carried = ""
    if visits.carry_forward:
        carried = f", or else the last one made within {visits.carry_forward:g} {visits.unit}"
    if visits.values_hold:
        yield "Each took the values in force at its start."
    elif visits.nearest == "before":
        yield f"Each took the last measurement from the interval before it{carried}."
        if visits.after_entry:
            yield (
                f"Failing that, the first took one from up to {visits.after_entry:g} "
                f"{visits.unit} after entry."
            )
    else:
        yield f"In each we took the measurement nearest its {visits.nearest}{carried}."
    if view.facts.treatment_at_start and len(view.analysis.strategies):
        yield (
            "People counted as treated only in intervals that began on or after their treatment "
            "did."
        )
    if visits.censoring == "nearest":
        yield "People without an event were censored at the nearest limit."
    else:
        yield "People without an event were censored in the interval in which they left."


def _limits(limits: list[float]) -> str:
    lengths = np.diff(limits)
    if len(limits) > 5 and np.allclose(lengths, lengths[0]):
        return f"every {lengths[0]:g} from {limits[0]:g} to {limits[-1]:g}"
    return f"at {joined([f'{limit:g}' for limit in limits])}"


def _estimators(view: View, paragraph: Paragraph) -> Iterator[str]:
    used = [estimator for name, estimator in ESTIMATORS.items() if name in view.facts.estimators]
    yield from dict.fromkeys(text for estimator in used for text in estimator.describe(paragraph))
    for name in view.facts.estimators:
        if name not in ESTIMATORS:  # it was added by the program that saved the result
            yield f"We used our own estimator, {name}."
    if view.facts.data_driven:
        yield data_driven_choices(view)


def _imputation(view: View, paragraph: Paragraph) -> Iterator[str]:
    facts, analysis = view.facts, view.analysis
    if not facts.imputer:
        yield "No values were missing."
        return
    if facts.imputer == IMPUTED_ELSEWHERE:
        yield f"Missing values had been imputed {times(facts.imputations)} with other software."
        return
    totals = view.tables["missingness"].groupby("variable", sort=False)[["missing", "values"]].sum()
    shares = [
        f"{view.label(name)} {100 * gone / count:.1f}%"
        for name, (gone, count) in totals.iterrows()
        if gone
    ]
    imputer = imputer_called(facts.imputer)
    how = imputer.describe(paragraph) if imputer else f"our own method, {facts.imputer}"
    yield f"Missing values ({', '.join(shares)}) were imputed {times(facts.imputations)} by {how}."
    if deltas := [f"{delta:g} to {name}" for name, delta in analysis.imputation.delta.items()]:
        yield f"We then added {joined(deltas)} where imputed."
    else:
        yield "This assumes that they are missing at random."
    if sensitivity := analysis.sensitivity:
        shifts = joined([f"{delta:g}" for delta in sensitivity.deltas])
        yield (
            f"To test that, we repeated the analysis with {shifts} added to the imputed "
            f"{sensitivity.variable}."
        )


def _intervals(view: View, paragraph: Paragraph) -> Iterator[str]:
    facts, analysis = view.facts, view.analysis
    if view.methods == ["rubin"]:
        pooled = ", pooled by Rubin's rules" if facts.imputer else ""
        by = f", summed within {analysis.cluster}" if analysis.cluster else ""
        yield f"The {view.level} confidence intervals are from TMLE's influence curve{by}{pooled}."
        return
    if not facts.bootstraps:
        yield "No confidence intervals were computed."
        return
    units = f"clusters ({analysis.cluster})" if analysis.cluster else "people"
    if analysis.strata:
        units += f" within strata of {analysis.strata}"
    how = f"our own method, {view.methods[0]}"
    if (method := INTERVALS.get(view.methods[0])) and method.description:
        how = method.description + paragraph.cite(method.reference)
    yield (
        f"We drew {facts.bootstraps:,} bootstrap samples of {units}, and obtained "
        f"{view.level} confidence intervals by {how}."
    )
    failed = int(view.tables["failures"]["failed"].sum())
    fate = f"{failed:,} failed and were left out" if failed else "none failed"
    yield f"Of {facts.replicates:,} replicates, {fate}."
