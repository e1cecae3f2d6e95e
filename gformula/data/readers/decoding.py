"""Turns the bytes of a text file into text."""

import codecs
from math import inf

from gformula.errors import InputError
from gformula.messages import Message, message

UNMARKED_UTF16 = ["utf_16_le", "utf_16_be"]
WINDOWS = "cp1252"
ENCODINGS = ["utf_32", "utf_16", *UNMARKED_UTF16, "utf_8", WINDOWS]  # the first that fits
MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
SAMPLE_BYTES = 2**24
OTHER_KIND = "It may be cut short or of another kind; otherwise set 'encoding' in [data]."


def decode_text(content: bytes, label: str, encoding: str | None, messages: list[Message]) -> str:
    """Return a file's text, in the user's `encoding` or else in the one that the file fits.

    A byte-order mark overrules `encoding`, which may be meant for another file of the analysis.
    """
    if not encoding or content.startswith(MARKS):
        encoding = _encoding_of(content, label)
        if encoding == WINDOWS:
            messages.append(_note_on_windows_text(content, label))
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"there is no text encoding '{encoding}'. Try \"cp1252\".") from None
    except UnicodeError:
        raise InputError(f"{label} is not {encoding} text. {OTHER_KIND}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{label}, line {line}: there is a zero byte, which text never has. Check that the "
            "file's ending matches its format."
        )
    return text.lstrip("\N{BYTE ORDER MARK}")


def _encoding_of(content: bytes, label: str) -> str:
    """Name the first of the documented encodings that a file's bytes fit.

    The library's own ranking is made for prose: in a table it takes UTF-8's "≥5" for Windows-1252.
    """
    from charset_normalizer import from_bytes

    found = from_bytes(
        content,
        cp_isolation=ENCODINGS,
        threshold=inf,  # no text is too odd
        language_threshold=inf,
        preemptive_behaviour=False,  # or it would obey the line encoding = "cp1252"
    )
    names = [name for match in found for name in match.could_be_from_charset]
    fitting = [name for name in names if _is_credible(name, content[:4096])]
    if not fitting:
        raise InputError(f"{label} is not UTF-8 or Windows-1252 text. {OTHER_KIND}")
    return min(fitting, key=ENCODINGS.index)


def _is_credible(encoding: str, start: bytes) -> bool:
    """Rule out UTF-16 without its mark, which nearly any bytes fit, unless it is mostly ASCII."""
    plain = start.decode(encoding, "ignore").encode("ascii", "ignore").replace(b"\0", b"")
    return encoding not in UNMARKED_UTF16 or len(plain) > len(start) / 4


def _note_on_windows_text(content: bytes, label: str) -> Message:
    """Quote the first place that is not UTF-8, so that the user can see whether it reads well.

    A file whose accents are mostly UTF-8 is refused, as one word would become two levels.
    """
    first = 0
    try:
        content.decode()
    except UnicodeDecodeError as error:
        first = error.start
    line, start = content.count(b"\n", 0, first) + 1, content[:SAMPLE_BYTES]
    valid = start.decode(errors="ignore")
    if len(valid.encode()) - len(valid) > len(start) - len(valid.encode()):
        raise InputError(
            f"{label}, line {line}: this line is not UTF-8, as the rest of the file is. Retype its "
            "accented letters."
        )
    example = " ".join(content[max(0, first - 12) : first + 12].decode(WINDOWS).split())
    return message(
        "file_reading",
        f"{label} is not UTF-8, so it was read as Windows-1252 (line {line}: '{example}'). If that "
        "looks wrong, set 'encoding' in [data], for example to \"cp1250\".",
    )
