"""Files as R, Stata, SAS and SPSS write them. Their own metadata decides what a number means."""

import decimal
import gzip
import lzma

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import gformula as gf
from gformula.data.readers.files import open_table
from gformula.data.readers.raw_table import Reading
from gformula.data.request import Request
from gformula.intake.loading import Layout, load_rows
from gformula.outcomes import CONTINUOUS
from tests.data.readers.test_reading import ANALYSIS, CLEAN, assert_same, text
from tests.helpers import FILES, POINT, codes, text_of

DAYS = pd.to_datetime(["2020-01-10", "2020-07-08"])


def mean_of(term, data, **keys):
    analysis = gf.Analysis(outcome=gf.ContinuousOutcome(f"{term} ~ 1"), inference=POINT, **keys)
    return analysis.run(data).estimates["estimate"][0]


def values_of(name, data, **keys):
    """A column as an analysis reads it, for tables of too few people to have an estimate."""
    return list(open_table(data, Reading(**keys)).cells(name).encode()[1])


def visit_times(data, last, **keys):
    """The intervals, of one unit each, in which cd4 is new; and the one in which follow-up ends."""
    keys = {"date": "visit", "exit": "exit", "status": "status", "events": {"died": 1}} | keys
    grid = gf.visits_to_grid(
        data, id="id", measurements=["cd4"], limits=list(range(last + 2)), **keys
    )
    return list(grid.query("cd4_measured == 1")["time"]), grid["time"].max() + 1


@pytest.mark.parametrize("via", [lambda path: path, gf.read_table], ids=["file", "read_table"])
@pytest.mark.parametrize(
    ("name", "keys", "visits", "exit_"),
    [
        ("london_midnight.rds", {"unit": "days"}, [0, 180], 386),
        ("difftime_weeks.rds", {"unit": "days"}, [0, 210, 399], 420),
        ("difftime_weeks.rds", {"unit": "weeks", "recorded_in": "weeks"}, [0, 30, 57], 60),
        ("stata_months.dta", {"unit": "months", "entry": "entry"}, [0, 7, 13], 14),
    ],
)
def test_visits_fall_where_the_file_says(name, keys, visits, exit_, via):
    assert visit_times(via(FILES / name), exit_, **keys) == (visits, exit_)


def test_whole_months_are_equally_long(tmp_path):
    """From July, six months are 184 days, which would be after the interval had begun."""
    frame = pd.DataFrame({"id": 1, "visit": [726, 732], "exit": 738, "status": 1, "cd4": [5, 6]})
    formats = {"visit": "%tmMon_CCYY", "exit": "%tm"}
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format=formats)
    assert visit_times(tmp_path / "a.dta", 12, unit="months") == ([0, 6], 12)
    for data in (tmp_path / "a.dta", gf.read_table(tmp_path / "a.dta")):
        assert values_of("visit", data) == [726, 732]  # as a number, it is Stata's own


def test_a_stata_date_is_one_whatever_its_display():
    read = gf.read_table(FILES / "stata_day_month_year.dta")
    pd.testing.assert_frame_equal(read, gf.read_table(FILES / "stata_plain_dates.dta"))
    assert list(read["entry"]) == list(pd.read_stata(FILES / "stata_plain_dates.dta")["entry"])


SINCE_1960 = (DAYS - pd.Timestamp("1960-01-01")).days.to_numpy(float)
SINCE_1582 = (DAYS.to_numpy("M8[s]") - np.datetime64("1582-10-14")).astype(float)
DISPLAYS = [
    *(("dta", f, SINCE_1960) for f in ("%td", "%-tdMon_dd,_CCYY", "%d", "%dD_m_Y")),
    *(("dta", f, SINCE_1960 * 864e5 + 8e7) for f in ("%tc", "%tCDDmonCCYY_HH:MM")),
    *(
        ("xpt", f, SINCE_1960)
        for f in ("DATE11.", "DDMMYYS10.", "YYMMDDN8.", "MONYY7.", "E8601DA.")
    ),
    *(("xpt", f, SINCE_1960 * 86400 + 8e4) for f in ("DATETIME22.3", "E8601DT19.", "DTDATE9.")),
    *(("sav", f, SINCE_1582) for f in ("DATE9", "ADATE10", "SDATE8", "JDATE7", "DATETIME23.2")),
    *(("sav", f, SINCE_1582) for f in ("MOYR8", "QYR6", "WKYR10", "YMDHMS19")),
]
WRITE = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


