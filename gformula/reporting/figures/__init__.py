"""Every figure, in one module for `results` to import when the first is drawn."""

from gformula.reporting.figures.coverage import plot_coverage
from gformula.reporting.figures.curves import plot_over_time, plot_sensitivity, plot_thresholds
from gformula.reporting.figures.diagnostics import (
    plot_imputed,
    plot_missingness,
    plot_natural_course,
    plot_support,
)
from gformula.reporting.figures.distributions import plot_distributions, plot_nested
from gformula.reporting.figures.forest import plot_forest
from gformula.reporting.figures.style import Canvas
from gformula.reporting.figures.weights import plot_balance, plot_weights

__all__ = [
    "Canvas",
    "plot_balance",
    "plot_coverage",
    "plot_distributions",
    "plot_forest",
    "plot_imputed",
    "plot_missingness",
    "plot_natural_course",
    "plot_nested",
    "plot_over_time",
    "plot_sensitivity",
    "plot_support",
    "plot_thresholds",
    "plot_weights",
]
