"""Live poses carry on from the last good one, and the saved ones get the corrections."""

import numpy as np
import pytest
from helpers import (
    codes,
    error_m,
    good,
    largest_jump_m,
    overconfident,
    pipe,
    pipeline_of,
    stamps_and_poses,
    tilts_deg,
    track,
    truth_at,
    with_imu,
)
from scipy.spatial import cKDTree

from slict2_ros.common.geometry import from_seven, transform_points
from slict2_ros.parameters.config import ROUGH_EXTRINSIC
from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.simulation.recorder import messages_of, stamps_of

SLIP = from_seven((0.03, -0.03, 0.027, 0.016, -0.013, 0.017, 1))


@pytest.fixture(scope="module")
def repaired_run(walk, scans):
    """The extrinsic is 3 degrees and 5 cm off, so the first map is smeared, and a replay takes over."""
    return track(walk, scans, walk.extrinsics @ SLIP, **ROUGH_EXTRINSIC, own_map_frame=True)


def test_a_takeover_moves_map_to_odom_and_not_the_pose(walk, repaired_run):
    odometry, estimates = repaired_run
    shifts = np.array([each.T_map_world for each in estimates]) - np.eye(4)
    at = np.abs(np.diff(shifts[:, 0, 1], prepend=0.0)).argmax()  # Only a takeover changes its heading.
    before, after = good(estimates[:at])[-1], good(estimates[at:])[0]
    stamps_ns, poses = stamps_and_poses([before, after])
    assert largest_jump_m(walk, stamps_ns, poses) < 0.005 < np.abs(shifts[-1]).max()
    assert (np.diff(stamps_and_poses(good(estimates))[0]) > 0).all() and not overconfident(walk, estimates)
    saved = pipeline_of(odometry).result().poses[-1]
    np.testing.assert_allclose(
        estimates[-1].T_map_world @ estimates[-1].pose, saved, atol=0.03
    )  # The files are levelled once more.


def test_the_saved_past_is_the_better_one_and_the_map_agrees_with_it(walk, repaired_run):
    odometry, estimates = repaired_run
    newest, (positions, _) = estimates[-1], odometry.surfels()
    assert error_m(walk, odometry) < 0.005
    np.testing.assert_allclose(odometry.trajectory()[1][-1], newest.pose, atol=1e-5)
    assert np.median(cKDTree(positions).query(newest.points)[0]) < 0.15
    saved_positions = np.concatenate(list(pipeline_of(odometry).result().surfels()))["position"]
    np.testing.assert_allclose(transform_points(newest.T_map_world, positions), saved_positions, atol=0.06)


def test_map_to_odom_is_left_to_others_by_default(walk, scans):
    assert all(each.T_map_world is None for each in track(walk, scans, walk.extrinsics @ SLIP, **ROUGH_EXTRINSIC)[1])


def test_after_a_blackout_the_output_goes_on_from_the_last_good_pose_and_admits_the_gap(long_walk):
    simulation, scans = long_walk
    odometry, estimates = track(simulation, [scan for scan in scans[:280] if not 10 < scan.start_s < 21])
    tracked = good(estimates)
    stamps_ns, poses = stamps_and_poses(tracked)
    (gap,) = np.flatnonzero(np.diff(stamps_ns) > 1e9)
    # Only the motion since the lidar came back is known.
    seen = truth_at(simulation, [stamps_of(21.12), stamps_ns[gap + 1]])[:, :3, 3]
    moved_m = np.linalg.norm((poses[gap + 1] - poses[gap])[:3, 3])
    assert "tracking_lost" in codes(odometry) and moved_m == pytest.approx(np.linalg.norm(seen[1] - seen[0]), abs=0.05)
    assert largest_jump_m(simulation, stamps_ns, poses) < 0.02 and not overconfident(simulation, estimates)
    assert tilts_deg(simulation, tracked[-20:]).max() < 1.5
    variances = np.linalg.eigvalsh(tracked[gap + 1].motion_covariance(tracked[gap]))
    assert variances[0] > 0 and variances[-1] > 5**2


def test_a_runaway_before_a_repair_is_not_given_out_and_leaves_no_tilt(walk, scans):
    in_degrees = with_imu(walk, lambda rows: rows * (1, 57.296, 57.296, 57.296, 1, 1, 1))
    events = []
    pipe(messages_of(in_degrees, scans), events)
    given_out = [each.estimate for each in events if isinstance(each, Tracked) and each.pose.is_good]
    tilts = tilts_deg(walk, given_out)
    repaired = tilts[np.diff(stamps_and_poses(given_out)[0]).argmax() + 1 :]
    assert tilts.max() < 15 and len(repaired) > 10 and repaired.max() < 1.5 and not overconfident(walk, given_out)


def test_an_odom_that_proves_tilted_is_turned_back_without_a_jump(long_walk):
    """At rest, a level bias of the accelerometer cannot be told from a tilt. Turning shows it."""
    simulation, scans = long_walk
    biased = with_imu(simulation, lambda rows: rows + np.array([0, 0, 0, 0, 0.5, 0, 0]))
    estimates = good(track(biased, scans)[1])
    tilts = tilts_deg(simulation, estimates)
    assert tilts[5] > 2 and tilts[-50:].max() < 1.45
    assert largest_jump_m(simulation, *stamps_and_poses(estimates)) < 0.02


def test_odom_owns_up_to_its_lean_and_the_saved_poses_have_none(long_walk):
    simulation, scans = long_walk
    odometry, estimates = track(with_imu(simulation, lambda rows: rows + np.array([0, 0, 0, 0, 0, 0.2, 0])), scans)
    tracked, result = good(estimates)[::10], pipeline_of(odometry).result()
    tilts, sigmas = (
        tilts_deg(simulation, tracked),
        np.degrees([each.pose_covariance[3:5, 3:5].trace() ** 0.5 for each in tracked]),
    )
    assert tilts[-1] > 0.5 and (tilts < 3 * sigmas).all() and sigmas[-1] < 2 * tilts[-1]
    cosines = (result.poses[:, 2, :3] * truth_at(simulation, result.stamps_ns)[:, 2, :3]).sum(axis=1)
    assert np.degrees(np.arccos(np.median(cosines))) < 0.1
