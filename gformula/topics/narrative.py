"""The question and the answer in words, and the summary of what was run."""

import re
from collections.abc import Sequence

import numpy as np

from gformula.errors import count_of
from gformula.measures import MEASURES
from gformula.prose import capitalised, joined
from gformula.reporting.rules import quoted, strategies_named
from gformula.reporting.view import AT_END, View, estimator_title, interval_texts
from gformula.topics.best import verdict_in_words
from gformula.topics.bookkeeping import FAILURES
from gformula.topics.flow import FLOW
from gformula.topics.follow_up import FOLLOW_UP
from gformula.topics.missing import MISSINGNESS
from gformula.topics.participants import PERSON_TIME
from gformula.topics.subgroups import differences_in_words


def estimand(view: View) -> str:
    subject = f"the {view.outcome_kind.summary} {view.outcome}"
    return f"{subject} {view.when(view.last_time)}".strip()


def lost_in_words(view: View) -> str:
    return f"{' and' if view.prevention else ','} had nobody been lost to follow-up"


def question(view: View) -> str:
    """Write the question that the analysis asks."""
    names = strategies_named(view, [n for n in view.facts.strategies if n != "natural course"])
    what, conditions = estimand(view), view.conditions
    if not names:
        return f"What is {what} under the natural course{conditions}{lost_in_words(view)}?"
    return f"What would {what} be if everyone followed {joined(names, 'or')}{conditions}?"


def _in_words(view: View, measure: str) -> dict[str, str]:
    """Write each strategy's estimate for a sentence, such as "4.7% (95% CI 4.1 to 5.4)"."""
    rows = view.select(measure, **AT_END)
    unit, spelled = MEASURES[measure].unit_in_words, {}
    for name, text in zip(rows["strategy"], interval_texts(rows, measure), strict=True):
        estimate, _, limits = text.replace("-", "\N{MINUS SIGN}").partition(" (")
        spelled[name] = estimate + (unit if estimate[-1].isdigit() else "")
        spelled[name] += f" ({view.level} CI {limits}" if limits else ""
    return spelled


def answers(view: View, verb: str = "is") -> list[str]:
    """Write the sentences that answer the question, in the tense of `verb`."""
    reference, levels = view.facts.reference, _in_words(view, view.measure)
    differences = _in_words(view, view.headline_measure)
    level = levels[reference] + view.conditions
    sentences = [f"Under {quoted(view, reference)}, {estimand(view)} {verb} {level}."]
    others = [name for name in view.compared if name not in view.analysis.swept]
    sentences += [
        f"Under {quoted(view, name)} it {verb} {levels[name]}: a difference of {differences[name]}."
        for name in others
        if name in view.featured
    ]
    if untold := sum(name not in view.featured for name in others):
        sentences.append(f"The table has {count_of(untold, 'more strategy', 'more strategies')}.")
    for family in view.analysis.families:
        found = []
        if best := view.looks_best(family):
            # Its own interval would not allow for its having been picked.
            found.append(
                f"Of the {len(family.members)} rules of the sweep, {quoted(view, best)} "
                f"{'gives' if verb == 'is' else 'gave'} the "
                f"{'lowest' if view.better == 'lower' else 'highest'}, "
                f"{levels[best].partition(' (')[0]}."
            )
        sentences.append(" ".join([*found, *verdict_in_words(view, family)]))
    return [*sentences, *differences_in_words(view)]


def results_in_words(view: View) -> list[str]:
    """Write a manuscript's results: who was studied, and then the answers."""
    flow, words, sentences = view[FLOW], view.population, []
    analysed = count_of(view.facts.people, "person", "people")
    if len(flow) and flow["people"].iloc[0] > view.facts.people:
        sentences.append(f"Of {flow['people'].iloc[0]:,.0f} in the data, we analysed {analysed}.")
    else:
        sentences.append(f"We analysed {analysed}.")
    if words.entries:
        sentences.append(f"They made up {words.entries}.")
    if len(flow) and "events" in view.endings:
        everyone = view[PERSON_TIME].iloc[0]
        if view.unit and everyone["median_time"] > 0:
            sentences.append(f"The median follow-up was {everyone['median_time']:.3g} {view.unit}.")
        if everyone["events"] >= 0:
            events = f"{everyone['events']:,.0f}{words.counted}"
            sentences.append(f"The outcome, {view.outcome}, occurred in {events}.")
    return [" ".join(sentences), " ".join(answers(view, "was"))]


def _estimators_in_words(names: Sequence[str]) -> str:
    """Name the estimators, such as "Parametric and sequential g-formula"."""
    titles = joined([estimator_title(name) for name in names])
    text = re.sub(r" g-formula(?= and \w+ g-formula)", "", titles)
    return capitalised(text)


def what_was_run(view: View) -> str:
    """Write the two lines that head a summary: the data's size, and what was done to them."""
    facts, follow_up, missing = view.facts, view[FOLLOW_UP], view[MISSINGNESS]
    parts = [count_of(facts.people, "person", "people"), count_of(len(facts.times), "time")]
    events = view[PERSON_TIME]["events"][0] if PERSON_TIME in view else follow_up["events"].sum()
    if entries := view.population.entries:  # whose events are not those of the cohort's own rows
        parts.insert(1, entries)
    elif "events" in view.endings and not np.isnan(events):
        parts.append(count_of(int(events), "event"))
    if not view.rule.hides_counts:
        parts.append(count_of(int(missing["missing"].sum()), "missing value"))
    done = [_estimators_in_words(facts.estimators)]
    if facts.imputer:
        done.append(count_of(facts.imputations, "imputation"))
    if facts.bootstraps:
        failed = int(view[FAILURES]["failed"].sum())
        done.append(count_of(facts.bootstraps, "bootstrap sample"))
        done.append(f"{failed} of {facts.replicates:,} replicates failed")
    return f"{', '.join(parts)}.\n{', '.join(done)}. Seed {view.manifest.seed}."


def data_driven_choices(view: View) -> str:
    """Say when smoothness and terms were chosen, and what that means for the intervals."""
    if view.methods == ["none"]:
        return "Smoothness and selected terms were chosen from the data."
    if view.analysis.estimation.reselect:
        return "Smoothness and selected terms were chosen afresh in every replicate."
    return (
        "Smoothness and selected terms were chosen once, on the original data, and held fixed in "
        "the replicates, so the intervals leave out the uncertainty of that choice."
    )
