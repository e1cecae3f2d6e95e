import pandas as pd

from tests.pinned.analyses import FILE, estimates


def test_seeded_estimates_are_unchanged():
    # Processors differ in their last digits.
    pd.testing.assert_frame_equal(
        estimates(), pd.read_csv(FILE, index_col="what"), rtol=1e-6, atol=1e-9
    )
