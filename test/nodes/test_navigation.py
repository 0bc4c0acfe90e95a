"""What Nav2 and an autopilot need of the node."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from harness import LATCHED, PATIENT, as_launched, pose_of, stamp_of
from helpers import MAKERS, ROOT, during, largest_jump_m, packed, slict2, static, truth_at, until_s, write_twins
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt32
from tf2_msgs.msg import TFMessage

from slict2_ros.common.geometry import flat_pose, from_seven, heading_of, inverse, shift_by, to_seven, transform_points
from slict2_ros.common.grid import FREE, OCCUPIED
from slict2_ros.files.grids import read_grids
from slict2_ros.nodes.conversions import header_of, put_pose
from slict2_ros.nodes.last_place import read_last_place
from slict2_ros.sensors.messages import TF_DYNAMIC
from slict2_ros.simulation.motions import Style, Visit
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation

# The IMU is upside down and faces backward, 0.7 m above the floor.
T_BASE_IMU = from_seven((0, 0, 0.7, 0, 1, 0, 0))
ROBOT = replace(
    SHORT_WALK, style=Style(1.6, 0.7, (), ((0.003, 0.3, 2),)), imu=replace(SHORT_WALK.imu, mount=(0.0, np.pi, 0.0))
)
TREE = static(("base_link", "os_imu", to_seven(T_BASE_IMU)))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder of a run that mapped the office, and T_map_truth."""
    folder, simulation = tmp_path_factory.mktemp("site"), Simulation(ROBOT)
    write_bag(folder / "bag", messages_of(simulation))
    assert slict2("run", folder / "bag", "-o", folder / "map").returncode == 0
    row = np.loadtxt(folder / "map/trajectory.tum")[40]
    return folder / "map", from_seven(row[1:]) @ inverse(truth_at(simulation, [row[0] * 1e9])[0])


@pytest.fixture(scope="module")
def visit():
    simulation = Simulation(ROBOT, visit=Visit(1, start=0.3), seconds=8)
    return simulation, [TREE, *messages_of(simulation)]


def base_at(simulation, stamps_ns):
    return truth_at(simulation, stamps_ns) @ inverse(T_BASE_IMU)


def with_wheels(simulation, messages, late_s=0.0):
    """On /tf, at 50 Hz. They count 8 % too far, and turn 3 degrees a second too much."""
    stamps_ns = np.arange(EPOCH_NS + 7 * 10**6, messages[-1].arrival_ns, 20 * 10**6)
    true, T_odom_base, wheels = base_at(simulation, stamps_ns), flat_pose(5, -3, 1), []
    for stamp_ns, step in zip(stamps_ns[1:].tolist(), np.linalg.inv(true[:-1]) @ true[1:], strict=True):
        T_odom_base = T_odom_base @ flat_pose(*(1.08 * step[:2, 3]), heading_of(step) + 0.001)
        link = MAKERS[False].transforms([("odom", "base_link", to_seven(T_odom_base))])
        link.transforms[0].header = MAKERS[False].header(stamp_ns - round(late_s * 1e9), "odom")
        wheels.append(packed(link, False, TF_DYNAMIC, stamp_ns + 10**6))
    return sorted(messages + wheels, key=lambda each: each.arrival_ns)


def by_link(heard):
    links = defaultdict(list)
    for link in (link for each in heard for link in each.transforms):
        links[link.header.frame_id, link.child_frame_id].append(link)
    return links


@pytest.mark.real_time
def test_beside_drifting_wheels_it_gives_map_to_their_odom_and_starts_again_where_it_was(ros, site, visit, tmp_path):
    (folder, T_map_truth), (simulation, messages) = site, visit
    node = ros.start(map_path=folder, environment=as_launched(), **PATIENT)
    heard, odometry = ros.listen(TFMessage, "/tf"), ros.listen(Odometry, "/slict2/odometry")
    poses, grids = (
        ros.listen(PoseWithCovarianceStamped, "/slict2/pose"),
        ros.listen(OccupancyGrid, "/slict2/grid", LATCHED),
    )
    ros.play(with_wheels(simulation, messages), rate=1.0)
    ros.until(lambda: grids and poses and stamp_of(poses[-1]) > EPOCH_NS + 7.8e9)

    links = by_link(heard)
    assert set(links) == {("odom", "base_link"), ("map", "odom"), ("map", "odom_lidar")}
    assert odometry[-1].header.frame_id == "odom_lidar" and not {"tf_parent_taken", "tf_not_in_time"} & set(
        ros.status()
    )
    ours, wheels = links["map", "odom"], links["odom", "base_link"]
    later = [each for each in wheels if stamp_of(ours[0]) <= stamp_of(each) < stamp_of(ours[-1])]
    newest = np.searchsorted(list(map(stamp_of, ours)), list(map(stamp_of, later)), "right") - 1
    chain = np.array([pose_of(ours[k]) @ pose_of(each) for k, each in zip(newest, later, strict=True)])
    errors_m = np.linalg.norm((chain - T_map_truth @ base_at(simulation, list(map(stamp_of, later))))[:, :3, 3], axis=1)
    assert len(later) > 100 and errors_m.max() < 0.05
    assert np.linalg.norm((pose_of(ours[-1]) - pose_of(ours[0]))[:3, 3]) > 0.3

    true = T_map_truth @ base_at(simulation, [stamp_of(poses[-1])])[0]
    sigmas_m = np.sqrt(poses[-1].pose.covariance.reshape(6, 6).diagonal()[:3])
    assert (
        np.abs(pose_of(poses[-1]) - true)[:3, 3] < 3 * sigmas_m
    ).all() and 0.005 < sigmas_m.min() < sigmas_m.max() < 0.05
    (saved,), info = read_grids(folder), grids[0].info
    values = np.reshape(grids[0].data, (info.height, info.width))
    np.testing.assert_array_equal(values, np.select([saved.image == FREE, saved.image == OCCUPIED], [0, 100], -1))
    assert (grids[0].header.frame_id, info.origin.position.x, info.origin.position.y) == ("map", *saved.origin)

    node.stop()
    (kept,) = (tmp_path / "ros/slict2").iterdir()
    np.testing.assert_allclose(read_last_place(kept), true, atol=0.25)


