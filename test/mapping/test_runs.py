"""Whole runs: a lap and a half of an office, with both sensors silent for a part of the first lap."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    aligned_errors_m,
    codes,
    error_m,
    good,
    laps_with_a_blackout,
    pipe,
    rms,
    slict2,
    spoilt,
    track,
    truth_at,
    with_imu,
)

from slict2_ros.common.geometry import from_seven, transform_points
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.files.clouds import MAP_VERTEX, Notes, write_cloud
from slict2_ros.files.maps import load_surfels, notes_of
from slict2_ros.mapping.returns import retraced_share
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import Simulation


@pytest.fixture(scope="module")
def laps():
    return laps_with_a_blackout()


@pytest.fixture(scope="module")
def out(laps, tmp_path_factory):
    folder = tmp_path_factory.mktemp("laps")
    write_bag(folder / "bag", messages_of(*laps))
    process = slict2("run", folder / "bag", "-o", folder / "out", "--set", "dense_resolution_m=0.1")
    assert process.returncode == 0 and "closed" in process.stderr.splitlines()[-2], process.stderr
    return folder / "out"


def stamps_and_poses_in(path):
    rows = np.loadtxt(path)
    return np.rint(rows[:, 0] * 1e9).astype(np.int64), np.array([from_seven(row[1:]) for row in rows])


def T_true_map_of(simulation, stamps_ns, poses):
    return alignment(poses[:, :3, 3], truth_at(simulation, stamps_ns)[:, :3, 3])


def share_on_surfaces(simulation, T_true_map, positions):
    points = transform_points(T_true_map, positions).astype(np.float32)
    return (simulation.scene.compute_distance(points).numpy() < 0.05).mean()


def test_a_run_that_sees_no_known_place_after_a_loss_stays_in_pieces_and_says_so(walk, scans):
    elsewhere = Simulation(walk.scenario, seed=7, seconds=12)
    spliced = with_imu(walk, lambda rows: np.concatenate((rows[:700], elsewhere.imu[700:])))
    report = pipe(messages_of(spliced, scans[:69] + list(elsewhere.scans())[69:])).snapshot().report
    assert report["segments"] == 2 and report["loops"] == []
    assert report["verdict"] == "untrusted" and "2 segments that are not aligned" in report["verdict_line"]


def test_a_path_comes_back_only_if_it_has_been_away():
    angles = np.linspace(0, 2 * np.pi, 500)
    circle = np.column_stack((np.cos(angles), np.sin(angles), 0 * angles))
    assert retraced_share(20 * circle) and not retraced_share(20 * circle[:400]) and not retraced_share(circle)
    assert not retraced_share(20 * circle + np.outer(angles, (0, 0, 2))) and not retraced_share(circle[:0])
    assert retraced_share(100 * circle) < 0.04
    assert retraced_share(100 * np.vstack((circle, circle[:250]))) == pytest.approx(1 / 3, abs=0.03)


def test_the_saved_files_are_corrected_and_the_odometry_is_kept(laps, out):
    simulation, (stamps_ns, poses) = laps[0], stamps_and_poses_in(out / "trajectory.tum")
    assert rms(aligned_errors_m(simulation, stamps_ns, poses)) < 0.01
    assert rms(aligned_errors_m(simulation, *stamps_and_poses_in(out / "odometry.tum"))) > 1
    T_true_map = T_true_map_of(simulation, stamps_ns, poses)
    for name in ("map.ply", "dense.ply"):
        assert share_on_surfaces(simulation, T_true_map, load_surfels(out / name)["position"]) > 0.95


def test_the_report_lists_and_draws_the_loops(out):
    report = json.loads((out / "report.json").read_text())
    assert report["segments"] == 1 and report["suggestions"] == []
    joins = [loop for loop in report["loops"] if loop["joins_segments"]]
    assert joins and all(loop["from_s"] < 6 < 10 < loop["to_s"] and loop["drift_m"] > 1 for loop in joins)
    assert {"tracking_regained", "new_segment"} & {finding["code"] for finding in report["findings"]} == {
        "tracking_regained"
    }
    assert "Loops" in (out / "report.html").read_text()


def test_live_the_correction_is_in_the_map_frame_alone_and_every_run_gives_the_same(laps, out):
    simulation, (odometry, estimates) = laps[0], track(*laps, loop_closure=True)
    assert np.array_equal([each.pose for each in estimates], [each.pose for each in track(*laps)[1]])
    stamps_ns, poses = odometry.trajectory()
    T_true_map, last = T_true_map_of(simulation, stamps_ns, poses), good(estimates)[-1]
    truth = truth_at(simulation, [last.stamp_ns])[0]
    assert np.linalg.norm((T_true_map @ last.T_map_world @ last.pose - truth)[:3, 3]) < 0.03
    assert np.linalg.norm((T_true_map @ last.pose - truth)[:3, 3]) > 1
    np.testing.assert_allclose(estimates[0].T_map_world, np.eye(4), atol=0.02)
    assert share_on_surfaces(simulation, T_true_map, odometry.surfels()[0]) > 0.95
    assert np.array_equal(track(*laps, loop_closure=True)[0].trajectory()[1], poses)


def test_scans_that_a_repair_replaces_leave_no_trace(laps):
    odometry, _ = track(laps[0], spoilt(laps[1], from_s=17.0, late_s=0.08), loop_closure=True)
    assert {"clock_stepped", "tracking_regained"} <= codes(odometry) and error_m(laps[0], odometry) < 0.02


def test_sparse_keyframes_still_give_loops(laps):
    odometry, _ = track(*laps, loop_closure=True, keyframe_distance_m=2, keyframe_angle_deg=40)
    assert error_m(laps[0], odometry) < 0.02


def test_a_second_visit_localises_in_the_map_on_both_sides_of_the_seam(laps, out):
    visit = Simulation(laps[0].scenario, visit=Visit(1, start=0.4, backward=True, aside_m=0.3), seconds=16)
    stamps_ns, poses = track(visit, visit.scans(), map_path=str(out))[0].trajectory()
    T_true_map = T_true_map_of(laps[0], *stamps_and_poses_in(out / "trajectory.tum"))
    errors_m = np.linalg.norm((T_true_map @ poses - truth_at(visit, stamps_ns))[:, :3, 3], axis=1)
    assert len(errors_m) > 130 and errors_m.max() < 0.03


@pytest.mark.parametrize("is_sided", [True, False])
def test_a_loaded_map_is_extended_and_its_file_is_not_changed(laps, out, tmp_path, is_sided):
    surfels, T_true_map = load_surfels(out), T_true_map_of(laps[0], *stamps_and_poses_in(out / "trajectory.tum"))
    part = surfels[np.linalg.norm(surfels["position"], axis=1) < 7]
    write_cloud(loaded := tmp_path / "part.ply", MAP_VERTEX, [part.view(MAP_VERTEX)], notes=Notes(has_sides=is_sided))
    before = loaded.read_bytes()
    visit = Simulation(laps[0].scenario, visit=Visit(1, aside_m=0.2), seconds=14)
    runner = pipe(messages_of(visit), map_path=str(loaded), loop_closure=True, dense_resolution_m=0.2)
    runner.snapshot().write(tmp_path / "both", ThreadPoolExecutor(1))
    stamps_ns, poses = stamps_and_poses_in(tmp_path / "both/trajectory.tum")
    assert len(poses) > 130 and rms((T_true_map @ poses - truth_at(visit, stamps_ns))[:, :3, 3]) < 0.03
    both = load_surfels(tmp_path / "both")
    assert loaded.read_bytes() == before and np.array_equal(both[: len(part)], part)
    assert notes_of(out).has_sides and notes_of(tmp_path / "both").has_sides == is_sided
    added = both["position"][len(part) :]
    assert (np.linalg.norm(added, axis=1) > 7).sum() > 10_000 and share_on_surfaces(visit, T_true_map, added) > 0.9
    assert (np.linalg.norm(added, axis=1) < 6).sum() < 0.5 * len(part)  # Surfaces that it had are not doubled.
    assert share_on_surfaces(visit, T_true_map, load_surfels(tmp_path / "both/dense.ply")["position"]) > 0.9
