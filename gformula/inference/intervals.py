"""Interval methods: pure functions from replicates to an interval for every quantity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gformula.inference.replicates import Replicates, succeeded
from gformula.numerics.arrays import Array
from gformula.registry import Registry

LEAST_DF = 3.0


@dataclass(frozen=True)
class Interval:
    """What an interval method returns: arrays with one value per quantity.

    Args:
        estimate: The point estimates.
        lower: The lower limits.
        upper: The upper limits.
        se: The standard errors.
        df: The degrees of freedom. With them, a p-value is worked out too.
        fmi: The fractions of missing information.
        warning: Anything that the user should know.
    """

    estimate: Array
    lower: Array
    upper: Array
    se: Array | None = None
    df: Array | None = None
    fmi: Array | None = None
    warning: str = ""


@dataclass(frozen=True)
class IntervalMethod:
    """An interval of your own, to list under `methods`.

    Args:
        name: Its name in the estimates.
        compute: A function of `Replicates` and the level that returns an `Interval`.
        order: The replicates that it needs: "bootstrap_first", "impute_first" or "imputed".
        least_imputations: The fewest imputations that it can work with.
    """

    name: str
    compute: Callable[[Replicates, float], Interval]
    order: str = "bootstrap_first"
    least_imputations: int = 1


@dataclass(frozen=True)
class DescribedMethod(IntervalMethod):
    """A built-in method, with its words for tables and for the methods paragraph."""

    label: str = ""
    description: str = ""  # completes "we obtained confidence intervals by"
    references: tuple[str, ...] = ()
    warns_of: str = "interval_method"  # the code of its `warning`


def _usable(values: Array) -> Array:
    """Give the replicates that did not fail, one to a row."""
    usable = succeeded(values)
    rows: Array = values.reshape(-1, values.shape[-1]) if usable.all() else values[usable]
    return rows


def point_estimate(replicates: Replicates) -> Array:
    """Average over the imputations of the original data, or failing that over all replicates."""
    source = replicates.imputed if len(replicates.imputed) else replicates.bootstrap_first
    mean: Array = _usable(source).mean(axis=0)
    return mean


def group_moments(values: Array) -> tuple[Array, Array, Array]:
    """Give the size, mean and sum of squares of each group that has any replicate.

    The groups lie along the first axis.
    """
    usable = succeeded(values)
    if not usable.all():
        values, usable = values[usable.any(axis=1)], usable[usable.any(axis=1)]
        values = np.where(usable[..., None], values, 0)
    sizes = usable.sum(axis=1)[:, None]
    means = np.einsum("gmq->gq", values) / sizes
    return sizes, means, np.einsum("gmq,gm->gq", (values - means[:, None]) ** 2, usable)


def _percentile(estimate: Array, draws: Array, level: float) -> Interval:
    """Take the interval between two quantiles of these draws."""
    ordered = np.sort(np.ascontiguousarray(draws.T))
    # R's default quantiles. One sort is several times as fast as np.quantile here.
    places = np.array([1 - level, 1 + level]) / 2 * (len(draws) - 1)
    below, above = ordered[:, places.astype(int)], ordered[:, np.ceil(places).astype(int)]
    spread = ordered.std(axis=1, ddof=1) if len(draws) > 1 else np.nan * estimate
    lower, upper = (below + places % 1 * (above - below)).T + 0 * spread  # undefined if any draw is
    return Interval(estimate, lower, upper, spread)


def student(
    estimate: Array,
    variance: Array,
    df: Array,
    level: float,
    fmi: Array | None = None,
    warning: str = "",
) -> Interval:
    """Give the symmetric interval from a variance, by Student's t."""
    se = np.sqrt(variance)
    half = stdtrit(np.minimum(df, 1e15), (1 + level) / 2) * se
    return Interval(estimate, estimate - half, estimate + half, se, df, fmi, warning)


def rubins_rules(estimates: Array, within: Array, level: float, complete_df: float) -> Interval:
    """Pool the estimates of several imputations, given their mean variance `within` one."""
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1) if count > 1 else 0 * within
    total = within + between
    share = np.where(total > 0, between / total, 0.0)
    df = np.divide(count - 1, share**2, out=np.full(len(share), np.inf), where=share**2 > 0)
    if count == 1:
        return student(estimates[0], total, np.full(len(total), complete_df), level, share)
    if np.isfinite(complete_df):  # Barnard and Rubin
        df = 1 / (1 / df + (complete_df + 3) / ((complete_df + 1) * complete_df * (1 - share)))
    return student(estimates.mean(axis=0), total, df, level, share + (1 - share) * 2 / (df + 3))


def rubin(replicates: Replicates, level: float) -> Interval:
    """Pool the imputations by Rubin's rules, with the estimator's own variances."""
    assert replicates.variances is not None
    usable = succeeded(replicates.imputed)
    within = replicates.variances[usable].mean(axis=0)
    return rubins_rules(replicates.imputed[usable], within, level, replicates.complete_df)


def mi_boot(replicates: Replicates, level: float) -> Interval:
    """Pool the imputations by Rubin's rules, with each one's bootstrap variance."""
    sizes, _, squares = group_moments(replicates.impute_first)
    within = squares.sum(axis=0) / (sizes - 1).sum()
    return rubins_rules(_usable(replicates.imputed), within, level, np.inf)


