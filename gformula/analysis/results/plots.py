"""The figures that a cohort's result can draw."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from gformula.analysis.results.base import BaseResult
from gformula.measures import difference_of
from gformula.reporting.figures.distributions import plot_distributions, plot_nested
from gformula.reporting.figures.forest import plot_forest
from gformula.reporting.figures.style import Axes, Canvas
from gformula.reporting.view import Focus, View, pick
from gformula.topics.alternatives import plot_alternatives
from gformula.topics.balance import plot_balance
from gformula.topics.best import plot_thresholds
from gformula.topics.curves import plot_over_time, plot_panels
from gformula.topics.flow import plot_flow
from gformula.topics.missing import IMPUTED_VALUES, plot_imputed, plot_missingness
from gformula.topics.natural_course import plot_natural_course
from gformula.topics.population import plot_trials
from gformula.topics.sensitivity import plot_sensitivity
from gformula.topics.subgroups import plot_subgroup_forest
from gformula.topics.support import plot_support
from gformula.topics.weights import plot_weights


class Plots(BaseResult):
    """The drawing methods of a `Result`."""

    @cached_property
    def _view(self) -> View:
        return View(self.estimates, self.replicates, self.tables, self._manifest)

    def _usual_measure(self, variable: str | None) -> str:
        return "variable_mean" if variable else self._view.measure

    def plot_curves(
        self,
        ax: Axes | None = None,
        *,
        measure: str | None = None,
        variable: str | None = None,
        estimator: str | None = None,
        method: str | None = None,
        subgroup: str = "",
        at_risk: bool = True,
        simultaneous: bool = False,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
    ) -> Axes:
        """Draw cumulative risks, or another measure, over time. A `variable` must be among `means`.

        Args:
            ax: The axes to draw on. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            variable: Which variable.
            estimator: Which estimator.
            method: Which interval.
            subgroup: Which subgroup. By default everyone.
            at_risk: Show the numbers at risk.
            simultaneous: Add the limits that hold at all times at once.
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
        """
        measure = measure or self._usual_measure(variable)
        view = self._view.showing(strategies, colors)
        keys = {
            "variable": variable,
            "estimator": estimator,
            "method": method,
            "subgroup": subgroup,
        }
        return plot_over_time(view, Canvas(ax), measure, at_risk, simultaneous, **keys)

    def plot_panels(
        self,
        axes: Any = None,
        *,
        measure: str | None = None,
        at_risk: bool = True,
        simultaneous: bool = False,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
        **choices: Any,
    ) -> list[Axes]:
        """Draw as `plot_curves` does, with a panel for each strategy so that no band hides another.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            at_risk: Show the numbers at risk.
            simultaneous: Add the limits that hold at all times at once.
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        keys = _with_defaults(choices, "method", "variable")
        del keys["time"]
        measure = measure or self._usual_measure(keys["variable"])
        view = self._view.showing(strategies, colors)
        return plot_panels(view, Canvas(axes), measure, at_risk, simultaneous, **keys)

    def plot_flow(self, ax: Axes | None = None) -> Axes:
        """Draw who was left out, who was analysed, and how their follow-up ended.

        Args:
            ax: The axes to draw on. By default a new figure's.
        """
        return plot_flow(self._view, Canvas(ax))

    def plot_alternatives(
        self,
        ax: Axes | None = None,
        *,
        measure: str | None = None,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
    ) -> Axes:
        """Draw the main estimate beside the crude one, the complete cases' and each alternative's.

        Args:
            ax: The axes to draw on. By default a new figure's.
            measure: Such as "risk" or "risk_ratio".
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
        """
        return plot_alternatives(self._view.showing(strategies, colors), Canvas(ax), measure)

    def plot_contrasts(
        self, ax: Axes | None = None, *, measure: str | None = None, **choices: Any
    ) -> Axes:
        """Draw each strategy against the reference over time. Takes the choices of `plot_curves`.

        Args:
            ax: The axes to draw on. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        measure = measure or difference_of(self._usual_measure(choices.get("variable")))
        return self.plot_curves(ax, measure=measure, at_risk=False, **choices)

    def _focus(self, measure: str | None, choices: dict[str, Any]) -> Focus:
        return self._view.focus(measure, **_with_defaults(choices, "strategy", "variable"))

    def plot_distributions(
        self, ax: Axes | None = None, *, measure: str | None = None, **choices: Any
    ) -> Axes:
        """Draw each method's distribution and interval, for one strategy at one time.

        Args:
            ax: The axes to draw on. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        return plot_distributions(self._focus(measure, choices), Canvas(ax))

    def plot_nested(
        self, axes: Any = None, *, measure: str | None = None, **choices: Any
    ) -> list[Axes]:
        """Draw the distributions within each imputation and each bootstrap sample.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        return plot_nested(self._focus(measure, choices), Canvas(axes))

    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        by: str = "strategy",
        measure: str | None = None,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
        **choices: Any,
    ) -> Axes:
        """Draw estimates by "strategy", "method", "subgroup" or "estimator".

        Args:
            ax: The axes to draw on. By default a new figure's.
            by: What each line stands for.
            measure: Such as "risk" or "risk_difference".
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        keys = _with_defaults(choices, "method", "variable", *{"strategy"}.intersection(choices))
        view = self._view.showing(strategies, colors)
        measure = measure or view.headline_measure
        if by == "subgroup":
            return plot_subgroup_forest(view, Canvas(ax), measure, **keys)
        return plot_forest(view, Canvas(ax), by, measure, **keys)

    def plot_thresholds(
        self,
        ax: Axes | None = None,
        *,
        thresholds: Mapping[str, float] | None = None,
        label: str | None = None,
        measure: str | None = None,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
        **choices: Any,
    ) -> Axes:
        """Draw the estimate against each strategy's threshold: the number that its rule has.

        Args:
            ax: The axes to draw on. By default a new figure's.
            thresholds: By strategy. By default the sweep's, or else they are found from the rules.
            label: The axis's label.
            measure: Such as "risk" or "risk_difference".
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        view, keys = self._view.showing(strategies, colors), _with_defaults(choices, "method")
        return plot_thresholds(view, Canvas(ax), thresholds, label, measure or view.measure, **keys)

    def plot_sensitivity(
        self,
        ax: Axes | None = None,
        *,
        measure: str | None = None,
        strategies: Sequence[str] | None = None,
        colors: Any = None,
        **choices: Any,
    ) -> Axes:
        """Draw the estimate against the delta of a sensitivity analysis.

        Args:
            ax: The axes to draw on. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
            choices: Which rows, by `estimator`, `subgroup` and the like.
        """
        view, keys = self._view.showing(strategies, colors), _with_defaults(choices, "method")
        return plot_sensitivity(view, Canvas(ax), measure or view.headline_measure, **keys)

    def plot_natural_course(
        self, axes: Any = None, *, variable: str | None = None, estimator: str | None = None
    ) -> list[Axes]:
        """Draw the modelled natural course against what was observed, one panel per variable.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            variable: Which variable.
            estimator: Which estimator.
        """
        return plot_natural_course(self._view, Canvas(axes), variable, estimator)

    def plot_trials(self, axes: Any = None) -> list[Axes]:
        """Draw who is eligible for each trial of a sequence, and who starts treatment in it.

        Args:
            axes: The two axes to draw on. By default a new figure's.
        """
        return plot_trials(self._view, Canvas(axes))

    def plot_support(
        self, axes: Any = None, *, strategies: Sequence[str] | None = None, colors: Any = None
    ) -> list[Axes]:
        """Draw followers, the share intervened on, and the chance of following, for each strategy.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
        """
        return plot_support(self._view.showing(strategies, colors), Canvas(axes))

    def plot_weights(
        self, axes: Any = None, *, strategies: Sequence[str] | None = None, colors: Any = None
    ) -> list[Axes]:
        """Draw the spread, effective size and share at the floor of "ipw" or "tmle" weights.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
        """
        return plot_weights(self._view.showing(strategies, colors), Canvas(axes))

    def plot_balance(
        self, axes: Any = None, *, strategies: Sequence[str] | None = None, colors: Any = None
    ) -> list[Axes]:
        """Draw the covariates' balance before and after weighting by "ipw" or "tmle".

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            strategies: Which to draw, in their order. By default all.
            colors: Their colours, as a list or by strategy.
        """
        return plot_balance(self._view.showing(strategies, colors), Canvas(axes))

    def plot_missingness(self, ax: Axes | None = None) -> Axes:
        """Draw the percentage missing, by variable and time.

        Args:
            ax: The axes to draw on. By default a new figure's.
        """
        return plot_missingness(self._view, Canvas(ax))

    def plot_imputed(self, axes: Any = None, *, variable: str | None = None) -> list[Axes]:
        """Draw observed against imputed values, one panel per variable.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            variable: Which variable.
        """
        return plot_imputed(self._view[IMPUTED_VALUES], Canvas(axes), self._view.label, variable)


def _with_defaults(choices: dict[str, Any], *more: str) -> dict[str, Any]:
    """Fill in the usual choices of rows and any `more`, and refuse one that is unknown."""
    defaults = {"estimator": None, "subgroup": "", "time": None} | dict.fromkeys(more)
    for key in choices:
        pick("choice called", key, defaults)
    return defaults | choices
