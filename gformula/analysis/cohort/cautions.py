"""Warnings, in plain words, from the diagnostics of a cohort analysis."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from gformula.analysis.cohort.hindsight import hindsight_warnings
from gformula.analysis.cohort.preparation import Prepared
from gformula.analysis.cohort.rule_checks import rule_warnings
from gformula.analysis.cohort.structure import structure_warnings
from gformula.arrays import Array
from gformula.data.columns import show_number
from gformula.errors import count_of, listing
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.base import Unestimable
from gformula.estimators.cohort.diagnostics import Diagnostics
from gformula.estimators.cohort.support import UNLIKELY
from gformula.imputation.diagnostics import chain_warnings
from gformula.plan.plan import Plan
from gformula.prose import capitalised, joined

FEW_FOLLOWERS, FEW_EVENTS = 10, 5
FEW_AT_FIRST = 30
MANY_UNLIKELY = 0.1
DRIFT_ERRORS = 3.0  # a drift must exceed chance, and also one of the two sizes below
DRIFT_SD, DRIFT_RISK = 0.2, 0.1
NOISY_SHARE = 0.2  # of a replicate's variance that is simulation noise


def cautions(
    prepared: Prepared, diagnostics: Diagnostics, tables: dict[str, pd.DataFrame]
) -> list[str]:
    plan, clock = prepared.plan, prepared.spec.time or "time"
    found = [
        *hindsight_warnings(prepared),
        *_unestimable(diagnostics, clock),
        *_poor_support(plan, tables["support"], clock),
        *_drift(plan, tables["natural_course"], clock),
        *_few_at_first(prepared, clock),
        *rule_warnings(plan, prepared.supplied[0] if prepared.supplied else prepared.cohort),
        *structure_warnings(plan),
        *(warning for findings in diagnostics.findings.values() for warning in findings.warnings),
    ]
    learns = any(p.learner is not None for p in (*prepared.spec.variables, *prepared.spec.endings))
    # Cross-fitted TMLE with its own variances is what a learner calls for.
    if learns and (prepared.schedule.bootstraps or plan.settings.estimator != ("tmle",)):
        found.append(
            "The bootstrap may not be valid for a machine-learning model: its estimates can be "
            "biased by more than their standard error, so treat these intervals as descriptive."
        )
    return found + chain_warnings(tables["convergence"])


def _times(times: Iterable[float], clock: str) -> str:
    return f"{clock} {listing(map(show_number, sorted(set(times))), 5)}"


def _unestimable(diagnostics: Diagnostics, clock: str) -> Iterator[str]:
    by_model: dict[str, dict[Unestimable, list[float]]] = defaultdict(dict)
    for findings in diagnostics.findings.values():
        for key, times in findings.unestimable.items():
            by_model[key.model][key] = times
    for model, own in by_model.items():
        terms = list(dict.fromkeys(key.term for key in own))
        strategies = list(dict.fromkeys(f"'{key.strategy}'" for key in own))
        when = _times((time for times in own.values() for time in times), clock)
        yield (
            f"In {model}, the {'term' if len(terms) == 1 else 'terms'} {listing(terms, 4)} cannot "
            "be estimated, being constant in the data or following from other terms. This matters "
            f"for {joined(strategies)} at {when}, where no effect is assumed. Simplify that model, "
            "or choose a strategy that some people follow."
        )


def _few_at_first(prepared: Prepared, clock: str) -> Iterator[str]:
    sizes, times = prepared.cohort.follow_up.risk_sets.sizes, prepared.plan.times
    if prepared.plan.late_entry and sizes[0] < FEW_AT_FIRST <= max(sizes):
        later = next(time for time, size in zip(times, sizes, strict=True) if size >= FEW_AT_FIRST)
        yield (
            f"The estimates refer to only {count_of(sizes[0], 'person', 'people')}, those present "
            f"at {_times(times[:1], clock)}. To start from more, leave out "
            f"{'the limits' if prepared.spec.visits else 'the rows'} before "
            f"{_times([later], clock)}."
        )


def _poor_support(plan: Plan, support: pd.DataFrame, clock: str) -> Iterator[str]:
    unfollowed, improbable, from_the_start = [], [], False
    for strategy, rules in plan.strategies.items():
        # Nobody takes exactly a given continuous dose, so there the range of doses is what counts.
        if not rules or not all(rule.column.levels for rule in rules.values()):
            continue
        rows = support[
            (support["strategy"] == strategy) & (support["time"] <= plan.times[plan.reported[-1]])
        ]
        if len(few := rows[rows["followed"] < FEW_FOLLOWERS]):
            time, followed = few.iloc[0][["time", "followed"]]
            from_the_start |= time == plan.times[0]
            who = f"only {count_of(followed, 'person', 'people')}" if followed else "nobody"
            unfollowed.append(
                f"{who} in the data followed '{strategy}' through {_times([time], clock)}"
            )
        elif len(unlikely := rows[rows["unlikely"] > MANY_UNLIKELY]):
            time, share = unlikely.iloc[0][["time", "unlikely"]]
            improbable.append(
                f"at {_times([time], clock)}, {share:.0%} of people had under a {UNLIKELY:.0%} "
                f"chance of following '{strategy}'"
            )
    if unfollowed:
        yield (
            f"{capitalised('; '.join(unfollowed))}. From then on the estimates rest on the models "
            "alone. "
            + ("Choose" if from_the_start else "Report earlier 'times', or choose")
            + " a strategy closer to practice."
        )
    if improbable:
        yield (
            f"{capitalised('; '.join(improbable))}. The estimates extrapolate for them. Restrict "
            "the cohort, or choose a strategy closer to practice."
        )


def _drift(plan: Plan, course: pd.DataFrame, clock: str) -> Iterator[str]:
    if course.empty:
        return
    gap = (course["modelled"] - course["observed"]).abs()
    large = gap > np.where(
        course["kind"] == "risk", DRIFT_RISK * course["observed"], DRIFT_SD * course["sd"]
    )
    drifting = course.assign(gap=gap)[
        large & (gap > DRIFT_ERRORS * course["se"]) & (course["se"] > 0)
    ]
    worst = drifting.sort_values("gap").drop_duplicates(["estimator", "variable"], keep="last")
    for estimator, rows in worst.sort_index().groupby("estimator", sort=False):
        gaps = [
            f"at {_times([row.time], clock)} the {'risk' if row.kind == 'risk' else 'mean'} of "
            f"{row.variable} is {row.modelled:.3g}, and {row.observed:.3g} was observed"
            for row in rows.itertuples()
        ]
        causes = "A model may lack terms, often for time; or censoring may need a model."
        if plan.late_entry:
            causes += " Or late entrants, who count in what was observed, differ from the rest."
        yield f"The {estimator} natural course drifts from the data: {'; '.join(gaps)}. {causes}"


def identical_strategies(estimates: pd.DataFrame) -> list[str]:
    """Two strategies with the very same estimates usually mean a rule that never varies."""
    rows = estimates[
        estimates["measure"].isin(["risk", "mean"]) & (estimates["estimator"] != "observed")
    ]
    curves = {
        name: own["estimate"].to_numpy() for name, own in rows.groupby("strategy", sort=False)
    }

    def first_like(values: Array) -> str:
        """To within rounding, which depends on where in memory each strategy's sums lie."""
        return next(
            str(name) for name, own in curves.items() if np.allclose(own, values, 1e-12, 0, True)
        )

    return [
        f"'{strategy}' gives exactly the estimates of '{twin}'. Check that its rule says what "
        f"you mean."
        for strategy, values in curves.items()
        if (twin := first_like(values)) != strategy
    ]


