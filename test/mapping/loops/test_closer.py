"""In the building of twins. The odometry is made up, so that its drift and its gaps are what each test wants."""

from dataclasses import replace

import numpy as np
import pytest

from slict2_ros.common.geometry import inverse, pose_from, transform_points, turn_about
from slict2_ros.common.work import at_once
from slict2_ros.core.inputs.settings import Settings
from slict2_ros.core.trajectory.uncertainty import first_drift
from slict2_ros.mapping.loops.closer import LoopCloser
from slict2_ros.mapping.loops.drafts import Drafter
from slict2_ros.mapping.loops.keyframe_log import KeyframeLog, PlacedScan
from slict2_ros.mapping.loops.local_maps import LocalMapStore
from slict2_ros.simulation.scenarios import SHORT_WALK
from slict2_ros.simulation.twins import ROUND_M, STOREY_M, in_twins

STEP_M, SPEED_M_S = 0.5, 1.5
HONEST = (0.002, 0.002, 0.001, 2e-5, 2e-5, 2e-4)  # the sigmas of each step


@pytest.fixture(scope="module")
def seen():
    """The true pose and the rays, every half metre of a round and a quarter."""
    simulation, rng, views = in_twins(SHORT_WALK, 1.25), np.random.default_rng(0), []
    for position in simulation.motion.route(np.arange(0, 1.25 * ROUND_M, STEP_M)):
        rays = rng.normal(size=(2000, 3)) * (1, 1, 0.4)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        hits = simulation.scene.cast_rays(np.hstack((position + 0 * rays, rays)).astype(np.float32))["t_hit"].numpy()
        views.append((pose_from(position, (0, 0, 0, 1)), rays * (hits + rng.normal(0, 0.01, len(hits)))[:, None]))
    return views


def odometry(seen, step_error=(0, 0, 0, 0), gap_m=(np.inf, np.inf)):
    """PlacedScans. Each step is wrong by x, y, z and a yaw. After the gap a segment starts where the last one ended."""
    T_track_true, drift, scans = np.eye(4), np.zeros((6, 6)), []
    turn = pose_from((0, 0, 0), (0, 0, step_error[3] / 2, 1))[:3, :3]
    for k, (truth, rays) in enumerate(seen):
        if gap_m[0] < k * STEP_M < gap_m[1]:
            continue
        segment = int(k * STEP_M >= gap_m[1])
        if scans and segment != scans[-1].segment:
            T_track_true, drift = (
                scans[-1].T_track_imu @ pose_from((0, 0, 0), (0, 0, 1, 0.1)) @ inverse(truth),
                0 * drift,
            )
        position = transform_points(T_track_true, truth[:3, 3])
        T_track_true = pose_from(step_error[:3], (0, 0, 0, 1)) @ turn_about(position, turn) @ T_track_true
        pose, drift = T_track_true @ truth, drift + first_drift(position, HONEST)
        points = np.hstack((transform_points(pose, rays), rays @ pose[:3, :3].T))
        up = np.array((0.0, 0.0, 1.0))
        part = (segment, segment, segment)
        scans.append(PlacedScan(k * STEP_M / SPEED_M_S, 0, *part, pose, drift, up, 1e-3, None, points.copy, np.eye(4)))
    return scans


def rejoined(seen, gap_m, wrong_by_m, slip_sigma_m):
    """After the gap, the tracker has found itself in its first segment's map, this far from the truth."""
    scans, T_wrong_true = [], pose_from(wrong_by_m, (0, 0, 0, 1))
    for scan in odometry(seen):
        if (along_m := scan.time_s * SPEED_M_S) >= gap_m[1]:
            scan = replace(
                scan, leg=1, stretch=1, T_track_imu=T_wrong_true @ scan.T_track_imu, T_track_own=T_wrong_true
            )
        if along_m >= gap_m[1] + 3:  # A slip that the odometry only fears must not be blamed for the gap.
            scan = replace(scan, drift=scan.drift + first_drift(np.zeros(3), (*[slip_sigma_m] * 3, 0, 0, 0)))
        if not gap_m[0] < along_m < gap_m[1]:
            scans.append(scan)
    return scans


class Closing:
    def __init__(self):
        log, settings = KeyframeLog(), Settings(map_memory_mb=40)
        self.drafter, self.closer = Drafter(settings, 1, log), LoopCloser(LocalMapStore(settings, log), None)

    def offer(self, scans, before=0):
        for count, scan in enumerate(scans, before):
            if (draft := self.drafter.offer(scan, count)) is not None:
                at_once(self.closer.add(draft))
        return self

    def finish(self):
        at_once(self.closer.add(self.drafter.close()))
        at_once(self.closer.finish())
        return self.closer.correction


