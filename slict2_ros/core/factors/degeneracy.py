"""Directions that the lidar does not constrain: along a corridor, across a field, beside a wall."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.fours import are_before, four_from, only, put_columns, totals, zeros
from ..kernels.jit import kernel
from ..kernels.lanes import LANES, magnitude, spread, where
from ..kernels.rows import fill
from ..kernels.stack import scratch
from ..kernels.threads import in_parallel
from ..maps.planes import (
    CROWDING,
    MU,
    NORMAL,
    PLANE_COLUMNS,
    POINT,
    RAY,
    TILT,
    VARIANCE,
    four_planes,
    four_points,
    principal_axes,
    residual_of,
    residuals_of,
)

_WEAK_SHARE = 0.05  # of the strongest direction's information
_FACING_COSINE = 0.4
_SURVEYED = 3  # one point in this many
_PARTS = 4  # They are summed separately, however many threads there are, so that the result is the same.
_SQUARE_COSINE, ON_PLANE_M = 0.6, 0.06
_TILT_SIGMAS, _SHAPED_SHARE, _WELL_FACED_SHARE, _UNMIMICKED_SHARE = 2.0, 0.4, 0.02, 0.15
# Seen along a tube, a point this near to its wall is a part of that; and by this much more for the axis's own error.
_ON_WALL_M, _AXIS_ERROR_RAD, _MOST_WALL_POINTS = 0.05, 0.003, 1400
_WIDEST_TUBE_M, _OUTSIDE_SHARE = 12.0, 0.02  # from the lidar; and of the points
_DEGENERATE_SHARE, _DEGENERATE_SIGMA_M = 0.002, 0.01
_FIRM_SHARE, FEWEST_FIRM = 0.015, 20
_Spread = tuple[Vector, Matrix, Vector, Vector, Vector]  # the fields of a NormalSpread


class NormalSpread(NamedTuple):
    """How well the normals of a scan's planes constrain its position."""

    information: Vector = so3.ZERO  # 1/m^2 along each axis, from the planes that face it
    axes: Matrix = so3.IDENTITY  # as rows in the world frame, weakest first
    # For each axis, of the points whose plane squarely faces it, or whose shape holds it:
    # how many lie on it, and how many clearly off it.
    support: Vector = so3.ZERO
    dissent: Vector = so3.ZERO
    facing: Vector = so3.ZERO  # the part of the support that is not owed to shape

    @property
    def is_contradicted(self) -> bool:
        return any(off > on for on, off in zip(self.support, self.dissent, strict=True))

    def infirm_axes(self) -> list[Vector]:
        """Those along which the lidar could do with help: too few planes face them, or those disagree."""
        fewest = max(_FIRM_SHARE * sum(self.facing), FEWEST_FIRM)
        each_axis = zip(self.axes, self.facing, self.support, self.dissent, strict=True)
        return [axis for axis, facing, on, off in each_axis if facing < fewest or off > on]

    def degenerate_directions(self) -> Array:
        """(n, 3): the axes along which only the IMU constrains the position."""
        least = min(_DEGENERATE_SHARE * max(self.information), _DEGENERATE_SIGMA_M**-2)
        weak = [axis for own, axis in zip(self.information, self.axes, strict=True) if own < least]
        return np.array(weak).reshape(-1, 3)


def faces(planes: Array, direction: Array) -> Array:
    """(n,) bool: the points that have a plane which squarely faces it."""
    is_square: Array = (planes[:, VARIANCE] > 0) & (np.abs(planes[:, NORMAL : NORMAL + 3] @ direction) > _SQUARE_COSINE)
    return is_square


def is_on(planes: Array, deskewed: Array) -> Array:
    """(n,) bool: those that count as support."""
    is_near: Array = (planes[:, VARIANCE] > 0) & (np.abs(residuals_of(planes, deskewed)) < ON_PLANE_M)
    return is_near


def discount_weak_directions(deskewed: Array, planes: Array) -> NormalSpread:
    """Change `planes` so that none constrains a weak direction that it barely faces.

    Thousands of slightly wrong normals on a corridor's walls add up to a strong, false constraint along it. Such normals
    are made perpendicular to the direction, each about its own point. That is not done where most normals really do
    lean that way and back, as on rough ground. False planes across the direction are dropped.
    See "Degeneracy" in docs/mathematics.md.
    """
    return NormalSpread(*_survey_and_discount(deskewed, planes))


def without_weakest(deskewed: Array, planes: Array, spread: NormalSpread) -> NormalSpread:
    """Change `planes` so that none constrains the weakest direction at all."""
    axis = np.array(spread.axes[0])
    along = planes[:, NORMAL : NORMAL + 3] @ axis
    if spread.support[0] > spread.facing[0]:  # Otherwise those that barely face it are perpendicular already.
        planes[:, NORMAL : NORMAL + 3] -= np.outer(along, axis)
        planes[:, MU] += along * (deskewed[:, POINT : POINT + 3] @ axis)
    planes[np.abs(along) >= _FACING_COSINE] = 0.0
    support, dissent, facing = ((0.0, y, z) for _, y, z in (spread.support, spread.dissent, spread.facing))
    return spread._replace(support=support, dissent=dissent, facing=facing)


