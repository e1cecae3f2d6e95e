"""Codes, ids and records as they really arrive. Each piece of advice is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gformula as gf
from gformula.data.readers import files, r_tables

PEOPLE = pd.DataFrame({"id": [1, 2, 3], "left": 100})


def column(table, people=PEOPLE, visits=None, **keys):
    """Each person's value on day 50, and what was said."""
    table = pd.DataFrame({"id": [1, 2, 3], "day": 5} | table) if isinstance(table, dict) else table
    records = {"x": {"file": table, "date": "day", "take": "ever"} | keys}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        grid = gf.visits_to_grid(
            people, id="id", records=records, exit="left", limits=[0, 50, 60], **visits or {}
        )
    return grid.query("time == 50")["x"].tolist(), " ".join(str(one.message) for one in said)


@pytest.mark.parametrize(
    ("recorded", "codes", "expected"),
    [
        (["0410", "410", "04100"], ["0410"], [1, 0, 0]),
        (["E11.9", " e119 ", "E1"], "E11.9", [1, 1, 0]),
        (["C10AA01", "C10AA07", "C10AX"], ["!C10AA07", "C10AA*"], [1, 0, 0]),
        (["sent", "cancelled", None], ["!cancelled"], [1, 0, 1]),
        (["NA", "K", None], ["Na"], [1, 0, 0]),
        ([1545958, 154595, 7], [1545958], [1, 0, 0]),
        ([1545958, np.nan, 7], np.array([1545958]), [1, 0, 0]),
        (["1545958.0", None, "7.0"], ["1545958"], [1, 0, 0]),
        (pd.Categorical(["hdl", "ldl", "hdl"]), {"hdl"}, [1, 0, 1]),
        (["a", None, "b"], "*", [1, 0, 1]),
    ],
)
def test_codes_are_text(recorded, codes, expected):
    assert column({"code": recorded}, codes={"code": codes})[0] == expected


def test_every_list_must_match_and_a_star_searches_several_columns():
    table = {"dx1": ["I21", "J18", "I21"], "dx2": [None, "I21", "J18"], "kind": ["in", "in", "out"]}
    assert column(table, codes={"dx*": "I21", "kind": "in"})[0] == [1, 1, 0]


@pytest.mark.parametrize(
    "content",
    [
        "0410\nE11*\n!E119\n",
        "\ufeff# diabetes\r\n0410  # sepsis\r\n\r\nE11*\r\n!E119",
        'term,code\n"Sepsis, other",0410\nType 2,E11*\nNo complication,!E119\n',
        "Our list\nicd;term\n0410;sepsis\nE11*;diabetes\n!E119;none\n",
        "0410\tsepsis\nE11*\tdiabetes\n!E119\tnone\n",
    ],
)
def test_a_file_of_codes(tmp_path, content):
    (tmp_path / "list.csv").write_text(content, "utf-8", newline="")
    found, said = column({"icd": ["0410", "E119", "E112"]}, codes={"icd": tmp_path / "list.csv"})
    assert found == [1, 0, 1]
    assert "matches" not in said


def test_a_code_that_matches_nothing_is_named_with_its_likely_cause():
    table = {"icd": ["E119", "E112", "I21"]}
    assert "matches X99" in column(table, codes={"icd": ["I21", "X99"]})[1]
    found, said = column(table, codes={"icd": ["I21", "E11"]})
    advised = re.search(r'as in "(.*?)"', said)[1]
    assert (found, column(table, codes={"icd": ["I21", advised]})[0]) == ([0, 0, 1], [1, 1, 1])
    said = column({"icd": [410, 250, 250]}, codes={"icd": ["0410"]})[1]
    assert "lost its zeros" in said
    assert "Nobody has a record" in said


@pytest.mark.parametrize(
    ("table", "keys", "error", "setting", "expected"),
    [
        (
            {"n": [90, -30, -30]},
            {"take": "supply", "days": "n"},
            r"row 1: n is negative \(2 such records",
            {"days_if_unknown": 0},
            [1, 0, 0],
        ),
        (
            {"n": [10, None, 90]},
            {"take": "supply", "days": "n"},
            r"row 1: n is blank \(1 such record",
            {"days_if_unknown": 60},
            [0, 1, 1],
        ),
        (
            {"until": [50, 49, 4]},
            {"take": "supply", "stop": "until"},
            r"row 2: until is before day",
            {"days_if_unknown": 60},
            [1, 0, 1],
        ),
        ({"day": [5, None, 70]}, {}, r"row 1: there is no day", {"undated": "skip"}, [1, 0, 0]),
        ({"day": [5, None, 70]}, {}, r"1 such record", {"undated": "earlier"}, [1, 1, 0]),
        ({"id": ["001", "2", "9"]}, {}, "'001' for '1'", {"loose_ids": True}, [1, 1, 0]),
        ({"id": ["001", "2", "9"]}, {}, "writes 1 id unlike", {"loose_ids": False}, [0, 1, 0]),
        ({"id": ["1.0", "2.0", None]}, {}, "writes 2 ids", {"loose_ids": True}, [1, 1, 0]),
        ({"id": list("abc"), "who": [1, 1, 3]}, {}, "one has 'a'", {"id": "who"}, [1, 0, 1]),
        (
            {"id": [1, 1, 2], "v": [3.0, 4.0, 9.0]},
            {"take": "last", "value": "v"},
            "row 0: someone has two different values of v",
            {"same_day": "mean"},
            [3.5, 9, np.nan],
        ),
    ],
)
def test_a_bad_record_is_named_with_the_setting_that_decides_it(
    table, keys, error, setting, expected
):
    with pytest.raises(gf.InputError, match=error) as raised:
        column(table, **keys)
    assert next(iter(setting)) in str(raised.value)
    np.testing.assert_array_equal(column(table, **keys, **setting)[0], expected)


