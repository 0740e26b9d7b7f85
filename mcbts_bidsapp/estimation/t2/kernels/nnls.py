"""min ‖Ax - b‖² + λ‖x‖² over x ≥ 0, by a warm-started active-set method on the Gram matrix.

A column joins or leaves the active set by one sweep of the tableau AᵀA + λI, which is never
formed: it is the Gram matrix less one outer product per sweep so far. Rows span all T2 values, so
every operation runs over whole vectors. Two of them are kept up to date, and mean two things:

            at an active column                   at any other
  _GOAL     the optimum of the active columns     the gradient Aᵀ(b - Ax) there
  _PIVOT    minus the diagonal of their inverse   its squared distance from their span
"""

import math
from typing import NamedTuple

import numpy as np

from ....compiled.decorators import helper, inlined
from ....compiled.lanes import (
    BLOCK,
    WIDTH,
    empty_block,
    get_lane,
    largest,
    load,
    load_block,
    spread,
    store,
    tagged,
    total,
    where,
    with_lane,
)

# Rows of Solver.vectors. _UNSWEPT is 1 until a column's first sweep, and then 0.
SOLUTION, _TARGET, _GOAL, _PIVOT, _SIGN, _UNSWEPT, _KEPT = range(7)
VECTOR_COUNT = 7

_ACTIVE = -1e100  # _SIGN where it is not 1, so that a negative goal outranks any gradient
_INDEPENDENT = 1e-13  # a pivot this small, relative to its column's own, is rounding error
_WORTH_ADDING = 1e-13  # of the gradient, relative to ‖b‖²
_RESTARTS = 6  # with a fresh tableau, when there is no room for more sweeps


class Solver(NamedTuple):
    """The tables of a protocol, and scratch. Rows are padded with zeros to a multiple of BLOCK."""

    bases: np.ndarray  # A for one refocusing angle after another, a row per echo
    grams: np.ndarray  # AᵀA likewise, a row per T2 and then one of its diagonal
    sweeps: np.ndarray  # the column of the tableau that each sweep was made on
    weights: np.ndarray  # one over the pivot of each, and last their number
    vectors: np.ndarray
    members: np.ndarray  # scratch, one per T2
    blocks: tuple[int, ...]  # an entry per BLOCK of a row: a tuple's length is known when compiling


@inlined
def _width(solver: Solver) -> int:
    return BLOCK * len(solver.blocks)


@inlined
def keep(solver: Solver) -> None:
    """Note this solution as the best of a search so far."""
    for first in range(0, _width(solver), BLOCK):
        store(solver.vectors, _KEPT, first, load_block(solver.vectors, SOLUTION, first))


@inlined
def resume(solver: Solver) -> None:
    """Start the next solve from the kept solution, which is nearer than a search's last miss."""
    for first in range(0, _width(solver), BLOCK):
        store(solver.vectors, SOLUTION, first, load_block(solver.vectors, _KEPT, first))


@helper
def aim(solver: Solver, angle: int, decay: np.ndarray) -> None:
    """Set Aᵀb, for the solves that follow at this angle."""
    for first in range(0, _width(solver), BLOCK):
        target = empty_block()
        for echo in range(len(decay)):
            target += decay[echo] * load_block(solver.bases, angle * len(decay) + echo, first)
        store(solver.vectors, _TARGET, first, target)


@helper
def solve(solver: Solver, angle: int, penalty: float, energy: float) -> float:
    """Move the last solution to this problem's, and return ‖Ax - b‖². `energy` is ‖b‖²."""
    vectors, t2_count = solver.vectors, len(solver.members)
    gram, count = angle * (t2_count + 1), 0
    for _ in range(_RESTARTS):
        waiting, count = _restart(solver, gram + t2_count, penalty), 0
        while count < len(solver.sweeps):
            if waiting:
                waiting -= 1
                column = solver.members[waiting]
            else:
                column = _step(solver, _WORTH_ADDING * energy)
                if column < 0:
                    break
            at = np.uintp(column)  # spares every look-up the test for a negative index
            own = solver.grams[np.uintp(gram + t2_count), at]
            if vectors[_SIGN, at] > 0 and not vectors[_PIVOT, at] > _INDEPENDENT * own:
                vectors[_GOAL, at] = vectors[SOLUTION, at] = 0.0
                continue
            _sweep(solver, gram, column, count)
            count += 1
        if count < len(solver.sweeps):
            break
    solver.weights[-1] = count
    explained = _dot(solver, SOLUTION, _TARGET) + penalty * squared_norm(solver)
    return max(energy - explained, 0.0)


@inlined
def degrees_of_freedom(solver: Solver, penalty: float) -> float:
    """Σ s²/(s² + λ) over the singular values s of the active columns."""
    shares = spread(0.0)
    for first in range(0, _width(solver), WIDTH):
        share = 1.0 + penalty * load(solver.vectors, _PIVOT, first)
        shares += where(load(solver.vectors, _SIGN, first) < 0.0, share, 0.0)
    freedom = 0.0
    for lane in range(WIDTH):
        freedom += get_lane(shares, lane)
    return freedom


@inlined
def squared_norm(solver: Solver) -> float:
    """‖x‖² of the last solution."""
    return _dot(solver, SOLUTION, SOLUTION)


