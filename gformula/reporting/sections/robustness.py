"""Other analyses beside the main one, and how much confounding would undo it."""

from collections.abc import Iterator, Mapping
from functools import partial
from json import dumps

import pandas as pd

from gformula.reporting.choosing import choice_in_words, with_featured
from gformula.reporting.figures.forest import plot_alternatives
from gformula.reporting.robustness import alternatives_tables, e_value_tables, has_alternatives
from gformula.reporting.sections.base import Content, Drawing, Text, captioned
from gformula.reporting.view import View
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE

EXPLANATIONS = {
    CRUDE: "The crude estimate is from those who happened to follow each strategy, until they "
    "departed from it, with no adjustment. It is absent for a random rule, or where no follower "
    "is left. Its interval needs a bootstrap, with followers left in every sample.",
    COMPLETE_CASES: "The complete-case estimate leaves out everyone with a missing value at any "
    "time. That favours those who left early, so it is usually biased.",
}


def robustness(whole: View) -> Iterator[Content]:
    view = with_featured(whole)
    if has_alternatives(view):
        present = set(view.tables["alternatives"]["analysis"])
        yield from (Text(text) for name, text in EXPLANATIONS.items() if name in present)
        caption = "The main estimate beside the others (TARGET 14, STROBE 16 and 17)."
        caption += choice_in_words(whole)
        yield Drawing("alternatives", caption, partial(plot_alternatives, view, measure=None))
        yield from alternatives_tables(view)
    changes = [
        (view.label(name), "; ".join(_as_keys(settings)))
        for name, settings in view.analysis.alternatives.items()
    ]
    if changes:
        table = pd.DataFrame(changes, columns=["Alternative", "Changes"])
        yield captioned(table, "What each alternative changes. All have the same seed.")
    for table in e_value_tables(view):
        yield Text(
            "An unmeasured confounder would need a risk ratio of at least the E-value with both "
            "treatment and outcome, beyond the adjustment made, to explain the effect away "
            "(VanderWeele and Ding, Ann Intern Med 2017;167:268-274). It was derived for a "
            "single treatment time, so for a sustained strategy it is a rough guide."
        )
        yield table


def _as_keys(changes: Mapping[str, object], table: str = "") -> Iterator[str]:
    for key, value in changes.items():
        if isinstance(value, dict):
            yield from _as_keys(value, f"{table}{key}.")
        else:
            yield f"{table}{key} = {dumps(value, ensure_ascii=False)}"