def mi_boot_pooled(replicates: Replicates, level: float) -> Interval:
    """Take percentiles of all the bootstrap samples of all the imputations."""
    return _percentile(point_estimate(replicates), _usable(replicates.impute_first), level)


def boot_mi(replicates: Replicates, level: float) -> Interval:
    """Take percentiles of the bootstrap samples' means over their imputations."""
    return _percentile(
        point_estimate(replicates), group_moments(replicates.bootstrap_first)[1], level
    )


def boot_mi_pooled(replicates: Replicates, level: float) -> Interval:
    """Take percentiles of all the imputations of all the bootstrap samples."""
    return _percentile(point_estimate(replicates), _usable(replicates.bootstrap_first), level)


def boot_mi_t(replicates: Replicates, level: float) -> Interval:
    means = group_moments(replicates.bootstrap_first)[1]
    df = np.full(means.shape[1], len(means) - 1.0)
    return student(point_estimate(replicates), means.var(axis=0, ddof=1), df, level)


def von_hippel(replicates: Replicates, level: float) -> Interval:
    """Estimate the variance by a one-way analysis of the imputations within bootstrap samples.

    It uses unweighted means, so that a failed replicate costs only itself.
    """
    sizes, means, squares = group_moments(replicates.bootstrap_first)
    samples, within_df = len(means), (sizes - 1).sum()
    among = means.var(axis=0, ddof=1)  # MSB / M
    within = squares.sum(axis=0) / within_df * np.mean(1 / sizes)  # MSW / M
    inflated = (1 + 1 / samples) * among
    spread = inflated**2 / (samples - 1) + within**2 / within_df
    df = np.where(spread > 0, (inflated - within) ** 2 / spread, samples - 1)
    variance, warning = inflated - within, ""
    if (negative := among < within).any():
        draws = _usable(replicates.bootstrap_first)
        variance = np.where(negative, draws.var(axis=0, ddof=1) / len(draws), variance)
        df = np.where(negative, LEAST_DF, df)
        warning = (
            f"for {negative.sum()} of {len(negative)} quantities the bootstrap samples differ less "
            "than the imputations within them, so those intervals are unreliable and probably too "
            "narrow. There are too few bootstrap samples: raise 'bootstraps'."
        )
    return student(means.mean(axis=0), variance, np.maximum(df, LEAST_DF), level, None, warning)


def point_only(replicates: Replicates, level: float) -> Interval:
    estimate = point_estimate(replicates)
    return Interval(estimate, estimate * np.nan, estimate * np.nan)


SCHOMAKER = (
    "Schomaker M, Heumann C. Bootstrap inference when using multiple imputation. "
    "Stat Med 2018;37:2252-2266."
)
BARTLETT = (
    "Bartlett JW, Hughes RA. Bootstrap inference for multiple imputation under "
    "uncongeniality and misspecification. Stat Methods Med Res 2020;29:3533-3546."
)
VON_HIPPEL = (
    "von Hippel PT, Bartlett JW. Maximum likelihood multiple imputation: faster imputations and "
    "consistent standard errors without posterior draws. Stat Sci 2021;36:400-420."
)
# In order of preference for the headline.
INTERVALS: Registry[DescribedMethod] = Registry(
    "interval method",
    [
        DescribedMethod(
            "von_hippel",
            von_hippel,
            least_imputations=2,
            label="von Hippel",
            description="imputing each bootstrap sample and applying von Hippel's one-way "
            "analysis of variance",
            references=(VON_HIPPEL, BARTLETT),
            warns_of="few_bootstraps",
        ),
        DescribedMethod(
            "bootstrap",
            boot_mi,
            label="Bootstrap",
            description="the percentiles of the bootstrap estimates",
        ),
        DescribedMethod(
            "boot_mi",
            boot_mi,
            label="Boot MI",
            description="imputing each bootstrap sample and taking percentiles of the samples' "
            "mean estimates",
            references=(SCHOMAKER,),
        ),
        DescribedMethod(
            "boot_mi_t",
            boot_mi_t,
            label="Boot MI, t",
            description="imputing each bootstrap sample and using the variance of the samples' "
            "mean estimates with t quantiles",
            references=(SCHOMAKER,),
        ),
        DescribedMethod(
            "mi_boot",
            mi_boot,
            order="impute_first",
            least_imputations=2,
            label="MI Boot",
            description="bootstrapping each imputed data set and applying Rubin's rules",
            references=(SCHOMAKER,),
        ),
        DescribedMethod(
            "rubin",
            rubin,
            order="imputed",
            least_imputations=2,
            label="Rubin's rules",
            description="Rubin's rules, with the estimator's own variances",
        ),
        DescribedMethod(
            "mi_boot_pooled",
            mi_boot_pooled,
            order="impute_first",
            label="MI Boot, pooled",
            description="bootstrapping each imputed data set and taking percentiles of all "
            "estimates",
            references=(SCHOMAKER,),
        ),
        DescribedMethod(
            "boot_mi_pooled",
            boot_mi_pooled,
            label="Boot MI, pooled (too wide)",
            description="imputing each bootstrap sample and taking percentiles of all estimates, "
            "which is known to be too wide",
            references=(SCHOMAKER,),
        ),
        DescribedMethod("none", point_only, order="imputed", label="Point estimate"),
    ],
)
