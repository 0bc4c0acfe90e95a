"""The wheels' errors, learnt from the way that the lidar has measured. See "Wheels" in docs/mathematics.md.

With u for a reading's velocity and w for the rate of turn, the base's true velocity is

    v(t) = u + forward u_x + sideways u_y + turning w,    with u read at t + delay.

`forward` holds the error of scale, and those of the mounting's yaw and pitch. `turning` is an error of the axle's place.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .wheels import TIME, VELOCITY, WheelReadings

FORWARD, SIDEWAYS, TURNING, DELAY, ERRORS = slice(0, 3), slice(3, 6), slice(6, 8), 8, 9
_PRIOR = np.diag(np.square([0.05, 0.02, 0.02, 0.02, 0.05, 0.02, 0.1, 0.1, 0.1]))
_WALK_PER_M = np.diag(np.square([1e-4] * 8 + [0.0]))  # Tyres warm up, loads shift and floors change.
_FIRST_NOISE, _LEAST_NOISE, _MOST_NOISE = (0.015, 0.03, 0.015), 0.003, 0.1  # m/sqrt(s). Tyres slip most sideways.
_NOISE_MEMORY = 12  # stretches. The first guess counts as one.
_LONGEST_DELAY_S = 0.5
_MISFIT_CHI2, _MISFITS_TO_FAULT, _FITS_TO_MEND = 25.0, 5, 3
_MOVING_M_S = 0.05
_LEAST_SCALE_SIGMA = 0.002  # No floor is quite like the one on which the scale was learnt.
_PROVEN_SCALE_SIGMA = 0.02
LONGEST_READING_S = 0.3  # After a longer silence, the way in between is not known.


class Stretch(NamedTuple):
    """About a second of the base's way, as the lidar has measured it."""

    from_s: float
    to_s: float
    way_m: Array  # (3,): summed along the base's own axes
    turn_rad: float
    velocity_change: Array  # (3,), m/s


