"""Wheels and GNSS: what they correct, whether the stated sigmas hold, and what they cost."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros.common.findings import Findings
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.pipeline.result import Result
from slict2_ros.runner.runner import RunEvent, Runner
from slict2_ros.sensors.messages import FIX, LIDARS, WHEELS, Message
from slict2_ros.sensors.reader import SensorReader
from slict2_ros.simulation import worlds
from slict2_ros.simulation.aids import Receiver, Wheels, true_positions
from slict2_ros.simulation.devices import Scan
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import EPOCH_NS, SURVEY_CAR, TROLLEY, Scenario, Simulation

from .common import aligned_error_m, rms, table

_SEEDS, _ROUNDS = (1, 2, 3), 3
_OFFICE = replace(TROLLEY, seconds=45, world=worlds.office, style=replace(TROLLEY.style, speed=1.2, route="loop"))
_WHEELS = {
    "A bare corridor": Wheels(),
    "The wheels spin, twice": Wheels(slips=((10, 12, 1.0), (55, 57, 1.5))),
}
_RECEIVERS = {
    "RTK": Receiver(),
    "No fix for 15 s and for 40 s, and 80 ms late": Receiver(outages=((0, 15), (60, 100)), late_s=0.08),
    "Reflections": Receiver(reflections=((0, 4, (3, -2, 5)), (50, 62, (-1.5, 1, 2)), (90, 93, (20, 5, -8)))),
    "A plain receiver, of 1.5 m": Receiver(1.5),
}


def _runner(scenario: Scenario, is_aided: bool) -> Runner:
    aids = {"wheel_topic": scenario.wheels, "gnss_topic": scenario.receiver}
    config, findings = load_config([{name: aid.topic for name, aid in aids.items() if aid and is_aided}]), Findings()
    runner = Runner(config, findings, SensorReader(config, findings))
    runner.sensors.set_topics(scenario.imu.topic, [scenario.lidars[0].topic])
    return runner


def _scans(runner: Runner, messages: Iterable[Message], is_aided: bool) -> Iterator[list[RunEvent]]:
    for message in messages:
        if is_aided or message.type not in (FIX, *WHEELS):
            runner.add(message)
        if message.type in LIDARS:
            events = runner.process()
            runner.update_maps()
            yield events
    yield runner.process(finished=True)


def _run(messages: Iterable[Message], scenario: Scenario, is_aided: bool) -> tuple[Result, list[Tracked]]:
    runner = _runner(scenario, is_aided)
    events = [each for fresh in _scans(runner, messages, is_aided) for each in fresh]
    return runner.pipeline.result(), [each for each in events if isinstance(each, Tracked)]


def _truth(simulation: Simulation, stamps_ns: Iterable[int]) -> np.ndarray:
    return simulation.truth((np.array(stamps_ns) - EPOCH_NS) / 1e9)


def _error_cm(simulation: Simulation, result: Result) -> float:
    return 100 * aligned_error_m(result.poses[:, :3, 3], _truth(simulation, result.stamps_ns)[:, :3, 3])


def _on_wheels(scenario: Scenario, seed: int, scans: list[Scan]) -> list[float]:
    simulation = Simulation(scenario, seed)
    messages = list(messages_of(simulation, scans))
    (without, _), (result, tracked) = (_run(messages, scenario, is_aided) for is_aided in (False, True))
    estimates = [each.estimate for each in tracked[10:]]
    own, true = np.array([each.pose for each in estimates]), _truth(simulation, [each.stamp_ns for each in estimates])
    steps_m = (np.linalg.inv(own[:-1]) @ own[1:] - np.linalg.inv(true[:-1]) @ true[1:])[:, :3, 3]
    errors_m = (np.linalg.inv(own[0]) @ own - np.linalg.inv(true[0]) @ true)[:, :3, 3]
    covariances = [each.motion_covariance(estimates[0])[:3, :3] for each in estimates]
    chi2 = max(
        error @ np.linalg.solve(covariance, error) for error, covariance in zip(errors_m, covariances, strict=True)
    )
    share = 100 * float(np.mean([each.state == "tracking" for each in estimates]))
    step_cm = 100 * float(np.linalg.norm(steps_m, axis=1).max())
    return [_error_cm(simulation, without), _error_cm(simulation, result), share, step_cm, float(np.sqrt(chi2))]


def _on_earth(scenario: Scenario, seed: int, scans: list[Scan]) -> list[float]:
    simulation = Simulation(scenario, seed)
    messages = list(messages_of(simulation, scans))
    (without, _), (result, _) = (_run(messages, scenario, is_aided) for is_aided in (False, True))
    placement = result.graph.placement
    assert placement is not None and result.judged_fixes is not None
    errors_m = true_positions(placement.datum, result.poses[:, :3, 3]) - _truth(simulation, result.stamps_ns)[:, :3, 3]
    placed_cm = 100 * rms(errors_m), 100 * placement.datum.sigma_m
    refused = 100 * float(result.judged_fixes.is_refused.mean())
    return [_error_cm(simulation, without), _error_cm(simulation, result), *placed_cm, refused]


def _means(figures: dict[str, list[list[float]]]) -> Iterator[list[object]]:
    for name, rows in figures.items():
        yield [name, *np.mean(rows, axis=0).tolist()]


def _wheel_rows() -> Iterator[list[object]]:
    figures: dict[str, list[list[float]]] = {}
    for seed in _SEEDS:
        scans = list(Simulation(TROLLEY, seed).scans())
        for name, wheels in _WHEELS.items():
            figures.setdefault(name, []).append(_on_wheels(replace(TROLLEY, wheels=wheels), seed, scans))
        scans = list(Simulation(_OFFICE, seed).scans())
        scans = [replace(each, points=0 * each.points) if 20 < each.start_s < 32 else each for each in scans]
        figures.setdefault("The lidar is covered for 12 s", []).append(_on_wheels(_OFFICE, seed, scans))
    return _means(figures)


def _gnss_rows() -> Iterator[list[object]]:
    figures: dict[str, list[list[float]]] = {}
    for seed in _SEEDS:
        scans = list(Simulation(SURVEY_CAR, seed).scans())
        for name, receiver in _RECEIVERS.items():
            figures.setdefault(name, []).append(_on_earth(replace(SURVEY_CAR, receiver=receiver), seed, scans))
    return _means(figures)


def _cost_rows() -> Iterator[list[object]]:
    for name, rig in (("The corridor", TROLLEY), ("The drive", SURVEY_CAR)):
        scenario = replace(rig, wheels=Wheels(), receiver=Receiver())
        messages = list(messages_of(Simulation(scenario)))
        yield [name, *np.median([_costs(scenario, messages) for _ in range(_ROUNDS)], axis=0).tolist()]


def _costs(scenario: Scenario, messages: list[Message]) -> tuple[float, float]:
    """The two runs take turns, a second of the recording at a time, so that both meet the same load of the machine."""
    runners, spent_s = [_runner(scenario, is_aided) for is_aided in (False, True)], np.zeros(2)
    runs = [_scans(runner, messages, bool(k)) for k, runner in enumerate(runners)]
    for _ in range(int(scenario.seconds) + 1):
        for k, run in enumerate(runs):
            began_s = perf_counter()
            list(islice(run, 10))
            spent_s[k] += perf_counter() - began_s
    without, aided = (each.pipeline.result().stage_seconds.sum() for each in runners)
    return aided / without, spent_s[1] / spent_s[0]


def tables(_: Path) -> Iterator[str]:
    header = [
        "Run",
        "Error without, cm",
        "With, cm",
        "`tracking`, %",
        "Largest step's error, cm",
        "Worst error, sigmas",
    ]
    yield table("Wheels", header, _wheel_rows())
    header = ["Receiver", "Error without, cm", "With, cm", "On the Earth, cm", "Stated, cm", "Refused, %"]
    yield table("GNSS", header, _gnss_rows())
    yield table("Time with both, over that with neither", ["Run", "A scan", "All the work"], _cost_rows())
