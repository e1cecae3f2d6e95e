"""The result of an analysis of a flat table, and what it can show."""

from typing import Any

import pandas as pd

from gformula.analysis.results.base import BaseResult
from gformula.reporting import manuscript
from gformula.reporting.figures.distributions import plot_distributions, plot_nested
from gformula.reporting.figures.style import Axes, Canvas
from gformula.reporting.messages import Sorted, around
from gformula.reporting.view import Focus, focus_on, pick
from gformula.topics.missing import IMPUTED_VALUES, plot_imputed


class InferenceResult(BaseResult):
    """What `infer` and `pool` return. Read its `warnings` and `notes`.

    Args:
        estimates: One row per quantity and interval method.
        replicates: The estimates from every imputed and resampled data set.
        tables: The diagnostic tables, by name.
        manifest: What was run, as in manifest.json.
    """

    def _shown(self) -> list[pd.DataFrame]:
        return [manuscript.inference_table(self.estimates, self._manifest.level)]

    def __repr__(self) -> str:
        return around(Sorted.in_manifest(self._manifest), [self.table("text")])

    def table(self, format: str = "markdown") -> str:
        """Give the estimates as a table for a manuscript.

        Args:
            format: "markdown", "latex", "html" (for Word) or "text".
        """
        return manuscript.formatted(self._shown()[0], format)

    def _focus(self, quantity: str | None) -> Focus:
        name = pick("quantity", quantity, self.replicates.names)
        rows = self.estimates[self.estimates["quantity"] == name]
        return focus_on(self.replicates, name, rows, name)

    def plot_distributions(self, ax: Axes | None = None, *, quantity: str | None = None) -> Axes:
        """Draw each method's distribution with its interval.

        Args:
            ax: The axes to draw on. By default a new figure's.
            quantity: Which estimate.
        """
        return plot_distributions(self._focus(quantity), Canvas(ax))

    def plot_nested(self, axes: Any = None, *, quantity: str | None = None) -> list[Axes]:
        """Draw the distributions within each imputation and each bootstrap sample.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            quantity: Which estimate.
        """
        return plot_nested(self._focus(quantity), Canvas(axes))

    def plot_imputed(self, axes: Any = None, *, variable: str | None = None) -> list[Axes]:
        """Draw observed against imputed values.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            variable: Which variable.
        """
        table = self.tables.get(IMPUTED_VALUES.name, pd.DataFrame())
        return plot_imputed(table, Canvas(axes), str, variable)
