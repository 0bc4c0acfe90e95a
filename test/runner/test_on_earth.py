"""From a bag with fixes to files that are on the Earth, and back to that map on a later visit."""

import json
import shutil
from dataclasses import replace

import laspy
import numpy as np
import pytest
from helpers import (
    ROOT,
    codes,
    contents,
    good,
    pipe,
    refusal,
    rms,
    slict2,
    stamps_and_poses,
    truth_at,
    until_s,
    write_twins,
)
from surveys import DRIVE, corner_error_m, survey

from slict2_ros import InputError, Odometry
from slict2_ros.common.earth import Datum
from slict2_ros.common.geometry import shift_by
from slict2_ros.files.clouds import MAP_VERTEX, Notes, write_cloud
from slict2_ros.files.maps import load_surfels, notes_of
from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.sensors.messages import FIX, WHEELS
from slict2_ros.simulation.aids import Receiver, true_positions
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.recorder import feed, messages_of, stamps_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, Simulation


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    write_bag(folder / "bag", survey()[2])
    settings = ("gnss_topic=fix", "cloud_format=laz", "dense_resolution_m=0.1")
    process = slict2("run", folder / "bag", "-o", folder / "out", *(f"--set={each}" for each in settings))
    assert process.returncode == 0 and "warning" not in process.stderr, process.stderr
    return folder / "out"


def report_of(out):
    return json.loads((out / "report.json").read_text())


def estimates_of(messages, **parameters):
    runner = pipe([each for each in messages if each.type not in WHEELS], events := [], **parameters)
    return runner, [each.estimate for each in events if isinstance(each, Tracked)]


def errors_on_earth_m(simulation, estimates):
    placed = [each for each in good(estimates) if each.datum]
    positions = [true_positions(each.datum, (each.T_map_world @ each.pose)[None, :3, 3])[0] for each in placed]
    return placed, positions - truth_at(simulation, [each.stamp_ns for each in placed])[:, :3, 3] if placed else []


def test_the_trajectory_is_east_north_and_up_from_the_datum_and_the_geojson_is_the_same_path(out):
    report, rows = report_of(out), np.loadtxt(out / "trajectory.tum")
    datum, truth = Datum(**report["datum"]), survey()[0].truth(rows[:, 0] - EPOCH_NS / 1e9)[:, :3, 3]
    assert rms(true_positions(datum, rows[:, 1:4]) - truth) < min(0.05, 2 * datum.sigma_m)
    (line,) = json.loads((out / "trajectory.geojson").read_text())["features"]
    np.testing.assert_allclose(
        datum.enu_of(np.array(line["geometry"]["coordinates"])[:, [1, 0, 2]]), rows[:, 1:4], atol=0.002
    )
    assert notes_of(out).datum == datum


def test_the_report_says_which_fixes_were_refused_and_how_well_the_map_is_placed(out):
    report, page = report_of(out), (out / "report.html").read_text()
    gnss = report["gnss"]
    assert (gnss["messages"], gnss["fixes"], gnss["refused"]) == (80, 73, 10) and report["verdict"] == "good"
    np.testing.assert_allclose(gnss["refused_spans_s"], [[8, 9.8]], atol=0.1)
    assert gnss["delay_s"] == pytest.approx(0.035, abs=0.01) and "placed on the Earth to 0.0" in report["verdict_line"]
    assert page.partition('<path class="fix_refused" d="')[2].partition('"')[0].count("M") == 10
    assert [each for each in report["suggestions"] if "_topic" in each] == [
        "If /diff_drive_controller/odom is the wheels' odometry, set wheel_topic to it, to hold the pose where the lidar cannot."
    ]