def saved(folder, ending, display, numbers):
    path = folder / f"a.{ending}"
    frame = pd.DataFrame({"y": [1.0, 2.0], "when": numbers})
    WRITE[ending](frame, str(path), variable_format={"when": display})
    return path


@pytest.mark.parametrize(("ending", "display", "numbers"), DISPLAYS)
def test_every_date_format(ending, display, numbers, tmp_path):
    read = gf.read_table(saved(tmp_path, ending, display, numbers))["when"]
    assert list(read.dt.normalize()) == list(DAYS)


@pytest.mark.parametrize(
    ("ending", "display", "numbers", "expected"),
    [
        ("dta", "%tq", [240, 242], pd.PeriodIndex(["2020Q1", "2020Q3"], freq="Q")),
        ("dta", "%th", [120, 121], pd.PeriodIndex(["2020-01", "2020-07"], freq="M")),
        ("dta", "%tw", [3120, 3171], pd.to_datetime(["2020-01-01", "2020-12-23"])),
        ("dta", "%ty", [2020, 2021], [2020, 2021]),
        ("sav", "DTIME11", [86400, 43200], pd.to_timedelta([24, 12], "h")),
        ("xpt", "TIME8.", [3600, 60], pd.to_timedelta([60, 1], "min")),
        ("xpt", "DAYS8.", [3, 4], [3, 4]),  # someone's own format
    ],
)
def test_periods_and_durations(ending, display, numbers, expected, tmp_path):
    assert list(gf.read_table(saved(tmp_path, ending, display, numbers))["when"]) == list(expected)


def test_a_business_calendar_is_refused_only_if_used(tmp_path):
    path = saved(tmp_path, "dta", "%tbclinic", [3, 4])
    assert values_of("y", path) == [1, 2]
    with pytest.raises(gf.InputError, match=r"a\.dta: when counts the days of a business calendar"):
        mean_of("when", path)


@pytest.fixture(scope="module")
def from_r():
    return gf.read_table(FILES / "r_columns.rds")


def test_the_day_is_that_of_the_local_clock(from_r):
    names = ["london", "auckland", "evening", "calendar", "idate"]
    for name in (*names, "unnamed_london", "unnamed_auckland", "unnamed_los_angeles"):
        assert list(from_r[name].dt.normalize().dropna()) == list(DAYS), name
    assert from_r["far"][1].year == 9999
    with pytest.warns(gf.GformulaWarning, match="unnamed_any_time names no time zone, so its days"):
        gf.read_table(FILES / "r_columns.rds")


def test_the_other_classes_of_r(from_r):
    for name in ("secs", "mins", "hours", "days", "weeks", "hms", "duration"):
        assert list(from_r[name].dt.days.dropna()) == [0, 14], name
    expected = {
        "id": [3, 2, 1],
        "yearmon": [pd.Period("2020-01"), pd.Period("2020-07")],
        "stata_month": [pd.Period("2020-01"), pd.Period("2020-07")],
        "big": [2**53 + 1, -5],
        "as_text": [100000, 2],
        "sorted": [1.5, 2.5, 3.5],
        "with_na_level": ["b", "a"],
        "latin": ["Z\xfcrich", "Gen\xe8ve"],
        "spss": ["Low", "High"],
        "surv.time": [5, 7, 9],
        "nested.b": ["x", "y", "z"],
    }
    assert {name: list(from_r[name].dropna()) for name in expected} == expected
    integers = gf.read_table(FILES / "integer64.rds")
    np.testing.assert_array_equal(integers["x"], [12, np.nan, 350])
    assert integers["id"].nunique() == 3


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("surv", "holds several columns. Use surv.time, surv.status"),
        ("listed", "does not hold one number"),
        ("bytes", "does not hold one number"),
        ("period", "has the class 'Period'"),
        ("measured", "has the class 'units'"),
        ("homemade", "has the class 'fortnights'"),
    ],
)
def test_a_column_of_an_unknown_type_is_refused_by_name(name, reason):
    with pytest.raises(gf.InputError, match=f"r_columns.rds: {name} {reason}"):
        mean_of(name, FILES / "r_columns.rds")


def test_a_matrix_column_does_not_refuse_the_file():
    assert np.mean(values_of("id", FILES / "surv_column.rds")) == pytest.approx(2.5)
    assert np.mean(values_of("v.time", FILES / "surv_column.rds")) == pytest.approx(2.75)
    scaled = gf.read_table(FILES / "scaled_column.rds")["v"]
    assert (scaled.mean(), scaled.std()) == pytest.approx((0, 1))


