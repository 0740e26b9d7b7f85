"""Complex numbers in lanes. They mix with real lanes, so one kernel's source serves both."""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from .decorators import INNER_OPTIONS
from .lanes import FUSE, LANES, broadcast, exp, intrinsic, sine_and_cosine, spread, where

_PAIR = ir.LiteralStructType([LANES.llvm] * 2)


class _ComplexType(types.Type):
    pass


_COMPLEX = _ComplexType("ComplexLanes")


@register_model(_ComplexType)
class _ComplexModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


def _parts(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """A real number's imaginary part is None, so that no work is spent on it."""
    if kind == _COMPLEX:
        return [builder.extract_value(value, index) for index in (0, 1)]
    return [broadcast(context, builder, value, kind), None]


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), real, 0), imaginary, 1)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=FUSE) if a and b else a or b


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return _add(builder, a, b and builder.fneg(b))


def _multiply(builder: Any, left: list[Any], right: list[Any]) -> tuple[Any, Any]:
    ac, ad, bc, bd = (x and y and builder.fmul(x, y, flags=FUSE) for x, y in product(left, right))
    return _subtract(builder, ac, bd), _add(builder, ad, bc)


def _divide(builder: Any, left: list[Any], right: list[Any]) -> tuple[Any, Any]:
    conjugate = [right[0], right[1] and builder.fneg(right[1])]
    factor = builder.fdiv(LANES.llvm(1.0), _multiply(builder, right, conjugate)[0])
    return _multiply(builder, left, list(_multiply(builder, conjugate, [factor, None])))


def _binary(operation: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        numeric = all(isinstance(kind, types.Number) for kind in {left, right} - {LANES, _COMPLEX})
        return _COMPLEX if numeric and _COMPLEX in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return _joined(builder, *emit(builder, *(_parts(context, builder, *x) for x in operands)))

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, _COMPLEX, _COMPLEX)(lower)
    for real_kind in (LANES, types.Number):
        lower_builtin(operation, _COMPLEX, real_kind)(lower)
        lower_builtin(operation, real_kind, _COMPLEX)(lower)


_binary(operator.add, lambda builder, a, b: map(_add, [builder] * 2, a, b))
_binary(operator.sub, lambda builder, a, b: map(_subtract, [builder] * 2, a, b))
_binary(operator.mul, _multiply)
_binary(operator.truediv, _divide)


@intrinsic
def make_complex(typing: Any, real: Any, imaginary: Any) -> Any:
    """Complex lanes from their real and imaginary parts."""
    return _COMPLEX(LANES, LANES), lambda context, builder, _, values: _joined(builder, *values)


@intrinsic
def real(typing: Any, z: Any) -> Any:
    """The real part of real or complex lanes."""
    return LANES(z), lambda context, builder, _, values: _parts(context, builder, values[0], z)[0]


@intrinsic
def imaginary(typing: Any, z: Any) -> Any:
    """The imaginary part of complex lanes, or 0 for real ones."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _parts(context, builder, values[0], z)[1] or LANES.llvm(0.0)

    return LANES(z), lower


def any_exp(z: Any) -> Any:
    """The exponential of real or complex lanes, in compiled code."""


def any_sqrt(z: Any) -> Any:
    """The square root of real or complex lanes, in compiled code. Its sign may be either."""


@overload(any_exp, jit_options=INNER_OPTIONS)
def _exp_for(z: Any) -> Any:
    def of_complex(z: Any) -> Any:
        size, (sine, cosine) = exp(real(z)), sine_and_cosine(imaginary(z))
        return make_complex(size * cosine, size * sine)

    def of_real(z: Any) -> Any:
        return exp(z)

    return of_complex if z == _COMPLEX else of_real


@overload(any_sqrt, jit_options=INNER_OPTIONS)
def _sqrt_for(z: Any) -> Any:
    def of_complex(z: Any) -> Any:
        x, y = real(z), imaginary(z)
        larger = math.sqrt(0.5 * (math.sqrt(x * x + y * y) + abs(x)))
        smaller, positive = 0.5 * y / larger, x > spread(0.0)
        return make_complex(where(positive, larger, smaller), where(positive, smaller, larger))

    def of_real(z: Any) -> Any:
        return math.sqrt(z)

    return of_complex if z == _COMPLEX else of_real