class WheelModel(NamedTuple):
    """It is a value, so that a replay can start from what the live estimator has learnt."""

    errors: Array = np.zeros(ERRORS)
    covariance: Array = _PRIOR
    noise_m2_s: Array = np.square(_FIRST_NOISE)  # how fast the error of the way grows, along each axis
    stretches: int = 0  # that it has learnt from
    misfits: int = 0  # of late. It rises with each stretch of motion that does not fit, and falls with each that does.
    is_faulty: bool = False
    ratio: float = 1.0  # of the wheels' way to the lidar's, in the last stretch that did not fit
    before: "WheelModel | None" = None  # as it was before the last stretch, if that fitted

    @property
    def delay_s(self) -> float:
        return min(max(float(self.errors[DELAY]), -_LONGEST_DELAY_S), _LONGEST_DELAY_S)

    @property
    def scale(self) -> float:
        """The wheels read this many times the true speed."""
        return 1 / math.hypot(1 + self.errors[0], *self.errors[1:3])

    @property
    def scale_sigma(self) -> float:
        return math.sqrt(self.covariance[0, 0] + _LEAST_SCALE_SIGMA**2)

    @property
    def is_proven(self) -> bool:
        """Whether the lidar has borne the wheels out in motion."""
        return self.scale_sigma < _PROVEN_SCALE_SIGMA

    def corrected(self, velocities: Array) -> Array:
        """(n, 3) readings, as velocities of the `axle`."""
        return np.asarray(velocities + velocities[:, :2] @ self.errors[:6].reshape(2, 3))

    def axle(self, T_imu_base: Array) -> Array:
        """The base, moved to where the wheels' velocity really holds."""
        moved, (x, y) = T_imu_base.copy(), self.errors[TURNING].tolist()
        moved[:3, 3] += T_imu_base[:3, :3] @ (-y, x, 0.0)
        return moved

    def variances_m2_s2(self, velocity: Array, turn_rad_s: float, accel_m_s2: Array) -> Array:
        """(3,): of the error that is left in a corrected reading."""
        jacobian = _jacobian(velocity, turn_rad_s, accel_m_s2)
        return np.asarray((jacobian.dot(self.covariance) * jacobian).sum(axis=1))

    def after(self, stretch: Stretch, readings: WheelReadings) -> "WheelModel":
        """One step of a Kalman filter. A stretch that does not fit, as when the wheels slip, teaches nothing."""
        elapsed_s = stretch.to_s - stretch.from_s
        if (rolled_m := _way_m(readings, stretch.from_s + self.delay_s, stretch.to_s + self.delay_s)) is None:
            return self
        length_m = max(math.hypot(*rolled_m), math.hypot(*stretch.way_m))
        if length_m < _MOVING_M_S * elapsed_s:
            return self
        jacobian, covariance = _jacobian(rolled_m, stretch.turn_rad, stretch.velocity_change), self.covariance
        covariance = covariance + _WALK_PER_M * length_m
        miss_m = stretch.way_m - rolled_m - jacobian[:, :DELAY] @ self.errors[:DELAY]
        noise = np.diag(self.noise_m2_s * elapsed_s)
        inverse = np.linalg.inv(jacobian @ covariance @ jacobian.T + noise)
        if miss_m @ inverse @ miss_m > _MISFIT_CHI2:
            return self._after_misfit(rolled_m, stretch.way_m, miss_m**2 / elapsed_s)
        misfits = max(self.misfits - 1, 0)
        if self.misfits and self.before is None and self.stretches:  # The slip may have ended within this stretch.
            return self._replace(misfits=misfits, before=self)
        gain, left_m = covariance @ jacobian.T @ inverse, noise @ inverse @ miss_m
        return WheelModel(
            self.errors + gain @ miss_m,
            covariance - gain @ jacobian @ covariance,
            _noise_after(self, left_m**2 / elapsed_s),
            self.stretches + 1,
            misfits,
            self.is_faulty and misfits > _MISFITS_TO_FAULT - _FITS_TO_MEND,
            before=self._replace(before=None),
        )

    def _after_misfit(self, rolled_m: Array, way_m: Array, seen_m2_s: Array) -> "WheelModel":
        """The slip may have begun in the stretch before, so that is undone. If it lasts, the model is learnt anew."""
        misfits, sound = min(self.misfits + 1, _MISFITS_TO_FAULT), self.before or self
        ratio = float(rolled_m @ way_m / max(way_m @ way_m, _MOVING_M_S**2))
        if misfits == _MISFITS_TO_FAULT:
            return WheelModel(misfits=misfits, is_faulty=True, ratio=ratio)
        noise_m2_s = _noise_after(sound, np.minimum(seen_m2_s, 4 * sound.noise_m2_s))
        return sound._replace(noise_m2_s=noise_m2_s, misfits=misfits, ratio=ratio)


UNLEARNT = WheelModel()


def _noise_after(model: WheelModel, seen_m2_s: Array) -> Array:
    noise_m2_s = model.noise_m2_s + (seen_m2_s - model.noise_m2_s) / min(model.stretches + 2, _NOISE_MEMORY)
    return np.asarray(noise_m2_s.clip(_LEAST_NOISE**2, _MOST_NOISE**2))


def _jacobian(velocity: Array, turn: float, acceleration: Array) -> Array:
    """(3, ERRORS): of the true velocity. Given the integrals of its arguments, it is that of the way."""
    (x, y, _), (u, v, w) = velocity.tolist(), acceleration.tolist()
    return np.array([[x, 0, 0, y, 0, 0, turn, 0, u], [0, x, 0, 0, y, 0, 0, turn, v], [0, 0, x, 0, 0, y, 0, 0, w]])


def _way_m(readings: WheelReadings, from_s: float, to_s: float) -> Array | None:
    """(3,): how far the wheels have rolled. None unless the readings cover that time."""
    rows = readings.between(from_s - LONGEST_READING_S, to_s + LONGEST_READING_S).rows
    times_s = rows[:, TIME]
    if len(rows) < 2 or times_s[0] > from_s or times_s[-1] < to_s or np.diff(times_s).max() > LONGEST_READING_S:
        return None
    # Each reading holds from halfway to the one before it, until halfway to the next.
    edges_s = np.concatenate(([from_s], (times_s[1:] + times_s[:-1]) / 2, [to_s])).clip(from_s, to_s)
    return np.asarray(np.diff(edges_s) @ rows[:, VELOCITY])
