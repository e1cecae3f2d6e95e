"""Draws the models' parameters from a chain's values, by a Bayesian bootstrap of people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gformula.imputation.cohort.joint import indexed
from gformula.imputation.cohort.joint.likelihood import Likelihood
from gformula.imputation.cohort.joint.panel import State
from gformula.imputation.cohort.joint.shared_design import Submatrix
from gformula.models.algebra import cholesky, gram_of, solve
from gformula.models.families.base import Sample
from gformula.models.families.binary import BinaryFit
from gformula.models.families.normal import NormalFit
from gformula.models.logistic import SAFE_STEP, logistic_derivatives, logistic_score, moves_far
from gformula.models.solvers import Solution, failing_as
from gformula.numerics.arrays import Array

# Prior precisions of a standardised coefficient: of the analysis's terms, and of those added.
ANALYSIS_PRECISION, ADDED_PRECISION = 0.05, 1.0
MOST_REUSES = 5  # of a logistic model's information matrix, which is most of the work


@dataclass(frozen=True)
class Parameters:
    """One model's prior and its latest draw, with what makes the next draw quick."""

    prior: Array  # the penalty matrix on its coefficients
    fit: Any = None
    centre: Array | None = None  # a moving average of a logistic model's draws
    reuses: int = 0  # how often its information matrix has served again

    def as_a_start(self) -> "Parameters":
        """Return these for a chain on other data, which needs its own information matrix."""
        return replace(self, reuses=MOST_REUSES)


def prior_of(likelihood: Likelihood, sample: Sample) -> Array:
    """Choose a model's prior, as a penalty matrix on its coefficients.

    It is the penalty for any smooths, plus a weak one that keeps separated terms finite.
    """
    model = likelihood.component.model
    in_analysis = np.arange(len(sample.x)) < likelihood.component.analysis_width
    precision = np.where(in_analysis, ANALYSIS_PRECISION, ADDED_PRECISION)
    smooth = model.apply(model.choose(sample), sample).penalty
    return np.asarray(
        np.diag(precision * sample.x.var(axis=1)) + (0.0 if smooth is None else smooth)
    )


def _ridge_of_levels(likelihood: Likelihood) -> float:
    """Give the prior precision of each effect of the indexed factor.

    It is not scaled by a level's variance, which is so small that it would hold nothing back.
    """
    factor = likelihood.component.indexed
    return ADDED_PRECISION if factor and factor.is_added else ANALYSIS_PRECISION


class LinearGroup:
    """Plain linear models of the same rows, which one matrix of cross-products fits."""

    def __init__(self, positions: list[int], likelihoods: Sequence[Likelihood]) -> None:
        self.positions, self.models = positions, [likelihoods[position] for position in positions]
        columns = [np.r_[model.columns, model.response] for model in self.models]
        rows = self.models[0].row_set
        self.submatrix = Submatrix(np.unique(np.concatenate(columns)), rows.rows, rows.panel)
        self.places = list(map(self.submatrix.places, columns))
        has_levels = any(model.component.indexed for model in self.models)
        self.levels = self.models[0].levels(self.submatrix.rows) if has_levels else None

    def draw(
        self, parameters: list[Parameters], linear_forms: Array, x: Array, weights: Array
    ) -> None:
        """Renew these models' `parameters`, and their rows of `linear_forms`."""
        x, weights = self.submatrix.matrix(x), self.submatrix.weights(weights)
        gram, sums = gram_of(x, weights), self.levels.sums(x, weights) if self.levels else None
        for position, model, places in zip(self.positions, self.models, self.places, strict=True):
            prior = parameters[position].prior
            with failing_as(model.component.model.title):
                products = gram[places[:, None], places]
                if sums is not None and model.component.indexed:
                    fit, used = indexed.linear_fit(
                        products, sums[:, places], prior, _ridge_of_levels(model)
                    )
                else:
                    solution = indexed.regress_last(products, prior)
                    fit = NormalFit(solution, float(solution.squares / gram[0, 0]) ** 0.5)
                    used = solution.rank
            _correct_sd(fit, used, len(model.people))
            coef = fit.solution.coef
            linear_forms[position] = model.widened(-coef / fit.sd)
            linear_forms[position, model.response] += 1 / fit.sd
            coef[0] += model.design.design.centres[model.response]
            parameters[position] = Parameters(prior, fit)


