"""Linear algebra on lanes: 3×3 in tuples, which stay in registers, and Cholesky's of any size."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....compiled.decorators import helper, inlined, kernel
from ....compiled.lanes import WIDTH, Lanes, exp, load, spread, stack_array, store, where

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]
Matrix: TypeAlias = tuple[Vector, Vector, Vector]  # rows

# Jacobi's method converges cubically at this size: four sweeps reach rounding error.
_JACOBI_SWEEPS = 4


class Modes(NamedTuple):
    """A symmetric matrix as transpose(vectors) @ diag(rates) @ vectors."""

    rates: Vector
    vectors: Matrix


@inlined
def add(u: Vector, v: Vector) -> Vector:
    """u + v."""
    return u[0] + v[0], u[1] + v[1], u[2] + v[2]


@inlined
def subtract(u: Vector, v: Vector) -> Vector:
    """u - v."""
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inlined
def times(u: Vector, v: Vector) -> Vector:
    """The product of two vectors, element by element."""
    return u[0] * v[0], u[1] * v[1], u[2] * v[2]


@inlined
def scale(factor: Lanes, v: Vector) -> Vector:
    """factor · v."""
    return factor * v[0], factor * v[1], factor * v[2]


@inlined
def dot(u: Vector, v: Vector) -> Lanes:
    """The scalar product u · v."""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inlined
def identity() -> Matrix:
    """The 3×3 identity matrix."""
    one, zero = spread(1.0), spread(0.0)
    return (one, zero, zero), (zero, one, zero), (zero, zero, one)


@inlined
def transpose(a: Matrix) -> Matrix:
    """The matrix with rows for columns."""
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@inlined
def apply(a: Matrix, v: Vector) -> Vector:
    """The vector a @ v."""
    return dot(a[0], v), dot(a[1], v), dot(a[2], v)


@inlined
def add_matrices(a: Matrix, b: Matrix) -> Matrix:
    """The matrix a + b."""
    return add(a[0], b[0]), add(a[1], b[1]), add(a[2], b[2])


@inlined
def product(a: Matrix, b: Matrix) -> Matrix:
    """The matrix a @ b."""
    columns = transpose(b)
    return apply(columns, a[0]), apply(columns, a[1]), apply(columns, a[2])


@inlined
def scale_columns(a: Matrix, v: Vector) -> Matrix:
    """The matrix a @ diag(v)."""
    return times(a[0], v), times(a[1], v), times(a[2], v)


@inlined
def inverse(a: Matrix) -> Matrix:
    """The inverse of a matrix, by its cofactors."""
    first, second, third = _cross(a[1], a[2]), _cross(a[2], a[0]), _cross(a[0], a[1])
    factor = 1.0 / dot(a[0], first)
    return transpose((scale(factor, first), scale(factor, second), scale(factor, third)))


@inlined
def jacobi_rotation(first: Lanes, coupling: Lanes, second: Lanes) -> tuple[Lanes, ...]:
    """For [[first, coupling], [coupling, second]]: the eigenvalues, and a cosine and sine.

    The eigenvectors are (cosine, -sine) and (sine, cosine).
    """
    half_gap = 0.5 * (second - first)
    reach = abs(half_gap) + math.sqrt(half_gap * half_gap + coupling * coupling + 1e-60)
    # A coupling that no longer matters is dropped before it can become a subnormal number.
    coupling = where(abs(coupling) > 1e-20 * reach, coupling, 0.0)
    tangent = coupling / where(half_gap < 0.0, -reach, reach)
    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
    return first - tangent * coupling, second + tangent * coupling, cosine, tangent * cosine


@helper
def diagonalize(a: Matrix) -> Modes:
    """Jacobi's method. Each turn clears entry (0, 1), then renames the axes 0, 1, 2 as 2, 0, 1."""
    d0, d1, d2 = a[0][0], a[1][1], a[2][2]
    a01, a02, a12 = a[0][1], a[0][2], a[1][2]
    v0, v1, v2 = identity()
    for _ in range(3 * _JACOBI_SWEEPS):
        first, second, cosine, sine = jacobi_rotation(d0, a01, d1)
        d0, d1, d2 = second, d2, first
        a01, a02, a12 = sine * a02 + cosine * a12, spread(0.0), cosine * a02 - sine * a12
        v0, v1, v2 = (
            add(scale(sine, v0), scale(cosine, v1)),
            v2,
            subtract(scale(cosine, v0), scale(sine, v1)),
        )
    return Modes((d0, d1, d2), (v0, v1, v2))


