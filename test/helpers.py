import copy
import shutil
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from slict2_ros import Odometry
from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import transform_points
from slict2_ros.core.maps.interface import transform_surfels
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.files.clouds import MAP_VERTEX, write_cloud
from slict2_ros.files.maps import load_surfels, notes_of
from slict2_ros.parameters.sources import load_config
from slict2_ros.runner.report import describe_lidars
from slict2_ros.runner.runner import Runner
from slict2_ros.sensors.messages import LIDARS, TF, TF_DYNAMIC, TF_STATIC, Cursor, Message
from slict2_ros.sensors.reader import SensorReader
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.layouts import Messages
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation

ROOT = Path(__file__).parents[1]
MAKERS = {False: Messages(), True: Messages(ros1=True)}


def track(simulation, scans, extrinsics=None, **parameters):
    """The Odometry after a whole run, and its estimates."""
    odometry = Odometry(simulation.extrinsics if extrinsics is None else extrinsics, parameters)
    return odometry, [estimate for each in feed(odometry, simulation.imu, scans) for estimate in each]


def track_on_level_wheels(simulation, scans):
    """Likewise, with wheels at the IMU that give its true velocity but for any rise."""
    odometry, times_s = (
        Odometry(simulation.extrinsics, {"wheel_extrinsic": np.eye(4)}),
        np.arange(0, simulation.seconds, 0.02),
    )
    before, now, after = (simulation.truth(times_s + step_s) for step_s in (-0.005, 0, 0.005))
    for time_s, pose, velocity in zip(times_s, now, (after - before)[:, :3, 3] * (100, 100, 0), strict=True):
        odometry.add_wheel(EPOCH_NS + round(time_s * 1e9), velocity @ pose[:3, :3])
    return odometry, [estimate for each in feed(odometry, simulation.imu, scans) for estimate in each]


def runner_of(config):
    findings = Findings()
    return Runner(config, findings, SensorReader(config, findings))


def runner_for(messages, **parameters):
    """A Runner that listens to the first lidar among these messages."""
    runner = runner_of(load_config([parameters]))
    runner.sensors.set_topics("", [next(each.topic for each in messages if each.type in LIDARS)])
    return runner


def pipe(messages, events=None, folder=None, **parameters):
    """The Runner after all the messages. What it returned on the way is added to `events`."""
    messages, events = list(messages), [] if events is None else events
    runner = runner_for(messages, **parameters)
    runner.store_in(folder)
    for message in messages:
        runner.add(message)
        if message.type in LIDARS:
            events += runner.process()
            runner.update_maps()
    events += runner.process(finished=True)
    return runner


def pipeline_of(source):
    """Of an Odometry or a Runner."""
    return source._pipeline if isinstance(source, Odometry) else source.pipeline


def first_lidar(runner):
    """Its entry in the report."""
    return describe_lidars(runner.pipeline.summary(), runner.sensors, runner.config.settings)[0]


def with_imu(simulation, change):
    changed = copy.copy(simulation)
    changed.imu = change(simulation.imu.copy())
    return changed


def with_blackout(simulation, scans, from_s, to_s):
    """The simulation and its scans, with both sensors silent for a while."""
    silent = with_imu(simulation, lambda imu: imu[(imu[:, 0] < from_s) | (imu[:, 0] > to_s)])
    return silent, [scan for scan in scans if not from_s - 0.1 < scan.start_s < to_s]


def laps_with_a_blackout():
    """A simulation and its scans. It wakes in another room, and later passes the start."""
    scenario = replace(SHORT_WALK, seconds=29, style=replace(SHORT_WALK.style, speed=2.4, laps=1.8))
    simulation = Simulation(scenario.with_lidar(pattern=spinning(16, 512, 22.5, stagger=0)))
    return with_blackout(simulation, list(simulation.scans()), 6, 10)


def shifted(messages, kind, seconds):
    return [restamped(each, lambda ns: ns + round(seconds * 1e9)) if each.type == kind else each for each in messages]


def truth_at(simulation, stamps_ns):
    return simulation.truth((np.asarray(stamps_ns) - EPOCH_NS) / 1e9)


def rms(vectors):
    return float(np.sqrt(np.mean(np.sum(np.square(vectors), axis=1))))


def aligned_errors_m(simulation, stamps_ns, poses):
    """(n, 3): of the positions, after rigid alignment."""
    positions, truth = poses[:, :3, 3], truth_at(simulation, stamps_ns)[:, :3, 3]
    return transform_points(alignment(positions, truth), positions) - truth


def error_m(simulation, source):
    """RMS, after rigid alignment."""
    result = pipeline_of(source).result()
    return rms(aligned_errors_m(simulation, result.stamps_ns, result.poses))


def good(estimates):
    return [each for each in estimates if each.state == "tracking"]


def motion_errors_m(simulation, stamps_ns, poses, apart=1):
    """Of the displacement from each pose to the one `apart` later, along the earlier one's axes."""
    own, true = (
        np.linalg.inv(each[:-apart]) @ each[apart:] for each in (np.array(poses), truth_at(simulation, stamps_ns))
    )
    return np.linalg.norm((own - true)[:, :3, 3], axis=1)


def largest_jump_m(simulation, stamps_ns, poses):
    """The largest error of the motion between the poses of consecutive scans."""
    return motion_errors_m(simulation, stamps_ns, poses)[np.diff(stamps_ns) < 0.25e9].max()


