"""Parses an R file into objects, without interpreting them.

The library rdata reads files that hold only data. It stops at parts of fitted models, of mice's
imputations and of environments, and has no public way to pass over them. For such files alone,
`_lenient_parser` extends its private parser, which is why rdata has an upper bound.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from xopen import xopen

from gformula.data.readers.raw_table import how_read
from gformula.errors import InputError
from gformula.messages import Message

LATIN1, UTF8 = 1 << 2, 1 << 3  # flags of a string
HAS_ATTRIBUTES = 1 << 9
# Codes of R's serialisation (src/main/serialize.c) that rdata does not read.
WEAK_REFERENCE, RAW, BASE_NAMESPACE, UNBOUND = 23, 24, 250, 252
NAMED_ENVIRONMENTS = 247, 248, 249  # a persistent one, a package and a namespace
LIST_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, REPEATED, END = 239, 240, 244, 254
SAVE_ALONE = 'In R, save the data frame alone, with saveRDS(NAME, "cohort.rds").'


@dataclass(frozen=True)
class RValue:
    """One R object. Its parts are looked at only on demand, so a fitted model costs nothing."""

    node: Any  # rdata's RObject
    encoding: str  # of strings that name none

    def _part(self, node: Any) -> "RValue":
        """Wrap a part of this object, following any reference to an earlier one."""
        while node.info.type.name == "REF":
            node = node.referenced_object
        return RValue(node, self.encoding)

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """Yield the names and values of a pairlist."""
        node = self.node
        while node is not None and node.info.type.name == "LIST":
            name = self._text(self._part(node.tag).node.value) if node.tag else None
            yield name or "", self._part(node.value[0])
            node = node.value[1]

    @property
    def attributes(self) -> dict[str, "RValue"]:
        is_compact = self.node.info.type.name == "ALTREP"
        pair_list = self.node.value[2] if is_compact else self.node.attributes
        return dict(RValue(pair_list, self.encoding).pairs())

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute, or an empty list if it is absent or no vector."""
        found = self.attributes.get(name)
        values = None if found is None else found.values()
        return [] if values is None else list(values)

    def values(self) -> Any:
        """Return an array of numbers (masked for NA) or strings, a list of RValues, or None."""
        kind, content = self.node.info.type.name, self.node.value
        if kind in ("LGL", "INT", "REAL"):
            return content
        if kind == "STR":
            return np.array([self._text(item) for item in content], dtype=object)
        if kind == "VEC":
            return [self._part(item) for item in content]
        return self._expanded(*map(self._part, content[:2])) if kind == "ALTREP" else None

    def _expanded(self, description: "RValue", state: "RValue") -> Any:
        """Write out a vector that R keeps in a compact form, such as 1:n."""
        form = self._text(self._part(description.node.value[0]).node.value) or ""
        if form.startswith("compact_"):
            count, start, step = state.values()
            return (start + step * np.arange(int(count))).astype(int if "int" in form else float)
        if form.startswith("arrow::"):
            return state.values()
        if form.startswith("wrap_"):
            return self._part(state.node.value[0]).values()
        if form == "deferred_string":
            numbers = np.ma.filled(self._part(state.node.value[0]).values().astype(float), np.nan)
            return np.array([None if np.isnan(x) else f"{x:.15g}" for x in numbers], dtype=object)
        return None

    def _text(self, node: Any) -> str | None:
        """Decode one string, in the encoding that it names or else in the file's."""
        content: bytes | None = node.value
        if content is None:
            return None
        marked = "utf-8" if node.info.gp & UTF8 else "cp1252" if node.info.gp & LATIN1 else None
        try:
            return content.decode(marked or self.encoding)
        except (UnicodeError, LookupError):  # R passes on any bytes that it was given
            return content.decode("cp1252", "backslashreplace")


