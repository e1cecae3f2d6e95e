"""What the estimates and their intervals show."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from gformula.analysis.cohort.checking.agreement import disagreements
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.errors import listing
from gformula.estimators.cohort import ESTIMATORS
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import joined, times_in_words

FEW_EVENTS = 5
NOISY_SHARE = 0.2  # of a replicate's variance that is simulation noise


def estimates_messages(
    prepared: Prepared, estimates: pd.DataFrame, tables: Mapping[str, pd.DataFrame]
) -> list[Message]:
    clock = prepared.plan.timeline.time or "time"
    return [
        *disagreements(prepared, tables.get("estimator_differences", pd.DataFrame()), estimates),
        *_undefined_estimates(estimates, clock),
        *_few_weighted_events(estimates, tables.get("weights"), clock),
        *_identical_strategies(estimates, prepared.plan.outcome_kind.measure),
        *_simulation_noise(tables["simulation_error"]),
    ]


def _identical_strategies(estimates: pd.DataFrame, level: str) -> list[Message]:
    """Two strategies with the very same estimates usually mean a rule that never varies."""
    rows = estimates[(estimates["measure"] == level) & (estimates["estimator"] != "observed")]
    curves = {
        name: of_strategy["estimate"].to_numpy()
        for name, of_strategy in rows.groupby("strategy", sort=False)
    }

    def first_like(values: Array) -> str:
        """To within rounding, which depends on where in memory each strategy's sums lie."""
        return next(
            str(name)
            for name, curve in curves.items()
            if np.allclose(curve, values, 1e-12, 0, True)
        )

    return [
        message(
            "identical_strategies",
            f"'{strategy}' gives exactly the estimates of '{twin}'. Check that its rule says what "
            f"you mean.",
        )
        for strategy, values in curves.items()
        if (twin := first_like(values)) != strategy
    ]


def _undefined_estimates(estimates: pd.DataFrame, clock: str) -> Iterator[Message]:
    with_variances = [name for name, estimator in ESTIMATORS.items() if estimator.has_variances]
    needs_none = (estimates["method"] == "none") | (
        (estimates["method"] == "rubin") & ~estimates["estimator"].isin(with_variances)
    )
    has_limits = estimates[["lower", "upper"]].notna().all(axis=1) | needs_none
    rows = estimates[
        ~(has_limits & estimates["estimate"].notna())
        & estimates["measure"].map(lambda name: MEASURES[name].is_replicated)
    ]
    is_ratio = rows["measure"].map(lambda name: MEASURES[name].is_ratio).astype(bool)
    empty = rows[~is_ratio]
    ratios = rows[is_ratio & ~rows["subgroup"].isin(empty["subgroup"])]
    if len(ratios):
        measures = joined([MEASURES[measure].words for measure in ratios["measure"].unique()])
        yield message(
            "undefined_ratio",
            f"The {measures} {'are' if ' and ' in measures else 'is'} left blank for "
            f"{listing(map(repr, ratios['strategy'].unique()), 4)} at "
            f"{times_in_words(ratios['time'], clock)}, because a risk there is zero, in the "
            "data or in some bootstrap samples. Report the risk difference instead.",
            about=frozenset(ratios["strategy"]),
        )
    weighted = empty["estimator"].map(lambda name: ESTIMATORS[name].weighs_followers).astype(bool)
    unfollowed = empty[weighted & (empty["reference"] == "") & (empty["subgroup"] == "")]
    if len(unfollowed):
        yield message(
            "undefined_estimate",
            f"The {joined(list(unfollowed['estimator'].unique()))} estimates are left blank "
            f"for {listing(map(repr, unfollowed['strategy'].unique()), 4)} at "
            f"{times_in_words(unfollowed['time'], clock)}, because nobody followed it that "
            "far, in the data or in some bootstrap samples. Report earlier 'times'.",
            about=frozenset(unfollowed["strategy"]),
        )
        empty = empty[~weighted]
    if len(empty):
        who = listing(f"'{name}'" if name else "everyone" for name in empty["subgroup"].unique())
        yield message(
            "undefined_estimate",
            f"Estimates are left blank for {who} at {times_in_words(empty['time'], clock)}, "
            "because nobody is there to average over, in the data or in some bootstrap "
            "samples. Use larger subgroups, or earlier 'times'.",
            about=who,
        )


def _few_weighted_events(
    estimates: pd.DataFrame, weights: pd.DataFrame | None, clock: str
) -> Iterator[Message]:
    """Resampling cannot show the heavily weighted events that a sample happens to lack."""
    weighted = [name for name, estimator in ESTIMATORS.items() if estimator.weighs_followers]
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
        yield message(
            "few_weighted_events",
            f"By {times_in_words(few['time'], clock)}, the weighted followers of "
            f"{listing(map(repr, few['strategy'].unique()), 4)} have the equivalent of under "
            f"{FEW_EVENTS} events. The intervals there are too narrow. "
            "Report other 'times', or use the parametric estimator.",
            about=frozenset(few["strategy"]),
        )


def _simulation_noise(errors: pd.DataFrame) -> list[Message]:
    if errors.empty:
        return []
    final = errors[
        (errors["time"] == errors["time"].max()) & (errors["se"] > 0) & (errors["variable"] == "")
    ]
    share = ((final["replicate_sd"] / final["se"]) ** 2).groupby(final["measure"]).median()
    if not share.max() > NOISY_SHARE:
        return []
    return [
        message(
            "simulation_noise",
            f"Simulation noise is about {min(share.max(), 1):.0%} of the variance of a bootstrap "
            f"replicate's {share.idxmax()}, which widens the intervals. Raise "
            "'bootstrap_simulations' to several times the number of people.",
            about="simulation",
        )
    ]
