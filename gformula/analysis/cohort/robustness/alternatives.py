"""The reruns that the user asks for: each of [alternatives], and each delta of [sensitivity]."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from gformula.analysis.cohort.describing.facts import identity_of
from gformula.analysis.cohort.estimating.estimated import estimate, replicate
from gformula.analysis.cohort.estimating.first_fit import Cost, FirstFit, cost_of, fit_first
from gformula.analysis.cohort.preparing.preparation import Prepared, prepare
from gformula.analysis.cohort.robustness.base import Findings, Rerun, Run, said_of
from gformula.analysis.cohort.robustness.finer_grid import FinerGrid
from gformula.analysis.results.identity import as_json
from gformula.errors import FitError, InputError
from gformula.imputation.cohort.base import CohortImputer
from gformula.imputation.cohort.choosing import make_imputer
from gformula.inference.job import Job
from gformula.messages import Message, message
from gformula.outcomes import CENSORED
from gformula.prose import joined
from gformula.spec.specification import unswept
from gformula.topics.sensitivity import SENSITIVITY


class Alternatives(Rerun):
    """Runs the whole analysis again with each alternative's changes, on the same seed."""

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        self.by_name = {name: _prepared(name, prepared) for name in prepared.written.alternatives}
        self.analyses += self.by_name.values()

    def foresee(self, first: FirstFit, cost: Cost, found: Findings) -> None:
        found.messages += self._dropped_conditions()
        for name, alternative in self.by_name.items():
            with _naming(name):
                fitted = fit_first(alternative, first.job.data_sets.seed, briefly=True)
            found.cost += cost_of(fitted, alternative.schedule)
            found.by_alternative[name] = fitted.messages

    def run(self, run: Run, found: Findings) -> None:
        found.messages += self._dropped_conditions()
        for name, alternative in self.by_name.items():
            apart, own = run.apart(name, [as_json(identity_of(alternative))]), Findings()
            with _naming(name):
                first = fit_first(alternative, run.main.seed)
                estimated = estimate(alternative, first, *apart)
                FinerGrid(alternative).run(run._replace(main=estimated), own)
            found.compare(name, estimated.estimates, alternative, first.followers)
            found.by_alternative[name] = [*estimated.messages, *own.messages]

    def _dropped_conditions(self) -> Iterator[Message]:
        """Warn where an alternative's `eligible` lacks a condition of the main analysis.

        Someone who meant to add a condition may not see that the others have gone.
        """
        for name, alternative in self.by_name.items():
            for text in self.prepared.spec.eligible:
                if alternative.spec.eligible and text not in alternative.spec.eligible:
                    yield message(
                        "eligibility_differs",
                        f"The alternative '{name}' has its own 'eligible', and does not require "
                        f"{text}. To require that too, list it there.",
                    )


def _prepared(name: str, main: Prepared) -> Prepared:
    """Read and compile an alternative. Data that were passed in serve, unless it names a file."""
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
    """Make any error of the enclosed work say which alternative it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(*(said_of([alternative], text) for text in error.problems)) from error
    except FitError as error:
        raise FitError(said_of([alternative], str(error))) from error


class Deltas(Rerun):
    """Estimates again with each delta added to the imputed values, on the same random numbers."""

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        self.imputers: dict[float, CohortImputer | None] = {}  # by delta
        if not (settings := prepared.spec.sensitivity):
            return
        self.shifted = base = _with_the_lost(prepared, settings.variable, settings.when)
        self.analyses.append(base)

        def imputer_for(delta: float) -> CohortImputer | None:
            shift = {settings.variable: delta}
            keys = base.spec.imputation.replace(delta=shift, delta_when=settings.when)
            plan = base.plan_for_imputing
            return make_imputer(keys, plan, base.cohort, base.request, [], base.imputer)

        if imputer := imputer_for(1.0):
            imputer.prepare(base.cohort)  # to show any fault in its condition
        for delta in sorted({0.0, *settings.deltas}):
            if delta or prepared.spec.imputation.delta:  # or else it is the main analysis
                self.imputers[delta] = imputer_for(delta)

    def foresee(self, first: FirstFit, cost: Cost, found: Findings) -> None:
        for _ in self.imputers:
            found.cost += cost

    def run(self, run: Run, found: Findings) -> None:
        if not (settings := self.prepared.spec.sensitivity):
            return
        base, by_delta, failing = self.shifted, {0.0: run.main.estimates}, {}
        for delta, imputer in self.imputers.items():
            job = Job(replace(base.data_sets(run.main.seed), imputer=imputer), base.stored)
            apart = run.apart(f"delta {delta:g}", [settings.variable, settings.when, delta])
            replicated = replicate(base, job, *apart)
            by_delta[delta] = replicated.estimates
            if replicated.ledger.causes:
                failing[f"{delta:g}"] = replicated.ledger.failures_in_words()
        varied = [by_delta[delta].assign(delta=delta) for delta in sorted(by_delta)]
        found.tables[SENSITIVITY] = pd.concat(varied, ignore_index=True)
        if failing:
            text = (
                f"With a delta of {joined(list(failing))}, replicates failed. At the first, "
                f"{next(iter(failing.values()))}"
            )
            found.messages.append(message("failed_replicates", text))


def _with_the_lost(main: Prepared, variable: str, when: str | None) -> Prepared:
    """Give those who were lost rows to impute, where the delta is on the outcome.

    Otherwise the delta would not reach them. For any other variable this is the main analysis.
    """
    cohort = main.cohort
    anyone_lost = (cohort.ending == CENSORED).any() or cohort.follow_up.leaving_times
    if variable != cohort.outcome or not anyone_lost:
        return main
    delta = {"delta": {variable: 1.0}, "delta_when": when}
    shifted = prepare(main.spec.replace(imputation=delta), *main.given)
    # The percentile bootstrap of complete data holds for a mean over imputations too.
    imputations = (main if main.imputer else shifted).schedule.imputations
    return replace(shifted, schedule=replace(main.schedule, imputations=imputations))
