"""Compiling or loading all that these settings need before live data comes, by tracking a second in an imaginary room."""

import numpy as np

from ..common.findings import Findings
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..parameters.config import Config
from ..sensors.scans import RawScan
from .compiling import TRACKING, kernels
from .pipeline import Pipeline

_SCANS = 13


def warm_up(config: Config) -> Pipeline:
    kernels.load(TRACKING)
    choices = {name: config.values[name] for name in ("map_type", "estimate_extrinsic", "solver")}
    pipeline = Pipeline(Config(choices | {"map_memory_mb": 20, "points_per_scan": 1000}), Findings())
    rng, gyro, accel = np.random.default_rng(0), np.zeros((10, 3)), np.tile((0.0, 0.0, GRAVITY_M_S2), (10, 1))
    for scan in range(_SCANS):
        rays = rng.normal(size=(2000, 4)).astype(np.float32)
        rays[:, :3] /= np.abs(rays[:, :3] / (4.0, 3.0, 1.5)).max(axis=1, keepdims=True)
        points = rays[:, :3]  # as nearly every message gives them
        points.flags.writeable = False
        pipeline.add_imu(10**7 * np.arange(10 * scan, 10 * scan + 10), gyro, accel)
        pipeline.add_scan(RawScan(0, 10**8 * scan, points, np.linspace(0.0, 0.07, len(points))))
        pipeline.process()
    return pipeline
