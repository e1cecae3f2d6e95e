import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import command, two_times, visit_records


def test_help_imports_nothing_heavy():
    code = (
        "import sys, gformula.cli; print(*sorted({'numpy', 'pandas', 'pydantic'} & "
        "set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
    assert all(
        name in command("--help").stdout for name in ("demo", "init", "check", "run", "report")
    )


def test_the_demo_keeps_an_edited_analysis(tmp_path):
    (tmp_path / "analysis.toml").write_text("# mine")
    outcome = command("demo", "--out", tmp_path)
    assert outcome.exit_code == 2 and (tmp_path / "analysis.toml").read_text() == "# mine"


def test_check_shows_the_cohort_and_the_run_time(children, tmp_path):
    children.to_csv(tmp_path / "mine.csv", index=False)
    printed = command(
        "check", gf.examples.hiv.ANALYSIS_FILE, "--data", tmp_path / "mine.csv"
    ).stdout
    first = children.query("month == 0")
    row = f"0 600 {first['died'].sum():.0f} {first['lost'].sum()} {first['cd4'].isna().mean():.1%}"
    assert row in " ".join(printed.split()) and "for 4,010 replicates" in printed


def wide(data):
    table = data.pivot(index=["child", "age"], columns="month", values=["cd4", "art", "died"])
    return table.set_axis([f"{name}_{time}" for name, time in table.columns], axis=1).reset_index()


LAYOUTS = {
    "long": (lambda d: d, {"time": "month", "outcome": "died", "treatment": "art"}),
    "odd names": (
        lambda d: d.rename(columns={"cd4": "CD4 count", "art": "on drug", "child": "Patient ID"}),
        {"time": "month", "outcome": "died", "treatment": "on drug"},
    ),
    "competing": (
        lambda _: two_times(800, competing=True, censoring=True),
        {"time": "t", "outcome": "Y", "treatment": "A"},
    ),
    "wide": (wide, {"time": "time", "outcome": "died", "treatment": "art"}),
    "one row each": (
        lambda d: d.query("month == 0")[["age", "art", "cd4", "waz"]],
        {"time": None, "outcome": "waz", "treatment": "art"},
    ),
    "dates for events": (
        lambda d: (
            visit_records(d)
            .assign(
                death_date=lambda v: v["exit_date"].where(v["status"] == "dead"),
                art_start=lambda v: (
                    v["visit_date"].where(v["art"] == 1).groupby(v["child"]).transform("min")
                ),
            )
            .drop(columns=["art", "status"])
        ),
        {"time": "time_since_entry", "outcome": "had_event", "treatment": "treated"},
    ),
    "visits": (
        visit_records,
        {"time": "time_since_entry", "outcome": "had_event", "treatment": "art"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_init_writes_an_analysis_that_runs(layout, children, tmp_path):
    make, expected = LAYOUTS[layout]
    make(children).to_csv(tmp_path / "data.csv", index=False)
    path = tmp_path / "new/analysis.toml"
    assert command("init", tmp_path / "data.csv", "--out", path).exit_code == 0
    analysis = gf.Analysis.from_file(path)
    found = {
        "time": analysis.time,
        "outcome": analysis.outcome.column,
        "treatment": next(iter(analysis.strategies["always"])),
    }
    assert found == expected and "GUESS" in path.read_text()
    assert layout == "competing" or {"cd4", "CD4 count"} & set(
        re.findall(r"cd4|CD4 count", analysis.outcome.formula)
    )
    result = analysis.replace(
        inference={"bootstraps": 0, "imputations": 1}, estimation={"simulations": 1}
    ).run()
    assert np.isfinite(result.estimates["estimate"].iloc[-1])
    path.write_text("# mine")
    assert command("init", tmp_path / "data.csv", "--out", path).exit_code == 2


def test_init_points_out_a_column_that_it_cannot_read(children, tmp_path):
    children.assign(viral=pd.Series(["<50", "100"] * len(children))).to_csv(
        tmp_path / "a.csv", index=False
    )
    command("init", tmp_path / "a.csv", "--out", tmp_path / "a.toml")
    assert "viral is left out. a.csv, line 2: viral is '<50'" in (tmp_path / "a.toml").read_text()
