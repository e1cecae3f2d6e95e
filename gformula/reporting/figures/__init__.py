"""Every figure, in one module for `results` to import when the first is drawn."""

from gformula.reporting.figures.coverage import plot_coverage
from gformula.reporting.figures.diagnostics import (
    plot_imputed,
    plot_missingness,
    plot_natural_course,
    plot_support,
)
from gformula.reporting.figures.distributions import plot_distributions, plot_nested
from gformula.reporting.figures.flow import plot_flow
from gformula.reporting.figures.forest import plot_alternatives, plot_forest
from gformula.reporting.figures.over_settings import plot_sensitivity, plot_thresholds
from gformula.reporting.figures.over_time import plot_over_time, plot_panels
from gformula.reporting.figures.style import Canvas
from gformula.reporting.figures.subgroups import plot_subgroup_forest
from gformula.reporting.figures.trials import plot_trials
from gformula.reporting.figures.weights import plot_balance, plot_weights

__all__ = [
    "Canvas",
    "plot_alternatives",
    "plot_balance",
    "plot_coverage",
    "plot_distributions",
    "plot_flow",
    "plot_forest",
    "plot_imputed",
    "plot_missingness",
    "plot_natural_course",
    "plot_nested",
    "plot_over_time",
    "plot_panels",
    "plot_sensitivity",
    "plot_subgroup_forest",
    "plot_support",
    "plot_thresholds",
    "plot_trials",
    "plot_weights",
]