@inlined
def divided_difference(rate_a: Lanes, rate_b: Lanes, a: Lanes, b: Lanes, time: float) -> Lanes:
    """(a - b) / (rate_a - rate_b) for a = exp(rate_a·time) and likewise b, also as rates meet."""
    gap = rate_a - rate_b
    return where(abs(gap) * time > 1e-5, (a - b) / gap, 0.5 * time * (a + b))


@helper
def exponential(modes: Modes, time: float) -> tuple[Matrix, Matrix]:
    """exp(matrix·time), and the weights that `exponential_derivative` needs."""
    r0, r1, r2 = modes.rates
    e0, e1, e2 = exp(r0 * time), exp(r1 * time), exp(r2 * time)
    w01 = divided_difference(r0, r1, e0, e1, time)
    w02 = divided_difference(r0, r2, e0, e2, time)
    w12 = divided_difference(r1, r2, e1, e2, time)
    weights = (time * e0, w01, w02), (w01, time * e1, w12), (w02, w12, time * e2)
    return product(scale_columns(transpose(modes.vectors), (e0, e1, e2)), modes.vectors), weights


@inlined
def _congruence(basis: Matrix, symmetric: Matrix) -> Matrix:
    """basis @ symmetric @ transpose(basis), of which only one triangle is computed."""
    left = product(basis, symmetric)
    a01, a02, a12 = dot(left[0], basis[1]), dot(left[0], basis[2]), dot(left[1], basis[2])
    return (
        (dot(left[0], basis[0]), a01, a02),
        (a01, dot(left[1], basis[1]), a12),
        (a02, a12, dot(left[2], basis[2])),
    )


@inlined
def exponential_derivative(modes: Modes, weights: Matrix, derivative: Matrix) -> Matrix:
    """The change in exp(matrix·time) as the matrix moves by `derivative` (Daleckii and Krein)."""
    a = _congruence(modes.vectors, derivative)
    weighted = times(a[0], weights[0]), times(a[1], weights[1]), times(a[2], weights[2])
    return _congruence(transpose(modes.vectors), weighted)


@helper
def cholesky(matrix: Any) -> None:
    """In place, with reciprocals on the diagonal. Rows below the square are forward-solved."""
    rows, size = matrix.shape
    for column in range(size):
        for row in range(column, rows):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if row == column:
                matrix[row, column] = 1.0 / math.sqrt(total)
            else:
                matrix[row, column] = total * matrix[column, column]


@kernel
def invert(matrices: np.ndarray, size: int) -> None:
    """In place, on the lower triangles of flattened matrices, one per column of the table.

    The number of columns must be a multiple of WIDTH.
    """
    factor, undo = stack_array((size, size), spread(0.0)), stack_array((size, size), spread(0.0))
    for first in range(0, matrices.shape[1], WIDTH):
        for row in range(size):
            for column in range(row + 1):
                factor[row, column] = load(matrices, row * size + column, first)
        cholesky(factor)
        for column in range(size):
            undo[column, column] = factor[column, column]
            for row in range(column + 1, size):
                total = spread(0.0)
                for inner in range(column, row):
                    total -= factor[row, inner] * undo[inner, column]
                undo[row, column] = total * factor[row, row]
        for row in range(size):
            for column in range(row + 1):
                total = spread(0.0)
                for inner in range(row, size):
                    total += undo[inner, row] * undo[inner, column]
                store(matrices, row * size + column, first, total)
