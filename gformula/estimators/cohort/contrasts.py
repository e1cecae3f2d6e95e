"""Contrasts against any reference, from the replicates of each strategy's own estimates."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gformula.estimators.cohort.curves import Quantity, average_hazard_ratios, ratio_of_risks
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array


def contrasts_from_levels(
    wanted: Sequence[Quantity],
    names: Sequence[str],
    values: Array,
    times: Sequence[float],
    is_gridded: bool,
) -> Array:
    """Compute the wanted contrasts in each replicate, from `values` by replicate and name.

    A contrast is NaN where one of its levels is absent.
    """
    position = {name: place for place, name in enumerate(names)}
    padded = np.c_[values, np.full(len(values), np.nan)]

    def level(contrast: Quantity, strategy: str, measure: str, time: float) -> Array:
        name = contrast._replace(measure=measure, strategy=strategy, reference="", time=time).name
        return np.asarray(padded[:, position.get(name, -1)])

    def risks(contrast: Quantity, measure: str, last: int) -> Array:
        """Give both arms' curves, with the replicates where the subgroups usually stand."""
        arms, until = (contrast.reference, contrast.strategy), times[: last + 1]
        return np.array([[level(contrast, arm, measure, time) for arm in arms] for time in until])

    found, of_hazards = np.empty((len(values), len(wanted))), defaultdict(list)
    with np.errstate(all="ignore"):
        for place, contrast in enumerate(wanted):
            measure = MEASURES[contrast.measure]
            if measure.name == "hazard_ratio":
                of_hazards[contrast._replace(time=0.0, interval_end=0.0)].append(place)
                continue
            ours, theirs = (
                level(contrast, strategy, measure.level, contrast.time)
                for strategy in (contrast.strategy, contrast.reference)
            )
            found[:, place] = ratio_of_risks(ours, theirs) if measure.is_ratio else ours - theirs
        for curve, places in of_hazards.items():
            horizons = [list(times).index(wanted[place].time) for place in places]
            outcome = risks(curve, "risk", max(horizons))
            competing = risks(curve, "competing_risk", max(horizons))
            ratios = average_hazard_ratios(outcome, np.nan_to_num(competing), 0, is_gridded)
            found[:, places] = ratios[horizons, 1].T
    return found
