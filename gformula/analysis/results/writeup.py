"""Puts a result's exhibits together: as a summary, a manuscript and a report."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import pandas as pd

from gformula.messages import message
from gformula.reporting.manuscript import as_html, as_latex, as_markdown, as_text
from gformula.reporting.messages import Sorted, around
from gformula.reporting.view import View
from gformula.topics import exhibits_of, narrative
from gformula.topics.base import Content, Drawing, Exhibit, Output, Section
from gformula.topics.best import verdict_in_words
from gformula.topics.methods import methods_in_parts, methods_text

DRAFT = "DRAFT. The answer rests on these guesses. Check each, then delete 'unconfirmed' in [data]:"
Shown = list[tuple[Exhibit, Content]]
SUPPLEMENT = (Section.PROTOCOL, Section.APPENDIX)  # a manuscript has these last


def summary_tables(view: View) -> list[pd.DataFrame]:
    """Give the tables that the terminal and a notebook show."""
    exhibits = [one for one in exhibits_of(view) if Output.SUMMARY in one.also_in]
    contents = [item for one in exhibits for item in one.contents(view)]
    return [item for item in contents if isinstance(item, pd.DataFrame)]


def summary_text(view: View) -> str:
    """Write a result for a terminal: what was run, the main tables and the messages."""
    tables = [f"{table.attrs['caption']}\n{as_text(table)}" for table in summary_tables(view)]
    tables += [fill(" ".join(verdict_in_words(view, one)), 100) for one in view.analysis.families]
    notes = []
    if len(view.facts.times) > 1 and view.outcome_kind.note_on_times:
        notes.append(message("follow_up", view.outcome_kind.note_on_times))
    if view.facts.data_driven:
        notes.append(message("model_terms", narrative.data_driven_choices(view)))
    said = Sorted.in_manifest(view.manifest, *notes)
    parts = [narrative.what_was_run(view), around(said, tables)]
    if view.rule.hides_counts:
        parts.insert(1, fill(view.rule.in_words(), 100))
    if guesses := view.analysis.unconfirmed:
        parts.insert(0, "\n".join([fill(DRAFT, 100), *(f"- {guess}" for guess in guesses)]))
    return "\n\n".join(parts)


def contents_of(view: View) -> Shown:
    """List all that the report shows, in its order, each with the exhibit that gave it."""
    return [(exhibit, item) for exhibit in exhibits_of(view) for item in exhibit.contents(view)]


def output_files(view: View, workers: int) -> dict[str, bytes]:
    """Make every file that is written for a reader, by its path in the folder."""
    from gformula.reporting.report import figure_files  # it loads matplotlib

    shown = contents_of(view)
    drawings = {item.name: item.draw for _, item in shown if isinstance(item, Drawing)}
    figures = figure_files(drawings, workers)
    return {
        "summary.txt": f"{summary_text(view)}\n".encode(),
        **figures,
        **{f"manuscript/{name}": text.encode() for name, text in text_files(view, shown).items()},
        "manuscript/manuscript.docx": _word_file(view, shown, figures),
        "report.html": report_page(view, shown, figures).encode(),
    }


def text_files(view: View, shown: Shown) -> dict[str, str]:
    """Write the manuscript's tables in each format, and its methods."""
    tables = _tables_in(Output.TABLES, shown, last=[Section.WHO, *SUPPLEMENT])
    head = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Tables</title>\n'
    return {
        "tables.md": "\n".join(map(as_markdown, tables)),
        "tables.tex": "\n".join(map(as_latex, tables)),
        "tables.html": head + "\n<p></p>\n".join(map(as_html, tables)),
        "methods.txt": methods_text(view),
    }


def _tables_in(output: Output, shown: Shown, last: Sequence[Section]) -> list[pd.DataFrame]:
    """Give an output's tables in the report's order, but for the sections that it has `last`."""
    order = [*(section for section in Section if section not in last), *last]
    in_order = sorted(shown, key=lambda pair: order.index(pair[0].section))
    return _items_in(output, in_order, pd.DataFrame)


def _items_in(output: Output, shown: Shown, kind: type) -> list[Any]:
    """Give an output's contents of one kind."""
    return [item for exhibit, item in shown if output in exhibit.also_in and isinstance(item, kind)]


def _title(view: View) -> str:
    return view.analysis.report.title or f"G-formula analysis of {view.outcome}"


def _word_file(view: View, shown: Shown, figures: Mapping[str, bytes]) -> bytes:
    """Write the manuscript for Word, in a paper's order and without the diagnostics."""
    from gformula.reporting.word import as_word

    said, (methods, references) = Sorted.in_manifest(view.manifest), methods_in_parts(view)
    guesses = [f"Unconfirmed: {guess}." for guess in view.analysis.unconfirmed]
    people, answer = narrative.results_in_words(view)
    of_people = [pair for pair in shown if pair[0].section is Section.WHO]
    if of_people:
        people = f"{people.removesuffix('.')} (Figure 1 and Table 1)."
    answer += f" Table {len(_tables_in(Output.WORD, of_people, ())) + 1} has the estimates."
    cautions = [*guesses, *(one.text for one in (*said.serious, *said.imprecise))]
    parts = {
        "To settle before submitting": cautions,
        "Methods": methods,
        "Results": [people, answer],
        "References": [f"{number}. {text}" for number, text in enumerate(references, 1)],
    }
    drawings = _items_in(Output.WORD, shown, Drawing)
    pictures = [(one.caption, figures[f"figures/{one.name}.png"]) for one in drawings]
    title = ("Draft: " if guesses else "") + _title(view)
    return as_word(title, parts, _tables_in(Output.WORD, shown, last=SUPPLEMENT), pictures)


def report_page(view: View, shown: Shown, figures: Mapping[str, bytes]) -> str:
    """Write the report as one page of HTML, with its figures embedded."""
    from gformula.reporting.report import filled_page

    sections: dict[str, list[Content]] = {}
    for exhibit, item in shown:
        sections.setdefault(exhibit.section.value, []).append(item)
    return filled_page(
        figures,
        title=_title(view),
        draft=DRAFT,
        unconfirmed=view.analysis.unconfirmed,
        question=narrative.question(view),
        rule=view.rule.in_words(),
        answers=narrative.answers(view),
        said=Sorted.in_manifest(view.manifest),
        sections=sections,
    )
