"""Imputations made in R, SAS, SPSS and Stata give mice's pooled numbers, or are refused by name."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gformula as gf
from tests.helpers import FILES, REFERENCE, command, value

LONG = pd.read_csv(FILES / "r_mids_long.csv")
COPIES = LONG[LONG[".imp"] > 0].drop(columns=".id")
BY_MICE = pd.read_csv(FILES / "r_mids_pooled.csv", index_col="term").loc["a"]
ANALYSIS = gf.Analysis(
    outcome=gf.ContinuousOutcome("y ~ a + x + group"),
    strategies={"off": {"a": 0}, "on": {"a": 1}},
    estimation={"reference": "off"},
    inference={"bootstraps": 40, "seed": 1},
)


def stata_wide():
    original = LONG[LONG[".imp"] == 0].drop(columns=[".imp", ".id"])
    wide = original.assign(_mi_miss=1 * original.isna().any(axis=1))
    for number, copy in COPIES.groupby(".imp"):
        wide[[f"_{number}_x", f"_{number}_group"]] = copy[["x", "group"]].to_numpy()
    return wide.infer_objects().fillna({"group": ""})


def saved(style, folder):
    if style.startswith("r_"):
        return FILES / style
    path = folder / style
    counter = {"sas": "_Imputation_", "through_r": "X_Imputation_", "ice": "_mj"}.get(path.stem)
    if style == "spss.sav":
        frame = LONG.drop(columns=".id").rename(columns={".imp": "Imputation_"})
        labels = {"Imputation_": {0: "Original data"}}
        pyreadstat.write_sav(frame.fillna({"group": ""}), path, variable_value_labels=labels)
    elif style == "sas.xpt":
        frame = COPIES.rename(columns={".imp": "XIMPUTAT"})
        pyreadstat.write_xport(frame, path, file_format_version=5)
        # SAS begins the name with an underscore, which older pyreadstat will not write.
        path.write_bytes(path.read_bytes().replace(b"XIMPUTAT", b"_IMPUTAT"))
    elif style == "wide.dta":
        stata_wide().to_stata(path, write_index=False)
    else:
        COPIES.rename(columns={".imp": counter}).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "style",
    [
        *("sas.csv", "sas.xpt", "through_r.csv", "spss.sav", "wide.dta", "ice.csv"),
        *("r_mids.rds", "r_mids.RData", "r_mild.rds", "r_mild_with_original.rds"),
    ],
)
def test_they_are_pooled_as_mice_pools_them(style, tmp_path):
    path = saved(style, tmp_path)
    pooled = gf.infer(gf.read_table(path), gf.linear("y ~ a + x + group"), methods="rubin")
    row = pooled.estimates.set_index("quantity").loc["a"]
    np.testing.assert_allclose([row["estimate"], row["se"]], BY_MICE, rtol=1e-9)
    result = ANALYSIS.run(path, n_jobs=1)
    assert value(result, "mean_difference", "on") == pytest.approx(BY_MICE["estimate"])
    assert result.manifest["facts"]["people"] == 60
    assert "imputed 5 times with other software" in result.methods_text()


def test_init_sees_the_people_and_not_the_copies(tmp_path):
    out = tmp_path / "analysis.toml"
    command("init", saved("sas.csv", tmp_path), "--outcome", "y", "--treatment", "a", "--out", out)
    assert "Imputation" not in out.read_text()
    assert gf.Analysis.from_file(out).check().tables["flow"]["people"].tolist() == [60, 60]


def test_a_column_that_may_number_them_is_asked_about():
    unclear = COPIES.rename(columns={".imp": "imp"})
    with pytest.raises(gf.InputError, match=r"imp seems to number imputations.*rename it \.imp"):
        ANALYSIS.run(unclear)
    result = ANALYSIS.run(unclear.rename(columns={"imp": ".imp"}), n_jobs=1)
    assert value(result, "mean_difference", "on") == pytest.approx(BY_MICE["estimate"])


def test_two_equal_arms_called_imp_are_only_arms():
    rng = np.random.default_rng(1)
    trial = pd.DataFrame({"imp": np.repeat([1, 2], 50), "visit": np.tile([0, 1], 50)})
    trial = trial.assign(age=rng.normal(size=100), y=rng.normal(size=100))
    result = gf.infer(trial, gf.linear("y ~ imp"), methods="rubin")
    assert result.estimates["df"].tolist() == [98, 98]


def test_a_plain_list_of_like_frames_is_asked_about():
    with pytest.raises(gf.InputError, match=r'5 data frames.*column \.imp.*sheet = "1"'):
        gf.read_table(FILES / "r_plain_copies.rds")
    assert len(gf.read_table(FILES / "r_plain_copies.rds", sheet="1")) == 60


def test_the_incomplete_data_of_a_mids_object_can_be_named():
    assert gf.read_table(FILES / "r_mids.rds", sheet="data")["x"].isna().sum() == 15


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (COPIES[COPIES[".imp"] == 3].rename(columns={".imp": "_Imputation_"}), "only one"),
        (COPIES[1:].rename(columns={".imp": "_Imputation_"}), "does not have the same rows"),
        (stata_wide().drop(columns="_2_x"), "lack _2_x"),
        (LONG[:60].drop(columns=".imp").rename(columns={".id": "_mi_id"}), "mi convert flong"),
    ],
)
def test_part_of_them_is_refused(frame, message):
    with pytest.raises(gf.InputError, match=message):
        ANALYSIS.run(frame)


def test_the_original_rows_alone_are_imputed_here():
    original = LONG[:60].drop(columns=".id").rename(columns={".imp": "Imputation_"})
    result = ANALYSIS.replace(inference={"bootstraps": 0}).run(original)
    assert result.manifest["facts"]["imputer"] == "joint"


def test_what_cannot_pool_them_refuses_them(tmp_path):
    path = saved("sas.csv", tmp_path)
    frame = pd.read_csv(path)
    for attempt in (
        lambda: gf.weighted_sum(frame, "y ~ x"),
        lambda: gf.linear("y ~ x")(frame),
        lambda: gf.visits_to_grid(frame, exit="y", limits=[0, 1]),
        lambda: ANALYSIS.replace(target_file=path).run(LONG),
    ):
        with pytest.raises(gf.InputError, match="holds 5 imputations"):
            attempt()


def test_copies_in_different_orders_are_not_resampled_by_the_first_ones_clusters():
    copies = [
        copy.drop(columns=".imp").assign(site=np.arange(60) // 2)
        for _, copy in COPIES.groupby(".imp")
    ]
    with pytest.raises(gf.InputError, match="site differs between the imputed data sets"):
        gf.infer([copies[0][::-1], *copies[1:]], gf.linear("y ~ a"), cluster="site")


@pytest.mark.parametrize("has_formats", [False, True])
def test_an_unreadable_catalogue_does_not_block_sas_data(has_formats, tmp_path, monkeypatch):
    path, read = shutil.copy(REFERENCE / "cohort.sas7bdat", tmp_path), pyreadstat.read_sas7bdat
    expected = gf.read_table(path)

    def with_formats(*given, **options):
        frame, found = read(*given, **options)
        formats = {frame.columns[0]: "YESNO"} if has_formats else {}
        return frame, SimpleNamespace(**vars(found) | {"variable_to_label": formats})

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", with_formats)
    (tmp_path / "formats.sas7bcat").write_bytes(b"from another system" * 100)
    pd.testing.assert_frame_equal(gf.read_table(path), expected)
    if has_formats:
        with pytest.warns(gf.GformulaWarning, match="formats.sas7bcat cannot be read"):
            gf.read_table(path)
