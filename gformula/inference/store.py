"""Replicates on disk, so that an interrupted or extended run carries on."""

import io
import os
import uuid
import zipfile
from pathlib import Path

import numpy as np

from gformula.arrays import Array
from gformula.errors import GformulaError, InputError
from gformula.inference.job import Batch, Job
from gformula.inference.ledger import Ledger

PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes) -> None:
    """Readers see the old file or the whole new one, whenever this process is killed."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise GformulaError(
            f"{path} cannot be written: {error.strerror}. Finished replicates are kept: fix that, "
            "and run the same command again."
        ) from error


class Store:
    """A folder of NumPy archives, one per batch, merged into one when the run ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, batch: Batch, name: str = "") -> None:
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer, **{**batch._asdict(), "causes": np.array(batch.causes, dtype=str)}
        )
        write_atomically(self.folder / f"{name or uuid.uuid4().hex}.npz", buffer.getvalue())

    def load(self) -> list[Batch]:
        """Every saved batch. One that is damaged is passed over, and so is computed again."""
        batches = []
        for path in sorted(self.folder.glob("*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                    causes = saved["causes"].tolist()
                    batches.append(
                        Batch(saved["keys"], saved["values"], saved["variances"], causes)
                    )
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
        return batches

    def restore(self, job: Job, ledger: Ledger) -> None:
        batches = self.load()
        for key, saved in _one_of_each_order(batches):
            self._verify(job, key, saved)
        for batch in batches:
            ledger.add(batch)

    def _verify(self, job: Job, key: Array, saved: Array) -> None:
        """Redoing a replicate shows a changed function, library or generator, as no hash can."""
        again = job.run(key[None]).values[0]
        if len(saved) != len(again) or not np.allclose(saved, again, 1e-7, 1e-12, equal_nan=True):
            raise InputError(
                f"{self.folder.parent} holds replicates that this analysis does not reproduce, so "
                "a function, a library or gformula itself has changed. Choose another folder, or "
                "replace these results with --overwrite (overwrite=True in Python)."
            )

    def consolidate(self) -> None:
        paths = [path for path in self.folder.iterdir() if path.suffix in (".npz", PARTIAL)]
        batches = self.load()
        keys, first = np.unique(
            np.concatenate([b.keys for b in batches]), axis=0, return_index=True
        )
        values = np.concatenate([batch.values for batch in batches])[first]
        variances = np.concatenate([batch.variances for batch in batches])[first]
        causes = [cause for batch in batches for cause in batch.causes]
        self.save(Batch(keys, values, variances, [causes[row] for row in first]), "all")
        for path in paths:
            if path.name != "all.npz":
                path.unlink(missing_ok=True)


def _one_of_each_order(batches: list[Batch]) -> list[tuple[Array, Array]]:
    """Keys and values. Each order has streams of its own, and a failed replicate shows little."""
    chosen: dict[int, tuple[Array, Array]] = {}
    for batch in batches:
        succeeded = np.asarray(np.isfinite(batch.values).any(axis=1))
        for order in np.unique(batch.keys[:, 0]).tolist():
            rows = np.flatnonzero(batch.keys[:, 0] == order)
            row = rows[succeeded[rows].argmax()]
            if order not in chosen or succeeded[row]:
                chosen[order] = batch.keys[row], batch.values[row]
    return list(chosen.values())