@kernel
def _survey_and_discount(deskewed: Array, planes: Array) -> _Spread:
    axes, rules, sums = scratch((3, 3), np.float64), scratch((2, 2), np.bool_), scratch((_PARTS, 4, 3), np.float64)
    _decide(deskewed, planes, axes, rules)
    if rules[0, 0]:
        _drop_cross_sections(deskewed, planes, so3.matrix_at(axes, 0))
    _discount_parts(_PARTS, (deskewed, planes, axes, rules, sums))
    return _total(sums, 0), so3.matrix_at(axes, 0), _total(sums, 1), _total(sums, 2), _total(sums, 3)


@kernel
def _drop_cross_sections(deskewed: Array, planes: Array, axes: Matrix) -> None:
    """If the scene is a tube along the first axis, take the planes from points on its wall that seem to face that way.

    One ring's arc on the ceiling and one column on a wall make a plane across the tube. It goes along with the lidar, and
    so holds back a rig that starts slowly. What really faces the axis stands out from the wall.
    """
    wall, count, outside = scratch((2, _MOST_WALL_POINTS), np.float32), 0, 0
    for i in range(0, len(planes), len(planes) // _MOST_WALL_POINTS + 1):
        if planes[i, VARIANCE] > 0 and abs(so3.dot(axes[0], so3.vector_at(planes[i], NORMAL))) < _FACING_COSINE:
            _, wall[0, count], wall[1, count] = so3.apply(axes, so3.vector_at(deskewed[i], RAY))
            count, outside = count + 1, outside + (wall[0, count] ** 2 + wall[1, count] ** 2 > _WIDEST_TUBE_M**2)
    if outside > _OUTSIDE_SHARE * count:  # In the open, whatever stands in one line would pass for a wall.
        return
    for i in range(len(planes)):
        if planes[i, VARIANCE] > 0 and abs(so3.dot(axes[0], so3.vector_at(planes[i], NORMAL))) >= _FACING_COSINE:
            along_m, y, z = so3.apply(axes, so3.vector_at(deskewed[i], RAY))
            reach2, near = np.float32((_ON_WALL_M + _AXIS_ERROR_RAD * abs(along_m)) ** 2), np.int32(0)
            for k in range(count):
                dy, dz = wall[0, k] - np.float32(y), wall[1, k] - np.float32(z)
                near |= dy * dy + dz * dz < reach2
            if near:
                fill(planes[i], 0.0)


@in_parallel
def _discount_parts(part: int, deskewed: Array, planes: Array, axes: Array, rules: Array, sums: Array) -> None:
    a, b = part * len(planes) // _PARTS, (part + 1) * len(planes) // _PARTS
    _discount(deskewed[a:b], planes[a:b], axes, rules, sums[part])


@kernel
def _total(sums: Array, row: int) -> Vector:
    total = so3.ZERO
    for part in range(len(sums)):
        total = so3.add(total, so3.vector_at(sums[part, row], 0))
    return total


@kernel
def _decide(deskewed: Array, planes: Array, axes: Array, rules: Array) -> None:
    """Fill in the normals' axes.

    For the weakest two, `rules` gets whether each is unheld, and then whether shape holds it.
    """
    found, is_weak = _survey(planes)
    may_be_shaped = (is_weak[0] and _needs_shape(planes, found[0]), is_weak[1] and _needs_shape(planes, found[1]))
    holds = _shape_holds(deskewed, planes, found) if may_be_shaped[0] or may_be_shaped[1] else (False, False)
    so3.put_matrix(axes, 0, found)
    for k in range(2):
        is_shaped = may_be_shaped[k] and holds[k]
        rules[0, k], rules[1, k] = is_weak[k] and not is_shaped, is_shaped


@kernel
def _shape_holds(deskewed: Array, planes: Array, axes: Matrix) -> tuple[bool, bool]:
    """For the first two axes, whether no other motion can stand in for one along it, as a turn does in a bend."""
    zero = (so3.ZERO, so3.ZERO, so3.ZERO)
    turn_turn, turn_shift, shift_shift = so3.IDENTITY, zero, so3.IDENTITY
    for i in range(0, len(planes), _SURVEYED):
        if planes[i, VARIANCE] > 0:
            normal, weight = so3.vector_at(planes[i], NORMAL), 1 / (planes[i, VARIANCE] + planes[i, CROWDING])
            lever = so3.cross(so3.vector_at(deskewed[i], RAY), normal)
            turn_turn = so3.add_outer(turn_turn, so3.scale(weight, lever), lever)
            turn_shift = so3.add_outer(turn_shift, so3.scale(weight, lever), normal)
            shift_shift = so3.add_outer(shift_shift, so3.scale(weight, normal), normal)
    mimicked = so3.matmul(so3.transpose(turn_shift), so3.matmul(_inverse(turn_turn), turn_shift))
    covariance = _inverse(so3.combine(1.0, shift_shift, -1.0, mimicked))
    return (
        _UNMIMICKED_SHARE * _along(axes[0], shift_shift) < 1 / _along(axes[0], covariance),
        _UNMIMICKED_SHARE * _along(axes[1], shift_shift) < 1 / _along(axes[1], covariance),
    )


@kernel
def _along(axis: Vector, symmetric: Matrix) -> float:
    return float(so3.dot(axis, so3.apply(symmetric, axis)))


@kernel
def _inverse(symmetric: Matrix) -> Matrix:
    x, y, z = symmetric
    return so3.scale_matrix(1 / so3.dot(x, so3.cross(y, z)), (so3.cross(y, z), so3.cross(z, x), so3.cross(x, y)))


@kernel
def _leans(component: float, plane: Array) -> bool:
    """Whether this much of a plane's normal is more than the error of its fit.

    A map that gives no error shows nothing.
    """
    leans: bool = (plane[TILT] > 0) & (_TILT_SIGMAS**2 * plane[TILT] < component * component)
    return leans


@kernel
def _survey(planes: Array) -> tuple[Matrix, tuple[bool, bool]]:
    """The normals' axes, and for the weakest two, whether each is weak."""
    normals = (so3.ZERO, so3.ZERO, so3.ZERO)
    for i in range(0, len(planes), _SURVEYED):
        if planes[i, VARIANCE] > 0:
            normal = so3.vector_at(planes[i], NORMAL)
            normals = so3.add_outer(normals, so3.scale(1 / planes[i, VARIANCE], normal), normal)
    # The small diagonal keeps the eigenvalues apart, so that the axes are defined even without any plane.
    strengths, axes = principal_axes(
        so3.combine(1.0, normals, 1.0, ((1.0, 0.0, 0.0), (0.0, 2.0, 0.0), (0.0, 0.0, 3.0)))
    )
    return axes, (strengths[0] < _WEAK_SHARE * strengths[2], strengths[1] < _WEAK_SHARE * strengths[2])


@kernel
def _needs_shape(planes: Array, axis: Vector) -> bool:
    """Whether many planes lean along an axis that few face.

    A real lidar's rings bend a road, so walls are preferred.
    """
    count = leaning = facing = 0
    for i in range(0, len(planes), _SURVEYED):
        if planes[i, VARIANCE] > 0:
            along = so3.dot(axis, so3.vector_at(planes[i], NORMAL))
            count, leaning, facing = (
                count + 1,
                leaning + _leans(along, planes[i]),
                facing + (abs(along) > _SQUARE_COSINE),
            )
    return leaning > _SHAPED_SHARE * count and facing < _WELL_FACED_SHARE * count


@kernel
def _discount(deskewed: Array, planes: Array, found_axes: Array, rules: Array, sums: Array) -> None:
    """`sums` gets these points' information, support, dissent and facing support."""
    axes, unheld, shaped = so3.matrix_at(found_axes, 0), (rules[0, 0], rules[0, 1]), (rules[1, 0], rules[1, 1])
    information = support = dissent = facing = zeros()
    for first in range(0, len(planes), LANES):
        four = four_from(first, len(planes))
        plane, point = four_planes(planes, four), four_points(deskewed, four)[0]
        is_matched, normal = (plane[VARIANCE] > 0) & are_before(first, len(planes)), so3.vector_at(plane, NORMAL)
        x, y, z = so3.apply(axes, normal)
        residual_m = residual_of(plane, point)
        square = (magnitude(x) > _SQUARE_COSINE, magnitude(y) > _SQUARE_COSINE, magnitude(z) > _SQUARE_COSINE)
        faces = (_leans(x, plane) if shaped[0] else square[0], _leans(y, plane) if shaped[1] else square[1], square[2])
        is_on = is_matched & (magnitude(residual_m) < ON_PLANE_M)
        support, facing = so3.add_scaled(support, is_on, faces), so3.add_scaled(facing, is_on, square)
        is_off = is_matched & (residual_m * residual_m > ON_PLANE_M**2 + 9 * plane[VARIANCE])
        dissent = so3.add_scaled(dissent, is_off, faces)
        if unheld[0] or unheld[1]:
            removed = (
                where(magnitude(x) < _FACING_COSINE * unheld[0], x, 0.0),
                where(magnitude(y) < _FACING_COSINE * unheld[1], y, 0.0),
                spread(0.0),
            )
            x, y = x - removed[0], y - removed[1]
            tilt = so3.apply_transposed(axes, removed)
            normal, mu = so3.sub(normal, tilt), plane[MU] + so3.dot(tilt, point)
            put_columns(planes, PLANE_COLUMNS, four, NORMAL, (normal[0], normal[1], normal[2], mu))
        information = so3.add(information, only(is_matched, so3.scale(1 / plane[VARIANCE], (x * x, y * y, z * z))))
    so3.put_matrix(sums, 0, (totals(information), totals(support), totals(dissent)))
    so3.put_vector(sums[3], 0, totals(facing))
