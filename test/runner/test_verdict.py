import numpy as np
import pytest
from helpers import during, pipe, restamped, until_s

from slict2_ros.common.catalogue import CATALOGUE, Effect
from slict2_ros.runner.verdict import verdict_of
from slict2_ros.sensors.messages import IMU, POINT_CLOUD


@pytest.fixture(scope="module")
def sound(messages):
    return pipe(messages).snapshot().report


def finding(code, spans_s=((1, 1),)):
    return {"code": code, "message": f"what {code} is. Its remedy.", "count": 1, "spans_s": spans_s}


def states(imu_only=0, lost=0):
    return {"scans_by_state": {"tracking": 99 - imu_only - lost, "imu_only": imu_only, "lost": lost}}


def test_a_sound_run_is_good(sound):
    assert sound["verdict"] == "good" and sound["verdict_line"].startswith("Good: all 99 scans were tracked")
    assert 0.001 < sound["drift_sigma_m"] < 0.1


@pytest.mark.parametrize(
    ("change", "verdict", "why"),
    [
        (states(imu_only=1), "good", "98 of 99 scans were tracked"),
        (states(imu_only=9), "remarks", "9 of 99 scans could not be tracked"),
        (states(lost=1), "remarks", "1 of 99"),
        (states(imu_only=30, lost=30), "untrusted", "only 39 of 99"),
        ({"recording_s": 11.5, "silent_end_s": 1.5}, "good", "all 99"),
        ({"recording_s": 13.0}, "remarks", "only 10 s of the recording's 13 s"),
        ({"recording_s": 30.0}, "untrusted", "only 10 s of the recording's 30 s"),
        ({"recording_s": 13.0, "silent_end_s": 3.0}, "untrusted", "only 10 s of the recording's 13 s"),
        ({"recording_s": 100.0, "scanned_s": 97.0, "silent_end_s": 3.0}, "remarks", "only 97 s"),
        ({"segments": 2}, "untrusted", "2 segments"),
        ({"localised": False}, "untrusted", "never found in the loaded map"),
        ({"drift_sigma_m": 2.0, "length_m": 2000}, "remarks", "drifted by 2.0 m"),
        ({"drift_sigma_m": 2.0, "length_m": 20}, "untrusted", "drifted by 2.0 m"),
        ({"drift_sigma_m": float("nan")}, "untrusted", "drifted"),
        ({"degeneracy": [{"scans": 20}]}, "good", "all 99"),
        ({"degeneracy": [{"scans": 40}, {"scans": 40}]}, "remarks", "in 81% of the scans"),
        ({"findings": [finding("not_rigid", [])]}, "remarks", "in an earlier pass, what not_rigid is"),
        ({"findings": [finding("imu_gap")], "segments": 2}, "untrusted", "each other; what imu_gap is."),
        ({"findings": [*map(finding, ("gyro_unit", "haze", "imu_gap"))]}, "remarks", "imu_gap is (and 1 more remark)."),
    ],
)
def test_the_verdict_follows_the_evidence_and_says_why(sound, change, verdict, why):
    said = verdict_of(sound | change, 0.0)
    assert said["verdict"] == verdict and why in said["verdict_line"]


def test_no_finding_leaves_a_run_good_and_one_that_says_the_poses_are_wrong_ruins_it(sound):
    for code, entry in CATALOGUE.items():
        said = verdict_of(sound | {"findings": [finding(code)]}, 0.0)
        is_ruin = any(words in entry.what for words in ("will be wrong", "probably wrong", "is incomplete"))
        assert said["verdict"] == ("untrusted" if is_ruin else "remarks") and is_ruin == (entry.effect is Effect.RUIN)
        assert said["verdict_line"].endswith(f": what {code} is.")


def test_a_second_lap_after_drift_is_remarked_on_unless_a_loop_was_closed(sound):
    drifted = sound | {"drift_sigma_m": 0.6, "length_m": 1000}
    assert "map may be doubled" in verdict_of(drifted, 0.3)["verdict_line"]
    for report, retraced_share in ((sound, 0.3), (drifted, 0.03), (drifted | {"loops": [{}]}, 0.3)):
        assert verdict_of(report, retraced_share)["verdict"] == "good"


def test_a_finding_has_its_times_in_its_own_pass_alone(messages):
    gapped = [each for each in messages if not (each.type == IMU and (during(each, 4, 4.3) or during(each, 7, 7.3)))]
    (found,) = pipe(gapped).snapshot().report["findings"]
    assert (found["code"], found["count"]) == ("imu_gap", 2)
    np.testing.assert_allclose(found["spans_s"], [[4.1, 4.1], [7.1, 7.1]], atol=0.3)
    later = pipe(until_s(gapped, 5) + until_s(messages, 1)).snapshot().report["findings"]
    assert {each["code"]: each["spans_s"] for each in later} == {"imu_gap": [], "time_jumped_back": []}


@pytest.mark.parametrize(("kind", "name"), [(POINT_CLOUD, "lidar"), (IMU, "the IMU")])
def test_a_sensor_that_dies_ruins_the_run_and_is_named(messages, kind, name):
    report = pipe(each for each in messages if each.type != kind or during(each, 0, 7)).snapshot().report
    assert report["verdict"] == "untrusted" and "only 7 s of the recording's 10 s" in report["verdict_line"]
    (stopped,) = (each for each in report["findings"] if each["code"] == "sensor_stopped")
    assert stopped["message"].startswith(f"{name} stops at") and stopped["spans_s"][0][0] == pytest.approx(7, abs=0.2)


def test_stray_stamps_and_a_ragged_end_add_nothing_to_the_recording(walk, messages):
    strays = [
        restamped(each, lambda ns: ns + 3600 * 10**9) if each.type == IMU and k % 500 == 499 else each
        for k, each in enumerate(messages)
        if each.type != POINT_CLOUD or during(each, 0, 9)
    ]
    report = pipe(strays).snapshot().report
    assert (
        report["recording_s"] == pytest.approx(np.ptp(walk.imu[:, 0]), abs=0.05)
        and "recording" not in report["verdict_line"]
    )
