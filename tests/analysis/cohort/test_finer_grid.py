"""The repeat of an analysis of dated records on a grid twice as fine."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort.robustness.finer_grid import _too_coarse
from tests.helpers import codes, hiv_analysis, messages_of, value


@pytest.mark.parametrize(
    ("estimate", "finer", "shown"),
    [(0.35, 0.32, "35.0 to 32.0"), (0.46512, 0.46546, "46.51 to 46.55")],
)
def test_the_warning_has_enough_digits_to_show_the_move(estimate, finer, shown):
    row = {"estimator": "parametric", "measure": "risk", "strategy": "never", "mc_error": 0.0}
    table = pd.DataFrame([{**row, "estimate": estimate, "finer": finer, "se": 0.0005}])
    [warning] = _too_coarse(table, 100_000, "")
    assert warning.code == "coarse_grid" and f" {shown} per 100" in warning.text


def test_a_move_of_under_one_event_is_none():
    row = {"estimator": "ipw", "measure": "risk", "strategy": "never", "mc_error": 0.0}
    table = pd.DataFrame([{**row, "estimate": 6e-8, "finer": 2e-8, "se": 1e-9}])
    assert not list(_too_coarse(table, 100_000, ""))


@pytest.mark.slow
def test_halving_stops_at_the_time_between_visits():
    """On shorter intervals the weights meet their floor, and the estimate moves away again."""
    visits, months, skipped = gf.examples.hiv_visits(20_000), 12, ""
    keys = {"date": "visit_date", "entry": "enrolled", "exit": "last_contact", "unit": "months"}
    keys |= {"events": {"died": "death_date"}, "starts": {"art": "art_date"}, "carry_forward": 36}
    demo = hiv_analysis(censoring=None, estimation={"estimator": "ipw"})
    while not skipped:
        limits = np.arange(0, 36.1, months).tolist()
        result = demo.replace(visits=keys | {"limits": limits}).run(visits)
        skipped = "".join(map(str, messages_of(result, "comparison_skipped")))
        assert ("coarse_grid" in codes(result)) != bool(skipped)
        months /= 2
    assert "shorter than the 3 months between visits" in skipped and len(limits) == 13
    assert value(result, "risk_difference", "deferred") == pytest.approx(0.0214, abs=0.01)
