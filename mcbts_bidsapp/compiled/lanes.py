"""A numba number type that holds one float64 for each of several voxels.

Code written with it reads as the scalar mathematics, and compiles to one vector instruction per
operation whatever the compiler's auto-vectoriser would have made of it. Nothing mixes lanes, so
a voxel's result does not depend on its neighbours in the batch. A block is the same for a stretch
of one voxel's row.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, product
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_item_pointer, get_or_insert_function, unpack_tuple
from numba.extending import lower_builtin, models, register_model, type_callable

from .decorators import inlined

WIDTH = 8
BLOCK = 32  # neighbouring entries of one row; more would not fit into AVX2's sixteen registers

intrinsic: Any = extending.intrinsic  # its type hints keep the argument that numba supplies

# For annotations: these exist only inside compiled code.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_DOUBLE = ir.DoubleType()
_DOUBLES = ir.VectorType(_DOUBLE, WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
FUSE = ("contract",)
_TAG = 255  # so a row has at most 256 entries


class _VectorType(types.Type):
    def __init__(self, name: str, width: int, element: Any) -> None:
        super().__init__(name)
        self.llvm = ir.VectorType(element, width)


LANES, _block = _VectorType("Lanes", WIDTH, _DOUBLE), _VectorType("Block", BLOCK, _DOUBLE)
_mask = _VectorType("Mask", WIDTH, ir.IntType(1))


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Any = LANES) -> Any:
    """A plain number goes to every lane."""
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(vector.llvm(ir.Undefined), number, ir.IntType(32)(0))
    zeros = ir.VectorType(ir.IntType(32), vector.llvm.count)(None)
    return builder.shuffle_vector(first, first, zeros)


def _binary(operation: Any, vector: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, types.Number) for kind in {left, right} - {vector})
        return result if numeric and vector in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(broadcast(context, builder, *each, vector) for each in operands))

    type_callable(operation)(lambda context: typer)
    for kinds in ((vector, vector), (vector, types.Number), (types.Number, vector)):
        lower_builtin(operation, *kinds)(lower)


def _unary(operation: Any, kind: Any, emit: Callable[[Any, Any], Any]) -> None:
    type_callable(operation)(lambda context: lambda value: kind if value == kind else None)
    lower_builtin(operation, kind)(lambda context, builder, _, values: emit(builder, *values))


def _call(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


for _vector, (_operations, _emit) in product(
    (LANES, _block),
    (
        ((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=FUSE)),
        ((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=FUSE)),
        ((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=FUSE)),
    ),
):
    for _operation in _operations:
        _binary(_operation, _vector, _vector, _emit)
_binary(operator.truediv, LANES, LANES, lambda builder, a, b: builder.fdiv(a, b))
_binary(operator.lt, LANES, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_binary(operator.gt, LANES, _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_unary(operator.neg, LANES, lambda builder, value: builder.fneg(value))
_unary(abs, LANES, lambda builder, value: _call(builder, "fabs", value))
_unary(math.sqrt, LANES, lambda builder, value: _call(builder, "sqrt", value))


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return LANES(number), lambda context, builder, _, values: broadcast(
        context, builder, values[0], number
    )


@intrinsic
def where(typing: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Lane by lane, one value where the mask is true and the other elsewhere."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(broadcast(context, builder, *each) for each in choices))

    return LANES(mask, if_true, if_false), lower


@intrinsic
def get_lane(typing: Any, lanes: Any, lane: Any) -> Any:
    """The number in one lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(LANES, types.intp), lower


@intrinsic
def with_lane(typing: Any, lanes: Any, lane: Any, number: Any) -> Any:
    """A copy with one lane replaced. A blend, since an insertion would stall in memory."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = broadcast(context, builder, values[1], types.intp)
        chosen = builder.fcmp_ordered("==", wanted, _DOUBLES([float(n) for n in range(WIDTH)]))
        return builder.select(
            chosen, broadcast(context, builder, values[2], types.float64), values[0]
        )

    return LANES(LANES, types.intp, types.float64), lower


@intrinsic
def empty_block(typing: Any) -> Any:
    """BLOCK zeros."""
    return _block(), lambda *_: _block.llvm(None)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of a block."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _block.llvm])
        add = get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{BLOCK}f64")
        return builder.call(add, [_DOUBLE(-0.0), values[0]], fastmath=("reassoc",))

    return types.float64(_block), lower


@intrinsic
def tagged(typing: Any, lanes: Any, first: Any) -> Any:
    """Lanes with their columns, from `first` on, in their last eight bits: see `largest`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns = _INTEGERS(list(range(WIDTH)))
        start = builder.insert_element(_INTEGERS(None), values[1], ir.IntType(32)(0))
        start = builder.shuffle_vector(start, start, ir.VectorType(ir.IntType(32), WIDTH)(None))
        bits = builder.and_(builder.bitcast(values[0], _INTEGERS), _INTEGERS([~_TAG] * WIDTH))
        return builder.bitcast(builder.or_(bits, builder.add(start, columns)), values[0].type)

    return lanes(lanes, types.intp), lower


