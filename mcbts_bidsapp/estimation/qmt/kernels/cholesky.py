"""Positive definite matrices, one per lane."""

import math
from typing import Any

import numpy as np

from ....compiled.decorators import helper, kernel
from ....compiled.lanes import WIDTH, load, spread, stack_array, store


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
