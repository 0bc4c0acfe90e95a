"""Keeping noise from passing for motion that reveals the calibration.

A time offset shows only while the rates change, and a lever only across axes that the rig turns about.
Otherwise their Jacobians vary by the estimate's noise alone, and thousands of points would turn that
into false certainty. So smooth stand-ins take the spline's place in those Jacobians, and an extrinsic
is held in the directions that nothing has revealed yet.
"""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Vector
from ..trajectory.spline import State

_STEADY_RAD_S, _STEADY_M_S = 0.02, 0.25
_MEMORY_S = 4.0
_LEAST_SWING_RAD, _LEAST_CHANGE_M_S = 0.02, 0.2  # Less is not counted.
_REVEALING_RAD2_S, _REVEALING_SHARE, _REVEALING_M = 0.004, 1e-4, 0.3
NO_RATES, NO_AXES = np.empty(0), np.empty((0, 3))


class StandIns(NamedTuple):
    rates: Array = NO_RATES  # the rate of turn and the velocity, in the world
    axes: Array = NO_AXES  # (6, 3): R_world_imu becomes R_world_imu @ axes[:3] + axes[3:]


def steady_rates(held: Array, omega: Vector, velocity: Vector) -> Array:
    """The `held` rates, or at first rest, for as long as the present ones stay near them."""
    held = held if len(held) else np.zeros(6)
    near = math.dist(omega, held[:3]) < _STEADY_RAD_S and math.dist(velocity, held[3:]) < _STEADY_M_S
    return held if near else np.array((*omega, *velocity))


class Excitation:
    """Which directions of an extrinsic the motion has revealed.

    An axis that keeps its direction survives in the mean of the rotation matrices. One that swings
    shrinks there, and reveals the shift along it and the turn about it. Changes of velocity reveal
    the turn about the remaining axis.
    """

    def __init__(self, state: State) -> None:
        self._mean_rotation, self._mean_velocity = np.array(state[0]), np.array(state[3])
        self._swung, self._accelerated = np.zeros((3, 3)), 0.0
        self.still_axes = NO_AXES  # see StandIns
        self.unrevealed = np.eye(6)  # a projection of turn and shift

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
        hidden = axes[:, totals < max(_REVEALING_RAD2_S, _REVEALING_SHARE * totals[-1])]
        turn_hidden = hidden.shape[1] > 1 or self._accelerated < _REVEALING_M
        self.unrevealed = np.kron(np.diag([float(turn_hidden), 1.0]), hidden @ hidden.T)
