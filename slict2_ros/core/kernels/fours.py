"""Four rows of an array at a time, as columns of Lanes."""

from typing import TypeAlias

from ...common.arrays import Array, Vector
from .jit import kernel
from .lanes import Lanes, lane, load, side_by_side, spread, store, transposed, where
from .rows import row_of

Four: TypeAlias = tuple[int, int, int, int]  # the rows' indices


@kernel
def four_from(first: int, stop: int) -> Four:
    """Beyond `stop`, the last is repeated. So writing them is harmless, but a sum must go by `are_before`."""
    return (first, min(first + 1, stop - 1), min(first + 2, stop - 1), min(first + 3, stop - 1))


@kernel
def are_before(first: int, stop: int) -> Lanes:
    return side_by_side(0.0, 1.0, 2.0, 3.0) < stop - first


@kernel
def four_in(indices: Array, first: int) -> Four:
    return (indices[first], indices[first + 1], indices[first + 2], indices[first + 3])


@kernel
def columns(rows: Array, width: int, four: Four, first: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Columns `first` to `first + 3`, of rows that are `width` long."""
    a, b = load(row_of(rows, width, four[0]), first), load(row_of(rows, width, four[1]), first)
    c, d = load(row_of(rows, width, four[2]), first), load(row_of(rows, width, four[3]), first)
    found: tuple[Lanes, Lanes, Lanes, Lanes] = transposed(a, b, c, d)
    return found


@kernel
def put_columns(rows: Array, width: int, four: Four, first: int, values: tuple[Lanes, Lanes, Lanes, Lanes]) -> None:
    a, b, c, d = transposed(*values)
    store(row_of(rows, width, four[0]), first, a)
    store(row_of(rows, width, four[1]), first, b)
    store(row_of(rows, width, four[2]), first, c)
    store(row_of(rows, width, four[3]), first, d)


@kernel
def vectors_in(rows: Array, width: int, row: int, first: int) -> Vector:
    """Of an array whose columns are the points: three rows from `row` on, for four points from `first` on."""
    x, y, z = row_of(rows, width, row), row_of(rows, width, row + 1), row_of(rows, width, row + 2)
    return (load(x, first), load(y, first), load(z, first))


@kernel
def zeros() -> Vector:
    return (spread(0.0), spread(0.0), spread(0.0))


@kernel
def only(condition: Lanes, v: Vector) -> Vector:
    """Zero in the other lanes."""
    return (where(condition, v[0], 0.0), where(condition, v[1], 0.0), where(condition, v[2], 0.0))


@kernel
def either(condition: Lanes, a: Vector, b: Vector) -> Vector:
    return (where(condition, a[0], b[0]), where(condition, a[1], b[1]), where(condition, a[2], b[2]))


@kernel
def total(lanes: Lanes) -> float:
    return float(lane(lanes, 0) + lane(lanes, 1) + lane(lanes, 2) + lane(lanes, 3))


@kernel
def totals(v: Vector) -> Vector:
    return (total(v[0]), total(v[1]), total(v[2]))
