"""Count models on a flat table: tests between them, and average marginal effects."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from gformula.data.table import Table
from gformula.errors import FitError, InputError, suggest
from gformula.estimators.table.base import (
    BoundEstimator,
    Estimates,
    TableEstimating,
    TableEstimator,
)
from gformula.estimators.table.regression import TableModel
from gformula.expressions.timeline import table_snapshot
from gformula.models.algebra import cholesky
from gformula.models.count_models import (
    COUNT_MODELS,
    CountEstimate,
    CountModel,
    central_differences,
)
from gformula.models.products import gram_of
from gformula.numerics.arrays import Array


@dataclass(frozen=True)
class CountFormulas:
    """The formulas of a count model's two parts, compiled against a table."""

    count: TableModel
    inflation: TableModel

    @classmethod
    def compile(cls, formula: str, inflation: str | None, table: Table) -> "CountFormulas":
        """Compile both, and refuse a response that is no count. Inflation has by default the same
        terms.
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
        try:
            return CountModel(x, z, y, weights, name.endswith("negative_binomial")).fit()
        except FitError as error:
            raise FitError(f"the {name} model failed: {error}") from error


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

    def prepare(self, data: Table) -> TableEstimating:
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