def test_among_twins_a_restarted_node_takes_the_one_that_it_was_in(ros, site, visit, tmp_path):
    (folder, T_map_truth), (simulation, messages) = site, visit
    write_twins(folder, tmp_path / "twins.ply", shift_by(np.array((0, 0, 3.5))))
    start = T_map_truth @ base_at(simulation, [EPOCH_NS])[0]
    start[2, 3] += 3.5
    for is_told in (True, False):
        node = ros.start(map_path=tmp_path / "twins.ply", **PATIENT)
        poses = ros.listen(PoseWithCovarianceStamped, "/slict2/pose")
        if is_told:  # before the first scan, and so before the node knows where the robot's base is
            guess = PoseWithCovarianceStamped(header=header_of(0, "map"))
            put_pose(guess.pose.pose.position, guess.pose.pose.orientation, start @ flat_pose(0.5, -0.4, 0.3))
            ros.publisher("/initialpose", PoseWithCovarianceStamped, 1).publish(guess)
        ros.play(until_s(messages, 2))
        ros.until(lambda: ros.status()["localisation"] == "localised")
        ros.play(each for each in messages if during(each, 2, 2.4))
        ros.until(poses.__len__)
        np.testing.assert_allclose(pose_of(poses[0]), start, atol=0.03)
        node.stop()


@pytest.mark.parametrize(("late_s", "word"), [(40.0, "older"), (-40.0, "newer")])
def test_wheels_on_another_clock_are_named_even_by_a_node_that_lags(ros, site, visit, late_s, word):
    """The messages come at once, so there are few poses between the scans' own."""
    node = ros.start(map_path=site[0], **PATIENT)
    heard, messages = ros.listen(TFMessage, "/tf"), with_wheels(*visit, late_s=late_s)
    ros.play(until_s(messages, 2))
    ros.until(lambda: ros.status()["localisation"] == "localised")
    ros.play((each for each in messages if during(each, 2, 2.6)), rate=100)
    said = re.search(rf"is ([\d.]+) s {word}", ros.until(lambda: ros.status().get("tf_not_in_time")))
    assert float(said[1]) == pytest.approx(40, abs=3) and not by_link(heard)["map", "odom"]
    node.stop()


def test_wheels_whose_base_has_no_link_to_a_sensor_are_named_and_not_put_in_the_map(ros, site, visit):
    node = ros.start(map_path=site[0], **PATIENT)
    heard = ros.listen(TFMessage, "/tf")
    messages = [each for each in with_wheels(*visit) if each is not TREE]
    ros.play(until_s(messages, 2))
    ros.until(lambda: ros.status()["localisation"] == "localised")
    ros.play((each for each in messages if during(each, 2, 99)), rate=1.0)
    assert "base_link" in ros.until(lambda: ros.status().get("base_unlinked"))
    ros.until(lambda: ("map", "odom_lidar") in by_link(heard))
    assert ("map", "odom") not in by_link(heard) and ("odom_lidar", "os_imu") in by_link(heard)
    node.stop()


