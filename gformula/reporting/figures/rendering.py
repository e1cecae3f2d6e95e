"""The part of drawing that loads matplotlib, which is put off until a figure is wanted."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib

from gformula.reporting.figures.fonts import BUNDLED, JOURNAL_FONTS, pdf_font_type, usual_families
from gformula.reporting.figures.style import DPI

STYLE: Any = {
    "font.family": list(usual_families()),
    "font.sans-serif": [*JOURNAL_FONTS, BUNDLED],
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "gformula",
}


def render(figure: Any, formats: Sequence[str]) -> dict[str, bytes]:
    """Save a figure in each format, without dates, so that the same result gives the same files."""
    undated: Any = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    files = {}
    with matplotlib.rc_context(STYLE | {"pdf.fonttype": pdf_font_type(figure.axes)}):
        # With any layout engine left in place, each format would be laid out or drawn twice.
        figure.set_dpi(DPI)
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        for kind in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=DPI, metadata=undated.get(kind))
            files[kind] = buffer.getvalue()
    return files
