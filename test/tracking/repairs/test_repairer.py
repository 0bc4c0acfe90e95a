"""A kind of repair needs nothing but its own few functions."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from helpers import codes, error_m, track

from slict2_ros.tracking.repairs import repairer
from slict2_ros.tracking.repairs.kind import Change, Trigger

LATE_S = 0.4


def shifting_by(seconds):
    def candidates(evidence):
        yield 1.0
        return [replace(evidence.calibration, time_offsets_s=(seconds,))]

    return SimpleNamespace(
        LEAST_GAIN=1.08,
        is_suspected=lambda evidence: evidence.trigger is Trigger.POOR_FIT,
        candidates=candidates,
        changes=lambda evidence, chosen: [Change("gyro_unit", "other", "imu_gap", {"seconds": abs(seconds)})],
    )


@pytest.fixture
def late_scans(scans, monkeypatch):
    monkeypatch.setattr(repairer, "KINDS", (shifting_by(0.3), shifting_by(-LATE_S)))
    return [replace(scan, start_s=scan.start_s + LATE_S) for scan in scans[:70]]


def test_the_candidate_that_fits_is_adopted_and_its_change_is_told(walk, late_scans):
    odometry, _ = track(walk, late_scans)
    assert error_m(walk, odometry) < 0.005
    assert any(f"gap of {LATE_S:.2f} s" in finding.message for finding in odometry.findings)


def test_a_change_of_what_the_user_set_is_refused_and_questioned(walk, late_scans):
    odometry, _ = track(walk, late_scans, gyro_unit="rad/s")
    assert "setting_questioned" in codes(odometry) and "imu_gap" not in codes(odometry)
    assert error_m(walk, odometry) > 0.02
