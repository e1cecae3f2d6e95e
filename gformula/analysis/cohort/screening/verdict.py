"""Whether the terms that the models lack move the answer enough to matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gformula.analysis.cohort.screening.formulas import Place
from gformula.analysis.cohort.screening.search import Step
from gformula.analysis.cohort.screening.trial import Trial
from gformula.errors import GformulaError, listing
from gformula.estimators.cohort.curves import Quantity
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.prose import capitalised

NOTABLE_MOVE = 0.5  # of the estimate's standard error
BEYOND_NOISE = 2.0  # of the move's own, which a cause of treatment alone can make large
SLIGHT_MOVE = 0.1  # of the standard error. A formula that does no more is left out of the advice
COLUMNS = [
    *("model", "key", "term", "statistic", "df", "p_value"),
    *("estimator", "measure", "strategy", "subgroup", "move", "se", "matters", "formula"),
]


class Moves(NamedTuple):
    """Of each estimate that is no ratio, by its name."""

    quantities: dict[str, Quantity]
    amounts: "pd.Series[float]"
    se: "pd.Series[float]"
    sizes: "pd.Series[float]"  # in standard errors
    are_notable: "pd.Series[bool]"

    @property
    def worst(self) -> str:
        return str(
            (self.sizes[self.are_notable] if self.are_notable.any() else self.sizes).idxmax()
        )


def sizes_of_moves(first: Trial, last: Trial, errors: "pd.Series[float]") -> Moves:
    """`errors` are the standard errors that are known."""
    quantities = {q.name: q for q in first.estimators.quantities if not q.is_ratio}
    names = list(quantities)
    se = errors.reindex(names)
    if se.isna().all():
        se = first.resampled[names].std()
    moves = (last.estimates - first.estimates)[names]
    # Under a risk of one in a thousand cohorts lies only where a solver stopped.
    sizes = (moves.abs() / se).where(se > 1e-3 / len(first.setting.completed), 0.0).fillna(0.0)
    notable = sizes > NOTABLE_MOVE
    if notable.any():
        notable &= moves.abs() > BEYOND_NOISE * (last.resampled - first.resampled)[names].std()
    return Moves(quantities, moves, se, sizes, notable)


def judge(steps: Sequence[Step], errors: "pd.Series[float]") -> tuple[pd.DataFrame, list[Message]]:
    """The table `model_checks`, and any message. `errors` are the standard errors that are known.

    Each term is shown with the estimate that all of them together move most.
    """
    if not steps:
        return pd.DataFrame(columns=COLUMNS), []
    first, last = steps[0].before, steps[-1].after
    quantities, moves, se, sizes, notable = found = sizes_of_moves(first, last, errors)
    names, worst = list(quantities), found.worst
    by_step = pd.DataFrame([(s.after.estimates - s.before.estimates)[names] for s in steps])
    shares = (by_step.abs() / se).loc[:, notable].max(axis=1).fillna(0.0).to_numpy()
    by_place = {step.place: 0.0 for step in steps}
    for step, share in zip(steps, shares, strict=True):
        by_place[step.place] += share
    least = min(SLIGHT_MOVE, max(by_place.values()))

    def is_needed(place: Place) -> bool:
        """A formula's terms may move nothing until a later step makes another model read it."""
        if by_place[place] >= least:
            return True
        try:
            spec = place.with_formula(last.spec, place.formula(first.spec))
            without = Trial(last.setting, spec, last.estimators).estimates
        except GformulaError:
            return True
        return bool(((last.estimates - without)[names].abs() / se)[notable].max() >= SLIGHT_MOVE)

    advised = [place for place in by_place if notable.any() and is_needed(place)]
    table = pd.DataFrame(
        quantities[worst]._asdict()
        | step.evidence._asdict()
        | {"model": step.place.column, "key": step.place.key, "term": step.evidence.candidate.text}
        | {"move": move, "se": se[worst], "matters": int(step.place in advised)}
        | {"formula": step.place.formula(last.spec)}
        for step, move in zip(steps, by_step[worst], strict=True)
    )[COLUMNS]
    if not advised:
        return table, []
    lacking = [
        f"{listing([s.evidence.candidate.text for s in steps if s.place == place], 6)} in "
        f"{place.title}"
        for place in advised
    ]
    text = (
        f"The data call for terms that are lacking: {'; '.join(lacking)}. Adding them moves "
        f"{move_in_words(quantities[worst], moves[worst])}, about {sizes[worst]:.1f} standard "
        f"errors. {capitalised('; '.join(place.advice(last.spec) for place in advised))}"
    )
    return table, [message("model_lacks_terms", text, about=tuple(advised))]


def move_in_words(quantity: Quantity, move: float) -> str:
    measure = MEASURES[quantity.measure]
    among = f" among {quantity.subgroup}" if quantity.subgroup else ""
    amount = f"{100 * move:+.2g} per 100" if measure.of_risks else f"{move:+.2g}"
    if abs(move * (100 if measure.of_risks else 1)) >= 100:
        amount = f"{np.round(move):+,.0f}"
    return f"the {quantity.estimator} {measure.words} for '{quantity.strategy}'{among} by {amount}"
