"""Finds fonts for the letters of the user's labels, as Matplotlib tries only those it is given."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font
from matplotlib.text import Text

JOURNAL_FONTS = ("Arial", "Helvetica", "Liberation Sans")
BUNDLED = "DejaVu Sans"  # it comes with Matplotlib, and has Greek, Cyrillic and most symbols
# Sans-serif fonts for other scripts, on Windows, macOS and Linux. Any other comes after these.
PREFERRED = (
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Segoe UI"),
    *("Arial Unicode MS", "PingFang", "Hiragino Sans", "Apple SD Gothic Neo"),
    *("WenQuanYi", "Droid Sans", "Noto Sans"),
)
ONLY_BOXES = r"Last ?Resort"


def usual_families() -> list[str]:
    """List the fonts for all text: a journal's if one is installed, then Matplotlib's own."""
    installed = [name for name in JOURNAL_FONTS if name in fontManager.get_font_names()]
    return [*installed[:1], BUNDLED, "sans-serif"]


def add_fonts_for_labels(axes: Iterable[Axes]) -> None:
    """Give each text in these axes' figures the further fonts that its letters need."""
    for text in _texts(axes):
        needed = [name for name in map(_family_with, text.get_text()) if name and name != BUNDLED]
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *needed])))


def letters_without_a_font(axes: Iterable[Axes]) -> set[str]:
    """Return the letters in these axes' figures that no installed font can draw."""
    return {letter for letter in _letters(axes) if not _family_with(letter)}


def pdf_font_type(axes: Iterable[Axes]) -> int:
    """Choose how a PDF embeds its fonts: 42 keeps text editable, and 3 takes any kind of font."""
    for family in set(filter(None, map(_family_with, _letters(axes)))):
        with Path(_file_of(family)).open("rb") as file:
            if b"OTTO" in file.read(1024):  # it is not TrueType, alone or in a collection
                return 3
    return 42


def _texts(axes: Iterable[Axes]) -> list[Text]:
    return [text for figure in {ax.figure for ax in axes} for text in figure.findobj(Text)]


def _letters(axes: Iterable[Axes]) -> set[str]:
    return {letter for text in _texts(axes) for letter in text.get_text()}


def _file_of(family: str) -> str:
    return findfont(FontProperties(family=[family]), fallback_to_default=False)


def _has(family: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError, ValueError):
        return bool(get_font(_file_of(family)).get_char_index(ord(letter)))
    return False


@cache
def _family_with(letter: str) -> str | None:
    """Name the first font that can draw a letter, if any can."""
    if letter.isascii() or _has(BUNDLED, letter):
        return BUNDLED
    return next((name for name in _all_families() if _has(name, letter)), None)


@cache
def _all_families() -> list[str]:
    """List the installed fonts, preferred first. Matplotlib's list lacks the recent ones."""
    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(Exception):  # such as a font of pictures
            fontManager.addfont(path)
    names = [name for name in fontManager.get_font_names() if not re.search(ONLY_BOXES, name)]
    return sorted(names, key=lambda name: ([not name.startswith(one) for one in PREFERRED], name))
