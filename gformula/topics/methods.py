"""The methods paragraph. Each estimator, imputer and interval supplies its own words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.errors import count_of
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort.choosing import imputer_called
from gformula.inference.intervals import INTERVALS
from gformula.manifest import IMPUTED_ELSEWHERE, KNOWN
from gformula.prose import Paragraph, joined
from gformula.reporting import rules
from gformula.reporting.view import View, estimator_title
from gformula.topics.bookkeeping import FAILURES
from gformula.topics.flow import FLOW
from gformula.topics.missing import MISSINGNESS
from gformula.topics.narrative import data_driven_choices, estimand, lost_in_words
from gformula.topics.population import at_risk_table
from gformula.topics.records import columns_in_words, entry_in_words
from gformula.topics.subgroups import SUBGROUP_DIFFERENCES

MOST_LIMITS_LISTED = 6
HSU = (
    "Hsu JC. Constrained simultaneous confidence intervals for multiple comparisons with the best. "
    "Ann Stat 1984;12:1136-1144."
)


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def methods_in_parts(view: View) -> tuple[list[str], list[str]]:
    """Write the paragraphs on the design, the data and the analysis, and list the works cited."""
    paragraph = Paragraph(view.facts, view.analysis)
    design = [*_question(view), *eligibility(view), *view.population.sentences()]
    design += [*strategies(view), *contrasts(view)]
    data = [*assumptions(view), *grid(view), *columns_in_words(view)]
    analysis = [*analysis_steps(view, paragraph), *filter(None, [view.rule.in_words()])]
    version = view.manifest.versions["gformula"]
    analysis.append(f"We used gformula {version} with seed {view.manifest.seed}.")
    return [" ".join(sentences) for sentences in (design, data, analysis)], paragraph.cited


def methods_text(view: View) -> str:
    parts, references = methods_in_parts(view)
    numbered = [f"[{number}] {reference}" for number, reference in enumerate(references, 1)]
    return "\n".join([" ".join(parts), "", *numbered, ""])


def _question(view: View) -> Iterator[str]:
    facts = view.facts
    names = joined(rules.strategies_named(view, facts.strategies))
    followed = f" over {len(facts.times):,} intervals" if len(facts.times) > 1 else ""
    yield (
        f"In {count_of(facts.people, 'person', 'people')}{followed}, we estimated "
        f"{estimand(view)} under {names}{conditions_and_loss(view)}."
    )


def conditions_and_loss(view: View) -> str:
    lost = lost_in_words(view) if at_risk_table(view)["censored"].ne(0).any() else ""
    return view.conditions + lost


def eligibility(view: View) -> Iterator[str]:
    """Say how people entered, and on which conditions."""
    yield from entry_in_words(view)
    if conditions := [rules.condition_in_words(view, text) for text in view.analysis.eligible]:
        when = view.population.on_joining
        yield f"People were eligible where, {when}, {'; and '.join(conditions)}."
        flow = view[FLOW]
        for unknown in flow.loc[flow["step"] == KNOWN, "left_out"].dropna():
            yield f"We left out {unknown:,.0f} for whom that was unknown."
        yield from view.population.of_eligibility()


def strategies(view: View) -> Iterator[str]:
    """Describe each strategy and each sweep."""
    if fixed := [view.label(name) for name in view.facts.fixed_treatments]:
        yield f"We took {joined(fixed)} as fixed at entry."
    yield from (rules.family_in_words(view, family) for family in view.analysis.families)
    for strategy, settings in view.analysis.strategies.items():
        if settings and strategy not in view.analysis.swept:
            words = rules.strategy_in_words(view, strategy)
            yield f"Strategy {rules.quoted(view, strategy)} was {words}."


def contrasts(view: View) -> Iterator[str]:
    """Say what the contrasts are against, and how any competing event was treated."""
    facts, competing = view.facts, view.analysis.competing
    if view.compared:
        yield f"Contrasts are against {rules.quoted(view, facts.reference)}."
    if facts.competing and competing:
        role = "a competing event (the total effect)"
        if competing.effect == "direct":
            role = "censoring (the controlled direct effect)"
        yield f"We treated {view.label(facts.competing)} as {role}."


def assumptions(view: View) -> Iterator[str]:
    """Say what was adjusted for, and what a causal reading assumes."""
    by_words: dict[str, list[str]] = {}
    for estimator in view.facts.adjusted_for:
        by_words.setdefault(_adjustment(view, estimator), []).append(estimator_title(estimator))
    for adjusted, titles in by_words.items():
        who = "We" if len(by_words) == 1 else f"In the {joined(titles)} analysis we"
        yield f"{who} adjusted for {adjusted}."
    yield (
        "A causal reading assumes consistency, positivity, no unmeasured confounding of "
        "treatment or censoring, and correctly specified models."
    )


def _adjustment(view: View, estimator: str) -> str:
    """Name the covariates that one estimator adjusted for, at baseline and over time."""
    facts = view.facts
    baseline, varying = list[str](), list[str]()
    for column in facts.adjusted_for[estimator]:
        is_varying = column in facts.time_varying and estimator not in facts.adjusted_at_baseline
        if is_varying:
            is_outcome = column == facts.outcome
            varying.append(f"earlier {view.outcome}" if is_outcome else view.label(column))
        else:
            baseline.append(view.label(column))
    if len(facts.times) == 1:
        return joined([*baseline, *varying]) or "no covariate"
    parts = [
        f"{joined(baseline)} at baseline" if baseline else "",
        f"{joined(varying)} over time" if varying else "",
    ]
    return ", and for ".join(filter(None, parts)) or "no covariate"


def analysis_steps(view: View, paragraph: Paragraph) -> Iterator[str]:
    """Describe the estimators, the imputation, the intervals and any comparisons."""
    yield from _estimators(view, paragraph)
    if view.analysis.weights:
        yield f"All fits and averages used the sampling weights in {view.analysis.weights}."
    yield from _imputation(view, paragraph)
    yield from _intervals(view, paragraph)
    yield from _comparisons(view, paragraph)
    if names := [rules.quoted(view, name) for name in view.analysis.alternatives]:
        yield f"We repeated the analysis, with the same seed, as {joined(names)}."


def _comparisons(view: View, paragraph: Paragraph) -> Iterator[str]:
    if view.analysis.estimation.by_subgroup:
        yield "We fitted the models separately in each subgroup."
    if not view.facts.bootstraps:
        return
    if len(view[SUBGROUP_DIFFERENCES]):
        yield "We compared subgroups within the same replicates, with a Wald test for each factor."
    if view.analysis.families and view.better:
        yield (
            "We ruled out a strategy as the best where it did worse than another by more than the "
            f"largest of so many differences would by chance, at the {view.level} level"
            f"{paragraph.cite(HSU)}."
        )


def grid(view: View) -> Iterator[str]:
    """Say how dated records were divided into intervals."""
    if (visits := view.analysis.visits) is None:
        return
    origin = "" if view.analysis.late_entry else " from entry"
    yield f"Follow-up was divided into {_intervals_in_words(visits.limits, visits.unit)}{origin}."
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


def _intervals_in_words(limits: list[float], unit: str) -> str:
    lengths, span = np.diff(limits), f"from {limits[0]:g} to {limits[-1]:g} {unit}"
    if len(limits) <= MOST_LIMITS_LISTED:
        return f"intervals with limits at {joined([f'{limit:g}' for limit in limits])} {unit}"
    shortest, longest = f"{lengths.min():.4g}", f"{lengths.max():.4g}"
    length = longest if shortest == longest else f"{shortest} to {longest}"
    return f"{len(lengths):,} intervals of {length} {unit}, {span}"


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
    shares = [
        f"{view.label(name)} {_share_missing(rows)}"
        for name, rows in view[MISSINGNESS].groupby("variable", sort=False)
        if rows["missing"].ne(0).any()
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


def _share_missing(rows: pd.DataFrame) -> str:
    """Give the share of a variable that is missing, as far as its counts are released."""
    share = f"{100 * rows['missing'].sum() / max(rows['values'].sum(), 1):.1f}%"
    if rows["missing"].notna().all():
        return share
    return f"at least {share}" if rows["missing"].any() else "in a few"


def _intervals(view: View, paragraph: Paragraph) -> Iterator[str]:
    facts, analysis = view.facts, view.analysis
    resampling = [name for name in view.methods if name != "rubin"]
    if "rubin" in view.methods:
        pooled = ", pooled by Rubin's rules" if facts.imputer else ""
        by = f", summed within {analysis.cluster}" if analysis.cluster else ""
        which = "The" if view.methods[0] == "rubin" else "Further"
        source = f"TMLE's influence curve{by}{pooled}"
        yield f"{which} {view.level} confidence intervals are from {source}."
    elif not facts.bootstraps:
        yield "No confidence intervals were computed."
    if not (facts.bootstraps and resampling):
        return
    units = f"clusters ({analysis.cluster})" if analysis.cluster else "people"
    if analysis.strata:
        units += f" within strata of {analysis.strata}"
    units += view.population.resampled_with
    how = f"our own method, {resampling[0]}"
    if (method := INTERVALS.get(resampling[0])) and method.description:
        how = method.description + paragraph.cite(*method.references)
    yield (
        f"We drew {facts.bootstraps:,} bootstrap samples of {units}, and obtained "
        f"{view.level} confidence intervals by {how}."
    )
    if facts.subsample:
        whole = "the whole cohort"
        if facts.imputer:
            whole = f"{facts.imputations_of_the_whole} imputations of {whole}"
        added = ", and added the Monte Carlo variance of their mean" if facts.imputer else ""
        yield (
            f"Each sample had {facts.subsample:,} people, so we scaled the variance between "
            f"samples by their share of the cohort. We took the estimates from {whole}{added}."
        )
    failed = int(view[FAILURES]["failed"].sum())
    fate = f"{failed:,} failed and were left out" if failed else "none failed"
    yield f"Of {facts.replicates:,} replicates, {fate}."
