"""Recordings as faulty drivers and mounts would give them."""

from dataclasses import replace

import numpy as np
from helpers import with_imu
from scipy.spatial.transform import Rotation


def imu_times(simulation, gyro=1.0, accel=1.0):
    """Each factor is one number or three."""
    return with_imu(simulation, lambda rows: rows * np.r_[1.0, np.ones(3) * gyro, np.ones(3) * accel])


def points_times(scans, factors):
    return [replace(scan, points=scan.points * np.float32(factors)) for scan in scans]


def in_frame(simulation, scans, T_world_frame):
    """Each point in another frame than the lidar's. That is a function of the scan's start and the points' times."""
    moved = []
    for scan in scans:
        offsets_s, column = np.unique(scan.offsets_s, return_inverse=True)
        times_s = scan.start_s + offsets_s
        T_frame_lidar = (np.linalg.inv(T_world_frame(scan.start_s, times_s)) @ lidar_poses(simulation, times_s))[column]
        points = np.einsum("nij,nj->ni", T_frame_lidar[:, :3, :3], scan.points) + T_frame_lidar[:, :3, 3]
        moved.append(replace(scan, points=np.float32(points * scan.points.any(axis=1, keepdims=True))))
    return moved


def lidar_poses(simulation, times_s):
    return simulation.truth(np.atleast_1d(times_s)) @ simulation.extrinsics[0]


def deskewed(simulation, scans, to_s):
    return in_frame(simulation, scans, lambda start_s, _: lidar_poses(simulation, start_s + to_s))


def on_a_motor(simulation, scans, rates_rad_s):
    def T_world_frame(_, times_s):
        poses = lidar_poses(simulation, times_s)
        poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(np.outer(times_s, rates_rad_s)).as_matrix()
        return poses

    return in_frame(simulation, scans, T_world_frame)


def in_bursts(times_s, longest_s, spacing_s, shortest_s):
    """The stamps of samples that wait in a buffer, which is emptied at random times."""
    emptied_s = np.cumsum(np.random.default_rng(0).uniform(shortest_s, longest_s, len(times_s)))
    queued_s = spacing_s * np.arange(len(times_s))
    return np.maximum.accumulate(emptied_s[emptied_s.searchsorted(times_s)] - queued_s) + queued_s


def message_of(source, code):
    (message,) = (each.message for each in source.findings if each.code == code)
    return message
