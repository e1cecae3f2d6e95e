"""One style for all figures: journal widths, and colours that survive colour blindness and grey."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from gformula.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # matplotlib takes half a second to load, so that waits until something is drawn
    Axes = Any

SINGLE, DOUBLE = 89 / 25.4, 183 / 25.4  # column widths in inches
DPI, LONGEST_WORD = 300, 40
LINE = 0.135  # inches per line of small text
INK, GREY, PALE = "#1a1a1a", "#6b6b6b", "#d4d4d4"
OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # but for yellow
TOL = ("#332288", "#882255", "#999933", "#44AA99")  # from Paul Tol's muted palette
COLOURS = OKABE_ITO + TOL
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 1.2)), (0, (8, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^Dv<>PXh"


def plain(text: object, width: int = 0) -> str:
    """Make the user's words a label: wrapped to any `width`, and never read as mathtext."""
    words = "".join(c if c.isprintable() else " " for c in str(text))
    if width:
        # Only a word too long for any figure is broken, as it would squeeze out the axes.
        is_endless = max(map(len, words.split()), default=0) > LONGEST_WORD
        words = textwrap.fill(words, width, break_long_words=is_endless, break_on_hyphens=False)
    return words.replace("$", r"\$")


def lines_in(texts: Sequence[str]) -> int:
    return sum(text.count("\n") + 1 for text in texts)


def strategy_style(strategies: Sequence[str], name: str) -> dict[str, Any]:
    """Choose a strategy's colour, dashes and marker by its place, so that it keeps them."""
    if name == "natural course":
        return {"color": INK, "linestyle": (0, (1, 1.2)), "marker": "x"}
    index = [other for other in strategies if other != "natural course"].index(name)
    return {
        "color": COLOURS[index % 10],
        "linestyle": DASHES[(index + index // 10) % 5],
        "marker": MARKERS[index % 10],
    }


def panel_grid(count: int, height: float) -> tuple[float, float, int, int]:
    """Arrange so many panels, and give the arguments for `Canvas.panels`."""
    columns = count if count <= 3 else 3 if count in (5, 6, 9) else 4
    return SINGLE if count == 1 else DOUBLE, 0.3 + height * -(-count // columns), count, columns


def _room_of(ax: Axes) -> float:
    """Measure the width that axes have with their labels, in inches."""
    place = ax.get_subplotspec()
    share = len(place.colspan) / place.get_gridspec().ncols if place else ax.get_position().width
    return float(share * ax.figure.bbox.width / ax.figure.dpi)


class Canvas:
    """Where to draw: on the caller's axes, on a new pyplot figure, or off screen for a file."""

    def __init__(self, axes: Any = None, offscreen: bool = False) -> None:
        self.given, self.offscreen = axes, offscreen

    @property
    def is_narrow(self) -> bool:
        """Whether the caller's axes have about one column's room."""
        return hasattr(self.given, "figure") and _room_of(self.given) < 1.25 * SINGLE

    @contextmanager
    def panels(
        self, width: float, height: float, count: int = 1, columns: int = 1, **options: Any
    ) -> Iterator[list[Axes]]:
        """Give so many axes to draw on in our style. A new figure has this size in inches."""
        import matplotlib

        from gformula.reporting.figures.fonts import add_fonts_for_labels
        from gformula.reporting.figures.rendering import STYLE

        with matplotlib.rc_context(STYLE):
            axes = self._axes(width, height, count, columns, options)
            yield axes
            add_fonts_for_labels(axes)

    def _axes(
        self, width: float, height: float, count: int, columns: int, options: dict[str, Any]
    ) -> list[Axes]:
        if self.given is not None:
            axes = list(np.ravel(self.given))
            if len(axes) < count:
                raise InputError(f"this figure has {count} panels. Pass that many axes.")
            return axes[:count]
        if self.offscreen:
            from matplotlib.figure import Figure

            figure = Figure((width, height), layout="constrained")
        else:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(width, height), layout="constrained", dpi=150)
        rows = -(-count // columns)
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
        for unused in axes[count:]:
            unused.remove()
        return axes[:count]

    @contextmanager
    def axes(self, width: float, height: float) -> Iterator[Axes]:
        with self.panels(width, height) as (only,):
            yield only


def hide_left_axis(ax: Axes) -> None:
    """Leave only the labels of an axis whose rows are names."""
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def draw_cells(ax: Axes, values: Any, scale: dict[str, Any], **colours: Any) -> None:
    """Draw a grid of values as coloured cells with no frame. `scale` describes their colour bar."""
    mesh = ax.pcolormesh(np.ma.masked_invalid(values), edgecolors="white", **colours)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(mesh, ax=ax, **scale).outline.set_visible(False)


def legible(labels: Sequence[str]) -> list[str]:
    """Pad any label that starts with an underscore, which a legend would otherwise leave out."""
    return [f" {label}" if label.startswith("_") else label for label in labels]


def add_legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], beside: bool, title: str = ""
) -> None:
    """Put a legend beside or above the axes, where it can hide no data."""
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
    if not beside or _room_of(ax) < 1.25 * SINGLE:
        longest = max((len(line) for label in labels for line in label.split("\n")), default=0)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "columnspacing": 1.2}
        place["ncols"] = 2 if longest <= 20 else 1
    heading: Any = {"title": title, "title_fontsize": 7, "alignment": "left"}
    ax.legend(handles, legible(labels), borderaxespad=0, **place, **heading)
