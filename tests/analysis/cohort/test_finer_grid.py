import pandas as pd
import pytest

from gformula.analysis.cohort.robustness.finer_grid import _too_coarse


@pytest.mark.parametrize(
    ("estimate", "finer", "shown"),
    [(0.35, 0.32, "35.0 to 32.0"), (0.46512, 0.46546, "46.51 to 46.55")],
)
def test_the_warning_has_enough_digits_to_show_the_move(estimate, finer, shown):
    row = {"estimator": "parametric", "measure": "risk", "strategy": "never", "mc_error": 0.0}
    table = pd.DataFrame([{**row, "estimate": estimate, "finer": finer, "se": 0.0005}])
    [warning] = _too_coarse(table, "")
    assert warning.code == "coarse_grid" and f" {shown} per 100" in warning.text
