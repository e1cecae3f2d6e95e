"""Bytes to text, whatever the program that saved them."""

import codecs

import pyarrow as pa

from gformula.errors import InputError
from gformula.messages import Message, message

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def as_utf8(content: bytes, label: str, encoding: str | None, messages: list[Message]) -> bytes:
    """What `decode_text` gives, as UTF-8. Most files are that already, and need no copy."""
    if (encoding or "utf-8").lower() not in ("utf-8", "utf8") or not _is_utf8_text(content):
        return decode_text(content, label, encoding, messages).encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    return content


def _is_utf8_text(content: bytes) -> bool:
    ends = pa.array([0, len(content)], pa.int64()).buffers()[1]
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(content)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return b"\0" not in content


def decode_text(content: bytes, label: str, encoding: str | None, messages: list[Message]) -> str:
    """A byte-order mark decides, then `encoding`, then UTF-8, and last Windows-1252 with a note."""
    marked = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(content[:4096])
    try:
        try:
            text = content.decode(chosen or "utf-8")
        except UnicodeDecodeError as error:
            if chosen:
                raise
            line = content.count(b"\n", 0, error.start) + 1
            valid = content[: 2**24].decode("utf-8", "ignore")
            if len(valid.encode()) - len(valid) > len(content[: 2**24]) - len(valid.encode()):
                raise InputError(
                    f"{label}, line {line}: this line is not UTF-8, as the rest of the file is. "
                    "Retype its accented letters."
                ) from None
            text = content.decode("cp1252")
            example = " ".join(text[max(0, error.start - 12) : error.start + 12].split())
            messages.append(
                message(
                    "file_reading",
                    f"{label} is not UTF-8, so it was read as Windows-1252 (line {line}: "
                    f"'{example}'). If that looks wrong, set 'encoding' in [data], for example to "
                    '"cp1250".',
                )
            )
    except LookupError:
        raise InputError(f"there is no text encoding '{encoding}'. Try \"cp1252\".") from None
    except UnicodeError:
        raise InputError(
            f"{label} is not {chosen or 'UTF-8 or Windows-1252'} text. It may be cut short or of "
            "another kind; otherwise set 'encoding' in [data]."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{label}, line {line}: there is a zero byte, which text never has. Check that the "
            "file's ending matches its format."
        )
    return text.lstrip("\N{BYTE ORDER MARK}")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
