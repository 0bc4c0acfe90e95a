"""Extrinsics that are estimated while running."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import pipeline_of, slict2, track
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import angle_of, from_seven, pose_from
from slict2_ros.parameters.config import ROUGH_EXTRINSIC
from slict2_ros.parameters.sources import load_config
from slict2_ros.runner.report import uncertainties
from slict2_ros.simulation import worlds
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.motions import Style
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, SHORT_WALK, Simulation

SLIP = pose_from((0.03, -0.03, 0.027), Rotation.from_rotvec(np.radians(3) * np.array([0.6, -0.48, 0.64])).as_quat())


def assert_calibrated(found, true):
    assert np.degrees(angle_of(np.linalg.inv(found) @ true)) < 0.2 and np.linalg.norm((found - true)[:3, 3]) < 0.01


def test_a_slipped_extrinsic_is_put_right(long_walk):
    simulation, scans = long_walk
    odometry, _ = track(simulation, scans, simulation.extrinsics @ SLIP, **ROUGH_EXTRINSIC)
    assert_calibrated(pipeline_of(odometry).summary().calibration.extrinsics[0], simulation.extrinsics[0])


def test_on_flat_ground_the_unseen_height_stays_and_is_named():
    simulation = Simulation(
        replace(RIGS["tunnel"], seconds=25, world=worlds.flat_campus, style=Style(4.0, 1.2)).with_lidar(
            pattern=spinning(16, 900, 15)
        )
    )
    guess = simulation.extrinsics.copy()
    guess[0, 2, 3] += 0.05
    summary = pipeline_of(track(simulation, simulation.scans(), guess, **ROUGH_EXTRINSIC)[0]).summary()
    assert summary.calibration.extrinsics[0, 2, 3] == pytest.approx(guess[0, 2, 3], abs=0.01)
    settings = load_config([ROUGH_EXTRINSIC]).settings
    assert any(
        axis[2] > 0.95 for axis in uncertainties(summary.lidar_covariances[0], settings)["unseen_translation_axes"]
    )


def test_calibrate_needs_no_first_guess(tmp_path):
    true = (0.04, -0.03, 0.02, *Rotation.from_rotvec((0.5, -0.3, 2.1)).as_quat())
    simulation = Simulation(replace(SHORT_WALK, seconds=32).with_lidar(extrinsic=true, frame="lidar"))
    write_bag(tmp_path / "bag", list(messages_of(simulation))[1:])
    process = slict2("calibrate", tmp_path / "bag", "-o", tmp_path / "rig.yaml")
    assert process.returncode == 0 and "sigma" in (tmp_path / "rig.yaml").read_text(), process.stderr
    lidar = load_config([tmp_path / "rig.yaml"]).lidars[0]
    assert_calibrated(from_seven(lidar.extrinsic), simulation.extrinsics[0])
    assert abs(lidar.time_offset_s) < 0.001
