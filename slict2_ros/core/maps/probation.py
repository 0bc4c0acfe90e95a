"""Keeping a body that moves out of the map, where it would have a say.

If the rest of the scene holds the pose, the body is simply left out. If not, only what faces the way that it moves is
held back, since a lift's walls slide within their own planes and still hold the other two directions. Comparing each
scan with a slightly earlier one shows what its surfaces are, and how fast they go. See "Moving bodies" in
docs/mathematics.md.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...common.arrays import Array
from ..inputs.moving_body import MovingBody
from ..inputs.settings import Settings
from ..trajectory.uncertainty import PoseUncertainty
from .planes import MU, NORMAL, POINT, RAY, VARIANCE, residuals_of
from .surfel_map import SurfelMap, small_map

_FACING_COSINE, _FEWEST_FACING = 0.4, 15
_LOOK_S = 0.35  # between two looks at the body
_SIGMAS, _STEADY_M_S, _LEAST_SIGMA_M_S = 3.0, 0.03, 0.005
_STEP_M = 0.01  # by which the poses' own errors may move a plane between two scans
_WIDTHS_M = np.geomspace(1.0, 0.05, 6)  # of the loss, in each round of a fit
_GATE = PoseUncertainty.of_position(0.02)


class Probation:
    """Of one body. While it is alone, every surface that faces its direction is held back, however far away.

    The first of them to be found at rest then shows what the IMU has got wrong of the velocity meanwhile.
    """

    def __init__(self, body: MovingBody, settings: Settings) -> None:
        self.body = body._replace(speed_m_s=math.nan)
        self._earlier: defaultdict[int, SurfelMap] = defaultdict(lambda: small_map(settings))  # a scan of each lidar
        self._earlier_s: defaultdict[int, float] = defaultdict(lambda: -math.inf)
        self._velocities = (np.full(3, math.nan),) * 2  # that the last two looks have measured
        self._normals, self._seen_s = np.zeros((3, 3)), -math.inf
        self._looks_beyond = 0  # in a row, at which the speed was that of the scene beyond the body

    def admitted(self, deskewed: Array, lidar: int, time_s: float) -> Array:
        """(n,) bool: which of a scan's points may have a say, and go into the map."""
        body, planes = self.body, self._earlier[lidar].associate(deskewed, _GATE)
        is_suspect = body.holds(deskewed[:, RAY:]) | body.is_alone
        if time_s - self._earlier_s[lidar] > _LOOK_S:
            self._look(deskewed, planes, is_suspect, lidar, time_s)
        is_admitted: Array = _have_stayed(planes, deskewed) & ~self._facing(planes) if body.is_alone else ~is_suspect
        return is_admitted

    def silence(self, planes: Array, deskewed: Array) -> None:
        """If the body is alone, no plane may hold its direction: a wall that is mapped askew would give it its say back."""
        if self.body.is_alone:
            along = planes[:, NORMAL : NORMAL + 3] @ self.body.direction
            planes[:, NORMAL : NORMAL + 3] -= np.outer(along, self.body.direction)
            planes[:, MU] += along * (deskewed[:, POINT : POINT + 3] @ self.body.direction)

    def is_over(self, time_s: float, velocity_covariance: Array) -> bool:
        """Whether the body is at rest or gone, or a larger scene has come into view."""
        body, change_m_s = self.body, abs(self.body.direction @ (self._velocities[1] - self._velocities[0]))
        if time_s < body.seen_s + 2 * _LOOK_S:
            return False
        if not body.is_alone and time_s > self._seen_s + 3 * _LOOK_S:
            return True
        is_slow = (
            body.speed_m_s**2 < _SIGMAS**2 * (body.direction @ velocity_covariance @ body.direction) + _STEADY_M_S**2
        )
        # A large scene is believed whatever its speed, and the sooner the steadier that is.
        return bool((is_slow or self._looks_beyond > 1) and change_m_s < max(self._looks_beyond, 1) * _STEADY_M_S)

    def velocity_errors(self) -> Iterator[tuple[Array, float, float]]:
        """What is at rest seems to move only by an error of the velocity. Each axis that shows it, the error, and its sigma."""
        (before, last), (counts, axes) = self._velocities, np.linalg.eigh(self._normals)
        for axis in axes.T[counts > _FEWEST_FACING / 2]:
            yield axis, axis @ (before + last) / 2, math.hypot(axis @ (last - before) / 2, _LEAST_SIGMA_M_S)

    def _look(self, deskewed: Array, planes: Array, is_suspect: Array, lidar: int, time_s: float) -> None:
        """Measure the body's speed, and follow it. Between looks it goes with the rig. The scan becomes the earlier one."""
        body, earlier, elapsed_s = self.body, self._earlier[lidar], time_s - self._earlier_s[lidar]
        earlier.clear()
        earlier.insert(deskewed)
        self._earlier_s[lidar] = time_s
        is_body = is_suspect & self._facing(earlier.associate(deskewed, _GATE))
        if is_body.sum() < _FEWEST_FACING:
            return
        found, is_beyond = is_body & self._facing(planes), ~body.holds(deskewed[:, RAY:])
        self._looks_beyond = self._looks_beyond + 1 if (found & is_beyond).sum() >= 3 * _FEWEST_FACING else 0
        velocity = np.full(3, math.nan)
        if found.sum() >= _FEWEST_FACING:
            found = is_beyond & (planes[:, VARIANCE] > 0) if self._looks_beyond else found
            shift_m, self._normals = _shift_of(planes[found], deskewed[found])
            velocity = shift_m / elapsed_s
        offset_m = body.offset_m if body.is_alone else np.median(deskewed[is_body, RAY : RAY + 3], axis=0)
        self._seen_s, self._velocities = time_s, (self._velocities[1], velocity)
        self.body = body._replace(offset_m=offset_m, speed_m_s=float(body.direction @ velocity))

    def _facing(self, planes: Array) -> Array:
        along = planes[:, NORMAL : NORMAL + 3] @ self.body.direction
        is_facing: Array = (planes[:, VARIANCE] > 0) & (np.abs(along) > _FACING_COSINE)
        return is_facing


def _shift_of(planes: Array, deskewed: Array) -> tuple[Array, Array]:
    """By how much most of the points have moved from their planes; and the (3, 3) sum of those planes' n n^T."""
    normals, residuals_m, shift_m = planes[:, NORMAL : NORMAL + 3], residuals_of(planes, deskewed), np.zeros(3)
    for width_m in _WIDTHS_M:
        weighted = normals.T / (1 + ((residuals_m - normals @ shift_m) / width_m) ** 2) ** 2
        shift_m = np.linalg.solve(weighted @ normals + np.eye(3) / 2, weighted @ residuals_m)
    return shift_m, weighted @ normals


def _have_stayed(planes: Array, deskewed: Array) -> Array:
    """(n,) bool. One point's noise hides a step of centimetres, so all those on one plane are asked together too."""
    residuals_m, gates2 = residuals_of(planes, deskewed), _SIGMAS**2 * planes[:, VARIANCE]
    _, plane_of, counts = np.unique(planes[:, MU], return_inverse=True, return_counts=True)
    means_m = (np.bincount(plane_of, residuals_m) / counts)[plane_of]
    have_stayed: Array = (residuals_m**2 < gates2) & (means_m**2 < gates2 / counts[plane_of] + _STEP_M**2)
    return have_stayed
