"""The reruns that change the models, and warn if that moves an estimate enough to matter."""

from collections.abc import Sequence

import pandas as pd

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import Cost, FirstFit
from gformula.analysis.cohort.robustness.base import Findings, Rerun, Run
from gformula.analysis.cohort.screening.formulas import Place
from gformula.analysis.cohort.screening.refit import Moves, Refit, Refitting
from gformula.analysis.cohort.screening.search import Search, Step
from gformula.errors import GformulaError, listing
from gformula.messages import Message, message
from gformula.progress import stage
from gformula.prose import capitalised
from gformula.topics.model_checks import MODEL_CHECKS

SLIGHT_MOVE = 0.1  # of the standard error. A formula that does no more is left out of the advice
COLUMNS = [
    *("model", "key", "term", "statistic", "df", "p_value"),
    *("estimator", "measure", "strategy", "subgroup", "move", "se", "matters", "formula"),
]


class ModelChecks(Rerun):
    """Estimates again with the terms that the data call for and the formulas lack."""

    def foresee(self, first: FirstFit, cost: Cost, found: Findings) -> None:
        self._screen(first, {}, found)

    def run(self, run: Run, found: Findings) -> None:
        self._screen(run.main.first, _standard_errors(run.main), found)

    def _screen(self, first: FirstFit, errors: dict[str, float], found: Findings) -> None:
        """Add the table of terms and any warning. `errors` are the standard errors, if known."""
        stage("Looking for terms that the models lack")
        refitting = Refitting(self.prepared, first.study.imputed, first.job.data_sets.seed)
        why = "The models were not screened for terms that they lack, as a refit failed."
        with found.skipping_on_failure(why):
            steps, rows = Search(refitting).run(), []
            if steps:
                moves = Moves(steps[0].before, steps[-1].after, errors)
                advised = _worth_changing(steps, moves)
                rows = [_row(step, moves, step.place in advised) for step in steps]
                if advised:
                    found.messages.append(_lacking_terms(steps, moves, advised))
            found.tables[MODEL_CHECKS] = pd.DataFrame(rows, columns=COLUMNS)


class Untruncated(Rerun):
    """Estimates again without `truncate`, which buys precision by letting confounding back in."""

    def run(self, run: Run, found: Findings) -> None:
        spec, estimators = self.prepared.spec, self.prepared.estimators
        if not spec.estimation.truncate:
            return
        refitting = Refitting(self.prepared, run.main.first.study.imputed, run.main.seed)
        why = "The estimates were not repeated without 'truncate', as a refit failed."
        with found.skipping_on_failure(why):
            whole = Refit(refitting, spec.replace(estimation={"truncate": None}), estimators)
            moves = Moves(whole, Refit(refitting, spec, estimators), _standard_errors(run.main))
            if moves.notable.any():
                text = (
                    f"Truncating the weights moves {moves.in_words()}. That is confounding which "
                    "they no longer remove. Cut fewer, or remove 'truncate'."
                )
                found.messages.append(message("weights_truncated", text))


def _standard_errors(main: Estimated) -> dict[str, float]:
    """Give each quantity's standard error by the first interval method, whose rows come first."""
    return dict(zip(main.prepared.estimators.names, main.estimates["se"], strict=False))


def _worth_changing(steps: Sequence[Step], moves: Moves) -> list[Place]:
    """Choose the formulas to advise: those whose new terms have a part in a notable move."""
    if not moves.notable.any():
        return []
    by_place = {step.place: 0.0 for step in steps}
    for step in steps:
        by_place[step.place] += moves.part_of(step.before, step.after)
    least, last = min(SLIGHT_MOVE, max(by_place.values())), moves.after

    def is_needed_later(place: Place) -> bool:
        """Take its terms out again. They may move nothing until another model comes to read it."""
        try:
            spec = place.with_formula(last.spec, place.formula(moves.before.spec))
            without = Refit(last.refitting, spec, last.estimators)
        except GformulaError:
            return True
        return moves.part_of(without, last) >= SLIGHT_MOVE

    return [place for place, part in by_place.items() if part >= least or is_needed_later(place)]


def _row(step: Step, moves: Moves, matters: bool) -> dict[str, object]:
    """Describe one added term, with the estimate that all the terms together move most."""
    place, worst = step.place, moves.worst
    return {
        **moves.quantities[worst]._asdict(),
        **step.evidence._asdict(),
        "model": place.column,
        "key": place.key,
        "term": step.term,
        "move": step.after.estimates[worst] - step.before.estimates[worst],
        "se": moves.se[worst],
        "matters": int(matters),
        "formula": place.formula(moves.after.spec),
    }


def _lacking_terms(steps: Sequence[Step], moves: Moves, advised: Sequence[Place]) -> Message:
    """Word the warning, which ends with the formulas to paste."""
    lacking = [
        f"{listing([step.term for step in steps if step.place == place], 6)} in {place.title}"
        for place in advised
    ]
    advice = "; ".join(place.advice(moves.after.spec) for place in advised)
    text = (
        f"The data call for terms that are lacking: {'; '.join(lacking)}. Adding them moves "
        f"{moves.in_words()}. {capitalised(advice)}"
    )
    return message("model_lacks_terms", text, about=tuple(advised))
