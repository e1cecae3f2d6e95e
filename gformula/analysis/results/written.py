"""The record of the files that we wrote in a folder, which may hold the user's own as well."""

import hashlib
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from gformula.analysis.results.earlier import files_of_the_report
from gformula.disk import (
    PARTIAL,
    WITHDRAWN,
    free_name,
    move,
    read,
    remove,
    set_aside,
    write_atomically,
)
from gformula.errors import InputError, OutputWarning, listing

RECORD = ".written"  # a line for each file: its name, and after a tab the hash of its content
ANY_CONTENT = ""  # in place of a hash that was not recorded
# A record may have been e-mailed or damaged, so it counts only for names like these.
WITHIN_THE_FOLDER = r"(\w+/)?\w[^/\\:]*"
# What is called fit to release under a rule on small counts, besides the manifest.
RELEASED_FILES = ("estimates.csv", "coverage.csv", "summary.txt", "report.html")
RELEASED_FOLDERS = ("figures", "tables", "manuscript")
NOT_FOR_RELEASE = "not-for-release"  # the folder that then takes the user's files from among those


class WrittenFiles:
    """The files that we wrote, by their names within the folder, with the hash of each.

    Where the folder has no record yet, the files `in_manifest` are taken to be ours.
    """

    def __init__(self, folder: Path, in_manifest: Iterable[str]) -> None:
        self.folder = folder
        if (folder / RECORD).is_file():
            lines = read(folder / RECORD).decode("utf-8", "replace").splitlines()
            entries = [line.partition("\t")[::2] for line in lines]
        else:
            entries = [(name, ANY_CONTENT) for name in (*in_manifest, *files_of_the_report(folder))]
        self.hashes: dict[str, set[str]] = {}
        for name, digest in entries:
            if re.fullmatch(WITHIN_THE_FOLDER, name) and (folder / name).is_file():
                self.hashes.setdefault(name, set()).add(digest)

    def is_as_written(self, name: str, for_certain: bool = False) -> bool:
        """Whether we wrote this file, and nobody has edited it since.

        Early versions recorded no hash. Their files count as unedited, but not `for_certain`.
        """
        known = self.hashes.get(name, set())
        if ANY_CONTENT in known and not for_certain:
            return True
        return bool(known) and _hash(read(self.folder / name)) in known

    def clear_for_release(self, but_for: Collection[str] = ()) -> None:
        """Empty the places that are called fit to release, but for these files.

        What is certainly ours is removed. All else is moved to one folder, with a warning. That
        includes what lies beside a released file under nearly its name, as `report.kept.html` does.
        """
        patterns = [f"{name}/*" for name in RELEASED_FOLDERS]
        for name in RELEASED_FILES:
            patterns += [name, name + PARTIAL, name + WITHDRAWN, name.replace(".", ".kept*.")]
        paths = (path for pattern in patterns for path in self.folder.glob(pattern))
        names = {path.relative_to(self.folder).as_posix() for path in paths}.difference(but_for)
        ours = {name for name in names if self.is_as_written(name, for_certain=True)}
        for name in ours:
            remove(self.folder / name)
        if others := sorted(names - ours):
            warnings.warn(
                "Under a rule on small counts, files that may be yours cannot stay among those "
                f"that are fit to release. These are moved to {self.folder / NOT_FOR_RELEASE}: "
                f"{listing(others)}.",
                OutputWarning,
                stacklevel=2,
            )
        for name in others:
            move(self.folder / name, free_name(self.folder / NOT_FOR_RELEASE / name))

    def replace(self, files: Mapping[str, bytes], subfolder: str, overwrite: bool) -> None:
        """Write these files, and remove any others that we put in the `subfolder`."""
        in_the_way = [
            name
            for name, content in files.items()
            if (self.folder / name).exists()
            and not self.is_as_written(name)
            and not ((self.folder / name).is_file() and read(self.folder / name) == content)
        ]
        if not overwrite and (foreign := [name for name in in_the_way if name not in self.hashes]):
            raise InputError(
                f"{self.folder} has {listing(foreign)}, which gformula did not write and will not "
                "replace. Rename or move what is yours, and run the same command again; or choose "
                "another folder. Finished replicates are kept."
            )
        for name in in_the_way:
            set_aside(self.folder / name)
        for name in [name for name in self.hashes if name.startswith(f"{subfolder}/")]:
            if name not in files:
                if self.is_as_written(name):
                    remove(self.folder / name)
                del self.hashes[name]
        # Until all are written, a file may have either content.
        for name, content in files.items():
            self.hashes.setdefault(name, set()).add(_hash(content))
        self._save()
        for name, content in files.items():
            write_atomically(self.folder / name, content)
            self.hashes[name] = {_hash(content)}
        self._save()

    def _save(self) -> None:
        lines = sorted(f"{name}\t{one}\n" for name, known in self.hashes.items() for one in known)
        write_atomically(self.folder / RECORD, "".join(lines).encode())


def _hash(content: bytes) -> str:
    """Hash a file's content. Git on Windows changes the ends of lines, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
