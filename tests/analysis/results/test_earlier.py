"""The folders of every release open whole. tests/formats/ has one from 0.1, 0.2 and 0.5."""

import json
import shutil

import numpy as np
import pytest

import gformula as gf
from tests.helpers import ROOT, command

FORMATS = ROOT / "tests/formats"
RELEASES = {"1": "0.1.0", "1-of-0.2": "0.2.0", "1-of-0.5": "0.5.0"}


@pytest.mark.parametrize("name", RELEASES)
def test_every_table_message_and_replicate_is_there(name):
    result, manifest = (
        gf.load(FORMATS / name),
        (FORMATS / name / "manifest.json").read_text("utf-8"),
    )
    saved = json.loads(manifest)
    assert saved["versions"]["gformula"] == RELEASES[name]
    sizes = {name: len(table) for name, table in result.tables.items()}
    assert sizes | {"estimates": len(result.estimates)} == {
        name: layout["rows"] for name, layout in saved["tables"].items()
    }
    assert sorted(said.text for said in result.messages) == sorted(
        saved["warnings"] + saved["notes"]
    )
    # The saved replicates give the saved intervals.
    risks = result.estimates.query("method == 'boot_mi' and measure == 'risk'")
    pooled = gf.pool(result.replicates, "boot_mi").estimates
    np.testing.assert_allclose(
        pooled[pooled["quantity"].str.contains("/ risk /")]["upper"], risks["upper"]
    )


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        ("1", "sensitivity"),
        pytest.param("1-of-0.2", "weights", marks=pytest.mark.slow),
        pytest.param("1-of-0.5", "forest_subgroups", marks=pytest.mark.slow),
    ],
)
def test_the_report_is_drawn_again(name, figure, tmp_path):
    folder = shutil.copytree(FORMATS / name, tmp_path / "saved")
    assert command("report", folder).exit_code == 0
    assert (folder / f"figures/{figure}.pdf").exists()


def test_the_methods_say_no_more_than_an_old_folder_records():
    text = gf.load(FORMATS / "1-of-0.2").methods_text()
    assert "any censoring by pooled logistic regression." in text


def test_a_damaged_or_later_folder_is_refused(tmp_path):
    folder = shutil.copytree(FORMATS / "1", tmp_path / "saved")
    (folder / "replicates/all.npz").unlink()
    with pytest.raises(gf.InputError, match="absent or damaged"):
        gf.load(folder)
    (folder / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(gf.InputError, match="from a later gformula"):
        gf.load(folder)