@inlined
def list_members(solver: Solver) -> int:
    """Put the columns of the solution at the start of `members`, and return their number."""
    count = 0
    for column in range(len(solver.members)):
        solver.members[count] = column
        count += solver.vectors[SOLUTION, column] > 0
    return count


@inlined
def explained_energy(solver: Solver, products: np.ndarray, count: int) -> float:
    """The squared length of a decay's projection on the members, from its products with them."""
    energy = 0.0
    for row in range(int(solver.weights[-1])):
        along = 0.0
        for position in range(count):
            along += solver.sweeps[row, solver.members[position]] * products[position]
        energy += solver.weights[row] * along * along
    return energy


@inlined
def _restart(solver: Solver, diagonal: int, penalty: float) -> int:
    """Set up the tableau with no active column. Returns how many members wait to be swept in."""
    vectors = solver.vectors
    for first in range(0, _width(solver), BLOCK):
        store(vectors, _GOAL, first, load_block(vectors, _TARGET, first))
        store(vectors, _PIVOT, first, load_block(solver.grams, diagonal, first) + penalty)
        store(vectors, _SIGN, first, empty_block() + 1.0)
        store(vectors, _UNSWEPT, first, empty_block() + 1.0)
    return list_members(solver)


@inlined
def _sweep(solver: Solver, gram: int, column: int, count: int) -> None:
    """Make an inactive column active, or the reverse."""
    vectors, sweeps, weights = solver.vectors, solver.sweeps, solver.weights
    at = np.uintp(column)
    weight, sign = 1.0 / vectors[_PIVOT, at], math.copysign(1.0, vectors[_SIGN, at])
    step = weight * vectors[_GOAL, at]
    for first in range(0, _width(solver), BLOCK):
        entries = load_block(solver.grams, gram + column, first) * vectors[_UNSWEPT, at]
        entries *= load_block(vectors, _UNSWEPT, first)
        for row in range(count):
            entries -= (weights[row] * sweeps[row, at]) * load_block(sweeps, row, first)
        store(sweeps, count, first, entries)
        store(vectors, _GOAL, first, load_block(vectors, _GOAL, first) - step * entries)
        pivots = load_block(vectors, _PIVOT, first)
        store(vectors, _PIVOT, first, pivots - weight * entries * entries)
    for row in range(count):
        sweeps[np.uintp(row), at] = 0.0
    weights[count] = weight
    _set(sweeps, count, column, -sign)
    _set(vectors, _GOAL, column, sign * step)
    _set(vectors, _PIVOT, column, -weight)
    _set(vectors, _SIGN, column, _ACTIVE if sign > 0 else 1.0)
    _set(vectors, _UNSWEPT, column, 0.0)


@inlined
def _set(table: np.ndarray, row: int, column: int, value: float) -> None:
    """By a whole vector, since loading one just after storing a part of it stalls."""
    first = column & -WIDTH
    chosen = with_lane(spread(0.0), column - first, 1.0)
    store(table, row, first, load(table, row, first) * (1.0 - chosen) + value * chosen)


@inlined
def _step(solver: Solver, least_gradient: float) -> int:
    """Head for the goal, and return the column to sweep next, or -1 at the optimum.

    That is the first to reach 0 on the way, or else the one with the largest gradient.
    """
    vectors, worst = solver.vectors, spread(0.0)
    for first in range(0, _width(solver), WIDTH):
        urges = tagged(load(vectors, _GOAL, first) * load(vectors, _SIGN, first), first)
        worst = where(urges > worst, urges, worst)
    (column, urge), left = largest(worst), 0.0
    if not urge > least_gradient:
        column = -1
    elif vectors[_SIGN, np.uintp(column)] < 0:
        column, left = _first_to_vanish(solver)
    _advance(solver, left)
    return int(column)


@inlined
def _first_to_vanish(solver: Solver) -> tuple[int, float]:
    """The column that reaches 0 first on the way to the goal, and the share of the way left."""
    vectors, most = solver.vectors, spread(0.0)
    for first in range(0, _width(solver), WIDTH):
        goal = where(load(vectors, _SIGN, first) < 0.0, load(vectors, _GOAL, first), 0.0)
        left = where(goal < 0.0, goal / (goal - load(vectors, SOLUTION, first)), 0.0)
        most = where(tagged(left, first) > most, tagged(left, first), most)
    column, share = largest(most)
    return column, share


@inlined
def _advance(solver: Solver, left: float) -> None:
    """Move the solution until only this share of the way to the goal is left."""
    vectors = solver.vectors
    for first in range(0, _width(solver), WIDTH):
        goal = load(vectors, _GOAL, first)
        reached = goal + left * (load(vectors, SOLUTION, first) - goal)
        reached = where(load(vectors, _SIGN, first) < 0.0, reached, 0.0)
        store(vectors, SOLUTION, first, where(reached > 0.0, reached, 0.0))


@inlined
def _dot(solver: Solver, row: int, other_row: int) -> float:
    vectors, products = solver.vectors, empty_block()
    for first in range(0, _width(solver), BLOCK):
        products += load_block(vectors, row, first) * load_block(vectors, other_row, first)
    return float(total(products))
