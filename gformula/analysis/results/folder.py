"""A results folder: who may write to it, what it belongs to, and its manifest."""

import hashlib
import json
import platform
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from gformula.analysis.results.identity import MATCHING, as_json
from gformula.analysis.results.lock import sole_writer
from gformula.errors import InputError
from gformula.inference.store import Store, write_atomically
from gformula.manifest import Manifest
from gformula.version import __version__

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MAIN_FILES = ("estimates.csv", "coverage.csv", "summary.txt", "report.html")
OUTPUTS = (*MAIN_FILES, "figures", "tables", "manuscript")
WRITTEN = ".written"  # lists the files that are ours, as the user may keep their own beside them
# What is ours in a folder that has no such list. New files need not be added.
UNLISTED = (
    r"tables/(sensitivity|failures|support|natural_course|simulation_error|convergence|imput\w+)"
    r"\.csv|figures/(curves|contrasts|competing|means_\d+|forest(_subgroups|_estimators)?|"
    r"thresholds|sensitivity|distributions|nested|natural_course|support|missingness|imputed)"
    r"\.(png|pdf|svg)"
)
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
    try:
        saved = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
        if (version := int(saved["format_version"])) <= FORMAT_VERSION:
            return Manifest.model_validate(saved)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} is not a results folder: it has no {MANIFEST}.") from None
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path / MANIFEST} is damaged or is not gformula's. {REPLACE}") from None
    raise InputError(f"{path} has format {version}, from a later gformula. Upgrade to read it.")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = Store(path / "replicates")

    def store_for(self, variant: list[Any]) -> Store:
        """The replicates of a variant of the analysis, such as one delta."""
        return Store(self.store.folder / hashlib.sha256(repr(variant).encode()).hexdigest()[:16])

    def replace_files(self, files: Mapping[str, bytes], subfolder: str) -> None:
        """Write these files, and remove any others that an earlier run put in the `subfolder`."""
        ours = self._written()
        stale = {name for name in ours - set(files) if name.startswith(f"{subfolder}/")}
        for name in stale:
            (self.path / name).unlink()
        listed = "".join(f"{name}\n" for name in sorted(ours - stale | set(files)))
        write_atomically(self.path / WRITTEN, listed.encode())
        for name, content in files.items():
            write_atomically(self.path / name, content)

    def _written(self) -> set[str]:
        paths = (*self.path.glob("*"), *self.path.glob("*/*"))
        present = {path.relative_to(self.path).as_posix() for path in paths if path.is_file()}
        if WRITTEN not in present:
            return {name for name in present if re.fullmatch(UNLISTED, name)}
        return present & set((self.path / WRITTEN).read_text("utf-8", "replace").splitlines())

    def write_manifest(self, manifest: Manifest) -> None:
        text = json.dumps(manifest.to_json(), indent=2, ensure_ascii=False)
        write_atomically(self.path / MANIFEST, f"{text}\n".encode())

    def saved_seed(self) -> int | None:
        """The seed to carry on with, where the analysis leaves it open."""
        try:
            return read_manifest(self.path).seed
        except InputError:
            return None

    def claim(self, manifest: Manifest, overwrite: bool) -> None:
        """Make sure that whatever is here belongs to this same analysis."""
        if overwrite:
            # Figures and tables are replaced by name later, as the user may keep their own there.
            self._remove("replicates", *MAIN_FILES)
        elif (self.path / MANIFEST).exists():
            saved = read_manifest(self.path)
            if (saved.kind == "coverage") != (manifest.kind == "coverage"):
                held = "a coverage study" if saved.kind == "coverage" else "the results of a run"
                raise InputError(f"{self.path} holds {held}. {REPLACE}")
            before, now = ({**m.identity, "seed": m.seed} for m in (saved, manifest))
            changed = [key for key in now if (before.get(key) or None) != (now[key] or None)]
            if changed == list(MATCHING):
                raise InputError(
                    f"{self.path} is from an earlier gformula, whose matching (pmm) drew other "
                    f"donors, so it can be opened but not extended. {REPLACE}"
                )
            if changed:
                raise InputError(
                    f"{self.path} holds the results of another analysis: it differs in "
                    f"{', '.join(changed)}. {_other_imputer(before, now)}{REPLACE}"
                )
            if saved.complete:
                return  # the earlier results stay readable until new ones replace them
        elif foreign := [name for name in (*OUTPUTS, "replicates") if (self.path / name).exists()]:
            raise InputError(f"{self.path} already has a {foreign[0]} of its own. {REPLACE}")
        self.write_manifest(manifest)

    def _remove(self, *names: str) -> None:
        for path in (self.path / name for name in names):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def _other_imputer(before: dict[str, Any], now: dict[str, Any]) -> str:
    """An unchanged file may mean another imputer than it did, as the default was "emb"."""
    was, has = ((own.get("imputation") or {}).get("method", "emb") for own in (before, now))
    if (was, has) != ("emb", "joint") or before.get("data") != now["data"]:
        return ""
    return 'They were imputed by "emb": to carry on with them, set method = "emb" in [imputation]. '


@contextmanager
def locked(path: str | Path | None) -> Iterator[Folder | None]:
    """Hold a folder against other writers."""
    if path is None:
        yield None
        return
    with sole_writer(Path(path)):
        yield Folder(Path(path))
