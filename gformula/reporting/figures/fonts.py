"""Finds fonts for the letters of the user's labels, as Matplotlib tries only those it is given."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

JOURNAL_FONTS = ("Arial", "Helvetica", "Liberation Sans")
BUNDLED = "DejaVu Sans"  # it comes with Matplotlib, and has Greek, Cyrillic and most symbols
# Sans-serif fonts for other scripts, on Windows, macOS and Linux. Any other comes after these.
PREFERRED = (
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Segoe UI"),
    *("Arial Unicode MS", "PingFang", "Hiragino Sans", "Apple SD Gothic Neo"),
    *("WenQuanYi", "Droid Sans", "Noto Sans"),
)
ONLY_BOXES = ("Last Resort", ".LastResort", "LastResort")


@cache
def usual_families() -> tuple[str, ...]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return (*[name for name in JOURNAL_FONTS if name in installed][:1], BUNDLED, "sans-serif")


def add_fonts_for_labels(axes: Iterable[Axes]) -> None:
    for text in _texts(axes):
        needed = dict.fromkeys(filter(None, map(_family_with, _unusual_letters(text))))
        if lacking := [family for family in needed if family not in text.get_fontfamily()]:
            text.set_fontfamily([*text.get_fontfamily(), *lacking])


def letters_without_a_font(axes: Iterable[Axes]) -> set[str]:
    return {letter for letter in _unusual_letters_in(axes) if not _family_with(letter)}


def pdf_font_type(axes: Iterable[Axes]) -> int:
    """42 keeps text editable, but Matplotlib can embed only TrueType so. 3 takes any font."""
    families = set(filter(None, map(_family_with, _unusual_letters_in(axes))))
    return 42 if all(map(_is_truetype, families)) else 3


def _is_truetype(family: str) -> bool:
    with Path(_file_of(family)).open("rb") as file:
        return b"OTTO" not in file.read(1024)  # which marks the other kind, in a collection too


def _file_of(family: str) -> str:
    wanted = font_manager.FontProperties(family=[family])
    return font_manager.findfont(wanted, fallback_to_default=False)


def _texts(axes: Iterable[Axes]) -> Iterator[Text]:
    for figure in dict.fromkeys(ax.figure for ax in axes):
        yield from figure.findobj(Text)


def _unusual_letters_in(axes: Iterable[Axes]) -> set[str]:
    return {letter for text in _texts(axes) for letter in _unusual_letters(text)}


def _unusual_letters(text: Text) -> list[str]:
    letters = (letter for letter in text.get_text() if not letter.isascii())
    return [letter for letter in letters if ord(letter) not in _letters_of(BUNDLED)]


@cache
def _family_with(letter: str) -> str | None:
    return next((name for name in _all_families() if ord(letter) in _letters_of(name)), None)


@cache
def _all_families() -> list[str]:
    """Matplotlib's own list lacks whatever was installed after its first use."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(Exception):  # such as a font of pictures
            manager.addfont(path)

    def preference(name: str) -> tuple[int, str]:
        ranks = (rank for rank, start in enumerate(PREFERRED) if name.startswith(start))
        return next(ranks, len(PREFERRED)), name

    names = {font.name for font in manager.ttflist if not font.name.startswith(ONLY_BOXES)}
    return sorted(names, key=preference)


@cache
def _letters_of(family: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(_file_of(family)).get_charmap())
    except (OSError, RuntimeError, ValueError):
        return frozenset()
