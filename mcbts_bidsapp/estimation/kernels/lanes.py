"""A numba number type that holds one float64 for each of several voxels.

Code written with it reads as the scalar mathematics, and compiles to one vector instruction per
operation whatever the compiler's auto-vectoriser would have made of it. Only `total` mixes
lanes, so a voxel's result does not depend on its neighbours in the batch.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_item_pointer, get_or_insert_function, unpack_tuple
from numba.extending import lower_builtin, models, register_model, type_callable

from ..compiled import inlined

WIDTH = 8

intrinsic: Any = extending.intrinsic  # its type hints keep the argument that numba supplies

# For annotations: these exist only inside compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)


class _VectorType(types.Type):
    """Lanes of float64, or the Mask of booleans that comparing them gives."""


_lanes, _mask = _VectorType("Lanes"), _VectorType("Mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        bits = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, vector, _DOUBLES if vector == _lanes else bits)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A plain number goes to every lane."""
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _arithmetic(operation: Any, result: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        others = {left, right} - {_lanes}
        numeric = all(isinstance(kind, types.Number) for kind in others)
        return result if numeric and _lanes in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *operand) for operand in operands))

    type_callable(operation)(lambda context: typer)
    for kinds in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
        lower_builtin(operation, *kinds)(lower)


def _unary(operation: Any, kind: Any, emit: Callable[[Any, Any], Any]) -> None:
    type_callable(operation)(lambda context: lambda value: kind if value == kind else None)
    lower_builtin(operation, kind)(lambda context, builder, _, values: emit(builder, *values))


def _call(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


for _operation in (operator.add, operator.iadd):
    _arithmetic(_operation, _lanes, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
for _operation in (operator.sub, operator.isub):
    _arithmetic(_operation, _lanes, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
for _operation in (operator.mul, operator.imul):
    _arithmetic(_operation, _lanes, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_arithmetic(operator.truediv, _lanes, lambda builder, a, b: builder.fdiv(a, b))
_arithmetic(operator.lt, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_arithmetic(operator.gt, _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_unary(operator.neg, _lanes, lambda builder, value: builder.fneg(value))
_unary(abs, _lanes, lambda builder, value: _call(builder, "fabs", value))
_unary(math.sqrt, _lanes, lambda builder, value: _call(builder, "sqrt", value))


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanes(number), lambda context, builder, _, values: _spread(
        context, builder, values[0], number
    )


@intrinsic
def where(typing: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_spread(context, builder, *each) for each in choices))

    return _lanes(mask, if_true, if_false), lower


@intrinsic
def get_lane(typing: Any, lanes: Any, lane: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_lanes, types.intp), lower


@intrinsic
def with_lane(typing: Any, lanes: Any, lane: Any, number: Any) -> Any:
    """A copy with one lane replaced. A blend, since an insertion would stall in memory."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = _spread(context, builder, values[1], types.intp)
        chosen = builder.fcmp_ordered("==", wanted, _DOUBLES([float(n) for n in range(WIDTH)]))
        return builder.select(
            chosen, _spread(context, builder, values[2], types.float64), values[0]
        )

    return _lanes(_lanes, types.intp, types.float64), lower


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum across lanes, for kernels whose lanes are neighbouring entries of one voxel."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = ir.DoubleType()
        name, kind = (
            f"llvm.vector.reduce.fadd.v{WIDTH}f64",
            ir.FunctionType(double, [double, _DOUBLES]),
        )
        summation = get_or_insert_function(builder.module, kind, name)
        return builder.call(summation, [double(-0.0), values[0]], fastmath=("reassoc",))

    return types.float64(_lanes), lower


def _address(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    array = context.make_array(kind)(context, builder, values[0])
    pointer = get_item_pointer(context, builder, kind, array, values[1:3])
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _is_table(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


@intrinsic
def load(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """table[row, first : first + WIDTH], of a C-ordered float64 table."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, table, values), align=8)

    return (_lanes(table, types.intp, types.intp), lower) if _is_table(table) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, table, values), align=8)

    return (types.void(table, types.intp, types.intp, _lanes), lower) if _is_table(table) else None


@intrinsic
def stack_array(typing: Any, shape: Any, example: Any) -> Any:
    """An unset array of values like `example`. It lasts until the calling function returns."""
    kind = types.Array(example, len(shape), "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lengths, element = unpack_tuple(builder, values[0]), context.get_data_type(example)
        itemsize = context.get_constant(types.intp, context.get_abi_sizeof(element))
        strides = list(accumulate(lengths[:0:-1], builder.mul, initial=itemsize))[::-1]
        memory = builder.alloca(element, size=reduce(builder.mul, lengths))
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=memory, shape=lengths, strides=strides, itemsize=itemsize, meminfo=None
        )
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape)), example), lower


@intrinsic
def _power_of_two(typing: Any, biased: Any) -> Any:
    """2**n, from a float whose low mantissa bits hold n + 1023."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _lanes(_lanes), lower


@inlined
def admit(table: Any, voxel: int, rows: Any, lane: int) -> None:
    """Copy a voxel's column of a table into one lane of `rows`."""
    for row in range(len(rows)):
        rows[row] = with_lane(rows[row], lane, table[row, voxel])


@inlined
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return where(value < low, low, where(value > high, high, value))


_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves the nearest integer in the low bits
_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06  # their sum is ln 2
_TAYLOR = tuple(1 / math.factorial(order) for order in range(12, -1, -1))


@inlined
def exp(x: Lanes) -> Lanes:
    """Good to a few units in the last place. It stops at e^±300, clear of slow subnormals."""
    x = clip(x, -300.0, 300.0)
    biased = x * _LOG2_E + _ROUNDER
    doublings = biased - _ROUNDER
    remainder = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    series = spread(0.0)
    for coefficient in _TAYLOR:
        series = series * remainder + coefficient
    return series * _power_of_two(biased)
