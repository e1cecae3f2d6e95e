"""A results folder: who may write to it, what it belongs to, and its manifest."""

import hashlib
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from gformula.analysis.results.earlier import upgraded
from gformula.analysis.results.identity import as_json, without_choices_of_view
from gformula.analysis.results.lock import sole_writer
from gformula.analysis.results.written import WrittenFiles
from gformula.disk import read, set_aside, withdrawing, write_atomically
from gformula.errors import InputError
from gformula.inference.store import MERGED, Store
from gformula.manifest import Manifest
from gformula.version import __version__

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
OUTPUTS = (
    *("estimates.csv", "coverage.csv", "summary.txt", "report.html"),
    *("figures", "tables", "manuscript", "replicates"),
)
VARIANT_DIGITS = 16  # in the name of the folder of a variant's replicates
LIBRARIES = ("numpy", "scipy", "pandas", "numba")
REPLACE = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."


def new_manifest(kind: str, identity: dict[str, Any], seed: int) -> Manifest:
    versions = {"gformula": __version__, "python": platform.python_version()}
    return Manifest(
        format_version=FORMAT_VERSION,
        kind=kind,
        complete=False,
        seed=seed,
        identity=as_json(identity),
        versions=versions | {name: metadata.version(name) for name in LIBRARIES},
    )


def read_manifest(path: Path) -> Manifest:
    if not (path / MANIFEST).exists():
        raise InputError(f"{path} is not a results folder: it has no {MANIFEST}.")
    content = read(path / MANIFEST)
    try:
        saved = json.loads(content)
        if (version := int(saved["format_version"])) <= FORMAT_VERSION:
            return Manifest.model_validate(upgraded(saved))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path / MANIFEST} is damaged or is not gformula's. {REPLACE}") from None
    raise InputError(f"{path} has format {version}, from a later gformula. Upgrade to read it.")


def file_of_table(name: str, manifest: Manifest) -> str:
    if name != "estimates":
        return f"tables/{name}.csv"
    return "coverage.csv" if manifest.kind == "coverage" else "estimates.csv"


class Folder:
    """A results folder that this run is writing to, and that may hold the user's files too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.overwrites = False

    @property
    def store(self) -> Store:
        return Store(self.path / "replicates", self.overwrites)

    def store_for(self, variant: list[Any]) -> Store:
        """Give the store for the replicates of a variant of the analysis, such as one delta."""
        name = hashlib.sha256(repr(variant).encode()).hexdigest()[:VARIANT_DIGITS]
        return Store(self.store.folder / name, self.overwrites)

    def replace_files(self, files: Mapping[str, bytes], subfolder: str) -> None:
        """Write these files, and remove any others that an earlier run put in the `subfolder`."""
        self._written().replace(files, subfolder, self.overwrites)

    def _saved_manifest(self) -> Manifest | None:
        try:
            return read_manifest(self.path)
        except InputError:
            return None

    def _written(self) -> WrittenFiles:
        saved = self._saved_manifest() or Manifest()
        tables = [file_of_table(name, saved) for name, table in saved.tables.items() if table.rows]
        return WrittenFiles(self.path, tables)

    def write_manifest(self, manifest: Manifest) -> None:
        text = json.dumps(manifest.to_json(), indent=2, ensure_ascii=False)
        write_atomically(self.path / MANIFEST, f"{text}\n".encode())

    def saved_seed(self) -> int | None:
        """Give the saved run's seed, to carry on with where the analysis names none."""
        saved = self._saved_manifest()
        return saved.seed if saved else None

    def claim(self, manifest: Manifest, overwrite: bool, reference: str | None = None) -> None:
        """Make sure that whatever is here belongs to this same analysis."""
        self.overwrites = overwrite
        if overwrite:
            saved = self._saved_manifest()
            # The same command carries on after an interruption, even if it has --overwrite.
            if not saved or saved.complete or self._objection(saved, manifest):
                self._take_over(manifest)
                return
        elif (self.path / MANIFEST).exists():
            saved = read_manifest(self.path)
            if objection := self._objection(saved, manifest):
                raise InputError(f"{objection} {REPLACE}")
            # Against another reference, the saved replicates are about to be rewritten.
            if saved.complete and not (
                reference and saved.facts and saved.facts.reference != reference
            ):
                return  # the earlier results stay readable until new ones replace them
        elif foreign := [name for name in OUTPUTS if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} already has a {foreign[0]} of its own. Choose another folder, or add "
                "--overwrite (overwrite=True in Python), which keeps every file of yours."
            )
        self.write_manifest(manifest)

    def _objection(self, saved: Manifest, manifest: Manifest) -> str:
        """Say why this run cannot carry on from the saved one, or nothing if it can."""
        if (saved.kind == "coverage") != (manifest.kind == "coverage"):
            held = "a coverage study" if saved.kind == "coverage" else "the results of a run"
            return f"{self.path} holds {held}."
        before, now = (
            without_choices_of_view(m.identity) | {"seed": m.seed} for m in (saved, manifest)
        )
        changed = [
            key for key in now | before if (before.get(key) or None) != (now.get(key) or None)
        ]
        if not changed:
            return ""
        parts = ", ".join(changed)
        return f"{self.path} holds the results of another analysis: it differs in {parts}."

    def _take_over(self, manifest: Manifest) -> None:
        """Remove our earlier results: all of them, or none if another program holds one."""
        written = self._written()
        if not self._saved_manifest():  # then these two need not be ours
            for path in filter(Path.exists, (self.path / MANIFEST, self.store.folder / MERGED)):
                set_aside(path)
        variants = self.store.folder.glob("[0-9a-f]" * VARIANT_DIGITS)
        stores = [*map(Store, variants), self.store]
        outputs = [self.path / name for name in written.hashes if written.is_as_written(name)]
        with withdrawing([*outputs, *(path for store in stores for path in store.files())]):
            self.write_manifest(manifest)
        for store in stores:
            with suppress(OSError):  # it stays if anything else is in it
                store.folder.rmdir()


@contextmanager
def locked(path: str | Path | None) -> Iterator[Folder | None]:
    """Hold a folder against other writers."""
    if path is None:
        yield None
        return
    with sole_writer(Path(path)):
        yield Folder(Path(path))
