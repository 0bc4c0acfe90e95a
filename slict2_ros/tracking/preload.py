"""Importing and compiling what a run may need only late. Otherwise its first repair or recovery would stall for that."""

import importlib

import numpy as np

from ..core.factors.rings import Applied, Rings, corrected_points
from ..core.inputs.haze import in_the_air
from ..core.kernels import so3
from ..core.maps.planes import PLANE_COLUMNS
from ..core.maps.seen_through import view_of
from ..core.trajectory import imu
from ..core.trajectory.global_states import INERTIAL_STATES, corrected_extrinsic, reseat
from ..core.trajectory.uncertainty import position_variance
from ..registration.reference_map import rigid_system


def preload() -> None:
    for module in ("scipy.fft", "scipy.spatial"):
        importlib.import_module(module)
    rigid_system(np.zeros((1, 3)), np.zeros((1, PLANE_COLUMNS)), np.zeros(3), 0.1)
    in_the_air(np.ones((1, 5), np.float32))
    applied = Applied(np.ones((0, 4), np.float32), np.ones((1, 2), np.float32))
    corrected_points(*applied)
    Rings().learn(applied, np.ones((0, 6)), np.ones((0, PLANE_COLUMNS)), so3.ZERO)
    view_of(np.ones((1, 6)), np.eye(4))
    position_variance(np.zeros((6, 6)), so3.ZERO)
    corrected_extrinsic(np.eye(4), np.zeros(1))
    reseat(np.eye(4), np.eye(4), np.zeros(1), np.zeros(1))
    imu.irregularities(np.zeros((1, 7)), np.zeros(7))
    imu.integrate(np.zeros((1, imu.COLUMNS)), np.zeros(INERTIAL_STATES), (so3.IDENTITY, so3.ZERO, so3.ZERO), 0.0, 0.0)
    so3.dot(so3.ZERO, so3.scale(1.0, so3.log(so3.matmul(so3.IDENTITY, so3.transpose(so3.matrix_at(np.eye(3), 0))))))