def stamps_and_poses(estimates):
    return np.array([each.stamp_ns for each in estimates]), np.array([each.pose for each in estimates])


def overconfident(simulation, estimates):
    """How many tracked poses are wrong about the last second by over 10 cm and five of their own sigmas."""
    tracked = good(estimates)
    sigmas_m = [
        now.motion_covariance(then)[:3, :3].trace() ** 0.5 for then, now in zip(tracked, tracked[10:], strict=False)
    ]
    return int(np.sum(motion_errors_m(simulation, *stamps_and_poses(tracked), 10) > 0.1 + 5 * np.array(sigmas_m)))


def tilts_deg(simulation, estimates):
    """The angle between each pose's vertical and the true one."""
    stamps_ns, poses = stamps_and_poses(estimates)
    return np.degrees(np.arccos((poses[:, 2, :3] * truth_at(simulation, stamps_ns)[:, 2, :3]).sum(axis=1).clip(max=1)))


def spoilt(scans, from_s=0.0, late_s=0.0, turn_deg=0.0):
    """From that time on, the lidar's clock is late or its mount has turned."""
    turn = Rotation.from_euler("z", turn_deg, degrees=True).as_matrix().astype(np.float32)
    return [
        replace(scan, start_s=scan.start_s + late_s, points=scan.points @ turn) if scan.start_s >= from_s else scan
        for scan in scans
    ]


def codes(source):
    return {finding.code for finding in source.findings}


def during(message, from_s, to_s):
    return from_s <= (message.arrival_ns - EPOCH_NS) / 1e9 < to_s


def restamped(message, change):
    """Of a CDR message."""
    stamp = struct.pack("<iI", *divmod(int(change(Cursor(message).header()[0])), 10**9))
    return message._replace(data=message.data[:4] + stamp + message.data[12:])


def until_s(messages, seconds):
    return [each for each in messages if during(each, 0, seconds)]


def packed(message, ros1=False, topic="/points", arrival_ns=0):
    return Message(topic, message.__msgtype__, MAKERS[ros1].serialised(message), arrival_ns, ros1)


def static(*links):
    return packed(MAKERS[False].transforms(links), False, TF_STATIC, EPOCH_NS)


def on_tf(messages, links_at):
    """The messages without their /tf_static, and with `links_at(seconds)` on /tf twenty times a second."""
    sensors = [each for each in messages if each.type != TF]
    ros1 = sensors[0].ros1
    transforms = [
        packed(MAKERS[ros1].transforms(links_at((ns - EPOCH_NS) / 1e9)), ros1, TF_DYNAMIC, ns)
        for ns in range(sensors[0].arrival_ns + 1, sensors[-1].arrival_ns, 50_000_000)
    ]
    return sorted(sensors + transforms, key=lambda each: each.arrival_ns)


def turned(radians):
    """About z, as x y z qx qy qz qw."""
    return (0, 0, 0, 0, 0, np.sin(radians / 2), np.cos(radians / 2))


def pose_messages(topic, stamps_ns, sevens, kind="geometry_msgs/msg/PoseStamped", ros1=False):
    """Each arrives 30 ms after its stamp."""
    maker = MAKERS[ros1]

    def geometry(name, *values):
        return maker.store.types[f"geometry_msgs/msg/{name}"](*values)

    def fields(seven):
        point, turn, zero = (
            geometry("Point", *seven[:3]),
            geometry("Quaternion", *seven[3:]),
            geometry("Vector3", 0, 0, 0),
        )
        pose = geometry("Pose", point, turn)
        unsure = geometry("PoseWithCovariance", pose, np.zeros(36))
        return {
            "PointStamped": [point],
            "PoseStamped": [pose],
            "PoseWithCovarianceStamped": [unsure],
            "TransformStamped": ["body", geometry("Transform", geometry("Vector3", *seven[:3]), turn)],
            "Odometry": ["body", unsure, geometry("TwistWithCovariance", geometry("Twist", zero, zero), np.zeros(36))],
        }[kind.rpartition("/")[2]]

    made = [
        maker.store.types[kind](maker.header(int(ns), "world"), *fields(seven))
        for ns, seven in zip(stamps_ns, sevens, strict=True)
    ]
    return [packed(each, ros1, topic, int(ns) + 30_000_000) for ns, each in zip(stamps_ns, made, strict=True)]


def copy_of_the_source(workspace):
    unwanted = shutil.ignore_patterns(".*", "build", "install", "log", "*_output", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, workspace / "src/slict2_ros", ignore=unwanted)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def slict2(*arguments, **options):
    command = [sys.executable, "-m", "slict2_ros", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def refusal(process):
    """The one line of a refusal."""
    assert process.returncode == 2, process.stderr
    lines = [line for line in process.stderr.splitlines() if line.startswith("error: ")]
    assert len(lines) == 1 and "Traceback" not in process.stderr, process.stderr
    return lines[0]


def write_twins(map_path, path, T_twin_map):
    """A map that holds this one twice."""
    surfels = load_surfels(map_path)
    both = [surfels, transform_surfels(T_twin_map, surfels)]
    write_cloud(path, MAP_VERTEX, [each.view(MAP_VERTEX) for each in both], notes=notes_of(map_path))
