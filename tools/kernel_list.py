"""Writes the list of the kernels that Python calls under the default settings. With --print, it only prints that."""

import sys

import numpy as np

from slict2_ros.core.factors.rings import Applied, Rings, corrected_points
from slict2_ros.core.inputs.haze import in_the_air
from slict2_ros.core.kernels import so3
from slict2_ros.core.kernels.jit import KERNELS
from slict2_ros.core.kernels.signatures import text_of
from slict2_ros.core.maps.planes import PLANE_COLUMNS
from slict2_ros.core.maps.seen_through import view_of
from slict2_ros.core.trajectory import imu
from slict2_ros.core.trajectory.global_states import INERTIAL_STATES, corrected_extrinsic, reseat
from slict2_ros.core.trajectory.uncertainty import position_variance
from slict2_ros.parameters.config import Config
from slict2_ros.pipeline import compiling, pipeline
from slict2_ros.pipeline.warm_up import warm_up
from slict2_ros.registration.reference_map import rigid_system


def call_the_rare_ones() -> None:
    """Those that the warm-up's second at rest does not reach."""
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


def main() -> None:
    pipeline.load_kernels = lambda: None  # or the old list would be part of the new one
    warm_up(Config({}))
    call_the_rare_ones()
    lines = sorted(f"{name} {text_of(types)}\n" for name, kernel in KERNELS.items() for types in kernel.signatures)
    if "--print" in sys.argv:
        print(*lines, sep="", end="")
    else:
        compiling.KERNEL_LIST.write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
