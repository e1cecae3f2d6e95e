"""Whether a column of times goes with a flag, judged by one value of each for every person."""

import numpy as np

from gformula.data.hints import hinted
from gformula.numerics.arrays import Array

FEWEST = 5  # people
SLIPS = 0.02  # the share of people who may break a rule, through errors in the data
MOSTLY = 0.9


def stands_for_never(times: Array, exits: Array) -> bool:
    """Whether these are times that were cut off at the exit, as R's `Surv` pairs are."""
    known = ~np.isnan(times + exits)
    times, exits = times[known], exits[known]
    if (times < exits).sum() < FEWEST or (times > exits).mean() > SLIPS:
        return False
    # Where nearly everyone leaves at one time, an amount could equal it by chance.
    return bool((times == exits).mean() > 0.05 and len(np.unique(times[times == exits])) > 1)


def falls_in_follow_up(name: str, times: Array, entries: Array, exits: Array) -> bool:
    """Whether a number is a time between entry and exit, and not a dose or a count of years."""
    known = ~np.isnan(times + exits)
    if known.sum() < FEWEST or not (times > entries)[known].mean() > 1 - MOSTLY:
        return False
    if (times > exits)[known].mean() > SLIPS:
        return False
    # How many would pass their exit if these people swapped times.
    by_chance = np.searchsorted(np.sort(exits[known]), times[known]).sum() / known.sum()
    is_beyond_chance = by_chance > FEWEST + 3 * (times > exits).sum()
    is_named = hinted("start", [name]) or hinted("moment", [name])
    return bool(is_named or is_beyond_chance or stands_for_never(times, exits))


def goes_with(flags: Array, times: Array, exits: Array) -> bool:
    """Whether those with a 1 have a time, and the others a blank, their exit or one code."""
    yes, no = flags == 1, flags == 0
    if min(yes.sum(), no.sum()) < FEWEST or np.isnan(times[yes]).mean() > 1 - MOSTLY:
        return False
    lacks_one = np.isnan(times) | (times >= exits)
    if len(codes := np.unique(times[no])) == 1 and (times[yes] == codes[0]).mean() < 0.5:
        lacks_one |= times == codes[0]
    return bool(
        lacks_one[no].mean() > 1 - 2.5 * SLIPS
        and (~lacks_one).sum() >= FEWEST
        and yes[~lacks_one].mean() > MOSTLY
    )


def as_flags(values: Array) -> Array:
    """Of a column with two values: 1 for the higher, 0 for the lower, and NaN for a blank."""
    return np.where(np.isnan(values), np.nan, values == np.nanmax(values))
