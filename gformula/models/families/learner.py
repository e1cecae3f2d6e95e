"""A scikit-learn style learner in the place of a family's regression."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from gformula.errors import FitError, InputError
from gformula.models.families.base import Family, LevelsFit, Noise, Rows, Sample
from gformula.models.families.binary import draw_binary
from gformula.models.families.counts import best_dispersion, draw_count
from gformula.models.families.learner_weights import weighted_fit
from gformula.models.families.truncated import draw_truncated
from gformula.models.families.zero_inflated import ZeroInflatedLognormalFamily
from gformula.numerics.arrays import Array


def learner_family(learner: Any, family: str) -> Family:
    """Check that a learner can stand in for this family's regression, and wrap it as a family."""
    if family == "zero_inflated_lognormal":
        if not isinstance(learner, tuple | list) or len(learner) != 2:
            raise InputError("this family has two parts. Give learner=(classifier, regressor).")
        parts = learner_family(learner[0], "binary"), learner_family(learner[1], "normal")
        return ZeroInflatedLognormalFamily(*parts)
    predict = "predict_proba" if family in ("categorical", "ordinal") else "predict"
    if family == "binary" and (hasattr(learner, "classes_") or _offers(learner, "predict_proba")):
        predict = "predict_proba"
    if isinstance(learner, type) or not (hasattr(learner, "fit") and _offers(learner, predict)):
        raise InputError(f"the learner must be an object with fit() and {predict}() methods.")
    if predict == "predict" and hasattr(learner, "decision_function"):
        raise InputError(
            "the learner predicts classes. Use a regressor, or one with probabilities."
        )
    return LearnerFamily(learner, family, predict == "predict_proba")


def _offers(learner: Any, method: str) -> bool:
    """Return whether a learner has this method, or will have once it is fitted.

    A stack with the default last learner shows its methods only then.
    """
    if hasattr(learner, method):
        return True
    if hasattr(learner, "final_estimator"):
        return learner.final_estimator is None and hasattr(type(learner), method)
    inner = (
        learner.steps[-1][1] if hasattr(learner, "steps") else getattr(learner, "estimator", None)
    )
    return inner is not None and hasattr(type(learner), method) and _offers(inner, method)


def _features(x: Array) -> Array:
    """Turn a design into features: a row per person, and no intercept unless that is all."""
    return x[1:].T if len(x) > 1 else x.T


def _predict(method: Any, rows: Rows) -> Array:
    """Call one of a learner's methods of prediction, giving NaN where a term is undefined.

    Learners refuse undefined terms, which may occur on rows whose prediction is not used.
    """
    features = _features(rows.matrix())
    defined = np.isfinite(features.sum(axis=1))
    predicted = np.array(method(np.where(defined[:, None], features, 0.0)), dtype=np.float64)
    predicted[~defined] = np.nan
    return predicted


@dataclass
class RegressorFit:
    """A fitted learner that predicts the mean, around which its family's distribution is drawn."""

    model: Any
    family: str
    bounds: tuple[float, float]
    sd: float = 0.0
    dispersion: float = 0.0

    def mean(self, rows: Rows) -> Array:
        means = _predict(self.model.predict, rows).ravel()
        return np.clip(means, 0, 1) if self.family == "binary" else means

    def draw(self, rows: Rows, noise: Noise) -> Array:
        mean = self.mean(rows)
        if self.family == "binary":
            return draw_binary(mean, noise.uniform())
        if self.family == "truncated_normal":
            return draw_truncated(mean, self.sd, self.bounds, noise.uniform())
        if self.family == "normal":
            return mean + self.sd * noise.normal()
        return draw_count(np.maximum(mean, 0), self.dispersion, noise.uniform())


@dataclass
class ClassifierFit(LevelsFit):
    """A fitted learner that predicts each level's chance. With only one level there is no model."""

    model: Any
    levels: Array

    def probabilities(self, rows: Rows) -> Array:
        if self.model is None:
            return np.ones((1, rows.matrix().shape[1]))
        return _predict(self.model.predict_proba, rows).T


@dataclass
class LearnerFamily:
    """A family whose mean, or whose chances, a learner predicts."""

    learner: Any
    family: str
    classifies: bool

    def fit(self, sample: Sample) -> RegressorFit | ClassifierFit:
        x, y, weights = _features(sample.x), sample.y, sample.weights
        if self.classifies and self.family == "binary":
            # A fraction is a weighted pair of a one and a zero.
            x, weights = np.r_[x, x], np.r_[weights * y, weights * (1 - y)]
            y = np.repeat([1.0, 0.0], len(y))
        used = weights > 0
        x, y, weights = x[used], y[used], weights[used]
        if not len(y):
            raise FitError("there are no rows to fit it on")
        if self.classifies:
            levels, codes = np.unique(y, return_inverse=True)
            model = self._train(x, codes, weights, sample) if len(levels) > 1 else None
            return ClassifierFit(model, levels)
        fit = RegressorFit(self._train(x, y, weights, sample), self.family, sample.bounds)
        mean = np.ravel(fit.model.predict(x))
        fit.sd = float(np.sqrt(np.average((y - mean) ** 2, weights=weights)))
        if self.family == "negative_binomial":
            fit.dispersion = best_dispersion(y, np.maximum(mean, 1e-9), weights)
        return fit

    def _train(self, x: Array, y: Array, weights: Array, sample: Sample) -> Any:
        """Fit a copy of the learner, with any unset random state drawn from the sample's stream."""
        model = deepcopy(self.learner)
        if sample.rng is not None and hasattr(model, "get_params"):
            unset = [key for key, value in model.get_params().items() if value is None]
            unseeded = [key for key in unset if key.endswith("random_state")]
            model.set_params(**dict.fromkeys(unseeded, int(sample.rng.integers(2**31))))
        fit_weighted = weighted_fit(model, weights_are_whole=np.allclose(weights, weights.round()))
        try:
            fit_weighted(x, y, weights)
        except Exception as error:
            raise FitError(f"its learner raised {type(error).__name__}: {error}") from error
        return model
