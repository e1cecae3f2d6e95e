"""Count models on a flat table: their fits, tests between them, and average marginal effects.

They are Poisson and negative binomial regression, each with or without zero inflation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, digamma, expit, ndtr

from gformula.data.table import Table
from gformula.errors import FitError, InputError, suggest
from gformula.estimators.table.base import BoundEstimator, Estimates, Estimating, TableEstimator
from gformula.estimators.table.regression import TableModel
from gformula.expressions.timeline import table_snapshot
from gformula.models.algebra import cholesky, gram_of, invert
from gformula.models.families import counts
from gformula.models.families.base import Sample
from gformula.models.logistic import logistic
from gformula.models.solvers import Curvature, failing_as, maximise
from gformula.numerics.arrays import Array

PLAIN_MODELS = ("poisson", "negative_binomial")
COUNT_MODELS = (*PLAIN_MODELS, *(f"zero_inflated_{name}" for name in PLAIN_MODELS))
LEAST_LOG_DISPERSION = -14.0


@dataclass(frozen=True)
class CountModel:
    """A count regression on some data, with or without overdispersion and zero inflation.

    Its parameters are the count part's, then any inflation part's, then any log dispersion.
    """

    x: Array
    z: Array  # the inflation part's design; no rows without inflation
    y: Array
    weights: Array
    overdispersed: bool

    def split(self, parameters: Array) -> tuple[Array, Array, float]:
        """Divide the parameters into the two parts' coefficients and the dispersion."""
        count, inflation = np.split(parameters[: len(self.x) + len(self.z)], [len(self.x)])
        log_dispersion = max(parameters[-1], LEAST_LOG_DISPERSION)
        return count, inflation, float(np.exp(log_dispersion)) if self.overdispersed else 0.0

    def mean(self, parameters: Array, x: Array, z: Array) -> Array:
        """Predict the mean count of the rows of these two designs."""
        count, inflation, _ = self.split(parameters)
        return np.asarray(np.exp(count @ x) * (expit(-inflation @ z) if len(z) else 1.0))

    def pointwise(self, parameters: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood, and the whole score."""
        count, inflation, dispersion = self.split(parameters)
        y, mean = self.y, np.exp(count @ self.x)
        loglik, counted, scores = (
            counts.count_log_probability(y, mean, dispersion),
            self.weights,
            [],
        )
        if len(self.z):
            logit = inflation @ self.z
            mixed = np.where(y == 0, np.logaddexp(logit, loglik), loglik)
            # The chance that a row comes from the count part.
            share, loglik = np.exp(loglik - mixed), mixed - np.logaddexp(0, logit)
            counted = self.weights * share
            scores.append(self.z @ (self.weights * (1 - share - expit(logit))))
        residual = (y - mean) / (1 + dispersion * mean)
        if self.overdispersed:
            size = 1 / dispersion
            logs = np.log1p(dispersion * mean) - digamma(y + size) + digamma(size)
            slope = residual + size * logs
            scores.append([counted @ slope * (parameters[-1] > LEAST_LOG_DISPERSION)])
        return loglik, np.concatenate([self.x @ (counted * residual), *scores])

    def curvature(self, parameters: Array) -> Curvature:
        """Return the log-likelihood, the score, and a positive stand-in for the information."""
        loglik, score = self.pointwise(parameters)
        scales = np.r_[np.abs(self.x).max(axis=1), np.abs(self.z).max(axis=1), 0.01][: len(score)]
        steps = 1e-5 / np.where(scales > 0, scales, 1)
        slopes = central_differences(lambda at: self.pointwise(at)[1], parameters, steps)
        information = -(slopes + slopes.T) / 2
        if not np.isfinite(information).all():
            return Curvature(np.nan, score, information)
        # A mixture is not concave everywhere; with positive curvatures Newton's step still climbs.
        unit = np.outer(*[np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))] * 2)
        values, vectors = np.linalg.eigh(information / unit)
        positive = (vectors * np.abs(values)) @ vectors.T * unit
        return Curvature(float(self.weights @ loglik), score, positive)

    def fit(self) -> "CountEstimate":
        """Maximise the likelihood, starting from the fit without inflation."""
        family = counts.NegativeBinomialFamily() if self.overdispersed else counts.PoissonFamily()
        plain = family.fit(Sample(self.x, self.y, self.weights))
        start = [plain.coef]
        if len(self.z):
            if not self.weights @ (self.y == 0):
                raise FitError("a zero-inflated model needs some counts of zero")
            start.append(logistic(self.z, 0.5 * (self.y == 0), self.weights).coef)
        if self.overdispersed:
            start.append(np.log([max(plain.dispersion, 0.01)]))
        best = maximise(self.curvature, np.concatenate(start))
        return CountEstimate(self, best.parameters, self.pointwise(best.parameters)[0])


@dataclass(frozen=True)
class CountEstimate:
    """A count model at its maximum, with each row's log-likelihood there."""

    model: CountModel
    parameters: Array
    pointwise: Array

    @property
    def loglik(self) -> float:
        return float(self.model.weights @ self.pointwise)

    def covariance(self) -> Array:
        return invert(cholesky(self.model.curvature(self.parameters).information))


def central_differences(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """Differentiate a function numerically. The result has one row for each parameter."""
    changes = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.asarray(changes / (2 * steps[:, None]))


@dataclass(frozen=True)
class CountFormulas:
    """The formulas of a count model's two parts, compiled against a table."""

    count: TableModel
    inflation: TableModel

    @classmethod
    def compile(cls, formula: str, inflation: str | None, table: Table) -> "CountFormulas":
        """Compile both, and refuse a response that is no count.

        By default the inflation part has the same terms.
        """
        count = TableModel.compile(formula, table)
        y = count.arrays(table)[1]
        if (y < 0).any() or (y % 1).any():
            raise InputError(
                f"{count.response.key} must hold whole numbers, 0 or more. Impute it with 'pmm'."
            )
        if not inflation:
            return cls(count, count)
        return cls(count, TableModel.compile(f"{count.response.key} ~ {inflation}", table))

    def designs(self, name: str, table: Table) -> tuple[Array, Array]:
        """Return the named model's two designs. Without inflation the second is empty."""
        x = self.count.arrays(table)[0]
        return x, self.inflation.arrays(table)[0] if name.startswith("zero_inflated") else x[:0]

    def fit(self, name: str, table: Table, weights: Array) -> CountEstimate:
        """Fit the named one of COUNT_MODELS to the weighted rows."""
        x, z = self.designs(name, table)
        for model, design in ((self.count, x), (self.inflation, z)):
            model.require_estimable(cholesky(gram_of(design, weights)), model.design.labels)
        y = table_snapshot(table).array(self.count.response)
        with failing_as(f"the {name} model"):
            return CountModel(x, z, y, weights, name.endswith("negative_binomial")).fit()


def dispersion_test(wider: CountEstimate, poisson: CountEstimate) -> tuple[float, float]:
    """Test for overdispersion by the likelihood ratio. Returns the statistic and its p-value.

    No dispersion is the edge of the parameter space, which halves the chi-squared tail.
    """
    statistic = max(2 * (wider.loglik - poisson.loglik), 0.0)
    return statistic, float(chdtrc(1, statistic) / 2) if statistic > 1e-6 else 1.0


def vuong_test(
    inflated: CountEstimate, plain: CountEstimate, correction: str
) -> tuple[float, float]:
    """Test for zero inflation by Vuong's statistic. Returns that and its one-sided p-value.

    Positive values favour inflation.
    """
    ratios = inflated.pointwise - plain.pointwise
    cost = {"none": 0.0, "aic": 1.0, "bic": np.log(len(ratios)) / 2}[correction]
    extra = len(inflated.parameters) - len(plain.parameters)
    spread = ratios.std(ddof=1) * np.sqrt(len(ratios))
    # Where inflation vanishes the two fits coincide, and their ratio is only rounding.
    statistic = (ratios.sum() - cost * extra) / spread if spread > 1e-2 else 0.0
    return float(statistic), float(ndtr(-statistic))


@dataclass(frozen=True)
class MarginalEffect(TableEstimator):
    """Estimates a variable's average effect on a count. See `marginal_effect`."""

    formula: str
    variable: str
    model: str
    inflation: str | None = None

    def bind(self, table: Table) -> BoundEstimator:
        if self.model not in COUNT_MODELS:
            raise InputError(
                f"there is no count model '{self.model}'. {suggest(self.model, COUNT_MODELS)}"
            )
        formulas = CountFormulas.compile(self.formula, self.inflation, table)
        position = table.position(self.variable)
        terms = *formulas.count.design.terms, *formulas.inflation.design.terms
        if not any(self.variable in term.names for term in terms):
            raise InputError(
                f"{self.variable} is not in '{self.formula}', so it has no effect there."
            )
        column = table.columns[position]
        labels = [column.label_of(level) for level in column.levels]
        names = tuple(f"{self.variable}[{label} vs {labels[0]}]" for label in labels[1:])
        return _BoundEffect(formulas, self.model, position, names or (self.variable,))


@dataclass
class _BoundEffect(BoundEstimator):
    """A marginal effect, with its formulas compiled and its variable as a position."""

    formulas: CountFormulas
    model: str
    position: int
    names: tuple[str, ...]

    def prepare(self, data: Table) -> Estimating:
        def designs_at(value: Array | float) -> tuple[Array, Array]:
            values = data.values.copy()
            values[self.position] = value
            return self.formulas.designs(self.model, data.with_values(values))

        recorded, levels = data.values[self.position], data.columns[self.position].levels
        step = 1.0 if levels else 1e-4 * recorded.std()
        designs = list(map(designs_at, levels or (recorded - step / 2, recorded + step / 2)))

        def estimate(times_drawn: Array | None, _: np.random.Generator) -> Estimates:
            weights = np.ones(len(data)) if times_drawn is None else 1.0 * times_drawn
            fit = self.formulas.fit(self.model, data, weights)

            def effects(parameters: Array) -> Array:
                means = np.array([fit.model.mean(parameters, *design) for design in designs])
                return np.asarray(np.average(means[1:] - means[0], 1, weights) / step)

            if times_drawn is not None:
                return effects(fit.parameters), None
            covariance = fit.covariance()
            shifts = np.clip(1e-3 * np.sqrt(covariance.diagonal()), 1e-9, 1e-3)
            slopes = central_differences(effects, fit.parameters, shifts)
            return effects(fit.parameters), (slopes.T @ covariance @ slopes).diagonal()

        return estimate