def undefined_estimates(estimates: pd.DataFrame, clock: str) -> Iterator[str]:
    with_variances = [name for name, estimator in ESTIMATORS.items() if estimator.has_variances]
    needs_none = (estimates["method"] == "none") | (
        (estimates["method"] == "rubin") & ~estimates["estimator"].isin(with_variances)
    )
    has_limits = estimates[["lower", "upper"]].notna().all(axis=1) | needs_none
    rows = estimates[
        ~(has_limits & estimates["estimate"].notna()) & (estimates["measure"] != "nnt")
    ]
    is_ratio = rows["measure"].str.endswith("ratio")
    empty = rows[~is_ratio]
    ratios = rows[is_ratio & ~rows["subgroup"].isin(empty["subgroup"])]
    if len(ratios):
        measures = joined([measure.replace("_", " ") for measure in ratios["measure"].unique()])
        yield (
            f"The {measures} {'are' if ' and ' in measures else 'is'} left blank for "
            f"{listing(map(repr, ratios['strategy'].unique()), 4)} at "
            f"{_times(ratios['time'], clock)}, because a risk there is zero, in the data or in "
            "some bootstrap samples. Report the risk difference instead."
        )
    weighted = empty["estimator"].map(lambda name: ESTIMATORS[name].weighs).astype(bool)
    unfollowed = empty[weighted & (empty["reference"] == "") & (empty["subgroup"] == "")]
    if len(unfollowed):
        yield (
            f"The {joined(list(unfollowed['estimator'].unique()))} estimates are left blank for "
            f"{listing(map(repr, unfollowed['strategy'].unique()), 4)} at "
            f"{_times(unfollowed['time'], clock)}, because nobody followed it that far, in the "
            "data or in some bootstrap samples. Report earlier 'times'."
        )
        empty = empty[~weighted]
    if len(empty):
        who = listing(f"'{name}'" if name else "everyone" for name in empty["subgroup"].unique())
        yield (
            f"Estimates are left blank for {who} at {_times(empty['time'], clock)}, because nobody "
            "is there to average over, in the data or in some bootstrap samples. Use larger "
            "subgroups, or earlier 'times'."
        )


def few_weighted_events(
    estimates: pd.DataFrame, weights: pd.DataFrame | None, clock: str
) -> Iterator[str]:
    """Resampling cannot show the heavily weighted events that a sample happens to lack."""
    weighted = [name for name, estimator in ESTIMATORS.items() if estimator.weighs]
    risks = estimates[
        estimates["estimator"].isin(weighted)
        & (estimates["measure"] == "risk")
        & (estimates["subgroup"] == "")
        & estimates["lower"].notna()
    ]
    if weights is None or risks.empty:
        return
    risks = risks.merge(weights[["strategy", "time", "effective_size"]])
    if len(few := risks[risks["estimate"] * risks["effective_size"] < FEW_EVENTS]):
        yield (
            f"By {_times(few['time'], clock)}, the weighted followers of "
            f"{listing(map(repr, few['strategy'].unique()), 4)} have the equivalent of under "
            f"{FEW_EVENTS} events. The intervals there are too narrow. "
            "Report other 'times', or use the parametric estimator."
        )


def simulation_cautions(errors: pd.DataFrame) -> list[str]:
    if errors.empty:
        return []
    final = errors[
        (errors["time"] == errors["time"].max()) & (errors["se"] > 0) & (errors["variable"] == "")
    ]
    share = ((final["replicate_sd"] / final["se"]) ** 2).groupby(final["measure"]).median()
    if not share.max() > NOISY_SHARE:
        return []
    return [
        f"Simulation noise is about {min(share.max(), 1):.0%} of the variance of a bootstrap "
        f"replicate's "
        f"{share.idxmax()}, which widens the intervals. Raise 'bootstrap_simulations' to several "
        "times the number of people."
    ]
