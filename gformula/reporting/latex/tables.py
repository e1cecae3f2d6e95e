"""Sets a table within the page: by wrapping its cells, and if need be in several parts.

Lengths are in characters of the table's type, as wide as a digit.
"""

import re
from collections.abc import Iterator

from gformula.reporting.latex.text import ANY_LETTER, DEFINING_ANY_LETTER, escaped

Rows = list[list[str]]  # the heading comes first
# The article class on A4 has room for 345 by 598 points. At \footnotesize a digit takes 4.25.
LINE, LINES_ON_A_PAGE = 80.0, 48
GAP = 2.0  # between columns
LAST_EUROPEAN = "\u017f"  # of the accented letters that pdflatex knows
LONGEST_WORD = 14  # a longer one may be broken
LONGEST_PHRASE = 26  # a cell no longer, such as an interval, is kept on a line if it can be
LABELS = ("Estimator", "Subgroup", "Strategy")  # columns that say what a row is, beside the first


def latex_tables(caption: str, rows: Rows) -> str:
    """Write a table as LaTeX, in as many parts as it takes to fit the page."""
    parts = [page for columns in _split_columns(rows) for page in _split_rows(columns, caption)]
    body = []
    for number, part in enumerate(parts):
        body += _table(caption, *part, is_continued=number > 0)
    definitions = DEFINING_ANY_LETTER if any(ANY_LETTER in line for line in body) else []
    return "\n".join([r"% Needs \usepackage{booktabs}", *definitions, *body, ""])


def _length(text: str) -> float:
    """Estimate how wide a text is when it is set."""

    def of(letter: str) -> float:
        if not letter.isascii() and ANY_LETTER in escaped(letter):
            return 1.5 if letter <= LAST_EUROPEAN else 11.0  # which may be shown as a code
        if letter in " .,:;()il":
            return 0.75
        return 1.0 if letter.isascii() and (letter.islower() or letter.isdigit()) else 1.6

    return sum(of(letter) + 0.7 * (letter in "mwMW") for letter in text)


def _pieces(word: str) -> list[str]:
    """Cut a word into the pieces between which a line may break."""
    if _length(word) <= LONGEST_WORD:
        return [word]
    pieces = []
    for part in re.findall(r".+?(?:[_/]|$)", word):
        pieces.append("")
        for letter in part:
            if pieces[-1] and _length(pieces[-1] + letter) > LONGEST_WORD:
                pieces.append("")
            pieces[-1] += letter
    return pieces


def _narrowest(column: tuple[str, ...]) -> float:
    pieces = (piece for cell in column for word in cell.split() for piece in _pieces(word))
    return max(map(_length, pieces), default=0.0) + GAP


def _split_columns(rows: Rows) -> Iterator[Rows]:
    """Divide a table that is too wide. Each part repeats the columns that name the rows."""
    least = [_narrowest(column) for column in zip(*rows, strict=True)]
    naming = [at for at, heading in enumerate(rows[0]) if not at or heading in LABELS]
    groups = [list(naming)]
    for at in (at for at in range(len(least)) if at not in naming):
        if groups[-1] != naming and sum(least[kept] for kept in (*groups[-1], at)) > LINE:
            groups.append(list(naming))
        groups[-1].append(at)
    for group in groups:
        yield [[row[at] for at in sorted(group)] for row in rows]


def _widths(rows: Rows) -> list[float] | None:
    """Share the line among the columns, or give None where nothing needs wrapping.

    Room goes first to short cells, and then to the rest.
    """
    columns = list(zip(*rows, strict=True))
    whole = [max(map(_length, column)) + GAP for column in columns]
    if sum(whole) <= LINE:
        return None
    widths = [_narrowest(column) for column in columns]
    of_body = [max(map(_length, column[1:]), default=0.0) + GAP for column in columns]
    for wanted in ([min(width, LONGEST_PHRASE) for width in of_body], whole):
        lacking = [max(want - width, 0.0) for want, width in zip(wanted, widths, strict=True)]
        share = min(max(LINE - sum(widths), 0.0) / (sum(lacking) or 1.0), 1.0)
        widths = [width + share * more for width, more in zip(widths, lacking, strict=True)]
    return widths


def _lines(text: str, width: float) -> int:
    """Count the lines that a text takes at this width."""
    lines, used = 1, 0.0
    for length in (_length(f"{piece} ") for word in text.split() for piece in _pieces(word)):
        if used and used + length > width:
            lines, used = lines + 1, 0.0
        used += length
    return lines


def _split_rows(rows: Rows, caption: str) -> Iterator[tuple[Rows, list[float] | None]]:
    """Divide a table into pages, each with the heading and the columns' widths."""
    widths = _widths(rows)

    def height(row: list[str]) -> int:
        return max(map(_lines, row, (width - GAP for width in widths))) if widths else 1

    heading, *body = rows
    room = LINES_ON_A_PAGE - height(heading) - _lines(caption, 0.8 * LINE)
    page, used = [heading], 0
    for row in body:
        if used and used + height(row) > room:
            yield page, widths
            page, used = [heading], 0
        page.append(row)
        used += height(row)
    yield page, widths


def _breakable(text: str) -> str:
    return " ".join(r"\allowbreak{}".join(map(escaped, _pieces(word))) for word in text.split())


def _table(caption: str, rows: Rows, widths: list[float] | None, is_continued: bool) -> list[str]:
    def line(row: list[str]) -> str:
        if not widths:
            return " & ".join(map(escaped, row)) + r" \\"
        return " & ".join(rf"\raggedright {_breakable(cell)}" for cell in row) + r" \tabularnewline"

    columns = "l" * len(rows[0])
    if widths:
        shares = (int(1000 * width / max(sum(widths), LINE)) / 1000 for width in widths)
        columns = "".join(rf"p{{\dimexpr{share}\linewidth-2\tabcolsep}}" for share in shares)
    words = escaped(caption) + (" (Continued.)" if is_continued else "")
    # A list of tables comes before the definition that other letters need.
    in_ascii = caption.encode("ascii", "ignore").decode()
    listed = f"[{escaped(in_ascii)}]" if ANY_LETTER in words else ""
    return [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\setlength{\belowcaptionskip}{4pt}",
        *([r"\addtocounter{table}{-1}"] if is_continued else []),
        rf"\caption{listed}{{{words}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        line(rows[0]),
        r"\midrule",
        *map(line, rows[1:]),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
