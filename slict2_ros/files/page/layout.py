"""The page's sections, in order."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.scenery import HEIGHT_COLOURS, LOOP_COLOUR, STATE_COLOURS
from ...common.stopwatch import STAGES
from .charts import chart
from .course import Axis, Course
from .fixes import FixesSeen, gnss_section
from .grids import grids_section
from .markup import bullets, place_link, spread, table, text, when
from .scene import MOST_LOOPS, map_section
from .timeline import findings_list, timeline

_SCRIPTS = ("splats.js", "camera.js", "viewer.js", "charts.js")
_LISTED = 20  # loops, or spans of degeneracy
_IMU_LABELS = {
    "gyro_delay_s": "Gyro's delay (s)",
    "accel_delay_s": "Accelerometer's delay (s)",
    "gyro_scale_error": "Gyro's errors of scale and axes",
    "accel_scale_error": "Accelerometer's errors of scale and axes",
}
_WHEEL_LABELS = {
    "topic": "Topic",
    "frame": "Frame",
    "messages": "Readings",
    "held_scans": "Scans in which they helped to hold the pose",
    "scale": "Their speed, over the true one",
    "scale_sigma": "Its sigma",
    "delay_s": "Delay (s)",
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


def render_page(
    report: Mapping[str, Any],
    course: Course,
    stage_seconds: Array,
    surfels: Array,
    grid_pictures: Sequence[str] = (),
    fixes: FixesSeen | None = None,
) -> str:
    time, scans = Axis(course.times_s, "s"), Axis(np.arange(len(stage_seconds), dtype=float), "scans")
    loop_ends = [(each["from_position"], each["to_position"]) for each in spread(report["loops"], MOST_LOOPS)]
    grade, _, reason = report["verdict_line"].partition(":")
    opening = (
        f'<h1>SLICT2 run</h1><p id="verdict" class="{report["verdict"]}"><strong>{text(grade)}:</strong>{text(reason)}</p>'
        + timeline(report, course, time)
        + f"<h2>Findings</h2>{findings_list(report['findings'])}"
        + f'<h2 id="map">Map and path</h2>{map_section(surfels, course, np.reshape(loop_ends, (-1, 2, 3)))}'
        + "".join(f"<p>{text(each)}</p>" for each in report["suggestions"])
    )
    sections = {
        **({"Occupancy grid": grids_section(report["grids"], grid_pictures)} if grid_pictures else {}),
        "Summary": table(_summary(report)),
        **({"On the Earth": gnss_section(report, course, fixes)} if report.get("gnss") or report.get("datum") else {}),
        **(
            {"Loops": _loops(report["loops"])}
            if report["loops"] or report["parameters"].get("loop_closure") is not False
            else {}
        ),
        "Degeneracy": _degeneracy(report["degeneracy"]),
        "Points that fit the map, in %": chart(time, {"fit": 100 * course.inlier_shares}, "%"),
        "Sigma of the position's drift, in m": chart(time, {"sigma": course.drift_sigmas_m}, "m"),
        "Time per scan, in ms": chart(scans, dict(zip(STAGES, 1e3 * stage_seconds.T, strict=True)), "ms", stacked=True),
        "Gyro bias, in rad/s": chart(time, dict(zip("xyz", course.biases[:, :3].T, strict=True)), "rad/s"),
        "Accelerometer bias, in m/s²": chart(time, dict(zip("xyz", course.biases[:, 3:].T, strict=True)), "m/s²"),
        "Calibration": "".join(_calibration(report)),
        "Parameters that differ from the defaults": table(report["parameters"])
        if report["parameters"]
        else "<p>None.</p>",
    }
    return "".join([
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="slict2_report_version" content="{report["report_version"]}"><title>SLICT2 run</title>',
        '<link rel="icon" href="data:,">',  # Without one, a browser asks the server for it.
        f"<style>{_colours()}{_beside('report.css')}</style></head><body>",
        opening,
        *(f"\n<h2>{title}</h2>{body}" for title, body in sections.items()),
        f"\n<script>{''.join(map(_beside, _SCRIPTS))}</script></body></html>\n",
    ])  # fmt: skip


def _beside(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _colours() -> str:
    named = "".join(f"--{name}: rgb{colour}; " for name, colour in (STATE_COLOURS | {"loop": LOOP_COLOUR}).items())
    return f":root {{ {named}--heights: {', '.join(f'rgb{colour}' for colour in HEIGHT_COLOURS)} }}\n"


def _summary(report: Mapping[str, Any]) -> dict[str, str]:
    states, speed = report["scans_by_state"], report["ms_per_scan"]
    summary = {
        "Run": f"{report['duration_s']:.1f} s and {report['length_m']:.1f} m, in {report['segments']} segment{'s' * (report['segments'] != 1)}",
        "Scans": f"{states['tracking']} tracked, {states['imu_only']} on the IMU alone, {states['lost']} lost",
        "Time per scan": f"{speed['mean']:.2f} ms on average, {speed['p99']:.2f} ms at the 99th percentile, and {speed['max']:.2f} ms at most",
        "Map": f"{report['surfels']:,} surfels",
    }
    return summary | ({} if report["localised"] is None else {"Localised": "yes" if report["localised"] else "no"})


def _loops(loops: list[Mapping[str, Any]]) -> str:
    def at(time_s: float) -> str:
        return place_link(time_s, time_s, f"{time_s:.1f} s")

    lines = [
        f"At {at(each['to_s'])} the rig saw again what it saw at {at(each['from_s'])}, "
        + ("in another segment." if each["joins_segments"] else f"and the odometry was out by {each['drift_m']:.2f} m.")
        for each in loops[:_LISTED]
    ]
    return bullets(lines, len(loops), "No place was recognised beyond doubt.")


def _degeneracy(spans: list[Mapping[str, Any]]) -> str:
    lines = [
        place_link(each["from_s"], each["to_s"], when(each["from_s"], each["to_s"]).capitalize())
        + f" the lidar held little along {each['direction']} in the world frame, so the IMU was relied on."
        for each in spans[:_LISTED]
    ]
    return bullets(lines, len(spans), "The lidar held every direction throughout.")


def _calibration(report: Mapping[str, Any]) -> Iterable[str]:
    imu = report["imu"]
    yield "<h3>IMU</h3>" + table(
        {"Topic": imu["topic"], "Frame": imu["frame"], "Units": f"{imu['gyro_unit']}, {imu['accel_unit']}"}
        | {label: imu[key] for key, label in _IMU_LABELS.items() if key in imu}
    )
    if wheels := report.get("wheels"):
        yield "<h3>Wheels</h3>" + table({label: wheels[key] for key, label in _WHEEL_LABELS.items() if key in wheels})
    for lidar in report["lidars"]:
        yield f"<h3>{text(lidar['name'])}</h3>"
        yield table(
            {label: "none" if lidar[key] == [] else lidar[key] for key, label in _LIDAR_LABELS.items() if key in lidar}
        )
