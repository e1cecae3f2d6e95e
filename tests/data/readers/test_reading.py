"""One cohort in every format and spelling must give the same estimates."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gformula as gf
from tests.helpers import POINT, REFERENCE

CLEAN = (
    pd.read_csv(REFERENCE / "cohort.csv", index_col=0).drop(columns="seen").reset_index(drop=True)
)
ANALYSIS = gf.Analysis(
    id="id",
    time="visit",
    variables=[gf.Normal("level ~ lag(level) + site"), gf.Binary("treated ~ level")],
    outcome=gf.Survival("died ~ level + treated + site + visit"),
    strategies={"some": {"treated": "site == 'north' or level > 10.43"}},
    estimation={"simulations": 1, "bootstrap_simulations": 1, "times": [1]},
    inference=POINT,
)
SITES = {1: "east", 2: "north", 3: "south"}
CODED = CLEAN.assign(site=CLEAN["site"].map({label: code for code, label in SITES.items()}))
LABELS = {"site": SITES, "treated": {0: "No", 1: "Yes"}}


def text(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def estimates(data, baseline=None, **keys):
    return ANALYSIS.replace(**keys).run(data, baseline=baseline).estimates


def assert_same(data, baseline=None, **keys):
    pd.testing.assert_frame_equal(
        estimates(data, baseline, **keys), estimates(CLEAN), check_exact=True
    )


def write_excel(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Our cohort": []}).to_excel(book, sheet_name="data", index=False)
        CLEAN.to_excel(book, sheet_name="data", startrow=2, index=False, na_rep="NA")
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="codebook")


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("cohort.csv", text())


WRITERS = {
    "a.tsv": lambda path: path.write_text(text(sep="\t")),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(text().encode())),
    "a.tsv.bz2": lambda path: path.write_bytes(bz2.compress(text(sep="\t").encode())),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(text().encode())),
    "unpacked.csv.gz": lambda path: path.write_text(text()),
    "a.zip": write_zip,
    "a.xlsx": write_excel,
    "a.parquet": lambda path: CLEAN.astype({"site": "category"}).set_index("id").to_parquet(path),
    "single.dta": lambda path: CODED.astype({"level": "float32"}).to_stata(
        path, write_index=False, value_labels=LABELS
    ),
    "a.sav": lambda path: pyreadstat.write_sav(
        CODED.fillna({"level": 999}),
        str(path),
        variable_value_labels=LABELS,
        missing_ranges={"level": [999]},
    ),
    "a.xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
    "a.por": lambda path: pyreadstat.write_por(CLEAN, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_same(tmp_path / name)


def test_an_error_cell_is_missing_only_if_declared(tmp_path):
    path, gap = tmp_path / "a.xlsx", CLEAN["level"].isna().idxmax()
    CLEAN.to_excel(path, index=False, na_rep="#N/A")  # openpyxl stores these as error cells
    assert_same(path)
    CLEAN.to_excel(path, index=False, na_rep="#REF!")
    with pytest.raises(gf.InputError, match=rf"a.xlsx, row {gap + 2}: level is '#REF!'"):
        estimates(path)
    assert_same(path, missing=["#REF!"])


@pytest.mark.parametrize(("name", "write"), [("a.xlsx", "to_excel"), ("a.csv", "to_csv")])
def test_an_error_cell_is_no_category(name, write, tmp_path):
    getattr(CLEAN.replace({"east": "#VALUE!"}), write)(tmp_path / name, index=False)
    with pytest.raises(gf.InputError, match=r"2: site is '#VALUE!'.*Repair the spreadsheet"):
        estimates(tmp_path / name)


@pytest.mark.parametrize("path", sorted(REFERENCE.glob("cohort*")), ids=lambda path: path.name)
def test_files_made_by_r(path):
    assert_same(path)
    assert_same(gf.read_table(path))


ACCENTED = text(CLEAN.assign(note="caf\xe9"))
SPELLINGS = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "Windows-1252": ACCENTED.encode("cp1252"),
    "semicolons": text(sep=";"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "Excel's sep line": "sep=;\n" + text(sep=";"),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "no final line end": text().rstrip(),
    "blank rows": "\n"
    + text().replace("\n", "\n\n", 5).replace("\n7,", "\n,,,,,\n  \n7,")
    + "\n\n",
    "title": "Our cohort, exported 2024\n\n" + text(),
    "padded title": "Our cohort,,,,,\nVersion 2,,,,,\n" + text(),
    "row numbers": text(index=True),
    "trailing delimiter": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces": text().replace(",", " , "),
    "case of names": text(CLEAN.rename(columns=str.upper)),
    "case of levels": text(
        CLEAN.assign(site=CLEAN["site"].where(CLEAN.index % 3 > 0, CLEAN["site"].str.upper()))
    ),
    "any order": text(CLEAN.sample(frac=1, random_state=1)),
    "NA": text(na_rep="NA"),
    "dot": text(na_rep="."),
    "NaN": text(na_rep="NaN"),
    "extended missing": text(na_rep=".b"),
    "Yes and No": text(CLEAN.assign(treated=CLEAN["treated"].map({0: "No", 1: "Yes"}))),
    "TRUE and FALSE": text(CLEAN.assign(died=CLEAN["died"].map({0: "FALSE", 1: "TRUE"}))),
    "baseline on the first row": text(CLEAN.assign(site=CLEAN["site"].where(CLEAN["visit"] == 0))),
    "line break in a cell": text(CLEAN.assign(note="two\nlines, quoted")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, tmp_path):
    content = SPELLINGS[name]
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_same(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("code", "missing"),
    [("-99", [-99]), ("unknown", ["Unknown"]), ("-99.0", {"level": [-99], "treated": -99})],
)
def test_declared_missing_codes(code, missing, tmp_path):
    (tmp_path / "a.csv").write_text(text(na_rep=code))
    assert_same(tmp_path / "a.csv", missing=missing)


def test_ids_with_leading_zeros_are_different_people(tmp_path):
    ids = [f"{(id + 1) // 2:0{3 if id % 2 else 1}d}" for id in CLEAN["id"]]
    (tmp_path / "a.csv").write_text(text(CLEAN.assign(id=ids)))
    assert_same(tmp_path / "a.csv")
    assert gf.read_table(tmp_path / "a.csv")["id"].nunique() == 60


@pytest.mark.parametrize(
    ("pattern", "wide"),
    [("{name}_{time}", True), ("{name}{time}", True), ("v{time}.{name}", "v{time}.{name}")],
)
def test_wide_tables_and_a_second_file(pattern, wide, tmp_path):
    table = CLEAN.pivot(index="id", columns="visit", values=["level", "treated", "died"])
    table.columns = [pattern.format(name=name, time=time) for name, time in table.columns]
    baseline = CLEAN.drop_duplicates("id")[["id", "site"]]
    assert_same(table.reset_index().merge(baseline), wide=wide)
    (tmp_path / "wide.csv").write_text(text(table, index=True))
    (tmp_path / "baseline.csv").write_text(text(baseline[::-1]))
    assert_same(tmp_path / "wide.csv", wide=wide, baseline_file=tmp_path / "baseline.csv")
    with pytest.raises(gf.InputError, match="has no row for id 1"):
        estimates(tmp_path / "wide.csv", baseline[1:], wide=wide)


def test_event_columns_of_a_wide_table_may_be_named_for_the_end_of_their_interval():
    table = CLEAN.pivot(index=["id", "site"], columns="visit", values=["level", "treated", "died"])
    table.columns = [f"{name}_{time + (name == 'died')}" for name, time in table.columns]
    assert_same(table, wide=True, wide_events="end")
    with pytest.raises(gf.InputError, match='set wide_events = "end"'):
        estimates(table, wide=True)


@pytest.mark.parametrize("codes", [{1: "Yes", 2: "No"}, {1: "No", 2: "Yes"}])
def test_yes_and_no_keep_their_meaning_whatever_their_codes(codes, tmp_path):
    words = CLEAN["died"].map({0: "No", 1: "Yes"}).map({word: code for code, word in codes.items()})
    CODED.assign(died=words).to_stata(
        tmp_path / "a.dta", write_index=False, value_labels=LABELS | {"died": codes}
    )
    assert_same(tmp_path / "a.dta")


@pytest.mark.parametrize(
    "rule", ["site or level > 9", "start_when(site)", "site == 0", "where(site, 1, 0)"]
)
def test_a_coded_factor_is_no_condition(rule):
    with pytest.raises(gf.InputError, match="Its levels are 'east', 'north', 'south'"):
        estimates(REFERENCE / "cohort_labelled.dta", strategies={"s": {"treated": rule}})


def test_cells_of_a_wide_table_after_follow_up_are_no_rows(children):
    from tests.helpers import hiv_analysis

    table = children.pivot(
        index=["child", "age", "south"],
        columns="month",
        values=["cd4", "cd4pct", "waz", "art", "lost", "died"],
    )
    table["died"] = table["died"].fillna(table["died"].ffill(axis=1).where(lambda died: died == 1))
    table.columns = [f"{name}_{time}" for name, time in table.columns]
    wide = hiv_analysis(wide=True).run(
        table, baseline=children.drop_duplicates("child")[["child", "haz"]]
    )
    pd.testing.assert_frame_equal(wide.estimates, hiv_analysis().run(children).estimates)


@pytest.mark.parametrize(
    ("cells", "separator", "keys", "expected"),
    [
        (["1,234", "850"], "\t", {"decimal": "."}, [1234, 850]),
        (["1,234", "850"], "\t", {"decimal": ","}, [1.234, 850]),
        (["1.234,5", "2,5"], ";", {"decimal": ","}, [1234.5, 2.5]),
        (["1,234", "2,5"], ";", {}, [1.234, 2.5]),
        (["1 234", "\N{MINUS SIGN}2"], ",", {}, [1234, -2]),
        (["1,234", "850"], "\t", {}, None),
        (["1.234", "850"], ";", {}, None),
        (["1.234", "2,5"], ";", {}, None),
    ],
)
def test_marks_in_numbers_are_settled_or_questioned(cells, separator, keys, expected, tmp_path):
    (tmp_path / "a.csv").write_text(
        text(pd.DataFrame({"id": list("abcdef"), "y": cells * 3}), sep=separator), "utf-8"
    )
    analysis = gf.Analysis(outcome=gf.ContinuousOutcome("y ~ 1"), inference=POINT, **keys)
    if expected:
        assert analysis.run(tmp_path / "a.csv").estimates["estimate"][0] == pytest.approx(
            np.mean(expected)
        )
    else:
        with pytest.raises(gf.InputError, match=r"a.csv, line 2: y is '1.234'.*Set decimal"):
            analysis.run(tmp_path / "a.csv")


def test_a_code_page_is_announced_and_can_be_chosen(tmp_path):
    (tmp_path / "a.csv").write_bytes("id,town\n1,\u0141\xf3d\u017a\n2,x\n".encode("cp1250"))
    with pytest.warns(gf.GformulaWarning, match="read as Windows-1252.*set 'encoding'"):
        gf.read_table(tmp_path / "a.csv")
    assert gf.read_table(tmp_path / "a.csv", encoding="cp1250")["town"][0][0] == "\u0141"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_small_file_with_one_unusual_letter_keeps_it(encoding, tmp_path):
    """These are what a detector's own ranking gets wrong."""
    levels = ["Z\xfcrich", "\xb0C", "\xc9", "\xc4\xd6\xdc", "18\u201325", "\u20ac"]
    for level in levels if encoding == "cp1252" else [*levels, "\u22655", "\u5317\u4eac"]:
        for layout in ("id,t\n1,{}\n2,x\n", "id\tt\r1\t{}\r2\tx\r", "id;t\n" + "1;{0}\n" * 50):
            (tmp_path / "a.csv").write_bytes(layout.format(level).encode(encoding))
            assert gf.read_table(tmp_path / "a.csv")["t"][0] == level


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("weight, kg;height, m\n71,5;1,8\n80,2;1,7\n", ["weight, kg", "height, m"]),
        ("dx,drugs\nI10;E11,a|b\nI10;E11,c|d|e\nJ45;K1,a|b\n", ["dx", "drugs"]),
        ("Export, March 2024, v2\nid;x;y\n1;2,5;3\n2;3,5;4\n", ["id", "x", "y"]),
    ],
)
def test_marks_within_cells_and_titles_are_not_the_delimiter(content, names, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    assert list(gf.read_table(tmp_path / "a.csv")) == names


def test_a_header_that_begins_as_bzip2_does_is_text(tmp_path):
    (tmp_path / "a.csv").write_text("BZh1,y\n1,2\n3,4\n")
    assert list(gf.read_table(tmp_path / "a.csv")["BZh1"]) == [1, 3]


def test_an_encoding_that_the_text_mentions_is_not_its_own(tmp_path):
    (tmp_path / "a.csv").write_bytes("note,town\nencoding = cp1252,Z\xfcrich\n".encode())
    assert gf.read_table(tmp_path / "a.csv")["town"][0] == "Z\xfcrich"


def test_text_past_the_limit_is_refused_whether_packed_or_not(tmp_path, monkeypatch):
    monkeypatch.setattr("gformula.data.readers.files.MOST_BYTES", len(text()) - 1)
    for name in ("a.tsv", "a.csv.gz", "a.csv.xz", "a.zip"):
        WRITERS[name](tmp_path / name)
        with pytest.raises(gf.InputError, match="of text, which is the limit"):
            gf.read_table(tmp_path / name)


def test_one_letter_written_two_ways_is_one_level_and_mixed_encodings_are_refused(tmp_path):
    content = "id,town\n1,S\xe3o\n2,Sa\u0303o\n3,S\xe3o\n".encode()
    (tmp_path / "a.csv").write_bytes(content)
    assert gf.read_table(tmp_path / "a.csv")["town"].nunique() == 1
    (tmp_path / "a.csv").write_bytes(content + b"4,S\xe3o\n")
    with pytest.raises(gf.InputError, match="line 5: this line is not UTF-8"):
        gf.read_table(tmp_path / "a.csv")


def test_line_numbers_allow_for_titles_blank_lines_and_line_breaks(tmp_path):
    (tmp_path / "a.csv").write_text('Title\n\nid,y,note\n1,2,"a\nb"\n\n \n2,3,c\n3,<50,d\n')
    with pytest.raises(gf.InputError, match=r"a.csv, line 9: y is '<50'"):
        gf.Analysis(outcome=gf.ContinuousOutcome("y ~ 1")).run(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "name",
    [
        "a.csv.gz",
        "a.csv.xz",
        "a.zip",
        "a.xlsx",
        "a.parquet",
        "single.dta",
        "a.sav",
        "a.xpt",
        "cohort.rds",
        "cohort.sas7bdat",
    ],
)
@pytest.mark.parametrize("damage", ["empty", "cut short", "wrong kind"])
def test_damaged_files(name, damage, tmp_path):
    path = tmp_path / name
    WRITERS.get(name, lambda path: path.write_bytes((REFERENCE / name).read_bytes()))(path)
    content = path.read_bytes()
    path.write_bytes(
        {
            "empty": b"",
            "cut short": content[: len(content) * 2 // 3 + 1],
            "wrong kind": b"\x89PNG\r\n\0\0" * 50,
        }[damage]
    )
    with pytest.raises(gf.InputError, match=name) as refusal:
        estimates(path)
    if damage != "wrong kind" or path.suffix not in (".gz", ".xz", ".zip"):
        assert ("cut short" in str(refusal.value)) == (damage == "cut short")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text()[:-9], "line 121: there are 4 cells where the header has 6"),
        (text().splitlines()[0], "has no rows of data"),
        (text().replace(",east,", ',"east,', 1), "line"),
        ("<html><body>Sign in</body></html>", "is not a table"),
        (text().replace("site", "level"), "several columns for 'level'"),
    ],
    ids=range(5),
)
def test_broken_text(content, message, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(gf.InputError, match=message):
        estimates(tmp_path / "a.csv")


CELLS = st.sampled_from(
    [
        "",
        "1",
        "0",
        "2",
        "-3",
        "1,5",
        "1.5",
        "NA",
        "yes",
        "inf",
        '"',
        "x",
        " ",
        ";",
        "\n",
        "\t",
        "\xe9",
        "1e999",
        "\0",
        "2020-01-01",
    ]
)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, 24), st.integers(0, 5), CELLS), min_size=1, max_size=4),
    st.binary(max_size=3),
    st.integers(0, 3000),
)
def test_any_damage_gives_a_result_or_a_clear_error(tmp_path_factory, edits, junk, position):
    rows = [line.split(",") for line in text().splitlines()[:61]]
    for row, column, cell in edits:
        rows[row][column] = cell
    content = "\n".join(map(",".join, rows)).encode()
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(
        content[:position] + junk + content[position:] if position < len(content) else content
    )
    try:
        assert len(gf.read_table(path)) > 50
        assert estimates(path)["estimate"].notna().any()
    except gf.GformulaError as error:
        assert len(str(error)) > 30
