"""Where the robot is on the rig."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array, Pose, as_pose
from .frames import Chain
from .reader import SensorReader


@dataclass(frozen=True)
class Mount:
    """How the robot's frame is reached from one of the sensors."""

    frame: str  # the base frame if TF links it to a sensor, or else the IMU's
    lidar: int | None  # None for the IMU
    chain: Chain  # from that sensor to the frame
    is_linked: bool

    def T_imu_robot(self, extrinsics: Array) -> Pose:
        """`extrinsics` is (lidars, 4, 4): each T_imu_lidar, which a repair may change."""
        T_sensor_robot = self.chain.T_target_source
        return as_pose(T_sensor_robot if self.lidar is None else extrinsics[self.lidar].dot(T_sensor_robot))


def mount_of(reader: SensorReader, base_frame: str) -> Mount:
    sensors = sensor_frames(reader)
    chains = ((lidar, reader.frames.rigid_chain(frame, base_frame)) for frame, lidar in sensors.items())
    unlinked = Mount(reader.imu_frame or base_frame, sensors.get(reader.imu_frame), Chain(np.eye(4), ()), False)
    mounts = (Mount(base_frame, lidar, chain, True) for lidar, chain in chains if chain)
    return min(mounts, key=lambda mount: len(mount.chain.on_tf), default=unlinked)


def sensor_frames(reader: SensorReader) -> dict[str, int | None]:
    """Each sensor's frame, and which lidar it is, with the IMU first.

    Livox, Hesai and RoboSense give their IMU the lidar's frame name. Such a name means the lidar, since the points are
    in it; where several lidars share it, the first.
    """
    sensors: dict[str, int | None] = {reader.imu_frame: None}
    for lidar in reader.lidars:
        if lidar.scans and lidar.extrinsic_source and sensors.get(lidar.frame) is None:
            sensors[lidar.frame] = lidar.index
    return {frame: lidar for frame, lidar in sensors.items() if frame}