@pytest.mark.parametrize("name", ["r_workspace.RData", "r_text.RData", "r_list.rds"])
def test_a_data_frame_is_found_among_other_objects(name):
    assert mean_of("id", FILES / name, sheet="visits") == pytest.approx(10.5)
    with pytest.raises(gf.InputError, match='To read that, set sheet = "visits"'):
        mean_of("x", FILES / name, sheet="people")
    assert list(gf.read_table(FILES / "workspace_with_model.RData")["v"]) == [1, 2, 3, 4]


def test_an_object_that_cannot_be_passed_is_named_and_only_a_short_file_is_called_short(tmp_path):
    content = lzma.decompress((FILES / "r_workspace.RData").read_bytes())
    path = tmp_path / "a.RData"
    for name, outcome in ((b"n7", pytest.raises), (b"people", pytest.warns)):
        kind = content.index(len(name).to_bytes(4) + name + b"\0") + len(name) + 7
        path.write_bytes(content[:kind] + b"\x63" + content[kind + 1 :])
        expected = gf.InputError if outcome is pytest.raises else gf.GformulaWarning
        with outcome(expected, match=f"past its object '{name.decode()}'.*saveRDS"):
            gf.read_table(path)
    with pytest.raises(gf.InputError, match=r"a part of it that is not data.*saveRDS"):
        gf.read_table(FILES / "r_text_with_model.RData")
    for short in (content[:-40], gzip.compress(content)[:-40]):
        path.write_bytes(short)
        with pytest.raises(gf.InputError, match="cut short"):
            gf.read_table(path)
    path.write_text(text())
    with pytest.raises(gf.InputError, match="is not an R data file"):
        gf.read_table(path)


