"""The result of measuring an analysis's coverage."""

from functools import cached_property, partial
from typing import Any

import pandas as pd

from gformula.analysis.results.base import BaseResult
from gformula.analysis.results.folder import Folder
from gformula.reporting import manuscript
from gformula.reporting.figures.style import Axes, Canvas
from gformula.reporting.view import View
from gformula.topics import coverage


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
        """Give the findings as a table for a manuscript.

        Args:
            format: "markdown", "latex", "html" (for Word) or "text".
        """
        return manuscript.formatted(coverage.coverage_table(self._view), format)

    def methods_text(self) -> str:
        """Say what was simulated and found, and what that cannot show, for a manuscript."""
        return coverage.coverage_sentences(self._view)

    def plot(self, axes: Any = None, *, measure: str | None = None) -> list[Axes]:
        """Draw bias, coverage and power at the last time, with 95% Monte Carlo limits.

        Args:
            axes: The axes to draw on, one per panel. By default a new figure's.
            measure: Such as "risk" or "risk_difference".
        """
        return coverage.plot_coverage(self._view, Canvas(axes), measure)

    def _write_report(self, folder: Folder) -> None:
        from gformula.reporting.report import figure_files

        draw = partial(coverage.plot_coverage, self._view, measure=None)
        files = figure_files({"coverage": draw}, workers=1) | {"summary.txt": f"{self}\n".encode()}
        folder.replace_files(files, "figures")