def linear_groups(likelihoods: Sequence[Likelihood]) -> list[LinearGroup]:
    """Group the plain linear models by the rows that they explain."""
    by_rows: dict[bytes, list[int]] = {}
    for position, likelihood in enumerate(likelihoods):
        if likelihood.response is not None and len(likelihood.people):
            by_rows.setdefault(likelihood.explains.tobytes(), []).append(position)
    return [LinearGroup(positions, likelihoods) for positions in by_rows.values()]


def _correct_sd(fit: NormalFit, coefficients: float, rows: int) -> None:
    """Enlarge a fit's residual sd, in place, for the degrees of freedom that were used up.

    Least squares and random weights each use up one per term.
    """
    spare = max(1 - 2 * coefficients / rows, 0.25)
    fit.sd = max(fit.sd / spare**0.5, 1e-9)


def draw_parameters(
    likelihood: Likelihood, before: Parameters, state: State, x: Array, weights: Array
) -> Parameters:
    """Draw the parameters of a model that is in no `LinearGroup`.

    It takes one Newton step if that is safe, and otherwise fits in full.
    """
    if likelihood.component.indexed:
        with failing_as(likelihood.component.model.title):
            return Parameters(before.prior, _indexed_fit(likelihood, before, state, x, weights))
    centre, reuses = before.centre, (before.reuses + 1) % (MOST_REUSES + 1)
    fit: Any = None
    if centre is not None:
        fit = _newton_step(likelihood, before, state, x, weights, reuse=reuses > 0)
    if fit is None:
        dtype = np.float32 if likelihood.component.family == "binary" else float  # to save memory
        sample, reuses = likelihood.sample(state, x, weights, dtype=dtype), 0
        with failing_as(likelihood.component.model.title):
            fit = likelihood.component.model.family.fit(
                replace(sample, penalty=before.prior, start=before.fit)
            )
    if isinstance(fit, NormalFit):
        _correct_sd(fit, fit.solution.rank, len(likelihood.people))
    if isinstance(fit, BinaryFit) and not likelihood.restriction:
        centre = fit.solution.coef if centre is None else (2 * centre + fit.solution.coef) / 3
    return Parameters(before.prior, fit, centre, reuses)


def _indexed_fit(
    likelihood: Likelihood, before: Parameters, state: State, x: Array, weights: Array
) -> Any:
    """Fit a model that has the indexed factor.

    This is always done in full, as a level has too few events for its likelihood to be close to
    normal.
    """
    family, ridge = likelihood.component.family, _ridge_of_levels(likelihood)
    sample = likelihood.sample(state, x, weights, dtype=np.float32 if family == "binary" else float)
    sample = replace(sample, penalty=before.prior, start=before.fit)
    levels = likelihood.levels(likelihood.row_set.rows)
    if family == "binary":
        return indexed.logistic_fit(sample, levels, ridge)
    if family == "normal":
        fit, used = indexed.normal_fit(sample, levels, ridge)
        _correct_sd(fit, used, len(likelihood.people))
        return fit
    return likelihood.component.model.family.fit(levels.spelled_out(sample, ridge))


def _newton_step(
    likelihood: Likelihood, before: Parameters, state: State, x: Array, weights: Array, reuse: bool
) -> BinaryFit | None:
    """Draw a logistic model's coefficients by one Newton step under random weights.

    That is the usual normal draw. Returns None where it moves any log odds so far that the
    likelihood is not close to normal.
    """
    submatrix, centre = likelihood.submatrix, before.centre
    assert centre is not None
    x, weights = submatrix.matrix(x), submatrix.weights(weights)
    places = submatrix.places(likelihood.columns)
    y, coef = likelihood.responses(state, submatrix.rows), np.bincount(places, centre, len(x))
    if reuse:
        factor, score = before.fit.solution.factor, logistic_score(x, y, weights, coef)
    else:
        information, score, _ = logistic_derivatives(x, y, weights, coef, np.zeros(len(y)))
        factor = cholesky(information[places[:, None], places] + before.prior)
    step = solve(factor, score[places] - before.prior @ centre)
    if not factor[0, 0] or moves_far(x, np.bincount(places, step, len(x)), weights, SAFE_STEP):
        return None
    return BinaryFit(Solution(centre + step, factor))