def true_position(seen, time_s):
    return seen[round(time_s * SPEED_M_S / STEP_M)][0][:3, 3]


def assert_every_loop_is_true(seen, correction):
    for edge, loop in zip(correction.edges, correction.loops(), strict=True):
        apart = true_position(seen, loop.to_s) - true_position(seen, loop.from_s)
        assert abs(np.linalg.norm(edge["pose"][:3, 3]) - np.linalg.norm(apart)) < 0.15
        assert abs(edge["pose"][2, 3] - apart[2]) < 0.15


def seam_m(seen, scans, correction=None):
    """The error of the last position, as seen from that of a round before."""
    ends = [min(scans, key=lambda each: abs(each.time_s - scans[-1].time_s + ROUND_M / SPEED_M_S)), scans[-1]]
    poses, times_s = np.array([each.T_track_imu for each in ends]), np.array([each.time_s for each in ends])
    if correction is not None:
        poses = correction.at(times_s, np.array([each.segment for each in ends]), poses[:, :3, 3]) @ poses
    truth = true_position(seen, times_s[1]) - true_position(seen, times_s[0])
    return np.linalg.norm((inverse(poses[0]) @ poses[1])[:3, 3] - truth)


@pytest.mark.parametrize(
    ("step_error", "open_m"),
    [((2e-4, -2e-4, 1e-4, 1e-5), 0.08), ((0.003, -0.003, 0, 0), 1.3)],
    ids=["as the covariance says", "far more than it says"],
)
def test_the_way_round_is_closed_and_no_twin_is_taken_for_it(seen, step_error, open_m):
    scans = odometry(seen, step_error)
    correction = Closing().offer(scans).finish()
    assert_every_loop_is_true(seen, correction)
    assert seam_m(seen, scans) > open_m and seam_m(seen, scans, correction) < 0.25 * open_m


def test_a_segment_that_starts_in_the_twin_of_a_mapped_corridor_is_not_joined_to_that(seen):
    """Its first local map matches. Only the later ones show that the hall ends elsewhere."""
    correction = Closing().offer(odometry(seen[:120], gap_m=(20, 26))).finish()
    assert_every_loop_is_true(seen, correction)
    assert len({each.draft.segment for each in correction.maps}) == 2 and correction.joined_segments == 0


def test_a_segment_that_has_gone_upstairs_is_joined_only_once_it_is_down_again(seen):
    scans = odometry(seen, gap_m=(50, 56))
    correction = Closing().offer(scans).finish()
    assert_every_loop_is_true(seen, correction)
    assert correction.joined_segments == 1 and seam_m(seen, scans, correction) < 0.02


@pytest.mark.parametrize(
    ("gap_m", "wrong_by_m", "slip_sigma_m"),
    [((32, 38), (0, 0, 0), 0), ((32, 38), (-8, 0, 0), 1), ((84, 90), (0, 0, -STOREY_M), 0)],
    ids=["in the right place", "in a twin corridor", "on the wrong storey"],
)
def test_where_the_tracker_has_rejoined_is_put_to_the_test(seen, gap_m, wrong_by_m, slip_sigma_m):
    scans = rejoined(seen, gap_m, wrong_by_m, slip_sigma_m)
    correction = Closing().offer(scans).finish()
    assert_every_loop_is_true(seen, correction)
    times_s, poses = np.array([each.time_s for each in scans]), np.array([each.T_track_imu for each in scans])
    corrected = correction.at(times_s, np.zeros(len(scans), int), poses[:, :3, 3]) @ poses
    assert np.abs(corrected[:, :3, 3] - [true_position(seen, each) for each in times_s]).max() < 0.1


def test_scans_that_are_wound_back_leave_no_trace(seen):
    scans = odometry(seen, (2e-4, 0, 0, 1e-5))
    wrong = [replace(each, segment=7, leg=7, stretch=7) for each in odometry(seen[:60])]
    rewound = Closing().offer(scans[:130]).offer(wrong, 130)
    rewound.drafter.settle(100)
    at_once(rewound.closer.keep_first(rewound.drafter.rewind(105)))
    straight, again = Closing().offer(scans).finish(), rewound.offer(scans[105:], 105).finish()
    assert straight.loop_count and np.array_equal(straight.edges[["first", "second"]], again.edges[["first", "second"]])
    np.testing.assert_allclose(again.poses, straight.poses, atol=2e-3)
