"""The commands, each as a process of its own."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import open3d
import pytest
from helpers import contents, during, refusal, restamped, slict2
from scipy.spatial import cKDTree

from slict2_ros.cli.view import geometries
from slict2_ros.files.maps import load_surfels
from slict2_ros.parameters.sources import load_config
from slict2_ros.sensors.messages import IMU, POINT_CLOUD
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, Simulation


@pytest.fixture(scope="module")
def run(bag, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    process = slict2("run", bag, "-o", out, "--set", "dense_resolution_m=0.05")
    assert process.returncode == 0, process.stderr
    return out, process.stderr


def test_a_healthy_bag_runs_quietly_and_accurately(run, bag):
    out, said = run
    assert "100%" in said and not re.search("^(warning|error): ", said, re.MULTILINE)
    assert json.loads(slict2("eval", out, bag.parent / "truth.tum", "--json").stdout)["ape_rmse_m"] < 0.003
    report = json.loads((out / "report.json").read_text())
    assert report["scans"] == 99 and 0 < report["ms_per_scan"]["mean"] <= report["ms_per_scan"]["max"]
    assert report["verdict"] == "good" and said.splitlines()[-1] == report["verdict_line"]
    assert not re.search(r'(src|href)="(?!data:|#)', (out / "report.html").read_text())


def test_the_dense_cloud_is_deskewed_onto_the_surfels_and_has_intensity(run):
    cloud, surfels = open3d.t.io.read_point_cloud(str(run[0] / "dense.ply")), load_surfels(run[0])
    points = cloud.point.positions.numpy()[::20]
    nearest = surfels[cKDTree(surfels["position"]).query(points)[1]]
    assert len(points) * 20 > 5 * len(surfels) and np.ptp(cloud.point.intensity.numpy()) > 50
    assert np.median(np.abs(((points - nearest["position"]) * nearest["normal"]).sum(axis=1))) < 0.03


def test_view_builds_the_map_and_path_and_says_when_there_is_no_screen(run):
    cloud, path = geometries(run[0])
    assert len(cloud.points) == len(load_surfels(run[0])) and len(path.lines) == 98
    assert "window" in refusal(slict2("view", run[0], env=os.environ | {"DISPLAY": "", "WAYLAND_DISPLAY": ""}))


def test_a_run_localises_in_an_earlier_runs_folder_and_leaves_it_alone(run, bag, tmp_path):
    before = contents(run[0])
    assert slict2("run", bag, "-o", tmp_path, "--map", run[0]).returncode == 0
    second, first = np.loadtxt(tmp_path / "trajectory.tum"), np.loadtxt(run[0] / "trajectory.tum")
    assert len(second) > 80 and np.abs(second - first[-len(second) :])[:, :4].max() < 0.02
    assert "loaded map" in refusal(slict2("run", bag, "-o", run[0], "--map", run[0]))
    assert contents(run[0]) == before


def test_bad_input_gets_one_clear_line(bag, messages, tmp_path):
    (tmp_path / "notes.bag").write_text("not a bag")
    write_bag(tmp_path / "no_imu", [each for each in messages[:50] if each.type != IMU])
    write_bag(tmp_path / "two_imus", [*messages[:50], messages[1]._replace(topic="/other/imu")])
    for arguments, said in (
        ([tmp_path / "missing.bag"], "does not exist"),
        ([tmp_path / "notes.bag"], "not a bag"),
        ([tmp_path / "no_imu"], "no IMU"),
        ([tmp_path / "two_imus"], "/other/imu or /ouster/imu"),
        ([bag, "--config", "ouester"], "did you mean 'ouster'"),
        ([bag, "--config", "ntu_viral"], "set lidar_topic to /ouster/points"),
        ([bag, "--set", "imu_topik=/imu"], "did you mean 'imu_topic'"),
        ([bag, "--set", "lidar_time_field=when"], "fields are"),
        ([bag, "--fast"], "--fast"),
    ):
        assert said in refusal(slict2("run", *arguments, "-o", tmp_path / "out"))


def test_a_full_disk_leaves_the_earlier_run_as_it_was(run, bag, tmp_path):
    out = shutil.copytree(run[0], tmp_path / "out")
    process = slict2("run", bag, "-o", out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)))
    assert "cannot write" in refusal(process) and contents(out) == contents(run[0])


def started(bag, out, **options):
    """A slow run, once it is under way."""
    slow = ("--set=points_per_scan=16000", "--set=window_size=10", "--set=reassociated_clouds=10")
    command = [sys.executable, "-m", "slict2_ros", "run", bag, "-o", out, *slow]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
    next(line for line in process.stderr if "%" in line)
    return process


def test_ctrl_c_saves_the_output_so_far_and_keeps_the_earlier_run(run, bag, tmp_path):
    out = shutil.copytree(run[0], tmp_path / "out")
    with started(bag, out) as process:
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.stderr.read() and process.wait() == 130
    assert contents(out / "earlier_1") == contents(run[0]) and len(np.loadtxt(out / "trajectory.tum")) >= 9
    assert "interrupted" in json.loads((out / "report.json").read_text())["verdict_line"]


def test_a_run_outlives_its_terminal_and_whoever_reads_it(bag, tmp_path):
    with started(bag, tmp_path / "hung_up", preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as process:
        process.stderr.close()
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 0
    assert slict2("run", bag, "-o", tmp_path / "mute", preexec_fn=lambda: os.closerange(1, 3)).returncode == 0
    assert [len(np.loadtxt(each / "trajectory.tum")) for each in tmp_path.iterdir()] == [99, 99]


def test_running_out_of_memory_is_said_in_a_line_and_is_no_success(bag, tmp_path):
    with started(bag, tmp_path) as process:
        resource.prlimit(process.pid, resource.RLIMIT_AS, (1, 1))
        said = process.stderr.read()
    assert process.returncode in (2, 3) and "not enough memory" in said and "Traceback" not in said, said
    for cap in (380 << 20, 1000 << 20):  # Too little for the libraries, and then for the map.
        capped = slict2(
            "run", bag, "-o", tmp_path, preexec_fn=partial(resource.setrlimit, resource.RLIMIT_AS, (cap, cap))
        )
        assert "not enough memory" in refusal(capped)


def test_a_rerun_whose_sensors_die_fails_and_takes_the_good_ones_place_without_destroying_it(run, messages, tmp_path):
    """Both stop, as when one cable serves them, and only another topic shows that the recording goes on."""
    out = shutil.copytree(run[0], tmp_path / "out")
    other = [each._replace(topic="/camera/imu") for each in messages if each.type == IMU][::50]
    sensors = [each for each in messages if during(each, 0, 4)]
    write_bag(tmp_path / "bag", sorted(sensors + other, key=lambda each: each.arrival_ns))
    process = slict2("run", tmp_path / "bag", "-o", out, "--config", "ouster")
    assert process.returncode == 3 and f"moved to {out / 'earlier_1'}" in process.stderr
    assert process.stderr.splitlines()[-1].startswith("Not to be trusted: only 4 s of the recording's 10 s")
    assert json.loads((out / "report.json").read_text())["verdict"] == "untrusted" and "dense.ply" not in contents(out)
    assert contents(out / "earlier_1") == contents(run[0])


def test_names_from_a_bag_stay_text(messages, tmp_path):
    name = "/<script>alert(1)</script>\nerror: forged"
    write_bag(
        tmp_path / "bag", [each._replace(topic=name) if each.type == POINT_CLOUD else each for each in messages[:200]]
    )
    assert slict2("run", tmp_path / "bag", "-o", tmp_path).returncode == 0
    page = (tmp_path / "report.html").read_text()
    assert "<script>alert" not in page and "&lt;script&gt;alert(1)" in page
    assert "\nerror: forged" not in slict2("inspect", tmp_path / "bag", cwd=tmp_path).stdout
    assert load_config([tmp_path / "slict2.yaml"]).lidars[0].topic == name


def test_inspect_says_what_it_found_and_its_config_runs_quietly(messages, tmp_path):
    write_bag(
        tmp_path / "bag",
        [restamped(each, lambda ns: ns + 10**8) if each.type == POINT_CLOUD else each for each in messages],
    )
    said = slict2("inspect", "bag", cwd=tmp_path).stdout
    for fact in ("/ouster/imu", "10.0 Hz", "32 x 512", "t, in ns", "m/s^2", "/tf_static", "scan's end"):
        assert fact in said
    process = slict2("run", "bag", "-o", "out", "--config", "slict2.yaml", cwd=tmp_path)
    assert process.returncode == 0 and "warning" not in process.stderr


def test_inspect_writes_no_guess_and_names_the_presets_that_fit(tmp_path):
    write_bag(tmp_path / "bag", messages_of(Simulation(RIGS["legged"], seconds=3)))
    (tmp_path / "rig.yaml").write_text("mine")
    process = slict2("inspect", "bag", "-o", "rig.yaml", cwd=tmp_path)
    assert "livox_mid360" in process.stdout and "ntu_viral" not in process.stdout
    assert load_config([tmp_path / "rig.yaml"]).lidars[0].extrinsic is None
    assert (tmp_path / "rig_earlier_1.yaml").read_text() == "mine"
    assert "is assumed" in slict2("run", "bag", "-o", "out", "--config", "rig.yaml", cwd=tmp_path).stderr


def test_inspect_learns_nothing_from_a_run_that_has_failed(messages, tmp_path):
    write_bag(tmp_path / "bag", [each for each in messages if each.type != POINT_CLOUD or during(each, 0, 2)])
    assert "Not to be trusted" in slict2("inspect", "bag", cwd=tmp_path).stdout
    assert set(load_config([tmp_path / "slict2.yaml"]).changed()) == {"imu_topic", "lidar_topic"}


def test_an_extrinsic_that_beats_tf_static_is_questioned_first(messages, tmp_path):
    write_bag(tmp_path / "bag", [each for each in messages if during(each, 0, 1)])
    said = slict2("run", "bag", "-o", "out", "--set", "lidar_extrinsic=0 0 0 0 0 0 1", cwd=tmp_path).stderr
    assert "/tf_static gives one that differs by 180 degrees" in said.partition("warning: ")[2].splitlines()[0]