@intrinsic
def largest(typing: Any, lanes: Any) -> Any:
    """The tag and the value of the largest of `tagged` lanes that hold no NaN."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [values[0].type])
        name = f"llvm.vector.reduce.fmax.v{WIDTH}f64"
        reduce = get_or_insert_function(builder.module, kind, name)
        value = builder.call(reduce, values, fastmath=("nnan",))
        tag = builder.and_(builder.bitcast(value, ir.IntType(64)), ir.IntType(64)(_TAG))
        return context.make_tuple(builder, signature.return_type, (tag, value))

    return types.Tuple((types.intp, types.float64))(lanes), lower


def _address(context: Any, builder: Any, kind: Any, values: Any, vector: Any) -> Any:
    array = context.make_array(kind)(context, builder, values[0])
    pointer = get_item_pointer(context, builder, kind, array, values[1:3])
    return builder.bitcast(pointer, vector.llvm.as_pointer())


def _is_table(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


def _loading(table: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, table, values, vector), align=8)

    return (vector(table, types.intp, types.intp), lower) if _is_table(table) else None


@intrinsic
def load(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """table[row, first : first + WIDTH], of a C-ordered float64 table."""
    return _loading(table, LANES)


@intrinsic
def load_block(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """table[row, first : first + BLOCK], of a C-ordered float64 table."""
    return _loading(table, _block)


@intrinsic
def store(typing: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """The inverse of `load` and `load_block`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, table, values, value), align=8)

    return (types.void(table, types.intp, types.intp, value), lower) if _is_table(table) else None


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

    return LANES(LANES), lower


@inlined
def admit(table: Any, voxel: int, rows: Any, lane: int) -> None:
    """Copy a voxel's column of a table into one lane of `rows`."""
    for row in range(len(rows)):
        rows[row] = with_lane(rows[row], lane, table[row, voxel])


@inlined
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """Each lane, kept between two bounds."""
    return where(value < low, low, where(value > high, high, value))


_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves the nearest integer in the low bits
_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06  # their sum is ln 2
_TAYLOR = tuple(1 / math.factorial(order) for order in range(12, -1, -1))


@inlined
def exp(x: Lanes) -> Lanes:
    """e^x, good to a few units in the last place. It stops at e^±300, clear of slow subnormals."""
    x = clip(x, -300.0, 300.0)
    biased = x * _LOG2_E + _ROUNDER
    doublings = biased - _ROUNDER
    remainder = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    series = spread(0.0)
    for coefficient in _TAYLOR:
        series = series * remainder + coefficient
    return series * _power_of_two(biased)


_HALF_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_HALF_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))


@inlined
def sine_and_cosine(x: Lanes) -> tuple[Lanes, Lanes]:
    """The sine and cosine of an angle in radians that is at most some thousands of turns."""
    turns = (x * (0.5 / math.pi) + _ROUNDER) - _ROUNDER
    half = 0.5 * x - math.pi * turns
    square, sine, cosine = half * half, spread(0.0), spread(0.0)
    for order in range(len(_HALF_SINE)):
        sine, cosine = sine * square + _HALF_SINE[order], cosine * square + _HALF_COSINE[order]
    sine *= half
    return 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)


_ARCTANGENT = tuple((-1) ** n / (2 * n + 1) for n in range(8, -1, -1))


@inlined
def angle(x: Lanes, y: Lanes, length: Lanes) -> Lanes:
    """atan2(y, x), by halving the angle: good to 2e-8 near ±π, and to rounding below 1."""
    x += length
    x += math.sqrt(x * x + y * y)
    tangent, series = y / (x + 1e-300), spread(0.0)
    tangent = tangent / (1.0 + math.sqrt(1.0 + tangent * tangent))
    for coefficient in _ARCTANGENT:
        series = series * tangent * tangent + coefficient
    return 8.0 * tangent * series
