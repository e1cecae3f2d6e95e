"""Writes a simulated workbook in each format that LibreOffice saves, and one by xlwt."""

import subprocess
import tempfile
from pathlib import Path

import openpyxl
import xlwt

book = openpyxl.Workbook()
old = book.active
old.title, old.sheet_state = "old", "hidden"
old.append(["id", "arm"])
old.append([9, 9])
sheet = book.create_sheet("data")
sheet.append(["A title, merged across the table"])
sheet.append(["id", "arm", "doubled", "broken", "absent", "blank"])
for row in range(3, 7):
    broken = {4: "=1/0", 5: '="a"+1'}.get(row, row)
    absent, blank = ("=NA()", '=""') if row == 4 else (row, row)
    sheet.append([row, {3: "early", 6: "late"}.get(row), f"=2*A{row}", broken, absent, blank])
sheet.merge_cells("A1:F1")
sheet.merge_cells("B3:B5")
book.create_sheet("people").append(["id", "sex"])
book["people"].append([3, "f"])
book.active = 1
with tempfile.TemporaryDirectory() as scratch:
    book.save(source := Path(scratch, "marks.xlsx"))
    for ending in ("xlsx", "xls", "ods"):
        subprocess.run(["soffice", "--headless", "--convert-to", ending, source], check=True)

book = xlwt.Workbook()
sheet = book.add_sheet("data")
for row, cells in enumerate([["id", "doubled"], [1, 2], [2, xlwt.Formula("2*A3")]]):
    for column, cell in enumerate(cells):
        sheet.write(row, column, cell)
book.save("marks_uncalculated.xls")
