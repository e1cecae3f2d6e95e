"""What every result holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from gformula.analysis.results.folder import Folder
from gformula.analysis.results.saved import write_numbers
from gformula.inference.replicates import Replicates
from gformula.manifest import Manifest
from gformula.messages import Message
from gformula.reporting import manuscript
from gformula.reporting.messages import Sorted, as_html_list


@dataclass(frozen=True, repr=False, eq=False)
class BaseResult:
    """The estimates, replicates, tables and manifest of any result."""

    estimates: pd.DataFrame
    replicates: Replicates
    tables: Mapping[str, pd.DataFrame]
    manifest: Mapping[str, Any]  # as in manifest.json

    @cached_property
    def _manifest(self) -> Manifest:
        return Manifest.model_validate(self.manifest)

    @property
    def messages(self) -> list[Message]:
        """Every message with its code and severity, worst first. Accepted ones are here too."""
        return self._manifest.ranked_messages()

    @property
    def warnings(self) -> list[str]:
        """What to read before trusting the estimates, worst first."""
        return list(self._manifest.warnings)

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out."""
        return list(self._manifest.notes)

    @property
    def seed(self) -> int | None:
        """The seed that gives these numbers again."""
        return self._manifest.seed

    def _shown(self) -> list[pd.DataFrame]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        said = Sorted.in_manifest(self._manifest)
        tables = "".join(map(manuscript.as_html, self._shown()))
        body = as_html_list(said.serious) + tables + as_html_list(said.imprecise)
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'.replace(
            "$", "<span>$</span>"
        )

    def _write_numbers(self, folder: Folder) -> None:
        write_numbers(
            folder, {"estimates": self.estimates, **self.tables}, self.replicates, self._manifest
        )
