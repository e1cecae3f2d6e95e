"""The manuscript as a Word file, in Word's own plain styles, to suit a journal's template."""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import docx
import pandas as pd
from docx.enum.section import WD_ORIENT
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Mm, Pt, RGBColor

from gformula.reporting.figures.style import DPI
from gformula.reporting.manuscript import cells_of

FONT = "Times New Roman"
SIZES = {"Normal": 11, "Title": 16, "Heading 1": 13, "Heading 2": 11, "Caption": 10}
TABLE_TEXT, TABLE_SIZE = "Table Text", 9
PAGE, MARGIN, TALLEST_FIGURE = (Mm(210), Mm(297)), Mm(22), Mm(215)
WIDEST_COLUMN, MOST_LETTERS_UPRIGHT = 60, 115  # in letters
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
UNDATED = datetime.datetime(2000, 1, 1)  # so that the same result gives the same file


def as_word(
    title: str,
    parts: Mapping[str, Sequence[str]],
    tables: Sequence[pd.DataFrame],
    figures: Sequence[tuple[str, bytes]],
) -> bytes:
    """Write a manuscript as the bytes of a Word file.

    `parts` gives the paragraphs under each heading. A figure is its caption and its PNG file.
    """
    document = _blank(_text(title))
    document.add_heading(_text(title), 0)
    for heading, paragraphs in ((name, texts) for name, texts in parts.items() if texts):
        document.add_heading(heading, 1)
        for text in paragraphs:
            document.add_paragraph(_text(text))
    document.add_heading("Tables", 1).paragraph_format.page_break_before = True
    for number, table in enumerate(tables, 1):
        _add_table(document, number, table)
    _turn(document, WD_ORIENT.PORTRAIT)
    document.add_heading("Figures", 1).paragraph_format.page_break_before = True
    for number, (caption, png) in enumerate(figures, 1):
        _add_figure(document, number, caption, png)
    return _saved(document)


def _text(text: str) -> str:
    return NOT_IN_XML.sub(" ", text)


def _blank(title: str) -> Any:
    """Start an undated A4 document in plain styles."""
    document = docx.Document()
    section, properties = document.sections[0], document.core_properties
    section.page_width, section.page_height = PAGE
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = MARGIN
    properties.title, properties.author, properties.comments = title[:255], "", ""
    properties.created = properties.modified = UNDATED
    for name, size in SIZES.items():
        style = document.styles[name]
        for decoration in style.element.xpath(".//w:rFonts | .//w:pBdr"):  # of the stock theme
            decoration.getparent().remove(decoration)
        style.font.name, style.font.size, style.font.color.rgb = FONT, Pt(size), RGBColor(0, 0, 0)
    document.styles["Normal"].paragraph_format.line_spacing = 1.5
    caption = document.styles["Caption"]
    caption.font.bold, caption.paragraph_format.space_before = False, Pt(14)
    in_tables = document.styles.add_style(TABLE_TEXT, document.styles["Normal"].type)
    in_tables.base_style, in_tables.font.size = document.styles["Normal"], Pt(TABLE_SIZE)
    in_tables.paragraph_format.line_spacing = 1.0
    in_tables.paragraph_format.space_before = in_tables.paragraph_format.space_after = Pt(2)
    return document


def _turn(document: Any, orientation: WD_ORIENT) -> None:
    """Start a new section if the page must turn."""
    if document.sections[-1].orientation != orientation:
        section = document.add_section()
        section.orientation = orientation
        upright = orientation == WD_ORIENT.PORTRAIT
        section.page_width, section.page_height = PAGE if upright else PAGE[::-1]


def _add_caption(document: Any, name: str, text: str) -> Any:
    caption = document.add_paragraph(style="Caption")
    caption.add_run(f"{name}. ").bold = True
    caption.add_run(_text(text))
    return caption


def _element(tag: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})


def _add_table(document: Any, number: int, frame: pd.DataFrame) -> None:
    """Add a table with rules above and below the headings and at the foot, as journals set them."""
    header, *body = rows = cells_of(frame)
    letters = [
        min(max(*map(len, cells[1:]), *map(len, cells[0].split()), 4), WIDEST_COLUMN) + 4
        for cells in zip(*rows, strict=True)
    ]
    is_wide = sum(letters) > MOST_LETTERS_UPRIGHT and len(header) > 4
    _turn(document, WD_ORIENT.LANDSCAPE if is_wide else WD_ORIENT.PORTRAIT)
    room = document.sections[-1].page_width - 2 * MARGIN
    caption = _add_caption(document, f"Table {number}", frame.attrs.get("caption", ""))
    caption.paragraph_format.keep_with_next = True
    table, style = document.add_table(0, len(header)), document.styles[TABLE_TEXT].style_id
    table.autofit = False
    for column, width in zip(table.columns, letters, strict=True):
        column.width = int(room * width / sum(letters))
    for position, texts in enumerate(rows):
        row = table.add_row()
        row._tr.get_or_add_trPr().append(_element("cantSplit"))
        if not position:
            row._tr.trPr.append(_element("tblHeader"))
        sides = ("top", "bottom") if not position else ("bottom",) if position == len(body) else ()
        for cell, text in zip(row.cells, texts, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # setting it by name searches all styles each time
            paragraph.paragraph_format.keep_with_next = position < len(body) <= 20 or None
            paragraph.add_run(_text(text)).bold = not position or None
            if sides:
                borders = _element("tcBorders")
                borders.extend(_element(side, val="single", sz="6") for side in sides)
                cell._tc.get_or_add_tcPr().append(borders)


def _add_figure(document: Any, number: int, caption: str, png: bytes) -> None:
    width, height = (Inches(pixels / DPI) for pixels in struct.unpack(">II", png[16:24]))
    scale = min(1.0, (PAGE[0] - 2 * MARGIN) / width, TALLEST_FIGURE / height)
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.keep_with_next, paragraph.paragraph_format.line_spacing = True, 1.0
    picture = paragraph.add_run().add_picture(io.BytesIO(png), width=int(scale * width))
    picture._inline.docPr.set("descr", _text(caption))
    _add_caption(document, f"Figure {number}", caption)


def _saved(document: Any) -> bytes:
    """Save a document with fixed dates, so that the same result gives the same file."""
    dated, undated = io.BytesIO(), io.BytesIO()
    document.save(dated)
    with zipfile.ZipFile(dated) as parts, zipfile.ZipFile(undated, "w") as archive:
        for name in parts.namelist():
            entry = zipfile.ZipInfo(name, UNDATED.timetuple()[:6])
            archive.writestr(entry, parts.read(name), zipfile.ZIP_DEFLATED)
    return undated.getvalue()
