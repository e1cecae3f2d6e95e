"""exp() and log() to 1e-14, written as arithmetic so that compiled loops over them vectorise."""

import math

import numpy as np

from gformula.numerics.compiling import compiled

LOG_2 = math.log(2)
MANTISSA_BITS = 52
IN_LAST_BITS = 2.0**MANTISSA_BITS + 1023  # plus a whole k, its last bits are the exponent of 2^k
BITS_OF_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))


@compiled
def exp(value: float) -> float:
    """For |value| <= 36."""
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


@compiled
def log(value: float) -> float:
    """For a value between 1e-300 and 1e300."""
    bits = np.float64(value).view(np.int64)
    doublings = (bits - BITS_OF_ROOT_OF_HALF) >> MANTISSA_BITS
    near_one = np.int64(bits - (doublings << MANTISSA_BITS)).view(np.float64)
    z = (near_one - 1) / (near_one + 1)  # whose inverse hyperbolic tangent is half the logarithm
    z2 = z * z
    high = 1 / 11 + z2 * (1 / 13 + z2 * (1 / 15 + z2 * (1 / 17 + z2 * (1 / 19))))
    series = 1 + z2 * (1 / 3 + z2 * (1 / 5 + z2 * (1 / 7 + z2 * (1 / 9 + z2 * high))))
    return float(2 * z * series + np.int32(doublings) * LOG_2)
