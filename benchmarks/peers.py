"""The C++ systems, each behind one call: a scan and its IMU rows in, a position or None out.

Each has settings that suit the rig, lightly chosen. Their authors might do better.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from slict2_ros.common.arrays import Array
from slict2_ros.simulation.devices import Scan

Peer = Callable[[Scan, Array], Array | None]
THREADS = int(os.environ.get("OMP_NUM_THREADS", 2))
_INDOORS = ("handheld", "legged")
_GENZ_CONFIGS = {"atv": "default/avia", "legged": "default/mid360", "drone": "experiments/ntu_viral/os16_spms_01"}


def _accel_first(imu: Array) -> Array:
    return np.hstack((imu[:, :1], imu[:, 4:], imu[:, 1:4]))


def rko_lio(rig: str, extrinsic: Array) -> Peer:
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    small = rig in _INDOORS
    system = LIO(
        LIOConfig(voxel_size=0.3 if small else 0.75, double_downsample=small, min_range=0.5, max_num_threads=THREADS)
    )

    def track(scan: Scan, imu: Array) -> Array:
        for time_s, gyro, accel in zip(imu[:, 0], imu[:, 1:4], imu[:, 4:], strict=True):
            system.add_imu_measurement(accel, gyro, round(1e9 * time_s))
        system.register_scan(scan.points, (1e9 * (scan.start_s + scan.offsets_s)).astype(np.int64), extrinsic)
        return system.pose()[:3, 3].copy()

    return track


def genz_lio(rig: str, extrinsic: Array) -> Peer:
    import genz_lio as package

    settings = package.load_config(
        Path(package.__file__).with_name("configs") / f"{_GENZ_CONFIGS.get(rig, 'default/ouster')}.yaml"
    )
    settings.max_threads, settings.mapping.extrinsic_r, settings.mapping.extrinsic_t = (
        THREADS,
        extrinsic[:3, :3],
        extrinsic[:3, 3],
    )
    system = package.GenZLIO(settings)

    def track(scan: Scan, imu: Array) -> Array | None:
        found = system.register_scan(
            scan.points, scan.start_s, scan.start_s + scan.offsets_s[-1], _accel_first(imu), timestamps=scan.offsets_s
        )
        return found.pose[:3, 3].copy() if found.valid else None

    return track


def se3_lio(rig: str, extrinsic: Array) -> Peer:
    from se3_lio import SE3LIO, SE3LIOConfig

    thinning_m, voxel_m = (0.2, 0.5) if rig in _INDOORS else (0.5, 1.0)
    system = SE3LIO(
        SE3LIOConfig(
            downsample_resolution=thinning_m,
            voxel_map_resolution=voxel_m,
            lidar_range_noise=0.03,
            lidar_angle_noise=0.05,
        ),
        extrinsic,
    )
    return lambda scan, imu: (
        system.register_frame(scan.points, scan.offsets_s, _accel_first(imu), scan.start_s)[0].pose[:3, 3].copy()
    )


PEERS = {"RKO-LIO": rko_lio, "GenZ-LIO": genz_lio, "SE(3)-LIO": se3_lio}
