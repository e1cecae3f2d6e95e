"""The M + B bootstrap for a weighted sum of an incomplete variable, such as a domain mean."""

from dataclasses import dataclass

import numpy as np

from gformula.errors import FitError
from gformula.inference.intervals import Interval, rubins_rules, student
from gformula.inference.ledger import MOST_FAILED
from gformula.inference.resampling import Resampler, repeat_people
from gformula.messages import Message, message
from gformula.models.algebra import back_substitute, solve
from gformula.models.solvers import least_squares
from gformula.numerics.arrays import Array


@dataclass(frozen=True)
class WeightedSum:
    """Estimates sum(weights * y), with y imputed by normal linear regression on x."""

    x: Array
    y: Array  # zero where missing
    missing: Array
    weights: Array

    def take(self, people: Array) -> "WeightedSum":
        """Take a bootstrap sample, whose positive and negative weights keep their totals."""
        weights = self.weights[people]
        for sign in (1, -1):
            if total := self.weights[self.weights * sign > 0].sum():
                chosen = weights * sign > 0
                weights = (
                    np.where(chosen, weights * total / weights[chosen].sum(), weights)
                    if chosen.any()
                    else np.nan * weights
                )
        return WeightedSum(self.x.take(people, 1), self.y[people], self.missing[people], weights)

    def impute(self, imputations: int, rng: np.random.Generator) -> Array:
        """Draw the missing people's values, with one row for each imputation."""
        solution = least_squares(self.x, self.y, 1.0 - self.missing)
        blanks = np.count_nonzero(self.missing)
        sd = np.sqrt(
            solution.squares / rng.chisquare(len(self.y) - blanks - solution.rank, imputations)
        )
        noise = rng.standard_normal((imputations, len(self.x)))
        coef = solution.coef + sd[:, None] * [back_substitute(solution.factor, z) for z in noise]
        draws: Array = coef @ self.x[:, self.missing]
        return draws + sd[:, None] * rng.standard_normal((imputations, blanks))

    def estimates(self, draws: Array) -> Array:
        sums: Array = self.weights @ self.y + draws @ self.weights[self.missing]
        return sums


def variance_estimates(
    data: WeightedSum,
    methods: list[str],
    imputations: int,
    bootstraps: int,
    level: float,
    rngs: list[np.random.Generator],
) -> tuple[dict[str, Interval], list[Message]]:
    """Give the weighted sum's interval by each of these methods, and any messages."""
    draws = data.impute(imputations, rngs[0])
    estimates = data.estimates(draws)[:, None]
    completed = np.c_[np.tile(data.y[~data.missing], (imputations, 1)), draws]
    spread = completed.var(axis=1, ddof=1).mean(keepdims=True)
    estimate = estimates.mean(axis=0)
    rubin = rubins_rules(estimates, spread * (data.weights @ data.weights), level, np.inf)
    assert rubin.se is not None and rubin.df is not None
    intervals, messages = {"rubin": rubin}, list[Message]()
    if "kim" in methods:
        variance = rubin.se**2 + 2 * _covariance_with_complete_data(data)
        if not (variance > 0).all():
            messages.append(
                message(
                    "few_imputations",
                    "kim: the variance is not positive, so no interval. Raise imputations.",
                )
            )
        intervals["kim"] = student(
            estimate, np.where(variance > 0, variance, np.nan), rubin.df, level
        )
    if "m_plus_b" in methods:
        totals = _bootstrap_totals(data, bootstraps, rngs[1])
        observed = data.weights[~data.missing]
        v1 = spread * (observed @ observed)
        variance, df = _m_plus_b(data, totals, v1, estimates)
        intervals["m_plus_b"] = student(estimate, variance, df, level)
    if "full_bootstrap" in methods:
        resampler, means = Resampler(len(data.y)), np.empty((bootstraps, 1))
        for index in range(bootstraps):
            sample = data.take(repeat_people(resampler.times_drawn(rngs[2])))
            means[index] = sample.estimates(sample.impute(imputations, rngs[2])).mean()
        means = _kept(means, messages)
        df = np.array([len(means) - 1.0])
        intervals["full_bootstrap"] = student(estimate, means.var(axis=0, ddof=1), df, level)
    return {method: intervals[method] for method in methods}, messages


def _kept(replicates: Array, messages: list[Message]) -> Array:
    usable = np.isfinite(replicates).all(axis=1)
    if not usable.all():
        text = f"full_bootstrap: {(~usable).sum()} samples had nobody from the domain"
        if (~usable).mean() > MOST_FAILED:
            raise FitError(f"{text}. The domain is too small for a bootstrap.")
        messages.append(message("failed_replicates", f"{text}, and are left out."))
    kept: Array = replicates[usable]
    return kept


def _covariance_with_complete_data(data: WeightedSum) -> float:
    """Give Kim's term: the covariance of the complete-data estimate with the error of imputing."""
    solution = least_squares(data.x, data.y, 1.0 - data.missing)
    unseen = data.weights * data.missing
    shared = (data.x @ unseen) @ solve(solution.factor, data.x @ (data.weights - unseen))
    residual_variance = solution.squares / (np.count_nonzero(~data.missing) - solution.rank)
    return float(residual_variance * (shared - unseen @ unseen))


def _bootstrap_totals(data: WeightedSum, bootstraps: int, rng: np.random.Generator) -> Array:
    """Give each bootstrap sample's observed part and expected imputed part.

    The total weights stay those of the original data. Letting them vary would make the variance
    depend on where zero is on the y scale.
    """
    groups = [
        (part, weights)
        for part, members in enumerate((~data.missing, data.missing))
        for sign in (1, -1)
        if (weights := data.weights * members * (data.weights * sign > 0)).any()
    ]
    resampler, totals = Resampler(len(data.y)), np.zeros((bootstraps, 2))
    for row in totals:
        times_drawn = resampler.times_drawn(rng)
        expected = least_squares(data.x, data.y, times_drawn * (1.0 - data.missing)).coef @ data.x
        for part, weights in groups:
            values = expected if part else data.y
            mean = weights @ values / weights.sum()
            # The sample's weighted mean to first order, which exists even if nobody is drawn.
            row[part] += weights.sum() * mean + (weights * times_drawn) @ (values - mean)
    return totals


def _m_plus_b(data: WeightedSum, totals: Array, v1: Array, estimates: Array) -> tuple[Array, Array]:
    """Give the M + B variance and its degrees of freedom. The terms have the paper's numbers."""
    (v6, covariance), (_, v3) = np.cov(totals.T)
    v2 = estimates.var(axis=0, ddof=1) / len(estimates)
    v5 = v6 + v3 + 2 * covariance
    variance = v1 + v2 + v3 + 2 * covariance
    response = np.mean(~data.missing[data.weights != 0])
    from_bootstrap = max(v5**2 + v6**2 - 2 * v5 * v6 * response**2, 0.0)
    with np.errstate(divide="ignore"):
        df = variance**2 / (v2**2 / (len(estimates) - 1) + from_bootstrap / (len(totals) - 1))
    return variance, df
