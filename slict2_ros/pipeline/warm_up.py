"""Compiling or loading every kernel before live data comes, by tracking a second in an imaginary room."""

import numpy as np

from ..core.trajectory.global_states import GRAVITY_M_S2
from ..odometry import Odometry
from ..parameters.config import LIDAR_NAMES, Config
from ..tracking.predictor import Predictor


def warm_up(config: Config) -> None:
    settings = {
        name: value
        for name, value in vars(config.settings).items()
        if name in ("map_type", "estimate_extrinsic", "solver")
    }
    odometry = Odometry(
        config=settings | {f"{LIDAR_NAMES[0]}_extrinsic": np.eye(4), "map_memory_mb": 20, "points_per_scan": 1000}
    )
    rng, predictor = np.random.default_rng(0), Predictor()
    for scan in range(15):
        rays = rng.normal(size=(2000, 4)).astype(np.float32)
        rays[:, :3] /= np.abs(rays[:, :3] / (4.0, 3.0, 1.5)).max(axis=1, keepdims=True)
        # A message gives a read-only view, with or without other fields between the points, or else a copy.
        points = (rays[:, :3], rays[:, :3].copy(), rays[:, :3].astype(float))[scan % 3]
        points.flags.writeable = points.dtype == float
        odometry.add_imu(
            10**7 * np.arange(10 * scan, 10 * scan + 10), np.zeros((10, 3)), np.tile((0.0, 0.0, GRAVITY_M_S2), (10, 1))
        )
        odometry.add_scan(10**8 * scan, points, np.linspace(0.0, 0.07, len(points)))
        for estimate in odometry.process():
            _ = estimate.pose_covariance, list(predictor.advance(odometry._tracker))
    odometry.surfels()
