"""The sequential regressions, each followed by a step that removes its weighted error."""

from dataclasses import dataclass, field

import numpy as np

from gformula.estimators.cohort.cross_fitting import folds, is_cross_fitted
from gformula.estimators.cohort.sequential.backward import (
    BackwardPass,
    BackwardStep,
    Estimand,
    RegressionKey,
)
from gformula.estimators.cohort.weighting.weights import Steps
from gformula.models.design import MatrixRows
from gformula.models.families.base import Fit
from gformula.models.families.binary import BinaryFit
from gformula.models.logistic import LOGIT_LIMIT, expit, odds_against
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

NEARLY_CERTAIN = 1e-6  # a prediction is kept this far within its range, so that it has log odds
LONGEST_STEP = 2.0


@dataclass(kw_only=True)
class TargetedPass(BackwardPass):
    """A backward pass that shifts each prediction until its weighted residuals sum to zero."""

    steps: list[Steps]
    shares: Array  # each person's, in the average for everyone and for each subgroup
    limits: tuple[float, float]  # of the outcome
    # If given, each person's part in each estimate's error is added to it.
    influence: dict[Estimand, Array] | None = field(default=None)

    def _expected(self, regression: BackwardStep) -> Array:
        key, (low, high) = regression.key, self.limits
        shares = self.completed.cohort.risk_sets.select(
            key.interval, self.shares[key.estimand.group]
        )
        weights = self._inverse_chances(key) * shares
        recorded, *ruled = self._log_odds(regression)
        shift = best_shift(recorded, (regression.y - low) / (high - low), weights)

        def targeted(log_odds: Array) -> Array:
            chance = expit(log_odds + shift)
            return chance if (low, high) == (0, 1) else np.asarray(low + (high - low) * chance)

        if self.influence is not None:
            influence = self.influence.setdefault(key.estimand, np.zeros(self.shares.shape[1]))
            influence[: len(weights)] += weights * (regression.y - targeted(recorded))
        parts = zip(regression.scenarios, ruled, strict=True)
        return np.asarray(sum(chance * targeted(log_odds) for (chance, _), log_odds in parts))

    def _inverse_chances(self, key: RegressionKey) -> Array:
        """Give the inverse chance of following the strategy as far as this regression's
        response.
        """
        steps, plan = self.steps[key.interval], self.regressions.plan
        if key.decision is None:  # stayers keep their own response, so they count once already
            return np.asarray(np.maximum(steps.returning - steps.uncensored, 0.0))
        if key.decision:
            return steps.treated[-1 - key.decision]
        lacks_leavers = key.interval not in plan.due and key.interval < key.estimand.horizon
        return steps.returning if lacks_leavers else steps.uncensored

    def _log_odds(self, regression: BackwardStep) -> list[Array]:
        """Predict the log odds for the recorded treatment, and then for each way that the rules
        fall.
        """
        designs = [regression.x, *(x for _, x in regression.scenarios)]
        if not is_cross_fitted(regression.model):
            fit = self._fit(regression)
            recorded = self._on_log_odds(fit, regression.x)
            return [recorded if x is regression.x else self._on_log_odds(fit, x) for x in designs]
        found = np.empty((len(designs), len(regression.y)))
        people = self.completed.cohort.risk_sets.people(regression.key.interval)
        for held_out in folds(self.completed, people):
            fit = self._fit(regression._replace(weights=regression.weights * ~held_out))
            found[:, held_out] = [self._on_log_odds(fit, x[:, held_out]) for x in designs]
        return list(found)

    def _on_log_odds(self, fit: Fit, x: Array) -> Array:
        """Predict on the scale of log odds, within the outcome's limits."""
        if isinstance(fit, BinaryFit):
            return MatrixRows(x).linear(fit.solution.coef)
        low, high = self.limits
        scaled = (fit.mean(MatrixRows(x)) - low) / (high - low)
        scaled = np.clip(scaled, NEARLY_CERTAIN, 1 - NEARLY_CERTAIN)
        return np.asarray(np.log(scaled / (1 - scaled)))


@compiled
def best_shift(log_odds: Array, y: Array, weights: Array) -> float:
    """Fit the intercept of a weighted logistic regression with this offset.

    Without weight it is 0.
    """
    odds, kept_weights, count, wanted = np.empty(len(y)), np.empty(len(y)), 0, 0.0
    for row in range(len(y)):
        if weights[row] > 0:
            odds[count], kept_weights[count] = log_odds[row], weights[row]
            wanted += weights[row] * y[row]
            count += 1
    for row in range(count):
        odds[row] = odds_against(odds[row])
    # The score falls as the shift grows, so its root is kept between two bounds.
    shift, low, high = 0.0, -2 * LOGIT_LIMIT, 2 * LOGIT_LIMIT
    for _ in range(200 if count else 0):
        factor, score, information = np.exp(-shift), wanted, 0.0
        for row in range(count):
            chance = 1 / (1 + odds[row] * factor)
            score -= kept_weights[row] * chance
            information += kept_weights[row] * chance * (1 - chance)
        if abs(score) <= 1e-13 * kept_weights[:count].sum():
            break
        low, high = (shift, high) if score > 0 else (low, shift)
        moved = shift + max(-LONGEST_STEP, min(LONGEST_STEP, score / information))
        shift = moved if low < moved < high else (low + high) / 2
    return shift
