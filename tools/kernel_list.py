"""Writes the list of the kernels that Python calls under the default settings. With --print, it only prints that."""

import sys

import numpy as np

from slict2_ros import Odometry
from slict2_ros.core.factors.fine_elevation import FineElevation
from slict2_ros.core.factors.rings import Applied, Rings, corrected_points
from slict2_ros.core.factors.wheels import WheelFactors, base_velocities, build_wheel_blocks
from slict2_ros.core.inputs.haze import in_the_air
from slict2_ros.core.kernels import so3
from slict2_ros.core.kernels.jit import KERNELS
from slict2_ros.core.kernels.signatures import text_of
from slict2_ros.core.maps.planes import PLANE_COLUMNS
from slict2_ros.core.trajectory import imu
from slict2_ros.core.trajectory.global_states import INERTIAL_STATES, corrected_extrinsic, reseat
from slict2_ros.core.trajectory.uncertainty import position_variance
from slict2_ros.parameters.config import Config
from slict2_ros.pipeline import compiling
from slict2_ros.pipeline.warm_up import warm_up
from slict2_ros.registration.reference_map import rigid_system
from slict2_ros.sensors.scans import RawScan


def found_a_map(odometry: Odometry) -> None:
    odometry.add_imu(10**7 * np.arange(12), np.zeros((12, 3)), np.tile((0.0, 0.0, 9.8), (12, 1)) + np.eye(12, 3) / 99)
    odometry.add_scan(0, np.random.default_rng(0).normal(0, 5, (2000, 3)), np.linspace(0.0, 0.07, 2000))
    assert odometry.process()


def call_the_rare_ones() -> None:
    """Those that the warm-up's second at rest does not reach."""
    pipeline = warm_up(Config({}))
    rays = np.random.default_rng(0).normal(0, 3, (2000, 3)).astype(np.float32)
    for scan in range(13, 17):
        rays.flags.writeable = scan % 2 == 0
        pipeline.add_imu(10**7 * np.arange(10 * scan, 10 * scan + 10), np.zeros((10, 3)), np.tile((0, 0, 9.8), (10, 1)))
        list(pipeline.predict())
        pipeline.add_scan(RawScan(0, 10**8 * scan, rays, np.linspace(0.0, 0.07, len(rays))))
        pipeline.process()
    list(pipeline.result().surfels())
    list(pipeline.result().grids())
    rigid_system(np.zeros((1, 3)), np.zeros((1, PLANE_COLUMNS)), np.zeros(3), 0.1)
    trajectory = pipeline.tracker.hypothesis.last_good.step.spline
    build_wheel_blocks(trajectory, WheelFactors(np.ones((1, 7)), np.eye(4)))
    base_velocities(trajectory, np.eye(4), np.ones(1))
    in_the_air(np.ones((1, 5), np.float32))
    applied = Applied(np.ones((0, 4), np.float32), np.ones((1, 2), np.float32), 0.0)
    corrected_points(*applied)
    no_keyframe = np.ones((0, 6)), np.ones((0, PLANE_COLUMNS)), so3.ZERO
    Rings(Config({}).settings).learn(applied, *no_keyframe)
    FineElevation().learn(*no_keyframe, 0.0)
    position_variance(np.zeros((6, 6)), so3.ZERO)
    corrected_extrinsic(np.eye(4), np.zeros(1))
    reseat(np.eye(4), np.eye(4), np.zeros(1), np.zeros(1))
    imu.irregularities(np.zeros((1, 7)), np.zeros(7))
    imu.integrate(np.zeros((1, imu.COLUMNS)), np.zeros(INERTIAL_STATES), (so3.IDENTITY, so3.ZERO, so3.ZERO), 0.0, 0.0)
    so3.dot(so3.ZERO, so3.scale(1.0, so3.log(so3.matmul(so3.IDENTITY, so3.transpose(so3.matrix_at(np.eye(3), 0))))))


def main() -> None:
    compiling.kernels.load = lambda _: None  # or the old list would be part of the new one
    odometry = Odometry(np.eye(4))
    steps = (lambda: found_a_map(odometry), lambda: warm_up(Config({})), call_the_rare_ones)
    lines: list[str] = []
    for stage, step in zip(compiling.STAGES, steps, strict=True):
        step()
        sizes = {
            f"{name} {text_of(types)}\n": max(map(len, kernel.cache.kept().values()))
            for name, kernel in KERNELS.items()
            for types in kernel.signatures
        }
        new = sizes.keys() - {line.partition(" ")[2] for line in lines}
        lines += [f"{stage} {each}" for each in sorted(new, key=lambda each: (-sizes[each].bit_length(), each))]
    if "--print" in sys.argv:
        print(*lines, sep="", end="")
    else:
        compiling.KERNEL_LIST.write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
