"""The content of report.json, and the parameters that a run has learnt."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import __version__
from ..common.arrays import Array
from ..common.findings import Findings
from ..common.geometry import inverse, rounded, to_seven
from ..common.grid import FREE, Grid
from ..common.stopwatch import STAGES
from ..core.factors.first_prior import extrinsic_prior
from ..core.inputs.settings import Settings
from ..core.trajectory.global_states import ACCEL_DELAY, ACCEL_SCALE, GYRO_SCALE
from ..core.trajectory.uncertainty import CALIBRATION_GAIN
from ..mapping.returns import retraced_share
from ..parameters.config import AUTO, Config
from ..parameters.scale import UNSCALED
from ..pipeline.pipeline import Summary
from ..pipeline.result import Result
from ..sensors.clocks import means_stamp_at_end
from ..sensors.reader import SensorReader
from ..sensors.timeline import LONGEST_STEP_S
from ..tracking.states import POSE_STATES
from .aids import describe_receiver, describe_wheels, on_earth
from .verdict import verdict_of

REPORT_VERSION = 1
_CLOSE_LOOPS = "The run comes back to a place. Set loop_closure to auto to remove the drift of the way round."
_COARSE_GRID = "The site is large, so the grid's cells are too. For finer ones, raise map_memory_mb with slict2 export."
_NO_GRID = "There is no grid, since the loaded map is not level. To get one, run the recording without that map."
_UNOBSERVABLE_SHARE = 0.7  # of the prior's sigma, above which a direction counts as unobservable


def make_report(result: Result, status: dict[str, Any]) -> dict[str, Any]:
    """From the store's tables, and its last `status_of`."""
    rows, poses, milliseconds = result.rows, result.poses, 1e3 * result.stage_seconds
    if not len(milliseconds):
        milliseconds = np.zeros((1, len(STAGES)))
    total, localisation = milliseconds.sum(axis=1), result.config.localisation
    retraced, steps_s = retraced_share(poses[:, :3, 3]), np.diff(np.sort(rows["time_s"]))
    report = {
        "scans": len(rows),
        "poses": len(poses),
        "scans_by_state": {state: int((rows["state"] == index).sum()) for index, state in enumerate(POSE_STATES)},
        "segments": result.segments,
        "duration_s": round(float(np.ptp(rows["time_s"])), 3) if len(rows) else 0.0,
        "scanned_s": round(float(steps_s[steps_s <= LONGEST_STEP_S].sum()), 3),
        "length_m": round(float(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum()), 3),
        "drift_sigma_m": round(float(result.drift_sigmas_m[result.is_placed].max(initial=0.0)), 3),
        "localised": bool(len(poses)) if localisation.map_path else None,
        "loops": _loops(result),
        "ms_per_scan": dict(
            zip(("mean", "p99", "max"), rounded([total.mean(), np.percentile(total, 99), total.max()], 3), strict=True)
        ),
        "ms_by_stage": dict(zip(STAGES, rounded(milliseconds.mean(axis=0), 3), strict=True)),
        "degeneracy": _degenerate_spans(rows),
        "suggestions": suggestions(result, [], status),
    } | status
    report |= on_earth(result, status)
    return {"report_version": REPORT_VERSION, "slict2_ros": __version__} | verdict_of(report, retraced) | report


def suggestions(result: Result, grids: list[dict[str, Any]], status: dict[str, Any]) -> list[str]:
    """`grids` are the report's entries."""
    localisation, asked_m = result.config.localisation, result.config.grid.grid_resolution_m
    has_open_loops = localisation.loop_closure is False and not localisation.map_path
    said = {
        _CLOSE_LOOPS: has_open_loops and retraced_share(result.poses[:, :3, 3]) > 0,
        _COARSE_GRID: any(each["resolution_m"] > asked_m for each in grids),
        _NO_GRID: asked_m and not result.graph.is_level,
    }
    return [sentence for sentence, applies in said.items() if applies] + list(status.get("unused_aids", ()))


