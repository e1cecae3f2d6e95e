"""Four numbers at a time, for the innermost compiled loops.

The compiler vectorises long plain loops well. Short ones, and those that keep many sums at once,
are much faster written with these. `Lanes` add, subtract and multiply among themselves. An
array's last axis must hold LANES numbers from the index on, which only NUMBA_BOUNDSCHECK=1 checks.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gformula.numerics.arrays import Array
from gformula.numerics.compiling import compiled

LANES = 4
Lanes = Any  # they exist only in compiled code
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PLACES = [ir.IntType(32)(lane) for lane in range(LANES)]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType()


@compiled
def rounded_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, lane: int = 0) -> Any:
    """Into the first argument, an array, at the second, a tuple of indices."""
    kind, index_kinds = signature.args[:2]
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kinds, strict=True)
    indices = [context.cast(builder, index, index_kind, types.intp) for index, index_kind in given]
    indices[-1] = builder.add(indices[-1], indices[-1].type(lane))
    array = context.make_array(kind)(context, builder, arguments[0])
    checked = context.enable_boundscheck
    return cgutils.get_item_pointer(context, builder, kind, array, indices, boundscheck=checked)


def _pointer_to_all(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """To lanes that lie side by side."""
    if context.enable_boundscheck:
        _pointer(context, builder, signature, arguments, LANES - 1)
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(_pointer(context, builder, signature, arguments), stored.as_pointer())


def _joined(builder: Any, values: list[Any]) -> Any:
    lanes = ir.Constant(_VECTOR, ir.Undefined)
    for value, place in zip(values, _PLACES, strict=True):
        lanes = builder.insert_element(lanes, value, place)
    return lanes


def _load(_: Any, array: Any, index: Any) -> Any:
    def at_once(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer_to_all(context, builder, signature, arguments), align=1)
        return values if array.dtype == types.float64 else builder.fpext(values, _VECTOR)

    def one_by_one(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = (_pointer(context, builder, signature, arguments, at) for at in range(LANES))
        values = (context.unpack_value(builder, array.dtype, pointer, 1) for pointer in pointers)
        doubles = [context.cast(builder, value, array.dtype, types.float64) for value in values]
        return _joined(builder, doubles)

    adjacent = array.layout == "C" and isinstance(array.dtype, types.Float)
    if len(index) != array.ndim:
        return None
    return _LANES(array, index), at_once if adjacent else one_by_one


def _store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _pointer_to_all(context, builder, signature, arguments), align=1
        )
        return context.get_dummy_value()

    if array.layout != "C" or array.dtype != types.float64 or len(index) != array.ndim:
        return None
    return types.none(array, index, _LANES), generate


def _lanes_of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _joined(builder, arguments)

    return _LANES(*[types.float64] * LANES), generate


def _repeated(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _joined(builder, [arguments[0]] * LANES)

    return _LANES(types.float64), generate


def _summed(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], place) for place in _PLACES)
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_LANES), generate


load: Callable[[Array, tuple[Any, ...]], Lanes] = intrinsic(_load)  # in double precision
store: Callable[[Array, tuple[Any, ...], Lanes], None] = intrinsic(_store)
lanes_of: Callable[[float, float, float, float], Lanes] = intrinsic(_lanes_of)
repeated: Callable[[float], Lanes] = intrinsic(_repeated)
summed: Callable[[Lanes], float] = intrinsic(_summed)


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    apply = intrinsic(lambda _, left, right: (_LANES(_LANES, _LANES), generate))

    def implementation(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None

    for operation in operators:
        overload(operation, strict=False)(implementation)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
