"""Which parts of the calibration the motion makes observable. See "Calibration" in docs/mathematics.md.

A time offset is observable only while the rates change, and a lever arm only across axes that the rig turns about.
Otherwise their Jacobians vary by the estimate's noise alone, and thousands of points would turn that into false
certainty. So those Jacobians use a smoothed motion in place of the spline's, and an extrinsic is held fixed in the
directions that are not yet observable.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ..trajectory.spline import State

_STEADY_RAD_S, _STEADY_M_S = 0.02, 0.25
_MEMORY_S = 4.0
_LEAST_SWING_RAD, _LEAST_CHANGE_M_S = 0.02, 0.2  # Less may be noise.
_OBSERVABLE_RAD2_S, _OBSERVABLE_SHARE, _OBSERVABLE_M = 0.004, 1e-4, 0.3
NO_RATES, NO_AXES = np.empty(0), np.empty((0, 3))


class SmoothedMotion(NamedTuple):
    """What the calibration's Jacobians use in place of the spline. An empty array means that the spline is used."""

    rates: Array = NO_RATES  # (6,), for the time offset: angular velocity and velocity, in the world
    axes: Array = NO_AXES  # (6, 3), for the lever arm: R_world_imu becomes R_world_imu @ axes[:3] + axes[3:]


def steady_rates(held: Array, omega: Vector, velocity: Vector) -> Array:
    """The `held` rates (zeros at first) while the present ones stay near them, and otherwise the present ones."""
    held = held if len(held) else np.zeros(6)
    near = math.dist(omega, held[:3]) < _STEADY_RAD_S and math.dist(velocity, held[3:]) < _STEADY_M_S
    return held if near else np.array((*omega, *velocity))


class Excitation:
    """Which directions of an extrinsic the motion has made observable.

    In the running mean of R_world_imu, an axis that keeps its direction keeps its length, and one that swings shrinks.
    The translation along a swinging axis is observable, and so is the rotation about it. The rotation about a single
    remaining axis becomes observable through changes of velocity.
    """

    def __init__(self, state: State) -> None:
        self._mean_rotation, self._mean_velocity = np.array(state[0]), np.array(state[3])
        self._swung, self._accelerated = np.zeros((3, 3)), 0.0
        self.still_axes = NO_AXES  # see SmoothedMotion
        self.unobservable = np.eye(6)  # projects (rotation, translation) on to the unobservable directions

    def update(self, state: State, elapsed_s: float) -> None:
        share = min(elapsed_s / _MEMORY_S, 1.0)
        self._mean_rotation += share * (np.array(state[0]) - self._mean_rotation)
        self._mean_velocity += share * (np.array(state[3]) - self._mean_velocity)
        swings, axes = np.linalg.eigh(np.eye(3) - self._mean_rotation.T @ self._mean_rotation)
        still = swings < _LEAST_SWING_RAD**2
        keeping = axes[:, still] @ axes[:, still].T
        self.still_axes = np.vstack((np.eye(3) - keeping, self._mean_rotation @ keeping)) if still.any() else NO_AXES

        self._swung += elapsed_s * (axes * swings * ~still) @ axes.T
        self._accelerated += elapsed_s * max(math.dist(state[3], self._mean_velocity) - _LEAST_CHANGE_M_S, 0.0)
        totals, axes = np.linalg.eigh(self._swung)
        hidden = axes[:, totals < max(_OBSERVABLE_RAD2_S, _OBSERVABLE_SHARE * totals[-1])]
        turn_hidden = hidden.shape[1] > 1 or self._accelerated < _OBSERVABLE_M
        self.unobservable = np.kron(np.diag([float(turn_hidden), 1.0]), hidden @ hidden.T)