def test_a_known_corner_lands_where_it_is_in_utm_and_in_another_system_after_export(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    assert slict2("export", copy).returncode == 0 and contents(copy).items() >= (
        contents(out).items() - {("run.store", contents(out)["run.store"])}
    )
    assert slict2("export", copy, "--set", "crs=EPSG:2154").returncode == 0
    for folder, code in ((out, 32632), (copy, 2154)):
        cloud = laspy.read(folder / "dense.laz")
        assert str(cloud.header.version) == "1.4" and cloud.header.parse_crs().to_epsg() == code
        assert corner_error_m(cloud.xyz, code) < 0.05
    assert "no projected system" in refusal(slict2("export", copy, "--set", "crs=EPSG:4326"))
    process = slict2("export", copy, "--set", "crs=EPSG:2263")  # Long Island's
    assert "outside the area" in process.stderr and laspy.read(copy / "map.laz").header.parse_crs().to_epsg() == 32632


def test_no_aid_is_used_unless_it_is_named_and_inspect_suggests_both(out, tmp_path):
    process = slict2("inspect", out.parent / "bag", "-o", tmp_path / "config.yaml")
    assert "set wheel_topic" in process.stdout and "set gnss_topic" in process.stdout
    assert slict2("run", out.parent / "bag", "-o", tmp_path / "plain").returncode == 0
    assert report_of(tmp_path / "plain")["datum"] is None and not (tmp_path / "plain/trajectory.geojson").exists()
    assert (tmp_path / "plain/odometry.tum").read_text() == (out / "odometry.tum").read_text()
    assert "set gnss_topic to /fix" in refusal(
        slict2("run", out.parent / "bag", "-o", tmp_path, "--set", "gnss_topic=/gps")
    )


def test_live_poses_are_placed_within_their_covariance_and_odom_never_hears_of_a_fix():
    simulation, scans, _ = survey()
    odometry = Odometry(simulation.extrinsics, {"gnss_antenna": DRIVE.receiver.antenna_m})
    for time_s, *place in simulation.fixes:
        odometry.add_fix(stamps_of(time_s), *place, np.diag(DRIVE.receiver.sigmas_m**2))
    estimates = [each for fresh in feed(odometry, simulation.imu, scans) for each in fresh]
    without = [each for fresh in feed(Odometry(simulation.extrinsics), simulation.imu, scans) for each in fresh]
    assert np.array_equal(stamps_and_poses(estimates)[1], stamps_and_poses(without)[1])
    placed, errors_m = errors_on_earth_m(simulation, estimates)
    sigmas_m = np.array([each.map_covariance[:3, :3].trace() ** 0.5 for each in placed])
    assert len(placed) > 50 and (np.linalg.norm(errors_m, axis=1) < 3 * sigmas_m).all() and sigmas_m[-1] < 0.5
    stamps_ns, poses = odometry.trajectory()
    assert rms(true_positions(odometry.datum(), poses[:, :3, 3]) - truth_at(simulation, stamps_ns)[:, :3, 3]) < 0.05
    with pytest.raises(InputError, match="in degrees"):
        odometry.add_fix(0, 481e6, 115e6, 0.0)


@pytest.mark.parametrize(("seconds", "has_fixes", "code"), [(4, False, "no_fix"), (2.5, True, "fixes_unfit")])
def test_a_run_that_is_not_placed_says_why(seconds, has_fixes, code):
    messages = [each for each in until_s(survey()[2], seconds) if has_fixes or each.type != FIX]
    runner, _ = estimates_of(messages, gnss_topic="/fix")
    report = runner.snapshot().report
    assert codes(runner) == {code} and report["datum"] is None and "did not place" in report["verdict_line"]


def test_in_a_later_visit_a_plain_fix_tells_a_place_from_its_twin_and_the_datum_is_the_maps(out, tmp_path):
    write_twins(out, twins := tmp_path / "twins.ply", shift_by(np.array([150.0, 0.0, 0.0])))
    visit = Simulation(replace(DRIVE, receiver=Receiver(1.5)), visit=Visit(1, start=0.3, backward=True), seconds=6)
    messages = list(messages_of(visit))
    runner, estimates = estimates_of(messages, map_path=str(twins), gnss_topic="/fix")
    placed, errors_m = errors_on_earth_m(visit, estimates)
    assert len(placed) > 20 and rms(errors_m) < 0.1 and runner.snapshot().report["datum"] == report_of(out)["datum"]
    _, estimates = estimates_of([each for each in messages if each.type != FIX], map_path=str(twins))
    assert not any(each.datum for each in estimates)


def test_a_system_in_feet_has_its_heights_in_feet_and_normals_follow_the_grids_north(tmp_path):
    vertices = np.zeros(2, MAP_VERTEX)
    vertices["x"], vertices["z"], vertices["nx"] = (0, 100), 3.048, 1.0
    write_cloud(
        tmp_path / "map.las", MAP_VERTEX, [vertices], notes=Notes(datum=Datum(40.9, -72.0, 0.0)), crs="EPSG:2263"
    )
    cloud = laspy.read(tmp_path / "map.las")
    along = cloud.xyz[1] - cloud.xyz[0]
    assert cloud.z[0] == pytest.approx(10, abs=0.002) and np.linalg.norm(along) == pytest.approx(328.08, abs=0.05)
    np.testing.assert_allclose((cloud.nx[0], cloud.ny[0]), along[:2] / np.linalg.norm(along), atol=1e-4)
    assert abs(cloud.ny[0]) > 0.01


def test_the_samples_open_and_a_damaged_datum_is_refused(tmp_path):
    sample = ROOT / "test/samples/map_v2_on_earth.ply"
    assert notes_of(sample) == Notes(True, Datum(46.519, 6.566, 445.0, 0.05)) and len(load_surfels(sample)) == 3
    (tmp_path / "map.ply").write_bytes(sample.read_bytes().replace(b"46.519", b"46,519"))
    with pytest.raises(InputError, match=r"datum .* is damaged"):
        notes_of(tmp_path)


def test_a_loaded_map_that_has_no_datum_makes_the_fixes_useless_and_that_is_said(out, tmp_path):
    write_cloud(tmp_path / "map.ply", MAP_VERTEX, [load_surfels(out).view(MAP_VERTEX)])
    runner, _ = estimates_of(until_s(survey()[2], 2), map_path=str(tmp_path), gnss_topic="/fix")
    assert "map_lacks_datum" in codes(runner) and runner.snapshot().report["datum"] is None


def test_a_run_in_which_many_fixes_agree_on_another_place_is_not_called_good():
    simulation = Simulation(replace(DRIVE, receiver=Receiver(0.01, reflections=((10, 16, (1.0, 0.0, 0.0)),))))
    report = estimates_of(list(messages_of(simulation, survey()[1])), gnss_topic="/fix")[0].snapshot().report
    assert report["verdict"] == "remarks" and "of the fixes were refused" in report["verdict_line"]
