"""What a robot gets while the tracker starts, repairs or recovers: stalls, jumps, tilt, and poses that are not good."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from slict2_ros.simulation.devices import Scan
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, Simulation

from .common import run, table

_NEXT_SCAN_NS = 250_000_000


def _cases() -> Iterator[tuple[str, Simulation, list[Scan]]]:
    walk = Simulation(LIFELIKE_RIGS["handheld"])
    scans, in_degrees = list(walk.scans()), copy.copy(walk)
    in_degrees.imu = np.column_stack((walk.imu[:, 0], np.degrees(walk.imu[:, 1:4]), walk.imu[:, 4:]))
    yield "No fault", walk, scans
    yield "The gyro is in deg/s", in_degrees, scans
    stepped = [replace(scan, start_s=scan.start_s + 0.12 * (scan.start_s > 20)) for scan in scans]
    yield "The lidar's clock steps by 120 ms", walk, stepped
    yield "The lidar stops for 11 s", walk, [scan for scan in scans if not 15 < scan.start_s < 26]
    drive = Simulation(replace(LIFELIKE_RIGS["atv"], style=replace(LIFELIKE_RIGS["atv"].style, rest_s=-6)), seconds=30)
    yield "`atv`, starting at 8 m/s", drive, list(drive.scans())


def _row(name: str, simulation: Simulation, scans: list[Scan]) -> list[object]:
    outcome = run(simulation, scans)
    ms = np.minimum(outcome.ms, run(simulation, scans).ms)
    is_good = np.array([each.state == "tracking" for each in outcome.estimates])
    stamps_ns = np.array([each.stamp_ns for each in outcome.estimates])[is_good]
    poses, truth = outcome.poses[is_good], outcome.truth[is_good]
    own, true = (np.linalg.inv(each[:-1]) @ each[1:] for each in (poses, truth))
    jumps_m = np.linalg.norm((own - true)[:, :3, 3], axis=1)[np.diff(stamps_ns) < _NEXT_SCAN_NS]
    tilts_deg = np.degrees(np.arccos((poses[:, 2, :3] * truth[:, 2, :3]).sum(axis=1).clip(max=1)))
    stall = float(ms.max() / np.median(ms))
    return [name, stall, float(100 * jumps_m.max()), float(np.median(tilts_deg)), int((~is_good).sum())]


def tables(_: Path) -> Iterator[str]:
    header = [
        "Run",
        "Slowest scan / median",
        "Worst error of a step, cm",
        "Median tilt, degrees",
        "Poses not `tracking`",
    ]
    yield table("On `handheld`, unless another rig is named", header, (_row(*case) for case in _cases()))
