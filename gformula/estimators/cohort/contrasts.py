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
            # The replicates stand where the subgroups usually do.
            outcome, competing = (
                np.array(
                    [
                        [
                            level(curve, name, measure, time)
                            for name in (curve.reference, curve.strategy)
                        ]
                        for time in times[: max(horizons) + 1]
                    ]
                )
                for measure in ("risk", "competing_risk")
            )
            ratios = average_hazard_ratios(outcome, np.nan_to_num(competing), 0, is_gridded)
            found[:, places] = ratios[horizons, 1].T
    return found
