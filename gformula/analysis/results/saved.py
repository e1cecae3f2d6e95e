"""A result's numbers on disk: CSV tables that read back exactly, and the replicates."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from gformula.analysis.results.folder import Folder, file_of_table, read_manifest
from gformula.errors import InputError
from gformula.inference.ledger import Ledger
from gformula.inference.replicates import Replicates
from gformula.inference.subsamples import at_full_size
from gformula.manifest import Manifest, SavedReplicates, SavedTable
from gformula.topics.bookkeeping import MESSAGES
from gformula.topics.model_checks import MODEL_CHECKS

# A spreadsheet would run text that starts with one of these, so it gets a leading apostrophe.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def _kind(column: pd.Series) -> str:
    return {"f": "float64", "i": "int64", "b": "bool"}.get(column.dtype.kind, "str")


def table_to_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV, with no cell that a spreadsheet would run as a formula."""

    def guard(text: object) -> str:
        return f"'{text}" if str(text).startswith(FORMULA_STARTS) else str(text)

    texts = {name: column.map(guard) for name, column in table.items() if _kind(column) == "str"}
    return str(table.assign(**texts).to_csv(index=False, lineterminator="\n"))


def table_from_csv(path: Path, kinds: Mapping[str, str]) -> pd.DataFrame:
    """Read a table from `table_to_csv` back exactly, given the type of each column."""
    try:
        texts = pd.read_csv(path, dtype=str, keep_default_na=False)
        # Python's own conversion reads a float back to the last bit.
        columns = {
            name: texts[name].str.removeprefix("'")
            if kind == "str"
            else texts[name] == "True"
            if kind == "bool"
            else np.array([float(text or "nan") for text in texts[name]]).astype(kind)
            for name, kind in kinds.items()
        }
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} is absent or has been altered. Run the analysis again to restore it."
        ) from None
    return pd.DataFrame(columns)


def write_numbers(
    folder: Folder,
    tables: Mapping[str, pd.DataFrame],
    replicates: Replicates,
    manifest: Manifest,
) -> None:
    """Save the tables and then the manifest, which so never promises what is not there."""
    files = {
        file_of_table(name, manifest): table_to_csv(table).encode()
        for name, table in tables.items()
        if len(table) or name in (MESSAGES.name, MODEL_CHECKS.name)  # there, having no row is news
    }
    folder.make_way_for_numbers(manifest)
    folder.replace_files(files, "tables")
    shapes = [
        (len(replicates.imputed), 1),
        replicates.impute_first.shape[:2],
        replicates.bootstrap_first.shape[:2],
    ]
    df = replicates.complete_df
    saved_tables = {
        name: SavedTable(rows=len(table), columns={key: _kind(c) for key, c in table.items()})
        for name, table in tables.items()
    }
    saved_replicates = SavedReplicates(
        names=list(replicates.names), shapes=shapes, complete_df=df if np.isfinite(df) else None
    )
    folder.write_manifest(
        manifest.replace(complete=True, tables=saved_tables, replicates=saved_replicates)
    )


def read_numbers(path: Path) -> tuple[dict[str, pd.DataFrame], Replicates, Manifest]:
    """Read the tables, replicates and manifest of a finished run."""
    manifest = read_manifest(path)
    if not (manifest.complete and manifest.replicates):
        raise InputError(f"the run in {path} has not finished. Run the same command to carry on.")
    tables = {
        name: _read_table(path / file_of_table(name, manifest), saved)
        for name, saved in manifest.tables.items()
    }
    replicates = _read_replicates(path, manifest.replicates)
    if scaling := manifest.subsamples:
        ratios = np.isin(np.arange(len(replicates.names)), scaling.ratios)
        replicates = at_full_size(replicates, scaling.share, ratios)
    return tables, replicates, manifest


def _read_table(path: Path, saved: SavedTable) -> pd.DataFrame:
    if not saved.rows:
        return pd.DataFrame(columns=list(saved.columns))
    table = table_from_csv(path, saved.columns)
    if len(table) != saved.rows:
        raise InputError(f"{path} has lost or gained rows. Run the analysis again to restore it.")
    return table


def _read_replicates(path: Path, saved: SavedReplicates) -> Replicates:
    ledger = Ledger(saved.shapes, tuple(saved.names))
    for batch in Folder(path).store.load():
        ledger.add(batch)
    if len(ledger.remaining()):
        raise InputError(
            f"some replicates in {path} are absent or damaged. Run the analysis again to "
            f"restore them."
        )
    return ledger.replicates(saved.complete_df or np.inf)
