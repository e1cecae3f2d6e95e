"""The methods paragraph. Each estimator, imputer and interval supplies its own words."""

from collections.abc import Iterator

from gformula.errors import count_of
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort.choosing import imputer_called
from gformula.inference.intervals import INTERVALS
from gformula.manifest import IMPUTED_ELSEWHERE, SavedVisits
from gformula.prose import Paragraph, joined
from gformula.reporting.narrative import estimand, quoted
from gformula.reporting.summary import data_driven_choices
from gformula.reporting.view import View


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def methods_paragraph(view: View) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    paragraph = Paragraph(view.facts, view.analysis)
    sentences = [
        *_design(view),
        *_grid(view.analysis.visits),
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
    lost = (
        ", had nobody been lost to follow-up" if view.tables["follow_up"]["censored"].any() else ""
    )
    yield (
        f"In {count_of(facts.people, 'person', 'people')}{followed}, we estimated "
        f"{estimand(view)} under {names}{lost}."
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


def _grid(visits: SavedVisits | None) -> Iterator[str]:
    if visits is None:
        return
    limits = joined([f"{limit:g}" for limit in visits.limits])
    yield f"Visits were grouped into intervals with limits at {limits} {visits.unit} from entry."
    carried = ""
    if visits.carry_forward:
        carried = f", or else the last one made within {visits.carry_forward:g} {visits.unit}"
    yield f"In each we took the measurement nearest its {visits.nearest}{carried}."
    if visits.censoring == "nearest":
        yield "People without an event were censored at the nearest limit."
    else:
        yield "People without an event were censored in the interval in which they left."


def _estimators(view: View, paragraph: Paragraph) -> Iterator[str]:
    for name, estimator in ESTIMATORS.items():
        if name in view.facts.estimators:
            yield from estimator.describe(paragraph)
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
