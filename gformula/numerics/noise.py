"""The numbers of NumPy's SFC64 generator, drawn inside compiled loops at several times its speed.

Normal numbers come from Marsaglia and Tsang's ziggurat (J Stat Softw 2000;5(8)), with NumPy's 256
layers and its use of the bits, so they differ from NumPy's only by rounding.
"""

import math

import numpy as np

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

LAYERS, TAIL = 256, 3.6541528853610088  # where the bottom layer gives way to the tail
MANTISSA = 2.0**52


def _ziggurat() -> tuple[Array, Array, Array]:
    """For each layer of equal area: its width, the share of it under the curve, and its floor."""
    area = TAIL * math.exp(-(TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(TAIL / 2**0.5)
    widths = np.full(LAYERS, TAIL)
    for layer in range(LAYERS - 2, 0, -1):
        below = widths[layer + 1]
        widths[layer] = math.sqrt(-2 * math.log(area / below + math.exp(-(below**2) / 2)))
    floors = np.append(1.0, np.exp(-(widths[1:] ** 2) / 2))
    widths[0] = area / floors[-1]
    inside = np.r_[TAIL / widths[0], 0.0, widths[1:-1] / widths[2:]]
    return widths / MANTISSA, (inside * MANTISSA).astype(np.int64), floors


WIDTHS, INSIDE, FLOORS = _ziggurat()
State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


def state_of(rng: np.random.Generator) -> Array:
    return np.array(rng.bit_generator.state["state"]["state"], dtype=np.uint64)


@compiled
def _bits(state: State) -> tuple[np.uint64, State]:
    a, b, c, counter = state
    bits = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    following = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits
    return bits, (following[0], following[1], following[2], counter + np.uint64(1))


@compiled
def _uniform(state: State) -> tuple[float, State]:
    bits, state = _bits(state)
    return float(np.int64(bits >> np.uint64(11))) / (2 * MANTISSA), state


@compiled
def fill_uniform(saved: Array, drawn: Array) -> None:
    state = saved[0], saved[1], saved[2], saved[3]
    for row in range(len(drawn)):
        drawn[row], state = _uniform(state)
    saved[0], saved[1], saved[2], saved[3] = state


@compiled
def _in_the_tail(state: State) -> tuple[float, State]:
    while True:
        first, state = _uniform(state)
        second, state = _uniform(state)
        beyond = -np.log1p(-first) / TAIL
        if -2 * np.log1p(-second) > beyond * beyond:
            return TAIL + beyond, state


@compiled
def fill_normal(saved: Array, drawn: Array) -> None:
    state, row = (saved[0], saved[1], saved[2], saved[3]), 0
    while row < len(drawn):
        bits, state = _bits(state)
        layer = bits & np.uint64(LAYERS - 1)
        place = np.int64((bits >> np.uint64(9)) & np.uint64(2**52 - 1))
        sign = 1 - 2 * np.int64((bits >> np.uint64(8)) & np.uint64(1))
        value = float(sign * place) * WIDTHS[layer]
        if place >= INSIDE[layer]:  # about one draw in 70
            if layer:
                height, state = _uniform(state)
                floor = FLOORS[layer]
                if floor + height * (FLOORS[np.int64(layer) - 1] - floor) >= np.exp(
                    -value * value / 2
                ):
                    continue
            else:
                value, state = _in_the_tail(state)
                value *= 1 - 2 * ((place >> 8) & 1)
        drawn[np.uintp(row)] = value
        row += 1
    saved[0], saved[1], saved[2], saved[3] = state


def standard_normals(rng: np.random.Generator, size: int) -> Array:
    """The numbers of `rng.standard_normal(size)`, which leave `rng` in the same state."""
    if not isinstance(rng.bit_generator, np.random.SFC64):
        return rng.standard_normal(size)
    state, drawn = rng.bit_generator.state, np.empty(size)
    fill_normal(state["state"]["state"], drawn)
    rng.bit_generator.state = state
    return drawn