@pytest.mark.real_time
def test_tf_comes_at_a_controllers_rate_and_a_costmap_gets_its_clouds_and_its_grid(ros, visit):
    simulation, messages = visit
    node = ros.start(environment=as_launched(), **PATIENT)
    heard, grids = ros.listen(TFMessage, "/tf"), ros.listen(OccupancyGrid, "/slict2/grid", LATCHED)
    in_odom, local, obstacles = (
        ros.listen(PointCloud2, f"/slict2/{name}") for name in ("scan", "scan_local", "obstacles")
    )
    odometry = ros.listen(Odometry, "/slict2/odometry")
    ros.play(messages, rate=1.0)
    ros.until(lambda: grids and len(in_odom) == len(local) == len(obstacles) == len(odometry) == 79)
    (links,) = by_link(heard).values()
    stamps_ns = list(map(stamp_of, links))
    # If the whole machine pauses, stale samples get no pose. So the very longest gaps may not be the node's.
    assert np.diff(stamps_ns).min() > 0 and np.percentile(np.diff(stamps_ns), 99) <= 0.05e9 and len(links) > 250
    assert largest_jump_m(simulation, stamps_ns, [pose_of(each) @ T_BASE_IMU for each in links]) < 0.02

    def points_of(cloud):
        return np.frombuffer(cloud.data, np.float32).reshape(-1, 4)[:, :3]

    T_odom_lidar = pose_of(odometry[-1]) @ T_BASE_IMU @ simulation.extrinsics[0]
    assert local[-1].header.frame_id == obstacles[-1].header.frame_id == "os_lidar"
    np.testing.assert_allclose(transform_points(T_odom_lidar, points_of(local[-1])), points_of(in_odom[-1]), atol=0.01)
    heights_m = transform_points(T_BASE_IMU @ simulation.extrinsics[0], points_of(obstacles[-1]))[:, 2]
    assert 0.07 < heights_m.min() < 0.1 and 1.4 < heights_m.max() < 1.51

    info, near = grids[-1].info, points_of(in_odom[5])
    near = near[(abs(near[:, 2] - 0.7) < 0.3) & (np.hypot(*near[:, :2].T) < 5)]
    columns, rows = (
        ((np.vstack(([0, 0], near[:, :2])) - (info.origin.position.x, info.origin.position.y)) // info.resolution)
        .astype(int)
        .T
    )
    values = np.reshape(grids[-1].data, (info.height, info.width))[rows, columns]
    assert grids[-1].header.frame_id == "odom" and values[0] == 0 and np.mean(values == 100) > 0.8
    node.stop()


def test_a_reset_in_motion_is_counted_and_the_pose_carries_on(ros, visit):
    simulation, messages = visit
    node = ros.start(**PATIENT)
    poses, resets = ros.listen(Odometry, "/slict2/odometry"), ros.listen(UInt32, "/slict2/resets", LATCHED)
    ros.play(until_s(messages, 5))
    ros.until(lambda: poses and stamp_of(poses[-1]) > EPOCH_NS + 4.8e9)
    assert ros.call("/slict2/reset").success
    ros.play(each for each in messages if during(each, 5, 99))
    ros.until(lambda: stamp_of(poses[-1]) > EPOCH_NS + 7.8e9)
    true = np.linalg.inv(base_at(simulation, [stamp_of(poses[0])])) @ base_at(simulation, list(map(stamp_of, poses)))
    assert [each.data for each in resets] == [0, 1] and np.linalg.norm(true[-1, :3, 3]) > 3
    np.testing.assert_allclose([pose_of(each) for each in poses], true, atol=0.1)
    node.stop()


def test_the_stored_last_place_opens_and_a_damaged_one_is_no_hint(tmp_path):
    sample = ROOT / "test/samples/last_place_v1.json"
    np.testing.assert_allclose(read_last_place(sample), flat_pose(3, -2, np.pi / 2), atol=1e-6)
    for damaged in (sample.read_bytes()[:-9], b"[]", b"\xff", sample.read_bytes().replace(b"3.0", b"NaN")):
        (tmp_path / "place.json").write_bytes(damaged)
        assert read_last_place(tmp_path / "place.json") is None


def test_from_a_bag_too_the_initial_pose_is_that_of_the_robots_base(site, visit, tmp_path):
    """The map holds the office twice, one above the other and turned round. The IMU faces backward, so its heading would choose the other."""
    (folder, T_map_truth), (simulation, messages) = site, visit
    start = T_map_truth @ base_at(simulation, [EPOCH_NS])[0]
    write_bag(tmp_path / "bag", until_s(messages, 3))
    write_twins(
        folder,
        tmp_path / "twins.ply",
        shift_by(np.add(start[:3, 3], (0, 0, 3.5))) @ flat_pose(0, 0, np.pi) @ shift_by(-start[:3, 3]),
    )
    guess = f"--set=initial_pose=[{start[0, 3] + 0.5}, {start[1, 3]}, {heading_of(start) + 0.3}]"
    assert (
        slict2("run", tmp_path / "bag", "-o", tmp_path / "out", "--map", tmp_path / "twins.ply", guess).returncode == 0
    )
    np.testing.assert_allclose(
        from_seven(np.loadtxt(tmp_path / "out/trajectory.tum")[0, 1:]), start @ T_BASE_IMU, atol=0.03
    )
