"""The content of report.json."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import __version__
from ..common.arrays import Array
from ..common.geometry import rounded, to_seven
from ..common.stopwatch import STAGES
from ..core.start import SHIFT_SIGMA_M, TURN_SIGMA_RAD
from ..parameters.config import AUTO
from ..tracking.journal import STATES
from ..tracking.repairs import calibration, calibration_covariances
from .runner import Pipeline

REPORT_VERSION = 1
_UNSEEN_SHARE = 0.3  # of the prior's sigma, above which a direction counts as not revealed
_SIGMA_GAIN = 3.0  # The window takes the map as exact, so its sigmas are too small.


def make_report(pipeline: Pipeline, rows: Array, poses: Array) -> dict[str, Any]:
    tracker, milliseconds = pipeline.tracker, 1e3 * pipeline.tracker.stage_seconds()
    if not len(milliseconds):
        milliseconds = np.zeros((1, len(STAGES)))
    total, biases = milliseconds.sum(axis=1), rows["biases"][-1] if len(rows) else np.zeros(6)
    return {
        "report_version": REPORT_VERSION,
        "slict2_ros": __version__,
        "scans": len(rows),
        "poses": len(poses),
        "scans_by_state": {state: int((rows["state"] == index).sum()) for index, state in enumerate(STATES)},
        "segments": tracker.segments,
        "duration_s": round(float(np.ptp(rows["time_s"])), 3) if len(rows) else 0.0,
        "length_m": round(float(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()), 3),
        "localised": bool(len(poses)) if pipeline.config.localisation.map_path else None,
        "ms_per_scan": dict(
            zip(("mean", "p99", "max"), rounded([total.mean(), np.percentile(total, 99), total.max()], 3), strict=True)
        ),
        "ms_by_stage": dict(zip(STAGES, rounded(milliseconds.mean(axis=0), 3), strict=True)),
        "imu": {
            "topic": pipeline.imu_topic,
            "frame": pipeline.imu_frame,
            "accel_unit": tracker.source.readings.accel_unit,
            "gyro_unit": tracker.rig.gyro_unit,
            "gyro_bias_rad_s": rounded(biases[:3]),
            "accel_bias_m_s2": rounded(biases[3:]),
        },
        "lidars": describe_lidars(pipeline),
        "degeneracy": _degenerate_spans(rows),
        "findings": [asdict(finding) for finding in pipeline.findings],
        "parameters": pipeline.config.changed(),
    }


def describe_lidars(pipeline: Pipeline) -> list[dict[str, Any]]:
    """The time offset is all that is added to the stamps, beside what the stamp setting does."""
    run, entries = pipeline.tracker.run, []
    rig = pipeline.tracker.rig if run is None else calibration(run)
    for k, lidar in enumerate(pipeline.lidars):
        entry = {
            "name": lidar.name,
            "topic": lidar.topic,
            "frame": lidar.frame,
            "layout": lidar.layout,
            "point_times": "one instant" if rig.instant[k] else lidar.times.convention,
            "stamp": lidar.setup.stamp,
            "extrinsic": rounded(to_seven(rig.extrinsics[k])),
            "extrinsic_source": lidar.extrinsic_source,
            "time_offset_s": round(
                rig.time_offsets_s[k] + (lidar.setup.time_offset_s or 0.0) + lidar.clock.shift_ns / 1e9, 6
            ),
        }
        if run is not None:
            entry |= uncertainties(calibration_covariances(run)[k])
        entries.append(entry)
    return entries


def uncertainties(covariance: Array) -> dict[str, Any]:
    sigmas = _SIGMA_GAIN * np.sqrt(covariance.diagonal())
    entry: dict[str, Any] = {"time_offset_sigma_s": round(float(sigmas[0]), 6)}
    if len(sigmas) > 1:
        entry["rotation_sigma_deg"] = rounded(np.degrees(np.minimum(sigmas[1:4], TURN_SIGMA_RAD)), 4)
        entry["translation_sigma_m"] = rounded(np.minimum(sigmas[4:], SHIFT_SIGMA_M), 5)
        for name, at, prior in (("rotation", 1, TURN_SIGMA_RAD), ("translation", 4, SHIFT_SIGMA_M)):
            variances, axes = np.linalg.eigh(covariance[at : at + 3, at : at + 3])
            entry[f"unseen_{name}_axes"] = [
                _direction(axis) for axis in axes.T[variances > (_UNSEEN_SHARE * prior) ** 2]
            ]
    return entry


def _direction(axis: Array) -> list[float]:
    return rounded(axis * math.copysign(1.0, axis[np.abs(axis).argmax()]), 3)


def _degenerate_spans(rows: Array) -> list[dict[str, Any]]:
    """Stretches of time in which the lidar held some direction weakly, each with the weakest in the world frame."""
    weak, spans = rows[rows["weak_count"] > 0], []
    for span in np.split(weak, np.flatnonzero(np.diff(weak["time_s"]) > 1.0) + 1):
        if len(span) >= 3:
            from_s, to_s = rounded(span["time_s"][[0, -1]] - rows["time_s"][0], 2)
            axis = np.linalg.eigh(span["weak_direction"].T @ span["weak_direction"])[1][:, -1]
            spans.append(
                {
                    "from_s": from_s,
                    "to_s": to_s,
                    "scans": len(span),
                    "directions": int(np.median(span["weak_count"])),
                    "direction": _direction(axis),
                }
            )
    return spans


def learnt_parameters(pipeline: Pipeline, hold_offsets: bool = False) -> dict[str, Any]:
    """Parameters that say what the run had to find out. A small or doubtful time offset is left to be estimated."""
    tracker = pipeline.tracker
    values = pipeline.config.changed() | {
        "imu_topic": pipeline.imu_topic,
        "accel_unit": tracker.source.readings.accel_unit,
    }
    if tracker.rig.gyro_unit != "rad/s":  # At rest, rad/s is only the default.
        values["gyro_unit"] = tracker.rig.gyro_unit
    for lidar, entry, period_s in zip(
        pipeline.lidars, describe_lidars(pipeline), tracker.source.periods_s, strict=True
    ):
        name, offset_s = lidar.name, entry["time_offset_s"]
        values |= {f"{name}_topic": lidar.topic, f"{name}_extrinsic": tuple(entry["extrinsic"])}
        if entry["point_times"] == "one instant" or lidar.times.guessed:
            values[f"{name}_time_field"] = "none" if entry["point_times"] == "one instant" else "sweep"
        if (
            lidar.setup.stamp == AUTO
            and lidar.times.last_s - period_s / 2 > 0
            and abs(offset_s + period_s) < 0.15 * period_s
        ):
            values[f"{name}_stamp"], offset_s = "end", offset_s + round(period_s, 2)
        if (
            entry["time_offset_sigma_s"] < 0.001
            and (hold_offsets or abs(offset_s) > 0.005)
            and not lidar.clock.shift_ns
        ):
            values[f"{name}_time_offset_s"] = round(offset_s, 5)
    return values
