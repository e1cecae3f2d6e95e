"""Everything that the command writes for a reader: figures, manuscript tables and the report."""

import base64
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from gformula.errors import OutputWarning, listing
from gformula.inference.pool import map_on_workers
from gformula.reporting.figures.fonts import letters_without_a_font
from gformula.reporting.figures.rendering import render
from gformula.reporting.figures.style import Canvas
from gformula.reporting.manuscript import as_html
from gformula.reporting.messages import ACCEPTED, also_in, by_heading

FIGURE_FORMATS = ("png", "pdf", "svg")


def figure_files(drawings: Mapping[str, Callable[[Canvas], Any]], workers: int) -> dict[str, bytes]:
    """Draw these figures in every format, and give the files by their paths in the folder."""
    files, letters = dict[str, bytes](), set[str]()
    # The slowest figures come last in the report, so they are started first.
    for of_figure, without_a_font in map_on_workers(_rendered, [*drawings.items()][::-1], workers):
        files |= of_figure
        letters |= without_a_font
    if undrawn := sorted(letters):
        warnings.warn(
            f"No font on this computer has {listing(undrawn)}, so the PNG and PDF figures show "
            "boxes there. Install a font with those letters, such as one of the Noto family, and "
            "draw them again with 'gformula report'.",
            OutputWarning,
            stacklevel=2,
        )
    return files


def _rendered(drawing: tuple[str, Callable[[Canvas], Any]]) -> tuple[dict[str, bytes], set[str]]:
    """Give one figure's files, and its letters that no font here has."""
    name, draw = drawing
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # one warning is given for all the figures
        axes = list(np.ravel(draw(Canvas(offscreen=True))))
        files = render(axes[0].figure, FIGURE_FORMATS)
    paths = {f"figures/{name}.{kind}": content for kind, content in files.items()}
    return paths, letters_without_a_font(axes)


def filled_page(figures: Mapping[str, bytes], **contents: Any) -> str:
    """Fill the report's template with these contents, and embed its figures."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template("report.html").render(
        contents,
        by_heading=by_heading,
        also_in=also_in,
        accepted_heading=ACCEPTED,
        svg=lambda name: base64.b64encode(figures[f"figures/{name}.svg"]).decode(),
        kind=lambda item: type(item).__name__,
        as_html=as_html,
    )
