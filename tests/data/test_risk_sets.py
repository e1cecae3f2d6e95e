"""Risk sets against a plain dictionary of who is present when."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gformula.data.risk_sets import RiskSets

TIMES = 4
SPANS = st.lists(
    st.lists(st.integers(0, TIMES - 1), min_size=2, max_size=2).map(sorted), min_size=1
)


@given(SPANS, st.booleans(), st.integers(0, TIMES - 1), st.integers(0, TIMES - 1), st.data())
def test_values_follow_their_people(spans, together, source, to, data):
    first, last = np.array(sorted(spans, key=lambda span: -span[1])).T
    risk_sets = RiskSets(0 * first if together else first, last, TIMES)
    everyone = np.arange(len(last))
    present = [[p for p in everyone if risk_sets.first[p] <= t <= last[p]] for t in range(TIMES)]
    assert risk_sets.select(source, everyone).tolist() == present[source]
    aligned = risk_sets.align(np.array(present[source], dtype=int), source, to, blank=-9)
    assert aligned.tolist() == [p if p in present[source] else -9 for p in present[to]]
    assert risk_sets.row_people()[risk_sets.row_of(everyone, last)].tolist() == everyone.tolist()

    drawn = np.sort(data.draw(st.lists(st.sampled_from(everyone), min_size=1)))
    sample, rows = risk_sets.take(drawn)
    assert risk_sets.people(to)[rows[to]].tolist() == drawn[sample.people(to)].tolist()