def read_objects(path: Path, encoding: str | None, messages: list[Message]) -> dict[str, RValue]:
    """Return a workspace's objects by name, or the one object of an .rds file under ''."""
    import rdata

    with xopen(path, "rb", threads=0) as file:
        content = file.read()
    is_workspace = bool(re.match(rb"RD[XAB][23]\r?\n", content))
    if not is_workspace and not re.match(rb"[XAB]\r?\n", content):
        raise InputError(f"{path.name} is not an R data file. {SAVE_ALONE}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the parts of functions, which are never used
        try:
            parsed = rdata.parser.parse_data(
                content, expand_altrep=False, extension=".rda" if is_workspace else ".rds"
            )
        except MemoryError:
            raise
        except Exception:  # it stops at some parts of fitted models and of environments
            return _read_one_by_one(content, is_workspace, path, encoding, messages)
    whole = RValue(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    return dict(whole.pairs()) if is_workspace else {"": whole}


def _read_one_by_one(
    content: bytes, is_workspace: bool, path: Path, encoding: str | None, messages: list[Message]
) -> dict[str, RValue]:
    """Read as many of a file's objects as can be read. Past one that cannot, none can be found."""
    objects: dict[str, RValue] = {}
    name, references = "", list[Any]()
    try:
        parser = _lenient_parser(content[5 * is_workspace :])
        stated = parser.parse_extra_info(parser.parse_versions()).encoding
        encoding = encoding or stated or "utf-8"
        if not is_workspace:
            return {"": RValue(parser.parse_R_object(references), encoding)}
        while parser.parse_int() != END:
            symbol = RValue(None, encoding)._part(parser.parse_R_object(references))
            name = symbol._text(symbol.node.value) or ""
            objects[name] = symbol._part(parser.parse_R_object(references))
    except (EOFError, MemoryError):
        raise
    except Exception:
        part = f"its object '{name}'" if name else "a part of it that is not data"
        obstacle = f"{path.name} cannot be read past {part}"
        if not any("data.frame" in earlier.attribute("class") for earlier in objects.values()):
            raise InputError(f"{obstacle}. {SAVE_ALONE}") from None
        messages.append(how_read(f"{obstacle}. If the data frame to use comes later: {SAVE_ALONE}"))
    return objects


def _lenient_parser(content: bytes) -> Any:
    """Return rdata's parser of R's default format, taught to step over what it cannot read."""
    from rdata.parser import RObject, RObjectInfo, RObjectType
    from rdata.parser._xdr import ParserXDR

    def placeholder() -> Any:
        return RObject(RObjectInfo(RObjectType.NIL, False, False, False, 0, 0), None, None)

    class Lenient(ParserXDR):  # type: ignore[misc]
        def parse_int(self) -> int:
            if len(word := self.file.read(4)) < 4:
                raise EOFError("it ends within an object")
            return int.from_bytes(word, "big", signed=True)

        def parse_R_object(
            self, references: list[Any], repeats: Any = None, info_int: int | None = None
        ) -> Any:
            if info_int in (2, 6, LIST_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, REPEATED):
                return self._skip_compiled_call(references, repeats, info_int)
            if info_int in (21, 243):  # byte code, and a reference within it
                return super().parse_R_object(references, repeats, info_int)
            flags = self.parse_int()
            kind = flags & 0xFF
            if kind in NAMED_ENVIRONMENTS:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            elif kind == RAW:
                self.parse_string(self.parse_int())
            elif kind not in (WEAK_REFERENCE, BASE_NAMESPACE, UNBOUND):
                self.file.seek(-4, 1)
                return super().parse_R_object(references)
            if kind in (*NAMED_ENVIRONMENTS, WEAK_REFERENCE):
                references.append(placeholder())
            if flags & HAS_ATTRIBUTES:
                self.parse_R_object(references)
            return placeholder()

        def _skip_compiled_call(self, references: list[Any], repeats: Any, kind: int) -> Any:
            if kind == REPEATED:
                position = self.parse_int()
                repeats[position], kind = placeholder(), self.parse_int()
            if kind in (LIST_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES):
                self.parse_R_object(references)
            self.parse_R_object(references)  # its tag
            for _ in ("head", "tail"):
                self.parse_R_object(references, repeats, self.parse_int())
            return placeholder()

    if not content.startswith(b"X\n"):
        raise NotImplementedError("only R's default format is read object by object")
    return Lenient(memoryview(content)[2:], expand_altrep=False, altrep_constructor_dict={})