def describe_grid(file: str, grid: Grid) -> dict[str, Any]:
    return {
        "file": file,
        "floor_height_m": grid.floor_height_m,
        "resolution_m": grid.resolution_m,
        "size_m": rounded(grid.resolution_m * np.array(grid.image.shape[::-1]), 2),
        "free_m2": round(int(np.count_nonzero(grid.image == FREE)) * grid.resolution_m**2, 1),
    }


def status_of(summary: Summary, sensors: SensorReader, config: Config, findings: Findings) -> dict[str, Any]:
    """The part of the report that the tables do not hold. It is stored with each commit."""
    biases = np.zeros(6) if summary.last_step is None else summary.last_step.global_states[:6]
    return {
        "recording_s": round(sensors.timeline.now_s, 3),
        "silent_end_s": round(sensors.silent_end_s, 3),
        "imu": {
            "topic": sensors.imu_topic,
            "frame": sensors.imu_frame,
            "accel_unit": summary.calibration.units.accel,
            "gyro_unit": summary.calibration.units.gyro,
            "accel_scale": list(summary.calibration.units.accel_scale),
            "gyro_scale": list(summary.calibration.units.gyro_scale),
            "gyro_bias_rad_s": rounded(biases[:3]),
            "accel_bias_m_s2": rounded(biases[3:]),
            **_imu_errors(summary),
        },
        "lidars": describe_lidars(summary, sensors, config.settings),
        "wheels": describe_wheels(summary, sensors),
        "gnss": describe_receiver(sensors),
        "unused_aids": sensors.unused_aids,
        "datum": summary.map_datum and summary.map_datum._asdict(),
        "normals_face_lidar": summary.has_sides,
        "findings": [
            asdict(finding) | {"spans_s": [rounded(span, 2) for span in summary.occasions.of(finding)]}
            for finding in findings
        ],
        "parameters": config.changed(),
    }


def _loops(result: Result) -> list[dict[str, Any]]:
    graph, loops = result.graph, []
    for edge in graph.loops:
        old, new = graph.submap(edge.first), graph.submap(edge.second)
        from_s, to_s = rounded([each.keyframes["time_s"][0] - result.rows["time_s"][0] for each in (old, new)], 2)
        here, there = (rounded(graph.poses[each.node, :3, 3], 3) for each in (old, new))
        drift: Array = (inverse(old.T_track_submap) @ new.T_track_submap - edge.T_first_second)[:3, 3]
        ends = {"from_s": from_s, "to_s": to_s, "from_position": here, "to_position": there}
        loops.append(ends | {"drift_m": round(math.hypot(*drift), 3), "joins_segments": old.map_id != new.map_id})
    return loops


def _imu_errors(summary: Summary) -> dict[str, Any]:
    if (step := summary.last_step) is None:
        return {}
    states = step.global_states
    return {
        "gyro_delay_s": round(summary.imu_delay_s, 5),
        "accel_delay_s": round(summary.imu_delay_s + float(states[ACCEL_DELAY]), 5),
        "gyro_scale_error": rounded(states[GYRO_SCALE : GYRO_SCALE + 9], 4),
        "accel_scale_error": rounded(states[ACCEL_SCALE : ACCEL_SCALE + 9], 4),
        "gyro_noise_learnt": round(step.imu_densities[0], 6),
        "accel_noise_learnt": round(step.imu_densities[1], 5),
    }


def describe_lidars(summary: Summary, sensors: SensorReader, settings: Settings) -> list[dict[str, Any]]:
    """A time offset here is the sum of the configured one, the estimated one and the shift between clocks."""
    calibration, entries = summary.calibration, []
    for k, lidar in enumerate(sensors.lidars):
        entry = {
            "name": lidar.name,
            "topic": lidar.topic,
            "frame": lidar.frame,
            "layout": lidar.layout,
            "point_times": lidar.times.convention if calibration.deskewed_to[k] is None else "one instant",
            "scale": list(summary.cloud_scales[k]),
            "stamp": lidar.setup.stamp,
            "extrinsic": rounded(to_seven(calibration.extrinsics[k])),
            "extrinsic_given": rounded(to_seven(summary.calibration.given_extrinsics[k])),
            "extrinsic_source": lidar.extrinsic_source,
            "time_offset_s": round(
                calibration.time_offsets_s[k] + (lidar.setup.time_offset_s or 0.0) + lidar.clock.shift_ns / 1e9, 6
            ),
        }
        if summary.lidar_covariances:
            entry |= uncertainties(summary.lidar_covariances[k], settings)
        entries.append(entry)
    return entries


