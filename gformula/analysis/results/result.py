"""The result of an analysis of a cohort, and the opening of a saved one of any kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from gformula.analysis.results.contrasting import contrast_table
from gformula.analysis.results.coverage import Coverage
from gformula.analysis.results.folder import Folder, locked
from gformula.analysis.results.inference_result import InferenceResult
from gformula.analysis.results.plots import Plots
from gformula.analysis.results.saved import read_numbers
from gformula.analysis.results.writeup import output_files, summary_tables, summary_text
from gformula.disclosure import Disclosure
from gformula.errors import InputError
from gformula.reporting import manuscript
from gformula.spec.settings import Report
from gformula.topics.methods import methods_text


class Result(Plots):
    """What `Analysis.run` returns. Print it, and read its `warnings` and `notes`.

    In the methods below, a choice left at None takes the main one: the last time, the first
    estimator, and the most trustworthy interval.

    Args:
        estimates: One row per quantity and interval method.
        replicates: The estimates from every imputed and resampled data set.
        tables: The diagnostic tables, by name.
        manifest: What was run, as in manifest.json.
    """

    def _with_words(self, words: Report) -> Result:
        """Give the same result under another `[report]`, whose rule on counts must be the same."""
        if Disclosure.of(words.min_count, words.round_counts) != self._view.rule:
            raise InputError(
                "'min_count' and 'round_counts' decide what the saved tables hold, so run the "
                "analysis again into this folder. Its replicates are reused."
            )
        analysis = self._manifest.analysis | {"report": words.model_dump(exclude_defaults=True)}
        manifest = self._manifest.replace(analysis=analysis).with_messages(self.messages)
        return replace(self, manifest=manifest.to_json())

    def _shown(self) -> list[pd.DataFrame]:
        return summary_tables(self._view)

    def __repr__(self) -> str:
        return summary_text(self._view)

    def table(
        self,
        format: str = "markdown",
        *,
        measures: list[str] | None = None,
        method: str | None = None,
        time: float | Sequence[float] | None = None,
    ) -> str:
        """Write a table of the estimates for a manuscript.

        Args:
            format: "markdown", "latex", "html" (for Word) or "text".
            measures: The measures to show.
            method: Which interval.
            time: Which time, or several.
        """
        return manuscript.formatted(
            manuscript.estimates_table(self._view, measures, method, time), format
        )

    def contrast(self, strategy: str, against: str) -> pd.DataFrame:
        """Contrast any two strategies from the saved replicates, as rows of `estimates`.

        Args:
            strategy: The one of interest.
            against: Its reference.
        """
        return contrast_table(self._view, strategy, against)

    def methods_text(self) -> str:
        """Write a methods paragraph for what was run, with its references."""
        return methods_text(self._view)

    def write_report(self, folder: str | Path) -> Path:
        """Write the report, figures and manuscript tables, and return the report's path.

        Args:
            folder: Where to write.
        """
        with locked(folder) as held:
            assert held
            held.make_way_for_report(self._manifest)
            self._write_report(held)
        return Path(folder) / "report.html"

    def _write_report(self, folder: Folder, workers: int = 1) -> None:
        folder.replace_files(output_files(self._view, workers), "figures")


def load(folder: str | Path) -> Result | InferenceResult | Coverage:
    """Open the results that a run saved.

    Args:
        folder: The run's `out`.
    """
    tables, replicates, manifest = read_numbers(Path(folder))
    kinds: dict[str | None, type[Result | InferenceResult | Coverage]]
    kinds = {"cohort": Result, "coverage": Coverage}
    kind = kinds.get(manifest.kind, InferenceResult)
    return kind(tables.pop("estimates"), replicates, tables, manifest.to_json())
