"""Two lidars, the online extrinsic, and whether the covariance can be trusted."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slict2_ros.common.arrays import Array
from slict2_ros.common.geometry import angle_of, pose_from
from slict2_ros.parameters.config import ROUGH_EXTRINSIC
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Style
from slict2_ros.simulation.scenarios import EPOCH_NS, LIFELIKE_RIGS, Simulation

from .common import Outcome, extrinsic_of, pipeline_of, rms, run, table

SEEDS, SECONDS = 10, 20
HANDHELD = LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(32, 512, 22.5))
_ROLLING = Style(1.0, 0.6, ((0.002, 0.5, 2),), ((0.004, 0.3, 2), (5e-4, 5, 12)))
WHEELED = replace(LIFELIKE_RIGS["tunnel"], world=HANDHELD.world, style=_ROLLING).with_lidar(
    pattern=spinning(16, 900, 15)
)
COVARIANCE_RIGS = {name: rig.with_lidar() for name, rig in LIFELIKE_RIGS.items()} | {
    "handheld": HANDHELD,
    "wheeled": WHEELED,
}


def _two_lidars() -> Iterator[list[object]]:
    simulation = Simulation(LIFELIKE_RIGS["drone"])
    scans = list(simulation.scans())
    yield [
        "the first alone",
        1e3 * run(Simulation(LIFELIKE_RIGS["drone"].with_lidar()), [scan for scan in scans if scan.lidar == 0]).error_m,
    ]
    for name, cut in (("both", None), ("the first cut for 10 s", 0), ("the second cut for 10 s", 1)):
        yield [
            name,
            1e3
            * run(simulation, [scan for scan in scans if not (scan.lidar == cut and 25 < scan.start_s < 35)]).error_m,
        ]


def _extrinsics() -> Iterator[list[object]]:
    for seed in (1, 2, 3):
        simulation, (shift, axis) = (
            Simulation(HANDHELD, seed, seconds=32),
            Rotation.random(random_state=seed).as_matrix()[:2],
        )
        wrong = simulation.extrinsics @ pose_from(0.05 * shift, Rotation.from_rotvec(np.radians(3) * axis).as_quat())
        found = pipeline_of(run(simulation, simulation.scans(), ROUGH_EXTRINSIC, wrong).odometry).summary().calibration
        left = np.linalg.inv(HANDHELD.lidars[0].true_extrinsic) @ found.extrinsics[0]
        yield [
            seed,
            float(np.degrees(angle_of(left))),
            1e3 * float(np.linalg.norm(left[:3, 3])),
            1e3 * found.time_offsets_s[0],
        ]


def consistency(outcome: Outcome) -> tuple[Array, Array, Array]:
    """The normalised squares of one second's motion; and each position's error and variances, with the first poses laid together."""
    estimates, poses, truth, squares = outcome.estimates, outcome.poses, outcome.truth, []
    for k in range(20, len(poses) - 10, 5):
        own, true = np.linalg.inv(poses[k]) @ poses[k + 10], np.linalg.inv(truth[k]) @ truth[k + 10]
        error = np.concatenate(((own - true)[:3, 3], Rotation.from_matrix(own[:3, :3] @ true[:3, :3].T).as_rotvec()))
        squares.append(error @ np.linalg.solve(estimates[k + 10].motion_covariance(estimates[k]), error) / 6)
    # It is the lidar's pose that fixes the frame. The IMU's first attitude is only as good as the stated extrinsic.
    first, simulation = [each.state for each in estimates].index("tracking"), outcome.simulation
    T_truth_lidar = truth[first] @ simulation.scenario.lidars[0].true_extrinsic
    T_world_lidar = poses[first] @ extrinsic_of(estimates[first])
    turn = T_world_lidar[:3, :3] @ T_truth_lidar[:3, :3].T
    # Only the heading is aligned, so that the world's lean counts as an error.
    heading = Rotation.from_euler("z", np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
    errors = (poses[:, :3, 3] - T_world_lidar[:3, 3] - heading.apply(truth[:, :3, 3] - T_truth_lidar[:3, 3]))[first:]
    return np.array(squares), errors, np.array([each.pose_covariance.diagonal()[:3] for each in estimates[first:]])


def twist_squares(outcome: Outcome) -> Array:
    """(n, 6): the normalised squares of the twist's errors, along each axis."""
    estimates, half_s = outcome.estimates[20:], 1e-3
    times_s = (np.array([each.stamp_ns for each in estimates]) - EPOCH_NS) / 1e9
    moves = np.linalg.inv(outcome.simulation.truth(times_s - half_s)) @ outcome.simulation.truth(times_s + half_s)
    truth = np.hstack((moves[:, :3, 3], Rotation.from_matrix(moves[:, :3, :3]).as_rotvec())) / (2 * half_s)
    return np.array(
        [
            (each.twist - true) ** 2 / each.twist_covariance.diagonal()
            for each, true in zip(estimates, truth, strict=True)
        ]
    )


def _covariances() -> Iterator[list[object]]:
    for name, scenario in COVARIANCE_RIGS.items():
        simulations = (
            Simulation(replace(scenario, seconds=min(scenario.seconds, 40)), seed, seconds=SECONDS)
            for seed in range(1, SEEDS + 1)
        )
        outcomes = (run(each, each.scans()) for each in simulations)
        figures = ((*consistency(each), twist_squares(each)) for each in outcomes)
        squares, errors, variances, twists = map(np.concatenate, zip(*figures, strict=True))
        inside = (errors**2 < 9 * variances).all(axis=1)
        spread, of_twist = (
            3 * rms(np.sqrt(variances)) / rms(errors),
            twists.reshape(-1, 2, 3).mean(axis=(0, 2)).tolist(),
        )
        yield [name, float(squares.mean()), 100 * float(inside.mean()), spread, *of_twist]


def tables(_: Path) -> Iterator[str]:
    yield table("`drone` with two lidars", ["Lidars", "Error, mm"], _two_lidars())
    yield table(
        "What is left of 3 degrees and 5 cm, after 30 s of hand-held motion",
        ["Seed", "Degrees", "mm", "Time offset, ms"],
        _extrinsics(),
    )
    header = [
        "Rig",
        "Normalised square of 1 s of motion, per freedom",
        "Positions inside 3 sigma, %",
        "3 sigma / RMS error",
        "Normalised square of the velocity",
        "Of the turn rate",
    ]
    yield table(f"Covariance, over {SEEDS} seeds of {SECONDS} s", header, _covariances())
