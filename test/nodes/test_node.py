import json
import signal
from dataclasses import replace

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from harness import LATCHED, PATIENT, as_launched, pose_of, stamp_of
from helpers import (
    ROOT,
    during,
    laps_with_a_blackout,
    largest_jump_m,
    rms,
    shifted,
    slict2,
    spoilt,
    track,
    truth_at,
    until_s,
)
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from slict2_ros.common.geometry import from_seven, transform_points
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.files.maps import load_surfels
from slict2_ros.nodes.conversions import header_of, put_pose
from slict2_ros.sensors.messages import IMU
from slict2_ros.simulation.recorder import messages_of, stamps_of
from slict2_ros.simulation.scenarios import EPOCH_NS, RIGS, Simulation


@pytest.mark.real_time
def test_a_played_recording_gives_the_python_apis_poses_and_every_output(ros, walk, scans, messages, tmp_path):
    node = ros.start(output_folder=tmp_path / "out", environment=as_launched(), **PATIENT)
    poses, fast = ros.listen(Odometry, "/slict2/odometry"), ros.listen(Odometry, "/slict2/odometry_imu_rate")
    links, deskewed = ros.listen(TFMessage, "/tf"), ros.listen(PointCloud2, "/slict2/scan")
    ros.play(messages, rate=1.0)
    ros.until(lambda: len(poses) == len(scans) and stamp_of(fast[-1]) > stamp_of(poses[-1]))

    estimates = track(walk, scans)[1]
    np.testing.assert_allclose([pose_of(each) for each in poses], [each.pose for each in estimates], atol=0.003)
    np.testing.assert_allclose(
        poses[-1].pose.covariance.reshape(6, 6).diagonal(), estimates[-1].pose_covariance.diagonal(), rtol=0.2
    )
    assert (poses[-1].header.frame_id, poses[-1].child_frame_id) == ("odom", "os_imu")
    on_tf, by_stamp = links[len(links) // 2].transforms[0], {stamp_of(each): each for each in fast}
    np.testing.assert_allclose(pose_of(on_tf), pose_of(by_stamp[stamp_of(on_tf)]), atol=1e-9)
    assert deskewed[-1].width > 12_000 and [field.name for field in deskewed[-1].fields] == ["x", "y", "z", "intensity"]

    truth = (
        estimates[50].pose
        @ np.linalg.inv(truth_at(walk, [estimates[50].stamp_ns]))
        @ truth_at(walk, [stamp_of(each) for each in fast])
    )
    errors = (np.array([pose_of(each) for each in fast]) - truth)[100:, :3, 3]
    is_next = np.diff([stamp_of(each) for each in fast[100:]]) < 0.015e9  # After a pause, stale samples get no pose.
    assert len(fast) > 750 and rms(errors) < 0.01 and np.abs(np.diff(errors, axis=0))[is_next].max() < 0.002

    # These subscribe late, as RViz may.
    cloud, discs = (
        ros.listen(PointCloud2, "/slict2/surfel_map", LATCHED),
        ros.listen(MarkerArray, "/slict2/surfel_markers", LATCHED),
    )
    path = ros.listen(Path, "/slict2/path", LATCHED)
    ros.until(lambda: cloud and discs and path)
    centres = np.frombuffer(cloud[0].data, np.float32).reshape(-1, 7)[:, :3]
    marker = discs[0].markers[0]
    first_disc = np.mean([(point.x, point.y, point.z) for point in marker.points[9:12]], axis=0)
    assert len(path[0].poses) == len(scans) and len(marker.points) == len(marker.colors) > 10_000
    assert np.linalg.norm(centres - first_disc, axis=1).min() < 1e-4 and marker.colors[-1].a == 1

    status = ros.status()
    assert status["scans"] == str(len(scans)) and status["dropped_scans"] == status["lost_scans"] == "0"
    assert {"state", "imu_rate_hz", "lidar_rate_hz", "latency_ms", "ms_per_scan", "degenerate_directions"} <= set(
        status
    )
    node.stop(signal.SIGTERM)
    assert (
        len(np.loadtxt(tmp_path / "out/trajectory.tum"))
        == json.loads((tmp_path / "out/report.json").read_text())["scans"]
        == len(scans)
    )
    # Only the saved map is cleared of the person who walks by.
    assert 0.9 * len(centres) < len(load_surfels(tmp_path / "out")) < len(centres)


@pytest.mark.real_time
def test_a_repair_in_real_time_drops_no_scan_and_only_map_to_odom_jumps(ros, walk, scans):
    node = ros.start(own_map_frame=True, output_clock="lidar", **PATIENT)
    links, reports = ros.listen(TFMessage, "/tf"), ros.listen(DiagnosticArray, "/diagnostics")
    turned = messages_of(walk, spoilt(scans, turn_deg=90))
    ros.play(shifted(turned, IMU, 0.02), rate=1.0)
    status = ros.until(lambda: (now := ros.status())["scans"] == str(len(scans)) and now)
    assert status["dropped_scans"] == "0" and "extrinsic_turned" in status
    # DDS may resend the last IMU samples seconds late, and by then the node rightly says that the lidar is silent.
    states = [pair.value for each in reports for pair in each.status[0].values if pair.key == "state"]
    assert [state for state in states if state != "waiting for data"][-1] == "tracking"

    last_ns = stamps_of(scans[-1].start_s + scans[-1].offsets_s.max())
    ros.until(lambda: links and stamp_of(links[-1].transforms[0]) > last_ns - 0.03e9)
    odom_imu, map_odom = zip(*(each.transforms for each in links), strict=True)
    assert largest_jump_m(walk, list(map(stamp_of, odom_imu)), list(map(pose_of, odom_imu))) < 0.1
    assert np.abs(pose_of(map_odom[-1]) - pose_of(map_odom[0])).max() > 0.005
    node.stop()


def test_before_any_data_it_answers_explains_and_offers_what_rviz_shows(ros, messages):
    node = ros.start(lidar_topic="/nowhere", imu_topik="/imu")
    saved = ros.call("/slict2/save_map")
    assert not saved.success and "no map yet" in saved.message and ros.call("/slict2/reset").success
    (described,) = ros.call("/slict2/describe_parameters", DescribeParameters, names=["window_size"]).descriptors
    assert "sliding window" in described.description and described.integer_range[0].to_value == 10
    ros.node.create_publisher(PointCloud2, "/elsewhere", 1)
    ros.until(
        lambda: sum("/nowhere" in line and "/elsewhere (PointCloud2)" in line for line in node.log.splitlines()) >= 2
    )
    assert "Did you mean 'imu_topic'" in node.log and "imu_topik" in ros.status()["unknown_parameter"]

    displays = yaml.safe_load((ROOT / "rviz/slict2.rviz").read_text())["Visualization Manager"]["Displays"]
    assert {"Map", "Scan", "Path", "Frames"} <= {each["Name"] for each in displays if each["Enabled"]}
    for display in (each for each in displays if "Topic" in each):
        (offered,) = ros.node.get_publishers_info_by_topic(display["Topic"]["Value"])
        assert offered.topic_type.split("/")[-1] == display["Class"].split("/")[-1].replace("Map", "OccupancyGrid")
        assert offered.qos_profile.reliability == ReliabilityPolicy[display["Topic"]["Reliability Policy"].upper()]
        assert (
            offered.qos_profile.durability
            == DurabilityPolicy[display["Topic"]["Durability Policy"].upper().replace(" ", "_")]
        )
    node.stop()


def test_a_bad_value_is_refused_in_one_line(ros):
    node = ros.start(window_size=99)
    assert node.popen.wait(100) == 2 and "error: window_size must be" in node.log and "Traceback" not in node.log


def test_two_nodes_in_two_namespaces_hear_a_livox_from_either_driver(ros):
    streams, poses, nodes, simulations = [], {}, [], {}
    for seed, (name, layout) in enumerate((("left", "livox_custom"), ("right", "livox2_custom")), 1):
        rig = RIGS["legged"].with_lidar(layout=layout, topic=f"/{name}/lidar")
        simulations[name] = Simulation(
            replace(rig, seconds=14, imu=replace(rig.imu, topic=f"/{name}/imu")), seed, seconds=3.5
        )
        streams += messages_of(simulations[name])
        nodes.append(
            ros.start(
                "-r",
                f"__ns:=/{name}",
                config="livox_mid360",
                lidar_topic="lidar",
                imu_topic="imu",
                publish_tf=False,
                **PATIENT,
            )
        )
        poses[name] = ros.listen(Odometry, f"/{name}/slict2/odometry")
    ros.play(sorted(streams, key=lambda each: each.arrival_ns), rate=1.0)
    ros.until(lambda: all(each and stamp_of(each[-1]) > EPOCH_NS + 3.4e9 for each in poses.values()))
    for name, own in poses.items():
        assert 1e9 < stamp_of(own[0]) - EPOCH_NS < 2e9  # They start in motion, and wait until the world is level.
        # Both sensors are in livox_frame, and that name is the lidar's.
        before, after = (
            truth_at(simulations[name], [stamp_of(own[0]), stamp_of(own[-1])]) @ simulations[name].extrinsics[0]
        )
        np.testing.assert_allclose(
            np.linalg.inv(pose_of(own[0])) @ pose_of(own[-1]), np.linalg.inv(before) @ after, atol=0.02
        )
    assert not ros.node.count_publishers("/tf") and ros.call("/left/slict2/reset").success
    assert (ros.status("/left/slict2")["scans"], ros.status("/right/slict2")["scans"]) == ("0", "34")
    for node in nodes:
        node.stop()


@pytest.mark.real_time
def test_diagnostics_turn_to_error_when_the_sensors_stop_before_the_log_says_that_it_waits(ros, messages):
    node = ros.start(**PATIENT)
    reports = ros.listen(DiagnosticArray, "/diagnostics")
    ros.play(until_s(messages, 3), rate=1.0)
    assert DiagnosticStatus.OK in [each.status[0].level for each in reports]
    reports.clear()
    logged = len(node.log)
    ros.until(lambda: reports and reports[-1].status[0].level == DiagnosticStatus.ERROR)
    assert "is silent" in reports[-1].status[0].message and "Waiting" not in node.log[logged:]
    assert sum(each.status[0].level == DiagnosticStatus.OK for each in reports) <= 1
    node.stop()


@pytest.mark.real_time
def test_under_overload_old_scans_are_dropped_and_counted_but_no_imu_sample(ros, walk, messages):
    node = ros.start(
        max_delay_s=0.05,
        points_per_scan=16000,
        window_size=10,
        reassociated_clouds=10,
        max_iterations=8,
        convergence_m=0.0,
    )
    poses = ros.listen(Odometry, "/slict2/odometry")
    # The burst costs nearly every scan. Its last one fits only if the IMU's biases were learnt before it.
    ros.play(until_s(messages, 2.5), rate=0.5)
    ros.until(lambda: poses and stamp_of(poses[-1]) > EPOCH_NS + 2.3e9)
    ros.play((each for each in messages if during(each, 2.5, 99)), rate=100.0)
    ros.until(lambda: stamp_of(poses[-1]) > EPOCH_NS + 9.9e9)
    status = ros.until(lambda: int((now := ros.status())["dropped_scans"]) + int(now["scans"]) == 99 and now)
    assert int(status["dropped_scans"]) > 0 and "cannot keep up" in status["overload"] and "imu_gap" not in status
    node.stop()


def test_a_loop_moves_map_to_odom_and_is_drawn_with_the_corrected_path_and_map(ros):
    simulation, scans = laps_with_a_blackout()
    node = ros.start(loop_closure=True, **PATIENT)
    links, loops = ros.listen(TFMessage, "/tf"), ros.listen(MarkerArray, "/slict2/loops", LATCHED)
    paths, maps = ros.listen(Path, "/slict2/path", LATCHED), ros.listen(PointCloud2, "/slict2/surfel_map", LATCHED)
    messages = list(messages_of(simulation, scans))
    ros.play(until_s(messages, 27))
    ros.until(lambda: loops and loops[-1].markers[0].points and maps and maps[-1].header.frame_id == "map")
    ros.play(each for each in messages if during(each, 27, 99))
    ros.until(lambda: paths[-1].header.frame_id == "map" and stamp_of(paths[-1]) > EPOCH_NS + 28.8e9)
    assert int(ros.status()["loops"]) > 0 and loops[-1].markers[0].header.frame_id == "map"
    drawn = paths[-1].poses
    positions = np.array([[each.pose.position.x, each.pose.position.y, each.pose.position.z] for each in drawn])
    truth = truth_at(simulation, list(map(stamp_of, drawn)))[:, :3, 3]
    assert rms(transform_points(alignment(positions, truth), positions) - truth) < 0.05
    ros.until(lambda: stamp_of(links[-1].transforms[0]) > EPOCH_NS + 28.8e9)
    late = [each.transforms for each in links if stamp_of(each.transforms[0]) > EPOCH_NS + 14e9]
    odom_imu, map_odom = zip(*late, strict=True)
    assert largest_jump_m(simulation, list(map(stamp_of, odom_imu)), list(map(pose_of, odom_imu))) < 0.05
    assert (map_odom[0].header.frame_id, map_odom[0].child_frame_id) == ("map", "odom")
    assert np.linalg.norm((pose_of(map_odom[-1]) - pose_of(map_odom[0]))[:3, 3]) > 1
    node.stop()


def test_the_map_frame_appears_only_once_localised_and_follows_initialpose(ros, bag, walk, messages, tmp_path):
    assert slict2("run", bag, "-o", tmp_path / "map").returncode == 0
    node = ros.start(map_path=tmp_path / "map", **PATIENT)
    links, loaded = ros.listen(TFMessage, "/tf"), ros.listen(PointCloud2, "/slict2/loaded_map", LATCHED)
    ros.until(lambda: loaded)
    mapped = np.loadtxt(tmp_path / "map/trajectory.tum")
    guess = PoseWithCovarianceStamped(header=header_of(0, "map"))
    put_pose(
        guess.pose.pose.position,
        guess.pose.pose.orientation,
        from_seven(mapped[50, 1:]) @ from_seven((1, 1, 0, 0, 0, 0.2, 1)),
    )
    ros.publisher("/initialpose", PoseWithCovarianceStamped, 1).publish(guess)
    assert ros.status()["localisation"] == "not localised" and not links
    ros.play(
        [messages[0]._replace(arrival_ns=EPOCH_NS + 5 * 10**9), *(each for each in messages if during(each, 5, 99))],
        rate=1.0,
    )
    ros.until(lambda: links and stamp_of(links[-1].transforms[0]) > EPOCH_NS + 9.9e9)
    odom_imu, map_odom = links[-1].transforms
    since = np.linalg.inv(truth_at(walk, [mapped[-1, 0] * 1e9])) @ truth_at(walk, [stamp_of(odom_imu)])
    assert len(links[0].transforms) == 1 and (map_odom.header.frame_id, map_odom.child_frame_id) == ("map", "odom")
    np.testing.assert_allclose(pose_of(map_odom) @ pose_of(odom_imu), from_seven(mapped[-1, 1:]) @ since[0], atol=0.02)
    node.stop()