def uncertainties(covariance: Array, settings: Settings) -> dict[str, Any]:
    """From the covariance of one lidar's states: its time offset, and if they are estimated,
    rotation and translation.
    """
    sigmas, priors = CALIBRATION_GAIN * np.sqrt(covariance.diagonal()), extrinsic_prior(settings)
    entry: dict[str, Any] = {"time_offset_sigma_s": round(float(sigmas[0]), 6)}
    if len(sigmas) > 1:
        entry["rotation_sigma_deg"] = rounded(np.degrees(sigmas[1:4]), 4)
        entry["translation_sigma_m"] = rounded(sigmas[4:], 5)
        for name, at, prior in (("rotation", 1, priors[0]), ("translation", 4, priors[3])):
            variances, axes = np.linalg.eigh(covariance[at : at + 3, at : at + 3])
            entry[f"unseen_{name}_axes"] = [
                _direction(axis) for axis in axes.T[variances > (_UNOBSERVABLE_SHARE * prior) ** 2]
            ]
    return entry


def _direction(axis: Array) -> list[float]:
    return rounded(axis * math.copysign(1.0, axis[np.abs(axis).argmax()]), 3)


def _degenerate_spans(rows: Array) -> list[dict[str, Any]]:
    """Stretches of time with a degenerate direction, each with its mean direction in the world frame."""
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


def learnt_parameters(
    summary: Summary, sensors: SensorReader, config: Config, fix_offsets: bool = False
) -> dict[str, Any]:
    """Parameters that say what the run had to find out. A small or uncertain time offset is left to be estimated."""
    units = summary.calibration.units
    values = config.changed() | {"imu_topic": sensors.imu_topic, "accel_unit": units.accel}
    if units.gyro != "rad/s":  # A run at rest cannot confirm rad/s, so that is left to be checked.
        values["gyro_unit"] = units.gyro
    scales = {"gyro_scale": units.gyro_scale, "accel_scale": units.accel_scale}
    scales |= {f"{lidar.name}_scale": summary.cloud_scales[lidar.index] for lidar in sensors.lidars}
    values |= {name: scale for name, scale in scales.items() if scale != UNSCALED}
    for lidar, entry, period_s in zip(
        sensors.lidars, describe_lidars(summary, sensors, config.settings), summary.periods_s, strict=True
    ):
        # Without point times a cloud is taken at its stamp, so any other instant must go into the time offset.
        name, instant_s = lidar.name, summary.instants_s[lidar.index]
        offset_s = entry["time_offset_s"] + instant_s
        values |= {f"{name}_topic": lidar.topic, f"{name}_extrinsic": tuple(entry["extrinsic"])}
        if entry["point_times"] == "one instant":
            values[f"{name}_time_field"] = "none"
        if (
            lidar.setup.stamp == AUTO
            and not instant_s
            and lidar.times.last_s - period_s / 2 > 0
            and means_stamp_at_end(offset_s, period_s)
        ):
            values[f"{name}_stamp"], offset_s = "end", offset_s + round(period_s, 2)
        is_constant = not (lidar.clock.shift_ns or summary.clocks_changed)
        is_sure = entry["time_offset_sigma_s"] < 0.001 and is_constant
        if (is_sure or abs(instant_s) > 0.005) and (fix_offsets or abs(offset_s - summary.imu_delay_s) > 0.005):
            values[f"{name}_time_offset_s"] = round(offset_s, 5)
    if "lidar_time_offset_s" in values and summary.imu_delay_s:  # A fixed offset no longer shows the delay.
        values["imu_delay_s"] = round(summary.imu_delay_s, 5)
    return values
