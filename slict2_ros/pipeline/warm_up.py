"""Compiling or loading all that these settings need before live data comes, by tracking a second in an imaginary room."""

import numpy as np

from ..common.findings import Findings
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..parameters.config import Config
from ..sensors.scans import RawScan
from .one_pass import Tracked
from .pipeline import Pipeline


def warm_up(config: Config, scans: int = 15) -> Pipeline:
    choices = {name: config.values[name] for name in ("map_type", "estimate_extrinsic", "solver", "loop_closure")}
    pipeline = Pipeline(Config(choices | {"map_memory_mb": 20, "points_per_scan": 1000}), Findings())
    rng, gyro, accel = np.random.default_rng(0), np.zeros((10, 3)), np.tile((0.0, 0.0, GRAVITY_M_S2), (10, 1))
    for scan in range(scans):
        rays = rng.normal(size=(2000, 4)).astype(np.float32)
        rays[:, :3] /= np.abs(rays[:, :3] / (4.0, 3.0, 1.5)).max(axis=1, keepdims=True)
        # numba compiles for each layout that a message may give: a read-only view, strided or not, or a float64 copy.
        points = (rays[:, :3], rays[:, :3].copy(), rays[:, :3].astype(float))[scan % 3]
        points.flags.writeable = points.dtype == float
        pipeline.add_imu(10**7 * np.arange(10 * scan, 10 * scan + 10), gyro, accel)
        pipeline.add_scan(RawScan(0, 10**8 * scan, points, np.linspace(0.0, 0.07, len(points))))
        for event in pipeline.process():
            if isinstance(event, Tracked):
                _ = event.estimate.pose_covariance, list(pipeline.current.predict())
    return pipeline
