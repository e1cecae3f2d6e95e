"""The question and the answer, written from what was really run."""

from typing import Any

from gformula.measures import MEASURES
from gformula.prose import joined
from gformula.reporting.view import View, interval_texts


def quoted(view: View, strategy: str) -> str:
    if strategy == "natural course":
        return "the natural course"
    return f"\N{LEFT DOUBLE QUOTATION MARK}{view.label(strategy)}\N{RIGHT DOUBLE QUOTATION MARK}"


def estimand(view: View) -> str:
    subject = f"the {'mean' if view.outcome_kind.is_numeric else 'risk of'} {view.outcome}"
    return f"{subject} {view.when(view.last_time)}".strip()


def lost_in_words(view: View) -> str:
    return f"{' and' if view.prevention else ','} had nobody been lost to follow-up"


def question(view: View) -> str:
    names = [quoted(view, n) for n in view.facts.strategies if n != "natural course"]
    if not names:
        return (
            f"What is {estimand(view)} under the natural "
            f"course{view.conditions}{lost_in_words(view)}?"
        )
    return (
        f"What would {estimand(view)} be if everyone followed "
        f"{joined(names, 'or')}{view.conditions}?"
    )


def answers(view: View) -> list[str]:
    keys: Any = {"estimator": None, "subgroup": "", "time": None, "method": None}

    def texts(measure: str) -> dict[str, str]:
        rows = view.select(measure, **keys)
        unit = MEASURES[measure].unit_in_words
        shown = (text.partition(" (") for text in interval_texts(rows, measure))
        spelled = [
            estimate
            + (unit if estimate[-1].isdigit() else "")
            + (f" ({view.level} CI {limits}" if limits else "")
            for estimate, _, limits in shown
        ]
        return dict(
            zip(
                rows["strategy"],
                (text.replace("-", "\N{MINUS SIGN}") for text in spelled),
                strict=True,
            )
        )

    reference, levels = view.facts.reference, texts(view.measure)
    sentences = [
        f"Under {quoted(view, reference)}, {estimand(view)} is "
        f"{levels[reference]}{view.conditions}."
    ]
    differences = texts(view.headline_measure)
    return sentences + [
        f"Under {quoted(view, name)} it is {levels[name]}: a difference of {differences[name]}."
        for name in view.compared
    ]
