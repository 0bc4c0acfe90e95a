import errno
import json
import os
import resource
import shutil
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, codes, contents, error_m, pipe, pipeline_of, refusal, slict2, track

from slict2_ros.common.findings import Findings
from slict2_ros.files.grids import read_grids
from slict2_ros.files.maps import load_surfels
from slict2_ros.files.page.grids import picture_of
from slict2_ros.runner import results
from slict2_ros.runner.output_folder import OutputFolder
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation
from slict2_ros.store.log import Store
from slict2_ros.store.tables import IMU_SAMPLE, KEYFRAME_POINT


@pytest.fixture(scope="module")
def saved(bag, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    assert slict2("run", bag, "-o", folder, "--set", "dense_resolution_m=0.2").returncode == 0
    return folder


def test_the_store_alone_gives_the_same_files_again(saved, tmp_path):
    shutil.copy(saved / "run.store", tmp_path)
    for _ in range(2):
        assert slict2("export", tmp_path).returncode == 0
        assert contents(tmp_path) == contents(saved) and len(os.listdir(tmp_path)) == len(os.listdir(saved))


def test_other_settings_keep_the_files_that_were_there(saved, tmp_path):
    out = shutil.copytree(saved, tmp_path / "out")
    assert slict2("export", out, "--set", "cloud_format=pcd", "--set", "dense_resolution_m=0.4").returncode == 0
    assert contents(out / "earlier_1") | {"run.store": contents(out)["run.store"]} == contents(saved)
    assert 10_000 < (out / "dense.pcd").stat().st_size < 0.5 * (saved / "dense.ply").stat().st_size
    assert "run the recording again" in refusal(slict2("export", out, "--set", "loop_closure=false"))
    assert "no run.store" in refusal(slict2("export", out / "earlier_1"))


def test_the_grid_is_made_again_for_another_robot_and_the_report_shows_it(saved, tmp_path):
    out = shutil.copytree(saved, tmp_path / "out")
    assert slict2("export", out, "--set", "grid_resolution_m=0.1", "--set", "robot_height_m=0.4").returncode == 0
    (before,), (after,) = read_grids(out / "earlier_1"), read_grids(out)
    (entry,) = json.loads((out / "report.json").read_text())["grids"]
    assert (before.resolution_m, after.resolution_m, entry["resolution_m"]) == (0.05, 0.1, 0.1) and entry[
        "free_m2"
    ] > 50
    assert picture_of(after.image) in (out / "report.html").read_text()
    assert "less than robot_height_m" in refusal(
        slict2("export", out, "--set", "step_height_m=0.9", "--set", "robot_height_m=0.5")
    )


def test_it_holds_the_imus_samples_and_each_keyframes_times_and_intensities(saved, walk):
    tables, _ = (store := Store(Findings(), None, 0)).load(saved / "run.store")
    samples = np.concatenate([store.read(int(each[0]), IMU_SAMPLE) for each in tables["imu"]])
    np.testing.assert_allclose(samples["readings"], walk.imu[:, 1:], atol=1e-5)
    points = store.read(int(tables["keyframes"][-1]["blob"][-1]), KEYFRAME_POINT)
    assert np.ptp(points["time"]) > 60_000 and points["intensity"].min() > 0


def test_a_store_of_version_1_opens(tmp_path):
    shutil.copy(ROOT / "test/samples/run_v1.store", tmp_path / "run.store")
    assert slict2("export", tmp_path).returncode == 0
    report = json.loads((tmp_path / "report.json").read_text())
    stored = json.loads((ROOT / "test/samples/report_v1.json").read_text())
    assert {key: report[key] for key in ("scans", "length_m", "lidars")}.items() <= stored.items()
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == 11 and len(load_surfels(tmp_path)) > 100


def test_when_the_store_cannot_grow_tracking_goes_on_and_the_trajectory_is_saved(bag, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    process = slict2("run", bag, "-o", tmp_path, preexec_fn=limit)
    assert process.returncode == 3 and "no more scans can be stored" in process.stderr, process.stderr
    assert "maps could not be saved" in process.stderr and len(np.loadtxt(tmp_path / "trajectory.tum")) == 99
    assert (
        json.loads((tmp_path / "report.json").read_text())["verdict"] == "untrusted"
        and not (tmp_path / "map.ply").exists()
    )


@pytest.mark.parametrize("failure", [MemoryError(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_save_that_has_no_room_for_the_maps_keeps_the_last_that_had(messages, tmp_path, monkeypatch, failure):
    def fail(*_, **__):
        raise failure

    runner, folder = pipe(messages[:500], folder=tmp_path), OutputFolder(tmp_path, "", print)
    folder.save(runner.snapshot())
    monkeypatch.setattr(results, "write_cloud", fail)
    folder.save(runner.snapshot())
    assert codes(runner) == {"maps_not_saved"} and (tmp_path / "earlier_1/map.ply").exists()
    assert set(contents(tmp_path)) == {"trajectory.tum", "report.json", "report.html", "run.store"}


def test_without_a_folder_a_rig_that_stays_on_one_site_stops_using_disk():
    scenario = replace(SHORT_WALK, seconds=100, style=replace(SHORT_WALK.style, speed=2.4, laps=6.2))
    simulation = Simulation(scenario.with_lidar(pattern=spinning(16, 256, 22.5, stagger=0)))
    odometry, _ = track(simulation, simulation.scans(), points_per_scan=1000, scratch_mb=3)
    assert sum(map(len, pipeline_of(odometry).result().tables["keyframes"])) * 10_000 > 4e6 and not odometry.findings


def test_with_no_room_in_tmpdir_tracking_goes_on_and_says_so(long_walk, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    odometry, _ = track(*long_walk)
    assert codes(odometry) == {"store_full"} and error_m(long_walk[0], odometry) < 0.005 and len(odometry.surfels()[0])
