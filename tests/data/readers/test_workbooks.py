"""A cell that only looks blank is never imputed."""

import datetime
import re
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gformula as gf
from tests.data.readers.test_saved_files import mean_of, values_of
from tests.helpers import FILES


@pytest.mark.parametrize("name", ["merged_cells.xlsx", "hidden_first_sheet.xlsx"])
def test_a_workbook_reads_as_it_looks(name):
    with pytest.warns(gf.GformulaWarning, match="merged cells|is hidden"):
        read = gf.read_table(FILES / name)
    pd.testing.assert_frame_equal(read, gf.read_table(FILES / "clean.xlsx"))


@pytest.mark.parametrize("ending", ["xlsx", "xls", "ods"])
def test_each_format_as_libreoffice_saves_it(ending):
    path = FILES / f"marks.{ending}"
    table = gf.read_table(path)
    assert list(table["arm"]) == ["early", "early", "early", "late"]
    assert list(table["doubled"]) == [6, 8, 10, 12]
    for name in ("absent", "blank"):
        np.testing.assert_array_equal(table[name], [3, np.nan, 5, 6])
    with pytest.raises(
        gf.InputError, match=r"row 4: broken is '#DIV/0!' \(2 rows in all\). Repair"
    ):
        mean_of("broken", path)
    assert values_of("doubled", path) == [6, 8, 10, 12]
    assert values_of("id", path, sheet="old") == [9]
    with pytest.raises(gf.InputError, match='To read that, set sheet = "people"'):
        mean_of("sex", path)


def rewritten(source, path, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return path


def test_formulas_without_a_value_are_refused_where_they_are_used(tmp_path):
    source = FILES / "uncalculated_formulas.xlsx"
    zeros = rewritten(
        source, tmp_path / "a.xlsx", lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", xml)
    )
    with pytest.warns(gf.GformulaWarning, match="saved without a value"):
        table = gf.read_table(source)
    for data in (source, zeros, table):
        with pytest.raises(gf.InputError, match=r"cd4 has formulas.*cells F2, F6.*Excel.*save it"):
            mean_of("cd4", data)
        assert mean_of("age", data) == pytest.approx(table["age"].mean())
    with pytest.raises(gf.InputError, match="in the cells B3"):
        mean_of("doubled", FILES / "marks_uncalculated.xls")
    bare = rb'(table:formula="of:=2\*[^"]*")[^>]*><text:p>\d+</text:p></table:table-cell>'
    path = rewritten(FILES / "marks.ods", tmp_path / "a.ods", lambda x: re.sub(bare, rb"\1/>", x))
    with pytest.raises(gf.InputError, match="in the cells C3, C4, C5, C6"):
        mean_of("doubled", path)


def record(kind, body=b""):
    start = [kind] if kind < 128 else [kind & 127 | 128, kind >> 7]
    return bytes([*start, len(body)]) + body


def wide_text(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def test_a_binary_workbook(tmp_path):
    """Built from the format's specification, as no free program writes one."""
    rows = [["id", "arm", "dose"], [1, 7, 3], [2, None, (3, 0x07)], [3, None, (11, 0x17)]]
    cells = b""
    for position, row in enumerate(rows):
        cells += record(0, struct.pack("<I", position) + bytes(13))
        for column, cell in enumerate(row):
            place = struct.pack("<II", column, 0)
            if isinstance(cell, str):
                cells += record(6, place + wide_text(cell))
            elif isinstance(cell, tuple):
                cells += record(cell[0], place + bytes([cell[1]]) + bytes(10 * (cell[0] == 11)))
            elif cell:
                cells += record(5, place + struct.pack("<d", cell))
    size, merged = record(148, struct.pack("<4I", 0, 3, 0, 2)), struct.pack("<4I", 1, 3, 1, 1)
    sheet = (
        record(129) + size + record(145) + cells + record(146) + record(176, merged) + record(130)
    )
    listed = record(156, struct.pack("<II", 0, 1) + wide_text("rId1") + wide_text("data"))
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/s.bin"/></Relationships>'
    with zipfile.ZipFile(tmp_path / "a.xlsb", "w") as book:
        book.writestr(
            "xl/workbook.bin", record(143) + listed + record(144) + record(157) + record(132)
        )
        book.writestr("xl/_rels/workbook.bin.rels", link)
        book.writestr("xl/worksheets/s.bin", sheet)
    table = gf.read_table(tmp_path / "a.xlsb")
    assert list(table["arm"]) == [7, 7, 7] and list(table["dose"]) == ["3", "#DIV/0!", "#REF!"]


def test_an_error_cell_is_no_id_and_no_date():
    records = pd.DataFrame({"id": ["a", "#REF!"], "exit": ["2020-01-01", "#VALUE!"], "y": [1, 2]})
    with pytest.raises(gf.InputError, match=r"id is '#REF!'\. Repair"):
        mean_of("y", records, id="id")
    with pytest.raises(gf.InputError, match=r"exit is '#VALUE!'\. Repair"):
        gf.visits_to_grid(records, entry="exit", exit="exit", limits=[0, 1], unit="days")


def test_a_typed_date_among_real_ones(tmp_path):
    read = gf.read_table(FILES / "one_typed_date.xlsx")["visit_date"]
    assert list(read) == list(pd.read_stata(FILES / "stata_plain_dates.dta")["visit_date"])
    book, entry = openpyxl.Workbook(), datetime.date(2020, 1, 1)
    for row in (["entry", "exit"], [entry, datetime.date(2020, 1, 5)], [entry, "02/01/2020"]):
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    keys = {"entry": "entry", "exit": "exit", "unit": "days", "limits": list(range(40))}
    with pytest.raises(gf.InputError, match=r"row 3: exit is '02/01/2020'.*either way round"):
        gf.visits_to_grid(path, **keys)
    grid = gf.visits_to_grid(path, date_format="%d/%m/%Y", **keys)
    assert list(grid.query("censored == 0").groupby("person").size()) == [4, 1]


def test_a_number_that_became_a_date_is_pointed_out(tmp_path):
    frame = pd.DataFrame({"y": [1.5, 2.5, datetime.date(2020, 3, 4)]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(gf.InputError, match="row 4: y is '2020-03-04"):
        mean_of("y", tmp_path / "a.xlsx")


def test_a_file_of_another_kind_is_not_called_short(tmp_path):
    for ending in ("xls", "dta", "sav", "parquet", "sas7bdat"):
        (tmp_path / f"a.{ending}").write_text("id,y\n" + "1,2\n" * 400)
        with pytest.raises(gf.InputError, match=f"is not a .{ending} file, whatever its name"):
            gf.read_table(tmp_path / f"a.{ending}")
