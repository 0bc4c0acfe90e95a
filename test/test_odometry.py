"""The Python interface, from arrays to poses."""

import signal
from dataclasses import replace

import numba
import numpy as np
import pytest
from helpers import codes, error_m, pipeline_of, rms, track, truth_at

from slict2_ros import InputError, Odometry
from slict2_ros.core.estimator import Estimator
from slict2_ros.parameters.sources import load_config
from slict2_ros.simulation.recorder import feed, stamps_of
from slict2_ros.simulation.scenarios import RIGS, SHORT_WALK, Simulation


@pytest.fixture(scope="module")
def tracked(walk, scans):
    return track(walk, scans)


def test_a_walk_is_tracked_to_millimetres_with_one_estimate_a_scan(walk, scans, tracked):
    odometry, estimates = tracked
    assert len(estimates) == len(scans) and not odometry.findings
    assert error_m(walk, odometry) < 0.003
    assert not any(len(estimate.degenerate_directions) for estimate in estimates)


def test_the_world_is_level_with_its_origin_at_the_first_pose(walk, tracked):
    stamps_ns, poses = tracked[0].trajectory()
    np.testing.assert_allclose(tracked[1][0].pose[:3, 3], 0, atol=1e-6)
    np.testing.assert_allclose(poses[0, :3, 3], 0, atol=0.002)  # It has moved with the refined extrinsic.
    np.testing.assert_allclose(poses[:, 2, :3], truth_at(walk, stamps_ns)[:, 2, :3], atol=0.025)


def test_the_twist_is_along_the_imus_axes(walk, tracked):
    stamps_ns = np.array([estimate.stamp_ns for estimate in tracked[1]])
    before, after = truth_at(walk, stamps_ns - 10**6), truth_at(walk, stamps_ns + 10**6)
    velocities = (np.linalg.inv(before) @ after)[:, :3, 3] / 0.002
    assert rms([estimate.twist[:3] for estimate in tracked[1]] - velocities) < 0.03 < rms(velocities) / 10


@pytest.mark.parametrize(
    "parameters",
    [
        {"map_type": "knn"},
        {"solver": "sparse"},
        {"spline_order": 6, "knot_length_s": 0.03},
        {"window_size": 1},
        load_config(["paper"]).changed(),
    ],
    ids=["knn", "sparse", "order 6", "window 1", "paper"],
)
def test_every_choice_of_map_solver_and_spline_tracks(walk, scans, parameters):
    assert error_m(walk, track(walk, scans, **parameters)[0]) < 0.012


@pytest.mark.parametrize("threads", [1, 4])
def test_the_thread_count_does_not_change_the_result(walk, scans, tracked, monkeypatch, threads):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    other = Odometry(walk.extrinsics)
    list(feed(other, walk.imu, scans))
    np.testing.assert_array_equal(other.trajectory()[1], tracked[0].trajectory()[1])


@pytest.mark.parametrize(
    ("scenario", "most_m"), [(SHORT_WALK, 0.01), (replace(RIGS["atv"], seconds=20), 0.1)], ids=["walking", "8 m/s"]
)
def test_a_start_in_motion(scenario, most_m):
    simulation = Simulation(replace(scenario, style=replace(scenario.style, rest_s=-6)), seconds=5)
    odometry, _ = track(simulation, simulation.scans())
    assert error_m(simulation, odometry) < most_m and not odometry.findings


def test_nonsense_ends_in_findings_and_finite_poses(walk, scans):
    rng = np.random.default_rng(0)
    wild = Simulation(SHORT_WALK, seconds=6)
    wild.imu[250:, 1:] = rng.normal(0, 3, 6) + 40 * np.sin(wild.imu[250:, :1])
    odometry, estimates = track(wild, scans[:55])
    assert "tracking_lost" in codes(odometry)
    assert max(np.abs(estimate.pose).max() for estimate in estimates if estimate.state == "tracking") < 20


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda odometry: odometry.add_imu([0.5], [[0, 0, 0]], [[0, 0, 9.8]]), "whole nanoseconds"),
        (lambda odometry: odometry.add_imu([1, 2], [[0, 0, 0]], [[0, 0, 9.8]]), "shape"),
        (lambda odometry: odometry.add_scan(0, np.ones((5, 4)), np.zeros(5)), "shapes"),
        (lambda odometry: odometry.add_scan(0, np.ones((5, 3)), np.full(5, 5e7)), "seconds after"),
        (lambda odometry: odometry.add_scan(0, np.ones((5, 3)), np.zeros(5), lidar=1), "one for each lidar"),
        (lambda _: Odometry(), "extrinsic"),
        (lambda _: Odometry(np.diag([1, 1, -1, 1])), "mirror"),
    ],
)
def test_wrong_arguments_are_refused_by_name(call, said):
    with pytest.raises(InputError, match=said):
        call(Odometry(np.eye(4)))


def test_ctrl_c_inside_process_loses_no_estimate_and_changes_none(walk, scans, monkeypatch):
    expected, plain_step = [each.pose for each in track(walk, scans[:40])[1]], Estimator.step

    def step(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        return plain_step(*arguments, **options)

    odometry = Odometry(walk.extrinsics)
    odometry.add_imu(stamps_of(walk.imu[:, 0]), walk.imu[:, 1:4], walk.imu[:, 4:])
    for scan in scans[:40]:
        odometry.add_scan(int(stamps_of(scan.start_s)), scan.points, scan.offsets_s)
    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "step", step)
        earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
        for _ in range(20):
            with pytest.raises(KeyboardInterrupt):
                odometry.process()
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler and 0 < pipeline_of(odometry).scans < 25
    np.testing.assert_allclose([each.pose for each in odometry.finish()], expected, atol=1e-9)
