"""Wheels and a GNSS receiver, with the faults that real ones have."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from ..common.arrays import Array
from ..common.earth import Datum
from .motions import Motion

# The true frame's origin on the Earth, and the turn from its axes to east, north and up.
ORIGIN, R_ENU_TRUE = Datum(46.519, 6.566, 445.0), Rotation.from_euler("z", 71, degrees=True)
_WANDERING_S, _WANDERING_SHARE = 30.0, 0.8  # of a fix's variance


@dataclass(frozen=True)
class Wheels:
    """A differential drive's controller. It sends a rolling mean of the axle's speed, with the newest cycle's stamp."""

    topic: str = "/diff_drive_controller/odom"
    rate_hz: float = 50.0
    mean_of: int = 10
    scale: float = 1.025
    noise: float = 0.01  # as a share of the speed
    slips: tuple[tuple[float, float, float], ...] = ()  # from, until, and the speed that is reported but not made good

    def measure(self, motion: Motion, seconds: float, rng: np.random.Generator) -> Array:
        """(n, 2): the time, and the forward speed."""
        times_s = np.arange(0.005, seconds, 1 / self.rate_hz)
        speeds = self.scale * motion.axle_speed(times_s) * rng.normal(1, self.noise, len(times_s))
        for from_s, until_s, extra_m_s in self.slips:
            speeds[(times_s > from_s) & (times_s < until_s)] += extra_m_s
        padded = np.pad(speeds, (self.mean_of - 1, 0), "edge")
        return np.column_stack((times_s, np.convolve(padded, np.ones(self.mean_of) / self.mean_of, "valid")))


@dataclass(frozen=True)
class Receiver:
    """Its error wanders, and is twice as large in height."""

    sigma_m: float = 0.015
    topic: str = "/fix"
    rate_hz: float = 5.0
    antenna_m: tuple[float, float, float] = (-0.6, 0.2, 0.7)  # from the IMU, along the vehicle's axes
    late_s: float = 0.0  # of its stamps
    outages: tuple[tuple[float, float], ...] = ()  # from and until
    reflections: tuple[tuple[float, float, tuple[float, float, float]], ...] = ()  # and an error that it does not admit

    @property
    def sigmas_m(self) -> Array:
        return self.sigma_m * np.array([1.0, 1.0, 2.0])

    def measure(self, motion: Motion, seconds: float, rng: np.random.Generator) -> Array:
        """(n, 4): the stamp's time, and the place. That is NaN in an outage."""
        times_s, kept = np.arange(0.1, seconds, 1 / self.rate_hz), np.exp(-1 / self.rate_hz / _WANDERING_S)
        steps, fresh = rng.normal(size=(2, len(times_s), 3))
        wander = lfilter([np.sqrt(1 - kept**2)], [1, -kept], steps, axis=0, zi=rng.normal(size=(1, 3)))[0]
        enu = R_ENU_TRUE.apply(motion.position(times_s) + motion.rotation(times_s).apply(np.array(self.antenna_m)))
        enu += self.sigmas_m * (np.sqrt(_WANDERING_SHARE) * wander + np.sqrt(1 - _WANDERING_SHARE) * fresh)
        for from_s, until_s, error_m in (*self.reflections, *((*each, (np.nan,) * 3) for each in self.outages)):
            enu[(times_s > from_s) & (times_s < until_s)] += error_m
        return np.column_stack((times_s + self.late_s, ORIGIN.places_of(enu)))


def true_positions(datum: Datum, enu: Array) -> Array:
    """(n, 3): in the simulation's own frame, of positions from a result's datum."""
    return np.asarray(R_ENU_TRUE.inv().apply(ORIGIN.enu_of(datum.places_of(enu))))
