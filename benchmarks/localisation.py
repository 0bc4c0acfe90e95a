"""Second visits to a saved map: with another path, other noise, people walking and a tenth of the objects moved."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros import Odometry
from slict2_ros.common.arrays import Array
from slict2_ros.common.geometry import pose_from
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.files.clouds import MAP_VERTEX, Notes, write_cloud
from slict2_ros.simulation.devices import dome, spinning
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import EPOCH_NS, LIFELIKE_RIGS, Scenario, Simulation

from .common import pipeline_of, rms, run, table

STARTS = 20
OFFICE = LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(32, 512, 22.5))
STREETS = replace(LIFELIKE_RIGS["atv"], seconds=60, style=replace(LIFELIKE_RIGS["atv"].style, speed=6.0)).with_lidar(
    pattern=spinning(32, 512, 22.5), max_range_m=100, angle_sigma_deg=0.02
)
WRONG_M = 0.5


def _mapped(scenario: Scenario, path: Path) -> Array:
    """Returns T_map_truth."""
    simulation = Simulation(scenario)
    outcome = run(simulation, simulation.scans())
    saved = pipeline_of(outcome.odometry).result()
    write_cloud(path, MAP_VERTEX, (piece.view(MAP_VERTEX) for piece in saved.surfels()), notes=Notes(has_sides=True))
    return alignment(simulation.truth((saved.stamps_ns - EPOCH_NS) / 1e9)[:, :3, 3], saved.poses[:, :3, 3])


def _locking_on(simulation: Simulation, T_map_truth: Array, **parameters: object) -> tuple[float, float]:
    """When, and how wrong. Both are infinite if it does not."""
    for estimates in feed(Odometry(simulation.extrinsics, parameters), simulation.imu, simulation.scans()):
        for each in (each for each in estimates if each.T_map_world is not None):
            time_s = (each.stamp_ns - EPOCH_NS) / 1e9
            return time_s, float(
                np.linalg.norm(
                    (each.T_map_world @ each.pose - T_map_truth @ simulation.truth(np.array([time_s]))[0])[:3, 3]
                )
            )
    return np.inf, np.inf


def _place(scenario: Scenario, path: Path) -> dict[str, object]:
    T_map_truth, rng, figures = _mapped(scenario, path), np.random.default_rng(0), {}
    for name, own in (("the same lidar", scenario), ("a Mid-360", scenario.with_lidar(pattern=dome, max_range_m=60))):
        simulation = Simulation(own, visit=Visit(1, 0.3, True, 0.3))
        scans = list(simulation.scans())
        outcome = run(simulation, scans, {"map_path": str(path)})
        stamps_ns, poses = outcome.odometry.trajectory()
        errors = (poses - T_map_truth @ simulation.truth((stamps_ns - EPOCH_NS) / 1e9))[:, :3, 3]
        figures[f"The other way round, with {name}: error in cm, first / second half"] = " / ".join(
            f"{100 * rms(half):.1f}" for half in np.array_split(errors, 2)
        )
    figures["Time per scan once locked on / odometry's"] = float(
        outcome.ms[-300:].mean() / run(simulation, scans).ms[-300:].mean()
    )

    visits = [
        Simulation(scenario, visit=Visit(1, rng.random(), k % 2 == 0, rng.uniform(-0.3, 0.3)), seconds=10.1)
        for k in range(STARTS)
    ]
    for each in visits[1:]:
        each.scene = visits[0].scene
    guessed = [
        _locking_on(
            each,
            T_map_truth,
            map_path=str(path),
            initial_pose=T_map_truth @ each.truth(np.zeros(1))[0] @ pose_from((1.4, 1.4, 0), (0, 0, 0.259, 0.966)),
        )
        for each in visits[:5]
    ]
    figures["From a guess 2 m and 30 degrees off: slowest of 5, s"] = max(time_s for time_s, _ in guessed)
    times_s, errors_m = np.array([_locking_on(each, T_map_truth, map_path=str(path)) for each in visits]).T
    figures[f"With no guess: locked on in 10 s, of {STARTS}"] = int(np.isfinite(times_s).sum())
    figures["Of those, wrongly"] = int((np.isfinite(times_s) & (errors_m > WRONG_M)).sum())
    elsewhere = [
        _locking_on(Simulation(scenario, seed, seconds=10.1), T_map_truth, map_path=str(path))[0]
        for seed in range(2, 6)
    ]
    figures["In 4 other worlds: locked on"] = int(np.isfinite(elsewhere).sum())
    began = perf_counter()
    Odometry(np.eye(4), {"map_path": str(path)})
    figures["Loading: s, for MB"] = f"{perf_counter() - began:.2f}, for {path.stat().st_size / 1e6:.0f}"
    return figures


def tables(_: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        office, streets = (_place(scenario, Path(folder, "map.ply")) for scenario in (OFFICE, STREETS))
    yield table(
        "Localising", ["", "Office, 47 m", "Campus, 340 m"], [[name, office[name], streets[name]] for name in office]
    )
