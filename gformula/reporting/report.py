"""Everything that the command writes for a reader: figures, manuscript tables and the report."""

import base64
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from gformula.errors import OutputWarning, listing
from gformula.inference.pool import map_on_workers
from gformula.reporting.choosing import with_featured
from gformula.reporting.coverage import coverage_text
from gformula.reporting.figures.coverage import plot_coverage
from gformula.reporting.figures.fonts import letters_without_a_font
from gformula.reporting.figures.style import Canvas, render
from gformula.reporting.manuscript import as_html, as_latex, as_markdown
from gformula.reporting.messages import ACCEPTED, Sorted, also_in, by_heading
from gformula.reporting.methods import methods_in_parts, methods_text
from gformula.reporting.narrative import answers, question, results_in_words
from gformula.reporting.participants import participant_tables
from gformula.reporting.protocol import shown_protocol
from gformula.reporting.records import record_tables
from gformula.reporting.robustness import alternatives_tables, e_value_tables
from gformula.reporting.sections import SECTIONS
from gformula.reporting.sections.base import Content, Drawing
from gformula.reporting.sections.results import tables_of_results
from gformula.reporting.summary import DRAFT, summary_text
from gformula.reporting.view import View
from gformula.reporting.word import Figure, Manuscript, as_word

FIGURE_FORMATS = ("png", "pdf", "svg")
IN_A_PAPER = (
    "flow",
    "trials",
    "thresholds",
    "curves",
    "contrasts",
    "competing",
    "forest_subgroups",
    "sensitivity",
)


def output_files(view: View, workers: int) -> dict[str, bytes]:
    sections = {name: list(section.contents(view)) for name, section in SECTIONS.items()}
    drawings = [item for items in sections.values() for item in items if isinstance(item, Drawing)]
    # The slowest figures come last in the report, so they are started first.
    figures = _figures(reversed(drawings), workers)
    return {
        "summary.txt": f"{summary_text(view)}\n".encode(),
        **{
            f"figures/{name}.{kind}": content
            for name, by_kind in figures.items()
            for kind, content in by_kind.items()
        },
        **{f"manuscript/{name}": text.encode() for name, text in _manuscript(view).items()},
        "manuscript/manuscript.docx": _word_file(view, drawings, figures),
        "report.html": _page(view, sections, figures).encode(),
    }


def coverage_files(view: View) -> dict[str, bytes]:
    drawing = Drawing("coverage", "", partial(plot_coverage, view, measure=None))
    figure = _figures([drawing], workers=1)[drawing.name]
    return {
        "summary.txt": f"{coverage_text(view)}\n".encode(),
        **{f"figures/{drawing.name}.{kind}": content for kind, content in figure.items()},
    }


class _Rendered(NamedTuple):
    name: str
    files: dict[str, bytes]  # by format
    undrawn: set[str]  # letters that no font here has


def _figures(drawings: Iterable[Drawing], workers: int) -> dict[str, dict[str, bytes]]:
    rendered = list(map_on_workers(_rendered, drawings, workers))
    if undrawn := sorted(set[str]().union(*(figure.undrawn for figure in rendered))):
        warnings.warn(
            f"No font on this computer has {listing(undrawn)}, so the PNG and PDF figures show "
            "boxes there. Install a font with those letters, such as one of the Noto family, and "
            "draw them again with 'gformula report'.",
            OutputWarning,
            stacklevel=2,
        )
    return {figure.name: figure.files for figure in rendered}


def _rendered(drawing: Drawing) -> _Rendered:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # one warning is given for all the figures
        axes = list(np.ravel(drawing.draw(Canvas(offscreen=True))))
        files = render(axes[0].figure, FIGURE_FORMATS)
    return _Rendered(drawing.name, files, letters_without_a_font(axes))


def _title(view: View) -> str:
    return view.analysis.report.title or f"G-formula analysis of {view.outcome}"


def _word_file(view: View, drawings: list[Drawing], figures: dict[str, dict[str, bytes]]) -> bytes:
    """In a paper's order, and without the diagnostics."""
    said, (methods, references) = Sorted.in_manifest(view.manifest), methods_in_parts(view)
    described, shown = participant_tables(view), with_featured(view)
    tables = [
        *described[1:],
        *tables_of_results(view),
        *alternatives_tables(shown),
        *e_value_tables(shown),
    ]
    chosen = [drawing for drawing in drawings if drawing.name.startswith(IN_A_PAPER)]
    guesses = [f"Unconfirmed: {guess}." for guess in view.analysis.unconfirmed]
    people, answer = results_in_words(view)
    if described:
        people = f"{people.removesuffix('.')} (Figure 1 and Table 1)."
    answer += f" Table {len(described[1:]) + 1} has the estimates."
    return as_word(
        Manuscript(
            title=("Draft: " if guesses else "") + _title(view),
            cautions=[*guesses, *(one.text for one in (*said.serious, *said.imprecise))],
            methods=methods,
            results=[people, answer],
            references=references,
            tables=[*tables, shown_protocol(view), *record_tables(view)],
            figures=[Figure(drawing.caption, figures[drawing.name]["png"]) for drawing in chosen],
        )
    )


def _manuscript(view: View) -> dict[str, str]:
    tables = [
        *tables_of_results(view),
        *alternatives_tables(with_featured(view)),
        *e_value_tables(with_featured(view)),
        *participant_tables(view),
        shown_protocol(view),
        *record_tables(view),
    ]
    head = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Tables</title>\n'
    return {
        "tables.md": "\n".join(map(as_markdown, tables)),
        "tables.tex": "\n".join(map(as_latex, tables)),
        "tables.html": head + "\n<p></p>\n".join(map(as_html, tables)),
        "methods.txt": methods_text(view),
    }


def _page(
    view: View, sections: dict[str, list[Content]], figures: dict[str, dict[str, bytes]]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        title=_title(view),
        draft=DRAFT,
        unconfirmed=view.analysis.unconfirmed,
        question=question(view),
        rule=view.rule.in_words(),
        answers=answers(view),
        said=Sorted.in_manifest(view.manifest),
        by_heading=by_heading,
        also_in=also_in,
        accepted_heading=ACCEPTED,
        sections={heading: items for heading, items in sections.items() if items},
        svgs={name: base64.b64encode(formats["svg"]).decode() for name, formats in figures.items()},
        kind=lambda item: type(item).__name__,
        as_html=as_html,
    )
