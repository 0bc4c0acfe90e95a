"""Timing and scoring a run, and printing a table."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from slict2_ros import Estimate, Odometry
from slict2_ros.common.arrays import Array
from slict2_ros.common.geometry import transform_points
from slict2_ros.core.trajectory.global_states import corrected_extrinsic
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.pipeline.pipeline import Pipeline
from slict2_ros.simulation.devices import Scan
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import EPOCH_NS, Simulation

WARM_SCANS = 15


@dataclass
class Outcome:
    simulation: Simulation
    odometry: Odometry
    estimates: list[Estimate]
    ms: Array  # for each scan after the first few

    @property
    def truth(self) -> Array:
        return self.simulation.truth((np.array([each.stamp_ns for each in self.estimates]) - EPOCH_NS) / 1e9)

    @property
    def poses(self) -> Array:
        return np.array([each.pose for each in self.estimates])

    @property
    def error_m(self) -> float:
        """Of the live poses."""
        return aligned_error_m(self.poses[:, :3, 3], self.truth[:, :3, 3])


def run(simulation: Simulation, scans: Iterable[Scan], config: Any = None, extrinsics: Array | None = None) -> Outcome:
    odometry, estimates, seconds = Odometry(simulation.extrinsics if extrinsics is None else extrinsics, config), [], []
    steps = feed(odometry, simulation.imu, list(scans))
    began = perf_counter()
    for fresh in steps:
        seconds.append(perf_counter() - began)
        estimates += fresh
        began = perf_counter()
    return Outcome(simulation, odometry, estimates, 1e3 * np.array(seconds[WARM_SCANS:-1]))


def pipeline_of(odometry: Odometry) -> Pipeline:
    """For what the public interface does not show."""
    return odometry._pipeline


def extrinsic_of(estimate: Estimate) -> Array:
    """Its lidar's T_imu_lidar, as it was known then. The public interface does not show that either."""
    step, extrinsic = estimate._step, np.eye(4)
    extrinsic[:3, :3], extrinsic[:3, 3] = corrected_extrinsic(step.extrinsic, step.lidar_states)
    return extrinsic


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def rms(vectors: Array) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))


def aligned_error_m(positions: Array, truth: Array) -> float:
    pose = alignment(positions, truth)
    return rms(transform_points(pose, positions) - truth)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return (
            "| "
            + " | ".join(
                f"{cell:.{0 if abs(cell) >= 100 else 1 if abs(cell) >= 10 else 2}f}"
                if isinstance(cell, float)
                else str(cell)
                for cell in cells
            )
            + " |\n"
        )

    return f"{title}\n\n" + line(header) + line(["---"] * len(header)) + "".join(map(line, rows))
