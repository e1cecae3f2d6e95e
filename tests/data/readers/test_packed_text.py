"""Keeping each distinct cell once changes no value, count or line number."""

import gc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gformula as gf
from gformula.analysis.cohort.preparing.loading import Given, load_cohort
from gformula.data.readers import delimited
from gformula.data.readers.files import open_table
from gformula.data.readers.packed_text import is_packed
from gformula.data.readers.raw_table import Reading
from gformula.errors import InputError
from gformula.intake.column_values import ColumnValues, Packed
from gformula.intake.records.selecting import DatedTables
from gformula.plan.needs import make_request


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Reads lines of text in blocks of a few dozen rows."""
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 300)

    def read(lines, **keys):
        (tmp_path / "data.csv").write_bytes("\n".join(lines).encode())
        return open_table(tmp_path / "data.csv", Reading(**keys))

    return read


def test_cells_and_lines_survive_blocks_blank_lines_and_many_distinct_cells(opened):
    lines, numbers, rows = ["id,rising,arm"], [], []
    for row in range(3000):
        if row % 700 == 699:
            lines.append("" if row < 2000 else ",,")
        rows.append([str(row), str(row // 10), "åb"[row % 2]])
        lines.append(",".join(rows[-1]))
        numbers.append(len(lines))
    table = opened(lines)
    assert [is_packed(table.frame[name]) for name in table.names] == [False, True, True]
    assert list(table.frame.index) == numbers
    assert np.transpose([table.cells(name).series for name in table.names]).tolist() == rows


def test_an_uneven_row_in_a_late_block_is_placed(opened):
    with pytest.raises(InputError, match="line 903: there are 3 cells"):
        opened(["id,x", *["1,2"] * 400, "", *["1,2"] * 500, "1,2,3", "1,2"])


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        (["1.5", " 2", "", "NA", "-99", "-0"], {"missing": [-99]}),
        (["North", "north", "north", "north", "South", ""], {}),
        (["yes", "No", ""], {}),
        (["<5", "<5", "7", "9", ">20"], {"detection_limits": ["x"]}),
        (["<5", "<5", "7", "9"], {"missing": ["<5"]}),
        (["1", "2", "3", "4", "5", "six", "seven"], {}),
        (["1", "inf"], {}),
        (["1", "#REF!"], {}),
    ],
)
def test_the_distinct_cells_say_what_all_the_rows_do(opened, cells, keys):
    drawn = np.random.default_rng(1).choice(cells, 500)
    lines = ["id,x", *(f"{row},{cell}" for row, cell in enumerate(drawn))]

    def outcome(places, cells):
        try:
            column, values = cells.encode()
        except InputError as error:
            return str(error)
        return column, values[places].tobytes(), cells.messages

    places, distinct = opened(lines, **keys).cells_to_interpret("x")
    assert len(distinct.series) == len(set(cells))
    assert outcome(places, distinct) == outcome(slice(None), opened(lines, **keys).cells("x"))


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_an_id_that_no_row_has_is_no_person(kind):
    ids = pa.DictionaryArray.from_arrays([2, 0, 2], pa.array(["a", "b", "c"], kind))
    table = open_table(pd.DataFrame({"id": pd.arrays.ArrowExtensionArray(ids)}), Reading())
    assert [part.tolist() for part in table.identifiers("id")] == [[1, 0, 1], ["a", "c"]]


def test_a_loaded_cohort_names_its_lines_without_keeping_the_table(tmp_path):
    analysis = gf.examples.hiv_analysis()
    gf.examples.hiv_cohort(300).to_csv(tmp_path / "data.csv", index=False)
    gc.collect()
    before = pa.total_allocated_bytes()
    given = Given(tmp_path / "data.csv", None, DatedTables())
    loaded = load_cohort(analysis, make_request(analysis), given)
    assert pa.total_allocated_bytes() - before < loaded.cohort.rows
    assert loaded.provenance.locate(1) == "data.csv, line 3"


@pytest.mark.parametrize("distinct", [3, 128, 129, 40_000])
def test_packed_numbers_are_exact_and_cannot_be_written_to(distinct):
    rng = np.random.default_rng(1)
    numbers = np.r_[0.0, -0.0, np.nan, rng.normal(size=distinct - 3)].repeat(20)
    values, rows = ColumnValues({}), rng.permutation(len(numbers))
    values["x"] = numbers
    assert isinstance(values.stored["x"], Packed) == (distinct < 1000)
    assert values.take(rows)["x"].tobytes() == numbers[rows].tobytes()
    with pytest.raises(ValueError, match="read-only"):
        values["x"][0] = 1
