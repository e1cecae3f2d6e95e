"""The question and the answer, written from what was really run."""

from collections.abc import Sequence

from gformula.errors import count_of
from gformula.measures import MEASURES
from gformula.prose import joined
from gformula.reporting.best import looks_best, verdict_in_words
from gformula.reporting.choosing import featured
from gformula.reporting.subgroups import differences_in_words
from gformula.reporting.view import View, interval_texts


def quoted(view: View, strategy: str) -> str:
    if strategy == "natural course":
        return "the natural course"
    return f"\N{LEFT DOUBLE QUOTATION MARK}{view.label(strategy)}\N{RIGHT DOUBLE QUOTATION MARK}"


def strategies_named(view: View, names: Sequence[str]) -> list[str]:
    """A whole family counts as one."""
    words = {name: quoted(view, name) for name in names}
    for family in view.analysis.families:
        if set(family.members) <= set(names):
            swept = joined([view.label(name) for name in family.swept])
            words |= dict.fromkeys(
                family.members, f"one of {len(family.members)} rules that differ in {swept}"
            )
    return list(dict.fromkeys(words.values()))


def estimand(view: View) -> str:
    subject = f"the {view.outcome_kind.summary} {view.outcome}"
    return f"{subject} {view.when(view.last_time)}".strip()


def lost_in_words(view: View) -> str:
    return f"{' and' if view.prevention else ','} had nobody been lost to follow-up"


def question(view: View) -> str:
    names = strategies_named(view, [n for n in view.facts.strategies if n != "natural course"])
    if not names:
        return (
            f"What is {estimand(view)} under the natural "
            f"course{view.conditions}{lost_in_words(view)}?"
        )
    return (
        f"What would {estimand(view)} be if everyone followed "
        f"{joined(names, 'or')}{view.conditions}?"
    )


def _in_words(view: View, measure: str) -> dict[str, str]:
    """By strategy, such as "4.7% (95% CI 4.1 to 5.4)"."""
    rows = view.select(measure, estimator=None, subgroup="", time=None, method=None)
    unit, spelled = MEASURES[measure].unit_in_words, {}
    for name, text in zip(rows["strategy"], interval_texts(rows, measure), strict=True):
        estimate, _, limits = text.replace("-", "\N{MINUS SIGN}").partition(" (")
        spelled[name] = estimate + (unit if estimate[-1].isdigit() else "")
        spelled[name] += f" ({view.level} CI {limits}" if limits else ""
    return spelled


def answers(view: View, verb: str = "is") -> list[str]:
    reference, levels = view.facts.reference, _in_words(view, view.measure)
    differences = _in_words(view, view.headline_measure)
    sentences = [
        f"Under {quoted(view, reference)}, {estimand(view)} {verb} "
        f"{levels[reference]}{view.conditions}."
    ]
    others = [name for name in view.compared if name not in view.analysis.swept]
    sentences += [
        f"Under {quoted(view, name)} it {verb} {levels[name]}: a difference of {differences[name]}."
        for name in others
        if name in featured(view)
    ]
    if untold := sum(name not in featured(view) for name in others):
        sentences.append(f"The table has {count_of(untold, 'more strategy', 'more strategies')}.")
    for family in view.analysis.families:
        found = []
        if best := looks_best(view, family):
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
    """For a manuscript: who was studied, and then the answers."""
    flow, sentences = view.tables.get("flow"), []
    analysed = count_of(view.facts.people, "person", "people")
    if flow is not None and flow["people"].iloc[0] > view.facts.people:
        sentences.append(f"Of {flow['people'].iloc[0]:,.0f} in the data, we analysed {analysed}.")
    else:
        sentences.append(f"We analysed {analysed}.")
    if view.facts.trials:
        sentences.append(f"They made up {view.trials_in_words}.")
    if flow is not None and "events" in view.endings:
        everyone = view.tables["person_time"].iloc[0]
        if view.unit and everyone["median_time"] > 0:
            sentences.append(f"The median follow-up was {everyone['median_time']:.3g} {view.unit}.")
        if everyone["events"] >= 0:
            events = f"{everyone['events']:,.0f}{' person-trials' if view.facts.trials else ''}"
            sentences.append(f"The outcome, {view.outcome}, occurred in {events}.")
    return [" ".join(sentences), " ".join(answers(view, "was"))]
