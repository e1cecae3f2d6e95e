"""The exponential function, written as arithmetic so that compiled loops over it vectorise."""

import math

import numpy as np

from gformula.numerics.compiling import compiled

LOG_2 = math.log(2)
MANTISSA_BITS = 52
IN_LAST_BITS = 2.0**MANTISSA_BITS + 1023  # plus a whole k, its last bits are the exponent of 2^k


@compiled
def exp(value: float) -> float:
    """Return e to this power, to 14 digits, for a power between -36 and 36."""
    doublings = np.rint(value * (1 / LOG_2))
    z = value - doublings * LOG_2
    z2 = z * z
    z4 = z2 * z2
    # Taylor's series in three parts, which the processor works on side by side.
    low = 1 + z + z2 * (1 / 2 + z * (1 / 6))
    middle = 1 / 24 + z * (1 / 120) + z2 * (1 / 720 + z * (1 / 5040))
    high = 1 / 40320 + z * (1 / 362880) + z2 * (1 / 3628800 + z * (1 / 39916800))
    exponent = np.float64(doublings + IN_LAST_BITS).view(np.int64)
    power_of_two = np.int64(exponent << MANTISSA_BITS).view(np.float64)
    return float((low + z4 * (middle + z4 * high)) * power_of_two)
