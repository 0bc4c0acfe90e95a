"""Second visits: another path, other noise, people walking, and a tenth of the furniture moved."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import codes, good, pipeline_of, rms, track, truth_at, with_blackout

from slict2_ros.common.geometry import pose_from
from slict2_ros.files.clouds import DENSE_VERTEX, MAP_VERTEX, Notes, write_cloud
from slict2_ros.simulation.devices import dome, rosette
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation

OFFICE = replace(SHORT_WALK, seconds=32)
FORWARD = OFFICE.with_lidar(pattern=rosette, extrinsic=(0, 0, 0, 0, 0, 0, 1))
BACKWARD = Visit(1, start=0.4, backward=True, aside_m=0.3)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """The map's file, T_map_truth, and its surfels."""
    simulation, path = Simulation(OFFICE), tmp_path_factory.mktemp("map") / "map.ply"
    odometry, _ = track(simulation, simulation.scans())
    result = pipeline_of(odometry).result()
    surfels = np.concatenate(list(result.surfels()))
    write_cloud(path, MAP_VERTEX, [surfels.view(MAP_VERTEX)], notes=Notes(has_sides=True))
    return str(path), result.poses[10] @ np.linalg.inv(truth_at(simulation, result.stamps_ns)[10]), surfels


def localised(simulation, T_map_truth, **parameters):
    """When it locked on, and the errors in the map's frame, with no alignment."""
    odometry, estimates = track(simulation, simulation.scans(), **parameters)
    live = [each for each in good(estimates) if each.T_map_world is not None]
    stamps_ns, poses = [each.stamp_ns for each in live], [each.T_map_world @ each.pose for each in live]
    assert len(odometry.trajectory()[0]) >= len(good(estimates))  # What came before locking on is placed too.
    return (stamps_ns[0] - EPOCH_NS) / 1e9, (poses - T_map_truth @ truth_at(simulation, stamps_ns))[:, :3, 3], odometry


@pytest.mark.parametrize("scenario", [OFFICE, OFFICE.with_lidar(pattern=dome)], ids=["same lidar", "another lidar"])
def test_with_no_guess_and_the_other_way_round(mapped, scenario):
    locked_s, errors, _ = localised(Simulation(scenario, visit=BACKWARD, seconds=12), mapped[1], map_path=mapped[0])
    assert locked_s < 10 and rms(errors) < 0.02


def test_a_forward_lidar_is_not_put_on_the_far_face_of_a_thin_wall(mapped):
    """The walls are 15 cm thick."""
    locked_s, errors, _ = localised(Simulation(FORWARD, visit=BACKWARD, seconds=12), mapped[1], map_path=mapped[0])
    assert locked_s < 11 and np.abs(errors).max() < 0.04


def test_a_rough_guess_locks_on_in_two_seconds(mapped):
    simulation = Simulation(OFFICE, visit=BACKWARD, seconds=4)
    guess = mapped[1] @ simulation.truth(np.array([0.1]))[0] @ pose_from((1.4, -1.4, 0), (0, 0, 0.259, 0.966))
    locked_s, errors, _ = localised(simulation, mapped[1], map_path=mapped[0], initial_pose=guess)
    assert locked_s < 2 and rms(errors) < 0.02


@pytest.mark.parametrize("guess", [None, np.eye(4)], ids=["no guess", "a guess"])
def test_in_another_building_it_never_locks_on(mapped, guess):
    simulation = Simulation(OFFICE, seed=2, seconds=11)
    odometry, estimates = track(simulation, simulation.scans(), map_path=mapped[0], initial_pose=guess)
    assert all(estimate.T_map_world is None for estimate in estimates)
    assert not len(odometry.trajectory()[0]) and codes(odometry) == {"not_localised"}


@pytest.mark.parametrize("start", [0.1, 0.25, 0.4])
def test_nor_does_a_forward_lidar_take_the_best_of_many_like_corners(mapped, start):
    """A shorter route gets another building, with rooms of the same kind."""
    simulation = Simulation(replace(FORWARD, seconds=14), visit=Visit(1, start=start), seconds=1.5)
    _, estimates = track(simulation, simulation.scans(), map_path=mapped[0])
    assert all(estimate.T_map_world is None for estimate in estimates)


@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_any_cloud_is_a_map(mapped, tmp_path, ending):
    T_survey_map = pose_from((3000, -500, 40), (0, 0, 0.8, 0.6))
    points = mapped[2]["position"] @ T_survey_map[:3, :3].T + T_survey_map[:3, 3]
    write_cloud(
        tmp_path / f"survey.{ending}", DENSE_VERTEX, [np.rec.fromarrays([*points.T, points[:, 0]], dtype=DENSE_VERTEX)]
    )
    _, errors, _ = localised(
        Simulation(OFFICE, visit=BACKWARD, seconds=8),
        T_survey_map @ mapped[1],
        map_path=str(tmp_path / f"survey.{ending}"),
    )
    assert rms(errors) < 0.02


def test_outside_the_map_it_carries_on_and_locks_on_again(mapped, tmp_path):
    simulation = Simulation(OFFICE, visit=Visit(1, aside_m=0.2))
    start = (mapped[1] @ simulation.truth(np.array([0.0]))[0])[:3, 3]
    write_cloud(
        tmp_path / "map.ply",
        MAP_VERTEX,
        [mapped[2][np.linalg.norm(mapped[2]["position"] - start, axis=1) < 7].view(MAP_VERTEX)],
    )
    _, errors, odometry = localised(simulation, mapped[1], map_path=str(tmp_path))
    assert codes(odometry) == {"left_map"} and pipeline_of(odometry).back_end.localisation.value == "localised"
    assert len(errors) > 280 and rms(errors) < 0.05 and rms(errors[-10:]) < 0.02


def test_a_rig_that_was_moved_while_it_was_off_has_no_pose_in_the_map_until_it_is_found_again(mapped):
    simulation = Simulation(OFFICE, visit=BACKWARD, seconds=16)
    silent, scans = with_blackout(simulation, list(simulation.scans()), 5, 9)
    silent.scans = lambda: scans
    _, errors, odometry = localised(silent, mapped[1], map_path=mapped[0])
    assert "tracking_regained" in codes(odometry) and len(errors) > 80 and np.abs(errors).max() < 0.05