def test_records_that_are_not_used_are_counted():
    table = pd.DataFrame({"id": [1, 1, 2, 9, None], "day": [5, 80, 58, 5, 5]})
    people = PEOPLE.assign(death=[None, 55, None])
    found, said = column(table, people, {"events": {"died": "death"}})
    assert found == [1, 0, 0]
    assert "Of 5 records" in said
    assert "(2 of unknown people, 2 after follow-up)" in said
    assert re.search(r"row 2: 1 record for x dated after the person's death.*'events'", said)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"codes": {"icd": [250.0]}}, "in quotes"),
        ({"codes": {"icd": []}}, "is empty"),
        ({"codes": ["E11"]}, "name the column"),
        ({"codes": {"icd": "E*1"}}, "is no code"),
        ({"codes": {"icd9": "E11"}}, "Did you mean 'icd'"),
        ({"codes": {"icd": "absent.txt"}}, "no file absent.txt"),
        ({"date": "dya"}, "Did you mean 'day'"),
        ({"take": "last"}, "needs 'value'"),
        ({"take": "supply"}, "needs either 'days'"),
        ({"gap_days": 30}, "'gap_days' is for"),
        ({"undated": "earlier", "within_days": 9}, "gives no day"),
        ({"date": "on"}, "on in table.csv holds dates but left holds numbers"),
        ({"file": 3}, "a path or a DataFrame"),
    ],
)
def test_wrong_settings(tmp_path, keys, error):
    (tmp_path / "table.csv").write_text("id,day,icd,on\n1,5,E11,2020-01-31\n")
    with pytest.raises(gf.InputError, match=error):
        column(tmp_path / "table.csv", **keys)


def test_tables_may_differ_in_how_dates_are_typed(tmp_path):
    (tmp_path / "table.csv").write_text("id;day\n1;01/02/2020\n2;03/04/2020\n")
    people = PEOPLE.assign(came="2020-01-01", left="2021-01-01")
    with pytest.raises(gf.InputError, match=r"table\.csv, line 2.*either way round"):
        column(tmp_path / "table.csv", people, {"entry": "came"})
    visits = {"entry": "came", "date_format": "%d/%m/%Y"}
    assert column(tmp_path / "table.csv", people, visits)[0] == [1, 0, 0]


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False, quoting=1),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, convert_dates={"day": "td"}),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_is_read_once_and_for_the_columns_in_use(tmp_path, monkeypatch, ending):
    days = pd.to_datetime(["2020-01-05", "2020-01-05", "2020-06-01"])
    table = pd.DataFrame({"note": "x", "id": [1, 2, 3], "day": days, "icd": ["041", "41", "041"]})
    WRITERS[ending](table, path := tmp_path / f"table.{ending}")
    opened = []

    def watched(*arguments):
        opened.append(files.open_table(*arguments))
        return opened[-1]

    monkeypatch.setattr("gformula.intake.records.selecting.open_table", watched)
    keys = {"file": path, "date": "day", "take": "ever"}
    grid = gf.visits_to_grid(
        PEOPLE.assign(came="2020-01-10", left="2021-01-01"),
        id="id",
        records={"x": keys | {"codes": {"icd": "041"}}, "any": keys},
        entry="came",
        exit="left",
        limits=[0, 9],
    )
    assert (grid["x"].tolist(), grid["any"].tolist()) == ([1, 0, 0], [1, 1, 0])
    assert len(opened) == 1
    assert ("note" in opened[0].names) == (ending == "xlsx")


def test_the_tables_of_one_r_file_share_one_reading(tmp_path, monkeypatch):
    import rdata

    tables = {"people": PEOPLE, "a": PEOPLE[:1].assign(day=5), "b": PEOPLE[1:].assign(day=5)}
    rdata.write_rda(tmp_path / "all.rda", tables)
    readings, read = [], r_tables.read_objects
    monkeypatch.setattr(r_tables, "read_objects", lambda *a: readings.append(a) or read(*a))
    records = {f"in_{name}": {"sheet": name, "date": "day", "take": "ever"} for name in "ab"}
    grid = gf.visits_to_grid(
        tmp_path / "all.rda", id="id", records=records, exit="left", limits=[0, 9, 20]
    )
    assert grid.query("time == 9")[["in_a", "in_b"]].sum().tolist() == [1, 2]
    assert len(readings) == 1
