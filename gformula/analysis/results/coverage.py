"""The result of measuring an analysis's coverage."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from gformula.analysis.results.base import BaseResult, figures
from gformula.analysis.results.folder import Folder
from gformula.reporting import coverage, manuscript
from gformula.reporting.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Coverage(BaseResult):
    """What `Analysis.coverage` returns. Print it, and read its `warnings`.

    Args:
        estimates: As in coverage.csv: the truth, bias, coverage and power of each estimate.
        replicates: In `imputed`, each simulated cohort's estimates and limits.
        tables: "resemblance" sets the simulated cohorts beside the real one.
        manifest: What was run, as in manifest.json.
    """

    @cached_property
    def _view(self) -> View:
        return View(self.estimates, self.replicates, self.tables, self._manifest)

    def _shown(self) -> list[pd.DataFrame]:
        return coverage.shown_tables(self._view)

    def __repr__(self) -> str:
        return coverage.coverage_text(self._view)

    def table(self, format: str = "markdown") -> str:
        """A table for a manuscript.

        Args:
            format: "markdown", "latex", "html" (for Word) or "text".
        """
        return manuscript.formatted(coverage.coverage_table(self._view), format)

    def methods_text(self) -> str:
        """What was simulated and found, and what that cannot show, for a manuscript."""
        return coverage.coverage_sentences(self._view)

    def plot(self, axes: Any = None, *, measure: str | None = None) -> list[Axes]:
        """Bias, coverage and power at the last time, with 95% Monte Carlo limits.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
        """
        return figures.plot_coverage(self._view, figures.Canvas(axes), measure)

    def _write_report(self, folder: Folder) -> None:
        from gformula.reporting.report import coverage_files

        folder.replace_files(coverage_files(self._view), "figures")
