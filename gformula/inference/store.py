"""Replicates on disk, so that an interrupted or extended run carries on."""

import io
import re
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gformula.disk import PARTIAL, WITHDRAWN, discard, read, remove, write_atomically
from gformula.errors import InputError
from gformula.inference.job import REVISION, Batch, Job
from gformula.inference.ledger import Ledger
from gformula.numerics.arrays import Array
from gformula.signals import uninterrupted

MERGED = "all.npz"
# The names that a store gives its files. Any other file beside them is the user's.
SAVED = r"(all|[0-9a-f]{32})\.npz"
LEFT_OVER = rf"{SAVED}({re.escape(PARTIAL)}|{re.escape(WITHDRAWN)})"


class Store:
    """A folder of NumPy archives, one per batch, merged into one when the run ends."""

    def __init__(self, folder: Path, overwrites: bool = False) -> None:
        """With `overwrites`, replicates that a job does not reproduce are removed, not refused."""
        self.folder, self.overwrites = folder, overwrites
        self.convert: Callable[[Array], Array] | None = (
            None  # saved values, to this run's reference
        )

    def files(self, pattern: str = SAVED) -> list[Path]:
        """List the store's files, with the merged one last."""
        found = [path for path in self.folder.glob("*") if re.fullmatch(pattern, path.name)]
        return sorted(filter(Path.is_file, found), key=lambda path: (path.name == MERGED, path))

    def save(self, batch: Batch, name: str = "") -> None:
        buffer = io.BytesIO()
        with uninterrupted():  # an archive that is left half made prints a traceback
            arrays: dict[str, Any] = batch._asdict() | {"causes": np.array(batch.causes, str)}
            np.savez_compressed(buffer, **arrays)
        write_atomically(self.folder / (name or f"{uuid.uuid4().hex}.npz"), buffer.getvalue())

    def load(self) -> list[Batch]:
        """Load every saved batch. One that is damaged is passed over, and so is computed again."""
        batches = [batch for path in self.files() if (batch := _unpacked(read(path)))]
        return [_converted(batch, self.convert) for batch in batches] if self.convert else batches

    def reusable(self) -> list[Batch]:
        """Load the batches that a run may carry on from: those of today's revision."""
        return [batch for batch in self.load() if batch.revision == REVISION]

    def restore(self, job: Job, ledger: Ledger) -> None:
        """Enter the saved replicates in the ledger, once the job has reproduced some of them."""
        batches = self.reusable()
        if not all(_reproduces(job, *saved) for saved in _one_of_each_order(batches)):
            if not self.overwrites:
                raise InputError(
                    f"{self.folder.parent} holds replicates that this analysis does not reproduce, "
                    "so a function, a library or gformula itself has changed. Choose another "
                    "folder, or replace these results with --overwrite (overwrite=True in Python)."
                )
            for path in self.files():
                remove(path)
            return
        for batch in batches:
            ledger.add(batch)

    def consolidate(self) -> None:
        """Merge the batches into one file, and remove the others."""
        paths, batches = [*self.files(), *self.files(LEFT_OVER)], self.reusable()
        keys, first = np.unique(
            np.concatenate([batch.keys for batch in batches]), axis=0, return_index=True
        )
        values = np.concatenate([batch.values for batch in batches])[first]
        variances = np.concatenate([batch.variances for batch in batches])[first]
        causes = [cause for batch in batches for cause in batch.causes]
        self.save(Batch(keys, values, variances, [causes[row] for row in first]), MERGED)
        for path in paths:
            if path.name != MERGED:
                discard(path)


def _converted(batch: Batch, convert: Callable[[Array], Array]) -> Batch:
    """Convert a batch's values, and leave out the few replicates whose variances would change."""
    values = convert(batch.values)
    is_changed = (values != batch.values) & ~(np.isnan(values) & np.isnan(batch.values))
    kept = np.flatnonzero(~(is_changed & np.isfinite(batch.variances)).any(axis=1))
    causes = [batch.causes[row] for row in kept]
    return Batch(batch.keys[kept], values[kept], batch.variances[kept], causes, batch.revision)


def _unpacked(content: bytes) -> Batch | None:
    """Read a batch from its file's bytes, or give None if they are damaged.

    Each array is read whole, so that its checksum is tested.
    """
    try:
        with uninterrupted(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            saved = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        causes, revision = saved["causes"].tolist(), int(saved.get("revision", 0))
        return Batch(saved["keys"], saved["values"], saved["variances"], causes, revision)
    except MemoryError:
        raise
    except Exception:  # a changed byte can trip zipfile, zlib or NumPy, each in several ways
        return None


def _reproduces(job: Job, key: Array, saved: Array) -> bool:
    """Whether the job gives this saved replicate again.

    That shows a changed function, library or generator, as no hash can.
    """
    again = job.run(key[None]).values[0]
    return len(saved) == len(again) and np.allclose(saved, again, 1e-7, 1e-12, equal_nan=True)


def _one_of_each_order(batches: list[Batch]) -> list[tuple[Array, Array]]:
    """Choose a replicate's key and values for each order, as each has streams of its own.

    A failed replicate shows little, so one that succeeded is preferred.
    """
    chosen: dict[int, tuple[Array, Array]] = {}
    for batch in batches:
        succeeded = np.asarray(np.isfinite(batch.values).any(axis=1))
        for order in np.unique(batch.keys[:, 0]).tolist():
            rows = np.flatnonzero(batch.keys[:, 0] == order)
            row = rows[succeeded[rows].argmax()]
            if order not in chosen or succeeded[row]:
                chosen[order] = batch.keys[row], batch.values[row]
    return list(chosen.values())
