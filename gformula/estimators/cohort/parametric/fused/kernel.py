"""Runs a recorded program on one chunk of people after another, so that each stays in cache.

An instruction is its code, the register that it writes, and up to six operands. As in the
expressions themselves, an undefined input gives NaN unless the answer is known without it.
"""

import numpy as np

from gformula.models.logistic import odds_against
from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

CHUNK, WIDTH = 256, 8
LOAD, STORE, REQUIRE, COMBINE, EXPIT, DRAW, CLIP, CHOOSE, WHERE = range(9)
ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, REMAINDER, POWER = range(10, 18)
LESS, AT_MOST, EQUAL, UNEQUAL, AND, OR = range(20, 26)
SQRT, ABS, FLOOR, EXP, LOG, LOG2, LOG10 = range(30, 37)


@compiled
def run_program(program: Array, scalars: Array, weights: Array, store: Array, size: int) -> bool:
    """`store` has a row for each value that lasts, and a multiple of CHUNK columns.

    The first registers hold the `scalars`. Returns whether every requirement was met.
    """
    last = 0  # plain loops, as max() and assigning to a row take a second to compile
    for line in range(len(program)):
        last = program[line, 1] if program[line, 1] > last else last
    r = np.empty((last + 1 + len(scalars), CHUNK))
    for register in range(len(scalars)):
        for i in range(CHUNK):
            r[register, i] = scalars[register]
    unmet = 0
    for start in range(0, size, CHUNK):
        first = np.uintp(start)
        for line in range(len(program)):
            code, to, a, b, c = (
                program[line, 0],
                program[line, 1],
                program[line, 2],
                program[line, 3],
                program[line, 4],
            )
            if code == LOAD:
                for i in range(CHUNK):
                    r[to, i] = store[a, first + np.uintp(i)]
            elif code == STORE:
                for i in range(CHUNK):
                    store[b, first + np.uintp(i)] = r[a, i]
            elif code == COMBINE:
                d, e, at = program[line, 5], program[line, 6], program[line, 7]
                offset, wb, wc, wd, we = (
                    weights[at],
                    weights[at + 1],
                    weights[at + 2],
                    weights[at + 3],
                    weights[at + 4],
                )
                for i in range(CHUNK):
                    r[to, i] = (
                        r[a, i] + offset + wb * r[b, i] + wc * r[c, i] + wd * r[d, i] + we * r[e, i]
                    )
            elif code == REQUIRE:
                for i in range(min(CHUNK, size - start)):
                    unmet += r[a, i] != 1
            elif code < ADD:
                _of_models(code, r, to, a, b, c)
            elif code < LESS:
                _arithmetic(code, r, to, a, b)
            elif code < SQRT:
                _logic(code, r, to, a, b)
            else:
                _function(code, r, to, a)
    return unmet == 0


@compiled
def _of_models(code: int, r: Array, to: int, a: int, b: int, c: int) -> None:
    if code == EXPIT:
        for i in range(CHUNK):
            r[to, i] = 1 / (1 + odds_against(r[a, i]))
    elif code == DRAW:
        for i in range(CHUNK):
            r[to, i] = np.ceil(r[a, i] - r[b, i]) + 0.0
    elif code == CLIP:
        for i in range(CHUNK):
            value, low, high = r[a, i], r[b, i], r[c, i]
            value = low if value < low else value
            r[to, i] = high if value > high else value
    else:
        for i in range(CHUNK):
            test, yes, no = r[a, i], r[b, i], r[c, i]
            value = yes if test != 0 else no
            r[to, i] = np.nan if (code == WHERE) & (test != test) else value


@compiled
def _arithmetic(code: int, r: Array, to: int, a: int, b: int) -> None:
    if code == ADD:
        for i in range(CHUNK):
            r[to, i] = r[a, i] + r[b, i]
    elif code == SUBTRACT:
        for i in range(CHUNK):
            r[to, i] = r[a, i] - r[b, i]
    elif code == MULTIPLY:
        for i in range(CHUNK):
            r[to, i] = r[a, i] * r[b, i]
    elif code == DIVIDE:
        for i in range(CHUNK):
            r[to, i] = r[a, i] / r[b, i]
    elif code == MINIMUM:
        for i in range(CHUNK):
            x, y = r[a, i], r[b, i]
            r[to, i] = x if (x < y) | (x != x) else y
    elif code == MAXIMUM:
        for i in range(CHUNK):
            x, y = r[a, i], r[b, i]
            r[to, i] = x if (x > y) | (x != x) else y
    elif code == REMAINDER:
        for i in range(CHUNK):
            r[to, i] = r[a, i] % r[b, i]
    else:
        for i in range(CHUNK):
            r[to, i] = r[a, i] ** r[b, i]


@compiled
def _logic(code: int, r: Array, to: int, a: int, b: int) -> None:
    if code >= AND:
        is_or = code == OR
        for i in range(CHUNK):
            x, y = r[a, i], r[b, i]
            decided = (((x != 0) == is_or) & (x == x)) | (((y != 0) == is_or) & (y == y))
            otherwise = np.nan if (x != x) | (y != y) else 1.0 - is_or
            r[to, i] = 1.0 * is_or if decided else otherwise
        return
    if_less = 0.0 if code == EQUAL else 1.0
    if_equal = 1.0 if code in (AT_MOST, EQUAL) else 0.0
    if_greater = 1.0 if code == UNEQUAL else 0.0
    for i in range(CHUNK):
        x, y = r[a, i], r[b, i]
        value = if_greater if x > y else np.nan
        value = if_equal if x == y else value
        r[to, i] = if_less if x < y else value


@compiled
def _function(code: int, r: Array, to: int, a: int) -> None:
    if code == SQRT:
        for i in range(CHUNK):
            r[to, i] = np.sqrt(r[a, i])
    elif code == ABS:
        for i in range(CHUNK):
            r[to, i] = abs(r[a, i])
    elif code == FLOOR:
        for i in range(CHUNK):
            r[to, i] = np.floor(r[a, i])
    elif code == EXP:
        for i in range(CHUNK):
            r[to, i] = np.exp(r[a, i])
    else:
        for i in range(CHUNK):
            x = r[a, i]
            r[to, i] = np.log(x) if code == LOG else np.log2(x) if code == LOG2 else np.log10(x)
