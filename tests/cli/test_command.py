import subprocess
import sys

import gformula as gf
from tests.helpers import command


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
