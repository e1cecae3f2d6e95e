"""What the fit to the original data shows, before any replicate."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gformula.analysis.cohort.checking.hindsight import hindsight_warnings
from gformula.analysis.cohort.checking.rules import rule_warnings
from gformula.analysis.cohort.checking.structure import structure_warnings
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.errors import count_of, listing
from gformula.estimators.cohort.base import Unestimable
from gformula.estimators.cohort.diagnostics import Diagnostics
from gformula.estimators.cohort.support import UNLIKELY
from gformula.imputation.diagnostics import chain_warnings
from gformula.messages import Message, message
from gformula.plan.plan import Plan
from gformula.prose import capitalised, joined, times_in_words

FEW_FOLLOWERS = 10
FEW_AT_FIRST = 30
MANY_UNLIKELY = 0.1
DRIFT_ERRORS = 3.0  # a drift must exceed chance, and also one of the two sizes below
DRIFT_SD, DRIFT_RISK = 0.2, 0.1


def original_data_messages(
    prepared: Prepared, diagnostics: Diagnostics, tables: dict[str, pd.DataFrame]
) -> list[Message]:
    plan, clock = prepared.plan, prepared.plan.timeline.time or "time"
    found = [
        *hindsight_warnings(prepared),
        *_unestimable(diagnostics, clock),
        *_poor_support(plan, tables["support"], clock),
        *_drift(prepared, tables["natural_course"], clock),
        *_few_at_first(prepared, clock),
        *rule_warnings(plan, prepared.supplied[0] if prepared.supplied else prepared.cohort),
        *structure_warnings(plan),
        *(said for findings in diagnostics.findings.values() for said in findings.messages),
    ]
    learns = any(p.learner is not None for p in (*prepared.spec.variables, *prepared.spec.endings))
    # Cross-fitted TMLE with its own variances is what a learner calls for.
    if learns and (prepared.schedule.bootstraps or plan.settings.estimator != ("tmle",)):
        found.append(
            message(
                "learner_bootstrap",
                "The bootstrap may not be valid for a machine-learning model: its estimates can "
                "be biased by more than their standard error, so treat these intervals as "
                "descriptive.",
            )
        )
    return found + chain_warnings(tables["convergence"])


def _unestimable(diagnostics: Diagnostics, clock: str) -> Iterator[Message]:
    by_model: dict[str, dict[Unestimable, list[float]]] = defaultdict(dict)
    for findings in diagnostics.findings.values():
        for key, times in findings.unestimable.items():
            by_model[key.model][key] = times
    for model, unestimable in by_model.items():
        terms = list(dict.fromkeys(key.term for key in unestimable))
        strategies = list(dict.fromkeys(f"'{key.strategy}'" for key in unestimable))
        when = times_in_words((time for times in unestimable.values() for time in times), clock)
        yield message(
            "unestimable_term",
            f"In {model}, the {'term' if len(terms) == 1 else 'terms'} {listing(terms, 4)} "
            "cannot be estimated, being constant in the data or following from other terms. "
            f"This matters for {joined(strategies)} at {when}, where no effect is assumed. "
            "Simplify that model, or choose a strategy that some people follow.",
            about=(model, *terms),
        )


def _few_at_first(prepared: Prepared, clock: str) -> Iterator[Message]:
    sizes, times = prepared.cohort.follow_up.risk_sets.sizes, prepared.plan.times
    if prepared.plan.late_entry and sizes[0] < FEW_AT_FIRST <= max(sizes):
        later = next(time for time, size in zip(times, sizes, strict=True) if size >= FEW_AT_FIRST)
        yield message(
            "few_at_first",
            f"The estimates refer to only {count_of(sizes[0], 'person', 'people')}, those "
            f"present at {times_in_words(times[:1], clock)}. To start from more, leave out "
            f"{'the limits' if prepared.spec.visits else 'the rows'} before "
            f"{times_in_words([later], clock)}.",
        )


def _poor_support(plan: Plan, support: pd.DataFrame, clock: str) -> Iterator[Message]:
    never_followed, unfollowed, improbable, from_the_start = [], {}, {}, False
    for strategy, rules in plan.strategies.items():
        # Nobody takes exactly a given continuous dose, so there the range of doses is what counts.
        if not rules or not all(rule.column.levels for rule in rules.values()):
            continue
        rows = support[
            (support["strategy"] == strategy) & (support["time"] <= plan.times[plan.reported[-1]])
        ]
        if len(rows) and not rows["followed"].iloc[0]:
            never_followed.append(strategy)
        elif len(few := rows[rows["followed"] < FEW_FOLLOWERS]):
            time, followed = few.iloc[0][["time", "followed"]]
            from_the_start |= time == plan.times[0]
            who = f"only {count_of(followed, 'person', 'people')}" if followed else "nobody"
            unfollowed[strategy] = (
                f"{who} in the data followed '{strategy}' through {times_in_words([time], clock)}"
            )
        elif len(unlikely := rows[rows["unlikely"] > MANY_UNLIKELY]):
            time, share = unlikely.iloc[0][["time", "unlikely"]]
            improbable[strategy] = (
                f"at {times_in_words([time], clock)}, {share:.0%} of people had under a "
                f"{UNLIKELY:.0%} chance of following '{strategy}'"
            )
    if never_followed:
        named = joined([f"'{strategy}'" for strategy in never_followed])
        yield message(
            "no_followers",
            f"Nobody in the data followed {named}, even at "
            f"{times_in_words(plan.times[:1], clock)}, so the estimates are the models' "
            "extrapolation alone. Choose a strategy closer to practice.",
            about=tuple(never_followed),
        )
    if unfollowed:
        yield message(
            "few_followers",
            f"{capitalised('; '.join(unfollowed.values()))}. From then on the estimates rest "
            "on the models alone. "
            + ("Choose" if from_the_start else "Report earlier 'times', or choose")
            + " a strategy closer to practice.",
            about=tuple(unfollowed),
        )
    if improbable:
        yield message(
            "unlikely_strategy",
            f"{capitalised('; '.join(improbable.values()))}. The estimates extrapolate for "
            "them. Restrict the cohort, or choose a strategy closer to practice.",
            about=tuple(improbable),
        )


def _drift(prepared: Prepared, course: pd.DataFrame, clock: str) -> Iterator[Message]:
    if course.empty:
        return
    gap = (course["modelled"] - course["observed"]).abs()
    large = gap > np.where(
        course["kind"] == "risk", DRIFT_RISK * course["observed"], DRIFT_SD * course["sd"]
    )
    # A risk with fewer events than modelled has too small an error of its own.
    risk = course["modelled"].where(course["kind"] == "risk", 0.0).clip(0, 1)
    se = np.fmax(course["se"], np.sqrt(risk * (1 - risk) / len(prepared.cohort)))
    drifting = course.assign(gap=gap)[large & (gap > DRIFT_ERRORS * se) & (se > 0)]
    if drifting.empty:
        return
    # Each variable is shown once, where and by whichever estimator it drifts most.
    worst = drifting.sort_values("gap").drop_duplicates("variable", keep="last").sort_index()
    gaps = [
        f"at {times_in_words([row.time], clock)} the {'risk' if row.kind == 'risk' else 'mean'} of "
        f"{row.variable} is {row.modelled:.3g}, and {row.observed:.3g} was observed"
        for row in worst.itertuples()
    ]
    causes = "A model may lack terms, often for time, or have the wrong family."
    if prepared.plan.late_entry:
        causes += " Or late entrants, who count in what was observed, differ from the rest."
    estimators = joined(list(drifting["estimator"].unique()))
    yield message(
        "natural_course_drifts",
        f"The {estimators} natural course drifts from the data: {'; '.join(gaps)}. {causes}",
        about=frozenset(worst["variable"]),
    )
