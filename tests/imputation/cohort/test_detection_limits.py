"""Cells such as <50, which are imputed within their range."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ks_2samp

import gformula as gf
from studies.processes import Intervals
from tests.helpers import codes, command, text_of
from tests.truths import analysis_of, never_and_always


def as_reported(values, low=50, high=np.inf):
    text = values.round(1).astype(str)
    return text.mask(values < low, f"<{low}").mask(values > high, f"> {high}")


@pytest.fixture
def loads(rng):
    level = rng.normal(2.1, 1, 4000)
    data = pd.DataFrame({"load": 10**level, "A": rng.binomial(1, expit(1.5 * (level - 2)))})
    return data.assign(Y=-2 * data["A"] + 3 * level + rng.normal(size=4000))


def analysis(**keys):
    return gf.Analysis(
        outcome=gf.ContinuousOutcome("Y ~ A + log10(load)"),
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        inference={"bootstraps": 0, "imputations": 4, "seed": 1},
        **keys,
    )


def effect(result):
    return np.diff(never_and_always(result)).item()


def advised(text):
    return tomllib.loads(re.search(r"detection_limits = \[.*?\]", text)[0])


def test_the_values_beyond_both_limits_have_their_true_distribution(loads):
    data = loads.assign(load=as_reported(loads["load"], high=2000))
    copy = analysis(detection_limits="load").impute(data, imputations=1)
    drawn = copy.loc[copy[".imp"] == 1, "load"].to_numpy()
    for beyond, holds in ((loads["load"] < 50, drawn < 50), (loads["load"] > 2000, drawn > 2000)):
        assert (holds == beyond).all()
        assert ks_2samp(drawn[beyond], loads["load"][beyond]).pvalue > 0.001


def test_the_refusal_and_the_warning_lead_to_the_effect(loads):
    data, whole = loads.assign(load=as_reported(loads["load"])), effect(analysis().run(loads))
    with pytest.raises(gf.InputError, match="limit of detection") as refusal:
        analysis().run(data)
    as_missing = analysis(missing=["<50"]).run(data)
    assert abs(effect(as_missing) - whole) > 0.3
    assert advised(text_of(as_missing, "limit_as_missing")) == advised(str(refusal.value))
    result = analysis(**advised(str(refusal.value))).run(data)
    assert effect(result) == pytest.approx(whole, abs=0.08) and not result.warnings
    assert result.tables["missingness"].set_index("variable")["missing"]["load"] == (
        (loads["load"] < 50).sum()
    )


def test_limits_and_blanks_together_survive_the_bootstrap(loads, rng):
    data = loads[:600].assign(load=as_reported(loads["load"]).mask(rng.random(4000) < 0.2))
    result = analysis(detection_limits=["load"]).replace(
        inference={"bootstraps": 20, "imputations": 2}, estimation={"reference": "never"}
    )
    row = (
        result.run(data, n_jobs=1)
        .estimates.query("measure == 'mean_difference' and strategy == 'always'")
        .iloc[0]
    )
    assert abs(row["estimate"] + 2) < 3 * row["se"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["long", "wide", "visits"])
def test_a_marker_under_its_limit_in_every_layout(layout, rng):
    process = Intervals(
        times=3,
        first=lambda h: np.exp(4 + h.normal()),
        marker=lambda h: np.exp(1.2 + 0.7 * np.log(h.L1) - 0.8 * h.A1 + 0.7 * h.normal()),
        treated=lambda h: h.coin(expit(np.log(h.L) - 4.5 + h.A1)),
        outcome=lambda h: h.coin(expit(-5.5 + 0.8 * np.log(h.L) - 0.3 * h.A)),
    )
    complete, keys = process.cohort(12_000, rng), {}
    models = analysis_of("log(L) ~ lag(log(L)) + lag(A)", "A ~ log(L) + lag(A)", "Y ~ log(L) + A")
    data = complete.assign(L=as_reported(complete["L"], 30))
    if layout == "wide":
        data = data.pivot(index="id", columns="t", values=["L", "A", "Y"])
        data = data.set_axis([f"{name}_{time}" for name, time in data], axis=1).reset_index()
        keys = {"wide": True}
    elif layout == "visits":
        people = data.groupby("id")
        data = data.assign(exit=people["t"].transform("max") + 1, died=people["Y"].transform("max"))
        data = data.rename(columns={"t": "day"}).drop(columns="Y")
        visits = {"date": "day", "exit": "exit", "status": "died", "events": {"Y": 1}}
        keys = {"visits": visits | {"limits": [0, 1, 2, 3]}}
    result = models.replace(detection_limits="L", **keys).run(data)
    assert never_and_always(result) == pytest.approx(
        never_and_always(models.run(complete)), abs=0.006
    )
    assert "model_lacks_terms" not in codes(result)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"detection_limits": "laod"}, "Did you mean 'load'"),
        ({"detection_limits": "load", "imputation": {"method": "emb"}}, 'method = "joint"'),
    ],
)
def test_what_cannot_be_done_is_refused(loads, keys, said):
    with pytest.raises(gf.InputError, match=said):
        analysis(**keys).run(loads.assign(load=as_reported(loads["load"])))


def test_init_declares_the_column(loads, tmp_path):
    loads.assign(load=as_reported(loads["load"])).to_csv(tmp_path / "a.csv", index=False)
    command(
        "init",
        tmp_path / "a.csv",
        "--outcome",
        "Y",
        "--treatment",
        "A",
        "--out",
        tmp_path / "a.toml",
    )
    draft = gf.Analysis.from_file(tmp_path / "a.toml")
    assert draft.detection_limits == ("load",) and "load" in draft.outcome.formula


@pytest.mark.parametrize("logged", [True, False])
def test_a_column_used_as_it_stands_has_its_true_tail(logged, loads):
    whole = np.log10(loads["load"]) - 1.5 if logged else loads["load"]
    limit = 0.3 if logged else 50
    data = loads.assign(load=whole.round(3).astype(str).mask(whole < limit, f"<{limit}"))
    data = data.assign(A=data.index % 2, Y=np.linspace(0, 1, len(data)))
    plain = analysis(detection_limits="load").replace(outcome=gf.ContinuousOutcome("Y ~ A + load"))
    copy = plain.impute(data, imputations=1)
    drawn = copy.loc[copy[".imp"] == 1, "load"].to_numpy()[whole < limit]
    assert np.median(drawn) == pytest.approx(whole[whole < limit].median(), rel=0.25, abs=0.1)
    assert (drawn.min() < 0) == logged


def test_a_logged_outcome_under_its_limit(loads):
    whole = loads.assign(Y=np.exp(loads["Y"] / 3))
    logged = analysis().replace(outcome=gf.ContinuousOutcome("log(Y) ~ A + log10(load)"))
    data = whole.assign(Y=whole["Y"].astype(str).mask(whole["Y"] < 3.3, "<3.3"))
    result = logged.replace(detection_limits=["Y"]).run(data)
    assert never_and_always(result) == pytest.approx(never_and_always(logged.run(whole)), rel=0.03)


def test_bounds_must_leave_room_beyond_a_limit(rng):
    data = Intervals(times=2).cohort(300, rng)
    data["L"] = as_reported(data["L"], low=-1)
    marker = gf.Normal("L ~ lag(L)", bounds=(-1, 9))
    with pytest.raises(gf.InputError, match="no room for its values of <-1"):
        analysis_of(marker=marker, detection_limits="L").run(data)


def test_a_target_may_not_lie_beyond_a_limit(loads, tmp_path):
    data = loads.assign(load=as_reported(loads["load"]))
    data[["load"]].to_csv(tmp_path / "target.csv", index=False)
    with pytest.raises(gf.InputError, match="beyond a limit of detection"):
        analysis(detection_limits="load", target_file=tmp_path / "target.csv").run(data)
