"""What Cox's model (Breslow's form) would find up to each time, in two equal, endless arms.

The ratio up to a time makes the arm's expected events equal its own. Summed afresh for each time,
that would take the square of their number. But near a `centre`, an interval's share of the risk
set is a power series in the ratio, so running sums of powers serve all times.
"""

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

REACH, POWERS = 0.25, 26  # the series is used within this share of the centre; 0.25^26 is 2e-16
MOST_STEPS, SETTLED = 200, 1e-13


@compiled
def _add_powers(sums: Array, events: float, share: float) -> None:
    term = events
    for power in range(len(sums)):
        term *= share
        sums[power] += term


@compiled
def hazard_ratios(
    events: Array, exposed: Array, other_events: Array, other_exposed: Array, least: float
) -> Array:
    """Give the hazard ratio of one arm against the other up to each time.

    It is NaN until each arm has had the `least` risk that counts.
    """
    ratios, sums = np.full(len(events), np.nan), np.zeros(POWERS)
    centre = ratio = 1.0
    observed = weight = other_weight = 0.0
    summed = 0  # how many times are in `sums`
    for now in range(len(events)):
        weight += events[now] * other_exposed[now]
        other_weight += other_events[now] * exposed[now]
        observed += events[now]
        if not (weight >= least and other_weight >= least):
            continue
        for _ in range(MOST_STEPS):
            if abs(ratio / centre - 1) > REACH:
                centre, summed, sums[:] = ratio, 0, 0.0
            for time in range(summed, now + 1):
                at_risk = other_exposed[time] + centre * exposed[time]
                if at_risk > 0:
                    share = centre * exposed[time] / at_risk
                    _add_powers(sums, events[time] + other_events[time], share)
            summed, gap = now + 1, 1 - ratio / centre
            series = slope = 0.0
            for power in range(POWERS - 1, -1, -1):
                series, slope = series * gap + sums[power], slope * gap + series
            expected = (1 - gap) * series
            information = expected - (1 - gap) ** 2 * slope  # its slope in the log of the ratio
            step = min(max((observed - expected) / information, -1.0), 1.0)
            ratio *= np.exp(step)
            if not abs(step) * information > SETTLED * observed:
                break
        if abs(step) < 1e-3 and information > 0:
            ratios[now] = ratio
        else:  # there is no solution, as where a sequential estimate of the risk falls
            centre, ratio, summed, sums[:] = 1.0, 1.0, 0, 0.0
    return ratios
