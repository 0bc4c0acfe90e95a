"""report.html: one page that needs no other file and runs no script."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.stopwatch import STAGES
from .pictures import chart, plan_view

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 860px; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.6em 0 .4em; border-bottom: 1px solid #ddd } h3 { margin: 1em 0 .2em; font-size: 1em }
svg { width: 100% } svg text { font-size: 12px; fill: #555 }
table { border-collapse: collapse } th, td { text-align: left; vertical-align: top; padding: .1em 1.5em .1em 0 }
th { font-weight: normal; color: #666 } td, li { overflow-wrap: anywhere } .legend { margin: 0 } .legend span { margin-right: 1em }
"""
_LOOPS_KEY = " Each loop is a blue line between two rings."
_LOOPS_LISTED = 20
_IMU_LABELS = {
    "gyro_delay_s": "Gyro's delay (s)",
    "accel_delay_s": "Accelerometer's delay (s)",
    "gyro_scale_error": "Gyro's errors of scale and axes",
    "accel_scale_error": "Accelerometer's errors of scale and axes",
}
_LIDAR_LABELS = {
    "topic": "Topic",
    "frame": "Frame",
    "layout": "Layout",
    "point_times": "Point times",
    "time_offset_s": "Time offset (s)",
    "time_offset_sigma_s": "Its sigma (s)",
    "extrinsic": "Extrinsic (x y z qx qy qz qw)",
    "extrinsic_given": "As it was given",
    "extrinsic_source": "Its source",
    "translation_sigma_m": "Sigma of translation (m)",
    "rotation_sigma_deg": "Sigma of rotation (deg)",
    "unseen_translation_axes": "Translations that the motion did not reveal",
    "unseen_rotation_axes": "Rotations that the motion did not reveal",
}


def render_page(report: Mapping[str, Any], rows: Array, stage_seconds: Array, path: Array, surfels: Array) -> str:
    times_s = rows["time_s"] - rows["time_s"][:1]
    findings = [
        f"{each['message'][0].upper()}{each['message'][1:]}" + f" ({each['count']} times)" * (each["count"] > 1)
        for each in report["findings"]
    ]
    spans = [
        f"From {span['from_s']:g} s to {span['to_s']:g} s the lidar held little along {span['direction']} in the world frame, so the IMU was relied on."
        for span in report["degeneracy"]
    ]
    loop_ends = [(each["from_position"], each["to_position"]) for each in report["loops"]]
    sections = {
        "Summary": _table(_summary(report)),
        "Findings": _list(findings, "Nothing was found wrong with the input."),
        "Map and path": plan_view(surfels, path, np.reshape(loop_ends, (-1, 2, 3)))
        + f"<p>From above, with x to the right. The path starts at the green dot.{_LOOPS_KEY * bool(loop_ends)}</p>"
        + "".join(f"<p>{escape(each)}</p>" for each in report["suggestions"]),
        **({"Loops": _loops(report["loops"])} if report["parameters"].get("loop_closure") else {}),
        "Time per scan, in ms": chart(
            np.arange(len(stage_seconds)), dict(zip(STAGES, 1e3 * stage_seconds.T, strict=True)), "scans", stacked=True
        ),
        "Gyro bias, in rad/s": chart(times_s, dict(zip("xyz", rows["biases"][:, :3].T, strict=True)), "s"),
        "Accelerometer bias, in m/s²": chart(times_s, dict(zip("xyz", rows["biases"][:, 3:].T, strict=True)), "s"),
        "Calibration": "".join(_calibration(report)),
        "Degeneracy and fit": _list(spans, "The lidar held every direction throughout.")
        + chart(
            times_s,
            {"share of points that fit the map": rows["inlier_share"], "weak directions": rows["weak_count"]},
            "s",
        ),
        "Parameters that differ from the defaults": _table(report["parameters"])
        if report["parameters"]
        else "<p>None.</p>",
    }
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta name="slict2_report_version" content="{report["report_version"]}"><title>SLICT2 run</title><style>{_STYLE}</style></head>'
        "<body><h1>SLICT2 run</h1>"
        + "\n".join(f"<h2>{title}</h2>{body}" for title, body in sections.items())
        + "</body></html>\n"
    )


def _summary(report: Mapping[str, Any]) -> dict[str, str]:
    states, speed = report["scans_by_state"], report["ms_per_scan"]
    summary = {
        "Run": f"{report['duration_s']:.1f} s and {report['length_m']:.1f} m, in {report['segments']} segment{'s' * (report['segments'] != 1)}",
        "Scans": f"{states['tracking']} tracked, {states['imu_only']} on the IMU alone, {states['lost']} lost",
        "Time per scan": f"{speed['mean']:.2f} ms on average, and {speed['p99']:.2f} ms at the 99th percentile",
        "Map": f"{report['surfels']:,} surfels",
    }
    return summary | ({} if report["localised"] is None else {"Localised": "yes" if report["localised"] else "no"})


def _loops(loops: list[Mapping[str, Any]]) -> str:
    lines = [
        f"At {each['to_s']:g} s the rig saw again what it saw at {each['from_s']:g} s, "
        + ("in another segment." if each["joins_segments"] else f"and the odometry was out by {each['drift_m']:.2f} m.")
        for each in loops[:_LOOPS_LISTED]
    ]
    more = f"<p>report.json lists all {len(loops)}.</p>" * (len(loops) > _LOOPS_LISTED)
    return _list(lines, "No place was recognised beyond doubt.") + more


def _calibration(report: Mapping[str, Any]) -> Iterable[str]:
    imu = report["imu"]
    yield "<h3>IMU</h3>" + _table(
        {"Topic": imu["topic"], "Frame": imu["frame"], "Units": f"{imu['gyro_unit']}, {imu['accel_unit']}"}
        | {label: imu[key] for key, label in _IMU_LABELS.items() if key in imu}
    )
    for lidar in report["lidars"]:
        yield f"<h3>{escape(lidar['name'])}</h3>"
        yield _table(
            {label: "none" if lidar[key] == [] else lidar[key] for key, label in _LIDAR_LABELS.items() if key in lidar}
        )


def _table(rows: Mapping[str, Any]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in rows.items())
        + "</table>"
    )


def _list(items: list[str], otherwise: str) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else f"<p>{otherwise}</p>"