def test_a_transport_file_in_latin_1():
    with pytest.warns(gf.GformulaWarning, match="read as Windows-1252"):
        assert list(gf.read_table(FILES / "latin1.xpt")["v"]) == ["Z\xfcrich", "Gen\xe8ve"]
    assert gf.read_table(FILES / "latin1.xpt", encoding="cp1250")["v"][1] == "Gen\u010dve"


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(version, tmp_path):
    parts = []
    for name, frame in (("FIRST", pd.DataFrame({"x": [1.0, 2.0]})), ("COHORT", CLEAN)):
        path = tmp_path / "a.xpt"
        pyreadstat.write_xport(frame, str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    assert list(gf.read_table(path)["x"]) == [1, 2]
    assert_same(path, sheet="COHORT")


def test_numbers_that_sas_shortened(tmp_path):
    path, typed = tmp_path / "a.xpt", [15.1, 99.9, -0.37, 1234.0, 0.001]
    pyreadstat.write_xport(pd.DataFrame({"x": typed}), str(path), file_format_version=5)
    content = bytearray(path.read_bytes())
    content[content.index(b"NAMESTR") + 60 + 5] = 4  # the length of x, in bytes
    rows = content[-80:]
    content[-80:] = b"".join(rows[at : at + 4] for at in range(0, 40, 8)).ljust(80)
    path.write_bytes(content)
    assert pyreadstat.read_xport(str(path))[0]["x"][0] != 15.1
    assert list(gf.read_table(path)["x"]) == typed


def share(condition, data):
    analysis = gf.Analysis(
        variables=[gf.Variable(name="art")],
        outcome=gf.ContinuousOutcome("art_again ~ art"),
        strategies={"s": {"art": condition}},
        inference=POINT,
    )
    return analysis.run(data).estimates.query("strategy == 's'")["estimate"].iloc[0]


def test_a_label_that_two_codes_share_matches_both(tmp_path):
    coded = pd.read_stata(FILES / "shared_label.dta", convert_categoricals=False)
    other = coded["site"].isin([2, 3])
    assert list(gf.read_table(FILES / "shared_label.dta")["site"] == "Other") == list(other)
    path, labels = tmp_path / "a.dta", {"site": {1: "North", 2: "Other", 3: "Other"}}
    frame = coded.assign(art_again=coded["art"] + 1e-9 * coded["age"])
    pyreadstat.write_dta(frame, str(path), variable_value_labels=labels)
    for condition, expected in {
        "site == 'Other'": other,
        "'other' != site": ~other,
        "site in ['Other']": other,
        "site == 3": coded["site"] == 3,
        "site == 'Other (2)'": coded["site"] == 2,
    }.items():
        assert share(condition, path) == pytest.approx(expected.mean(), abs=1e-6), condition
    with pytest.raises(gf.InputError, match=r"Choose one of 'Other \(2\)', 'Other \(3\)'"):
        share("site > 'Other'", path)


@pytest.mark.parametrize(
    "labels", [{1: "Alive", 2: "Died", 3: "Died"}, {1: "No", 2: "Yes", 3: "Yes"}]
)
def test_no_death_vanishes_under_a_shared_label(labels, tmp_path):
    frame = pd.DataFrame({"exit": [5.0, 6, 7], "status": [1.0, 2, 3]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels={"status": labels})
    keys = {"exit": "exit", "status": "status", "unit": "days", "limits": [0, 10]}
    grid = gf.visits_to_grid(tmp_path / "a.dta", events={"died": labels[2]}, **keys)
    assert grid["died"].sum() == 2


def waves(data, **keys):
    """The values of x at each time, as an analysis reads them."""
    request = Request(id="id", time="t", outcome="y", outcome_kind=CONTINUOUS, varying=["x"])
    records = load_rows(open_table(data, Reading(**keys)), request, Layout(wide=True))
    return [list(records.values["x"][records.time == time]) for time in (0, 1)]


def test_each_wave_is_read_by_its_own_labels(tmp_path):
    assert waves(FILES / "labels_differ_by_wave.dta") == [[1, 0, 1], [0, 1, 0]]
    frame = pd.DataFrame({"id": [1, 2, 3], "x_0": [1, 2, 3], "x_1": [1, 2, 3], "y": [0.1, 1, 2]})
    labels = {
        "x_0": {1: "Never", 2: "Former", 3: "Current"},
        "x_1": {1: "Never", 2: "Current", 3: "Vapes"},
    }
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels=labels)
    assert waves(tmp_path / "a.dta") == [[1, 2, 3], [1, 3, 4]]


def test_single_precision_keeps_its_decimals(tmp_path):
    table = gf.read_table(FILES / "arrow_float32.parquet", missing=[99.9])
    np.testing.assert_array_equal(table["v"], [15.1, np.nan, np.nan])
    for dtype in ("Float32", "float[pyarrow]", "float16"):
        frame = pd.DataFrame({"y": [15.0, 15.2, 15.1] * 2}).astype(dtype)
        assert mean_of("y", frame) == pytest.approx(15.1, abs=1e-9)
    path = FILES / "float_and_double_waves.dta"
    assert waves(path) == [[15.1, 99.9, 3], [15.1, 99.9, 4]]
    np.testing.assert_array_equal(
        waves(path, missing=[99.9]), [[15.1, np.nan, 3], [15.1, np.nan, 4]]
    )


def test_long_ids_stay_distinct(tmp_path):
    assert gf.read_table(FILES / "long_ids.csv")["id"].nunique() == 120
    ids = pa.table({"id": [2**60, 2**60 + 1, None]})
    pyarrow.parquet.write_table(ids, tmp_path / "a.parquet")
    assert gf.read_table(tmp_path / "a.parquet")["id"].nunique() == 2


@pytest.mark.parametrize("name", ["two_line_note.csv", "space_before_quote.csv"])
def test_quoted_cells(name):
    clean = gf.read_table(FILES / "clean.xlsx")
    pd.testing.assert_frame_equal(gf.read_table(FILES / name)[clean.columns], clean)


def test_ditto_marks_do_not_swallow_a_row(tmp_path):
    (tmp_path / "a.csv").write_text('id,x,y,note\n1,2,3,seen\n2,3,4,"\n3,4,5,"\n4,5,6,x\n')
    with pytest.raises(gf.InputError, match="line 3: a quotation mark is not closed"):
        gf.read_table(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text('id, town\n1, "Bath, Avon" \n2,"a, ""b"""\n')
    assert list(gf.read_table(tmp_path / "a.csv")["town"]) == ["Bath, Avon", 'a, "b"']


def test_spaces_that_pad_and_spaces_that_enclose_a_blank(tmp_path):
    assert gf.read_table(FILES / "trailing_space.dat").shape == (30, 4)
    aligned = CLEAN.to_string(index=False, na_rep=".", float_format=lambda x: repr(float(x)))
    for content in (aligned, text(sep=" ")):
        (tmp_path / "a.dat").write_text(content)
        assert_same(tmp_path / "a.dat")


def test_polars_and_arrow_tables():
    table = pa.Table.from_pandas(CLEAN)
    frame = pl.from_arrow(table).with_columns(
        pl.col("site").cast(pl.Enum(["east", "north", "south"])), nested=pl.concat_list("id", "id")
    )
    for data in (table, table.to_batches()[0], frame):
        assert_same(data)
    with pytest.raises(gf.InputError, match=r"nested has the type .*list"):
        mean_of("nested", frame)
    with pytest.raises(gf.InputError, match="collect"):
        ANALYSIS.run(frame.lazy())
    flat, keys = CLEAN[["level", "treated"]], {"bootstraps": 5, "seed": 1, "n_jobs": 1}
    pd.testing.assert_frame_equal(
        gf.infer(pl.from_pandas(flat), gf.linear("level ~ treated"), **keys).estimates,
        gf.infer(flat, gf.linear("level ~ treated"), **keys).estimates,
    )


def test_the_types_of_parquet(tmp_path):
    local = pa.array(DAYS.tz_localize("Pacific/Auckland"))
    columns = {
        "visit": local,
        "day": pa.array(DAYS.date),
        "dose": [decimal.Decimal("15.10"), decimal.Decimal("0.07")],
        "waited": pa.array([0, 86400], pa.duration("s")),
        "flag": [True, None],
        "tags": [{"a": 1}, {"a": 2}],
    }
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    with pytest.warns(gf.GformulaWarning, match="tags has the type struct"):
        table = gf.read_table(tmp_path / "a.parquet")
    assert list(table["day"]) == list(DAYS) and list(table["dose"]) == [15.1, 0.07]
    assert list(table["waited"].dt.days) == [0, 1] and table["flag"][0] == 1
    records = table.assign(id=1, cd4=[5, 6], status=1, exit=pd.Timestamp("2020-07-10"))
    assert visit_times(records, 182, unit="days") == ([0, 180], 182)
    months = pd.DataFrame({"m": pd.PeriodIndex(["2020-01", None], freq="M")}).rename_axis("id")
    months.to_parquet(tmp_path / "a.parquet")
    table = gf.read_table(tmp_path / "a.parquet")
    assert list(table["id"]) == [0, 1] and list(table["m"].dropna()) == [pd.Period("2020-01")]


def check_of(outcome, data, **keys):
    return gf.Analysis(outcome=gf.ContinuousOutcome(outcome), inference=POINT, **keys).check(data)


def test_a_level_that_means_unknown_is_a_warning_until_it_is_declared_missing(tmp_path):
    path, rng = tmp_path / "a.dta", np.random.default_rng(1)
    frame = pd.DataFrame({"smokes": [1, 2, 3] * 30, "y": rng.normal(size=90)})
    labels = {"smokes": {1: "Never", 2: "Daily", 3: "Unknown"}}
    pyreadstat.write_dta(frame, str(path), variable_value_labels=labels)
    assert "'Unknown'" in text_of(check_of("y ~ smokes", path), "missing_as_level")
    assert "missing_as_level" not in codes(check_of("y ~ smokes", path, missing=["Unknown"]))


def test_waves_with_different_labels_are_a_warning_that_shows_the_coding(tmp_path):
    path, rng = tmp_path / "a.dta", np.random.default_rng(1)
    frame = pd.DataFrame({"x_0": [1, 2] * 20, "x_1": [1, 1, 2, 2] * 10, "y": rng.normal(size=40)})

    def checked(later):
        labels = {"x_0": {1: "Never", 2: "Daily"}, "x_1": later}
        pyreadstat.write_dta(frame, str(path), variable_value_labels=labels)
        variables = [gf.Categorical("x ~ 1")]
        return check_of("y ~ x", path, wide=True, time="t", variables=variables)

    warning = text_of(checked({1: "Daily", 2: "Never"}), "labels_differ")
    assert "1 for 'Never'" in warning and "2 for 'Daily'" in warning
    assert "labels_differ" not in codes(checked({1: "Never", 2: "Daily"}))


@pytest.mark.parametrize("column", ["unnamed_any_time", "unnamed_london", "evening"])
def test_times_are_a_warning_only_where_their_zone_cannot_be_told(column):
    source = open_table(FILES / "r_columns.rds", Reading())
    source.cells(column)
    assert ("no_time_zone" in codes(source)) == (column == "unnamed_any_time")


def test_one_of_several_data_sets_is_read_without_a_temporary_file(tmp_path, monkeypatch):
    path, parts = tmp_path / "both.xpt", []
    for name, values in (("FIRST", [1.0, 2]), ("SECOND", [3.0, 4, 5])):
        pyreadstat.write_xport(pd.DataFrame({"v": values}), str(path), table_name=name)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][3 * 80 :])  # the second without the library's header
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert list(gf.read_table(path, sheet="SECOND")["v"]) == [3, 4, 5]
    assert list(gf.read_table(path, sheet="FIRST")["v"]) == [1, 2]
