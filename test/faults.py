"""Recordings as faulty drivers and mounts would give them."""

from dataclasses import replace

import numpy as np
from helpers import with_imu
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from slict2_ros.simulation.motions import Motion
from slict2_ros.simulation.scenarios import RIGS, Simulation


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


class Tour(Motion):
    """Level, through stops of time, x, y, z and heading. Each change of speed is blurred over about `blur_s`."""

    def __init__(self, stops, blur_s=0.4, extra=lambda t: 0.0):
        self.stops, self.length_m, self._extra = np.array(stops, float), 10.0, extra
        t = np.arange(-3, self.stops[-1, 0] + 4, 0.02)
        values = np.column_stack([np.interp(t, self.stops[:, 0], column) for column in self.stops.T[1:]])
        self.at = CubicSpline(t, gaussian_filter1d(values, blur_s / 0.02, axis=0, mode="nearest", truncate=6))

    def route(self, s, aside_m=0.0):
        return self.at(s / s.max() * self.stops[-1, 0])[:, :3] if len(s) else np.empty((0, 3))

    def position(self, t):
        return self.at(t)[:, :3] + self._extra(t)

    def rotation(self, t):
        return Rotation.from_rotvec(np.outer(self.at(t)[:, 3], (0, 0, 1)))


def touring(world, lidar, tour):
    """A wheeled robot, with a good IMU."""
    rig = replace(RIGS["tunnel"], seconds=tour.stops[-1, 0], world=world, lidars=(lidar,))
    return Simulation(rig, motion=tour)


def with_box(simulation, scans, centre_at, size):
    """A box that moves hides what lies behind it, from outside or from within. `centre_at` takes the points' times."""
    lidar, rng, hidden = simulation.scenario.lidars[0], np.random.default_rng(0), []
    for scan in scans:
        rays, offsets_s, _ = lidar.pattern(scan.start_s)
        poses = lidar_poses(simulation, scan.start_s + np.array((0, 0.1)))
        origins = poses[0, :3, 3] + np.outer(offsets_s / 0.1, (poses[1] - poses[0])[:3, 3])
        to_centre, ways = centre_at(scan.start_s + offsets_s) - origins, rays @ poses[0, :3, :3].T + 1e-9
        near, far = np.sort([(to_centre + side * np.divide(size, 2)) / ways for side in (-1, 1)], axis=0)
        enters, leaves = near.max(axis=1), far.min(axis=1)
        ranges_m = np.where(enters > 0, enters, leaves) + rng.normal(0, 0.02, len(rays))
        measured_m = np.linalg.norm(scan.points, axis=1)
        is_hit = (enters < leaves) & (leaves > 0) & ((ranges_m < measured_m) | (measured_m == 0) | (enters < 0))
        points = np.where(is_hit[:, None], rays * ranges_m[:, None], scan.points)
        hidden.append(replace(scan, points=np.float32(points)))
    return hidden


def with_beams_raised(scans, degrees):
    raised = []
    for scan in scans:
        (x, y, z), angle = scan.points.T, np.radians(degrees)
        level = np.hypot(x, y).clip(1e-6)
        shorter = 1 - angle * z / level
        raised.append(replace(scan, points=np.float32(np.column_stack((x * shorter, y * shorter, z + angle * level)))))
    return raised
