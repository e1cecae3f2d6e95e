"""The analysis again with each alternative's changes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from gformula.analysis.cohort.describing.facts import identity_of
from gformula.analysis.cohort.estimating.cost import Cost, cost_of
from gformula.analysis.cohort.estimating.estimated import Estimated, estimate
from gformula.analysis.cohort.estimating.first_fit import FirstFit, fit_briefly, fit_first
from gformula.analysis.cohort.preparing.preparation import Prepared, prepare
from gformula.analysis.cohort.robustness.base import Foreseen, Found, Rerun
from gformula.analysis.cohort.robustness.finer_grid import FinerGrid
from gformula.analysis.cohort.robustness.gathering import said_of
from gformula.analysis.cohort.robustness.side_by_side import described
from gformula.analysis.results.folder import Folder
from gformula.analysis.results.identity import as_json
from gformula.errors import FitError, InputError
from gformula.inference.runner import Execution
from gformula.messages import Message, message
from gformula.spec.specification import unswept


class Alternatives(Rerun):
    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        self.by_name = {name: _prepared(name, prepared) for name in prepared.written.alternatives}

    @property
    def analyses(self) -> Sequence[Prepared]:
        return list(self.by_name.values())

    def foresee(self, first: FirstFit, main: Cost) -> Foreseen:
        cost, found = Cost(), Found(messages=list(self._dropped_conditions()))
        for name, alternative in self.by_name.items():
            with _naming(name):
                fitted = fit_briefly(alternative, first.job.data_sets.seed)
            cost += cost_of(fitted, alternative.schedule)
            found.by_alternative[name] = fitted.messages
        return Foreseen(cost, found)

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        found = Found(messages=list(self._dropped_conditions()))
        for name, alternative in self.by_name.items():
            # Its replicates are kept by what decides them, so a changed alternative starts afresh.
            store = folder.store_for([as_json(identity_of(alternative))]) if folder else None
            with _naming(name):
                first = fit_first(alternative, main.seed)
                estimated = estimate(alternative, first, replace(execution, title=name), store)
                on_finer_grid = FinerGrid(alternative).run(estimated, execution, folder)
            found.compared[name] = described(
                estimated.guard.guarded(estimated.estimates), alternative, first.people
            )
            found.by_alternative[name] = [*estimated.messages, *on_finer_grid.messages]
        return found

    def _dropped_conditions(self) -> Iterator[Message]:
        """Someone who meant to add a condition may not see that the others have gone."""
        for name, alternative in self.by_name.items():
            for text in self.prepared.spec.eligible:
                if alternative.spec.eligible and text not in alternative.spec.eligible:
                    yield message(
                        "eligibility_differs",
                        f"The alternative '{name}' has its own 'eligible', and does not require "
                        f"{text}. To require that too, list it there.",
                    )


def _prepared(name: str, main: Prepared) -> Prepared:
    """Data that were passed in serve each alternative that names no file of its own."""
    changes, spec = main.written.alternatives[name], main.written.alternative(name)
    given = zip(("file", "baseline_file"), main.given[:2], strict=True)
    data, baseline = (None if key in changes else table for key, table in given)
    # Another estimator may add the natural course, which would become the reference.
    if not spec.estimation.reference and main.plan.reference in unswept(spec).strategies:
        spec = spec.replace(estimation={"reference": main.plan.reference})
    with _naming(name):
        return prepare(spec, data, baseline, main.given.dated)


@contextmanager
def _naming(alternative: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(*(said_of([alternative], text) for text in error.problems)) from error
    except FitError as error:
        raise FitError(said_of([alternative], str(error))) from error
