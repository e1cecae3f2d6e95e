"""The manual names what exists. Its code runs in CI, with `pytest -m manual`."""

import re
import tomllib

import pytest

import gformula as gf
from gformula.spec.data import DataSettings
from gformula.spec.records import RecordColumn
from studies.manual import PAGES, PART, run_page, written_outputs
from tests.helpers import ROOT

NUMBER = re.compile(r"-?\d+\.(\d+)")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@each_page
def test_links_and_analysis_fragments_are_valid(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    for part in PART.finditer(page.read_text("utf-8")):
        if part["language"] == "toml":
            tables = tomllib.loads(part["code"])
            set_by_rules = {
                name for rules in tables.get("strategies", {}).values() for name in rules
            }
            needed = {
                "id": "id",
                "time": "t",
                "outcome": gf.Survival("y ~ 1"),
                "variables": [{"name": n} for n in set_by_rules],
            }
            assert gf.Analysis(**needed | tables.pop("data", {}) | tables)


def test_the_reference_is_complete():
    keys, python = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("analysis-file.md", "python.md")
    )
    tables = (
        DataSettings,
        gf.Visits,
        gf.Trials,
        RecordColumn,
        gf.Variable,
        gf.Outcome,
        gf.Competing,
        gf.Estimation,
        gf.Imputation,
        gf.Sensitivity,
        gf.Inference,
        gf.Report,
    )
    assert [key for table in tables for key in table.model_fields if f"`{key}`" not in keys] == []
    assert [name for name in dir(gf) if not re.search(rf"`{name}\b", python)] == []


@pytest.mark.manual
@each_page
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path):
    """Another processor may round the last digit differently."""
    for printed, shown in zip(run_page(page, tmp_path), written_outputs(page), strict=True):
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        for found, written in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
            assert float(found[0]) == pytest.approx(
                float(written[0]), abs=1.5 / 10 ** len(written[1])
            )
