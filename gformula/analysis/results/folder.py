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
from gformula.analysis.results.written import RELEASED_FILES, RELEASED_FOLDERS, WrittenFiles
from gformula.disclosure import Disclosure
from gformula.disk import read, set_aside, withdrawing, write_atomically
from gformula.errors import InputError, listing
from gformula.inference.store import MERGED, Store
from gformula.manifest import Manifest, SavedWords
from gformula.version import __version__

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
OUTPUTS = (*RELEASED_FILES, *RELEASED_FOLDERS, "replicates")
VARIANT_DIGITS = 16  # in the name of the folder of a variant's replicates
LIBRARIES = ("numpy", "scipy", "pandas", "numba")
REPLACE = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."


def new_manifest(kind: str, identity: dict[str, Any], seed: int) -> Manifest:
    """Make the manifest of a run that is about to start."""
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
    """Read a folder's manifest, of this version or an earlier one."""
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
    """Give the path of a table's file within the folder."""
    if name != "estimates":
        return f"tables/{name}.csv"
    return "coverage.csv" if manifest.kind == "coverage" else "estimates.csv"


def _files_with_rows(manifest: Manifest) -> list[str]:
    """List the files that a saved result cannot be opened without."""
    return [file_of_table(name, manifest) for name, table in manifest.tables.items() if table.rows]


def _rule(manifest: Manifest) -> Disclosure:
    """Give the rule on small counts that a manifest states. That of an unfinished run has none."""
    return SavedWords.model_validate(manifest.analysis.get("report", {})).disclosure


class Folder:
    """A results folder that this run is writing to, and that may hold the user's files too.

    Its manifest states a rule on small counts only while every file that is called fit to release
    was made under that rule. So whoever writes such files calls a `make_way` method first.
    """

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

    def make_way_for_numbers(self, manifest: Manifest) -> None:
        """Prepare for the tables of a run, after which its `manifest` may be written.

        The saved manifest first ceases to state any rule, so a run may stop at any step. Under a
        rule nothing earlier stays, even of the same rule, as another version may have applied it.
        """
        saved, has_rule = self._saved_manifest(), _rule(manifest).hides_counts
        if saved and (has_rule or _rule(saved).hides_counts):
            self.write_manifest(saved.replace(complete=False, analysis={}))
        if has_rule:
            self._written().clear_for_release()

    def make_way_for_report(self, manifest: Manifest) -> None:
        """Prepare for a report alone, which joins whatever tables and manifest are here."""
        saved, written = self._saved_manifest(), self._written()
        if saved and _rule(saved) != _rule(manifest):
            raise InputError(
                f"{self.path} holds a run that is unfinished, or under another rule on small "
                "counts. Choose another folder, or run this analysis into it."
            )
        if not _rule(manifest).hides_counts:
            return
        saved = saved or Manifest()
        tables = (file_of_table(name, saved) for name in saved.tables)
        unedited = list(filter(written.is_as_written, tables))
        if edited := [name for name in _files_with_rows(saved) if name not in unedited]:
            raise InputError(
                f"{self.path} is not fit to release, as {listing(edited)} is not as gformula wrote "
                "it. Run the analysis again into this folder. Your version is kept, and the "
                "replicates are reused."
            )
        written.clear_for_release(but_for=unedited)

    def replace_files(self, files: Mapping[str, bytes], subfolder: str) -> None:
        """Write these files, and remove any others that an earlier run put in the `subfolder`."""
        self._written().replace(files, subfolder, self.overwrites)

    def _saved_manifest(self) -> Manifest | None:
        try:
            return read_manifest(self.path)
        except InputError:
            return None

    def _written(self) -> WrittenFiles:
        return WrittenFiles(self.path, _files_with_rows(self._saved_manifest() or Manifest()))

    def write_manifest(self, manifest: Manifest) -> None:
        text = json.dumps(manifest.to_json(), indent=2, ensure_ascii=False)
        write_atomically(self.path / MANIFEST, f"{text}\n".encode())

    def saved_seed(self) -> int | None:
        """Give the saved run's seed, to carry on with where the analysis names none."""
        saved = self._saved_manifest()
        return saved.seed if saved else None

    def claim(
        self, manifest: Manifest, overwrite: bool, reference: str = "", has_rule: bool = False
    ) -> None:
        """Make sure that whatever is here belongs to this same analysis.

        With a rule on small counts, `overwrite` removes no file that the user might have edited.
        """
        self.overwrites = overwrite
        if overwrite:
            saved = self._saved_manifest()
            # The same command carries on after an interruption, even if it has --overwrite.
            if not saved or saved.complete or self._objection(saved, manifest):
                self._take_over(manifest, has_rule)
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

    def _take_over(self, manifest: Manifest, has_rule: bool) -> None:
        """Remove our earlier results: all of them, or none if another program holds one."""
        written = self._written()
        if not self._saved_manifest():  # then these two need not be ours
            for path in filter(Path.exists, (self.path / MANIFEST, self.store.folder / MERGED)):
                set_aside(path)
        variants = self.store.folder.glob("[0-9a-f]" * VARIANT_DIGITS)
        stores = [*map(Store, variants), self.store]
        ours = [name for name in written.hashes if written.is_as_written(name, has_rule)]
        outputs = [self.path / name for name in ours]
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
