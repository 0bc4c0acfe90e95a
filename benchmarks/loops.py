"""Loop closure: what it corrects, whether twins deceive it, its long runs, and a second visit to its map."""

import itertools
import json
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros import Odometry
from slict2_ros.cli.main import NOT_TRUSTED
from slict2_ros.common.arrays import Array
from slict2_ros.common.geometry import transform_points
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.simulation.devices import Scan, spinning
from slict2_ros.simulation.motions import Visit
from slict2_ros.simulation.recorder import feed, messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, LIFELIKE_RIGS, Scenario, Simulation
from slict2_ros.simulation.twins import in_twins

from .common import aligned_error_m, pipeline_of, resident_mb, rms, run, table

_FALSE_M = 0.5
_FIRST_SCAN_S = 0.1237  # when it ends. The report's times count from there.
_LONG_LAPS, _MEMORY_MB = 10, 200


def lapping(rig: str, seconds: float, laps: float) -> Scenario:
    scenario = LIFELIKE_RIGS[rig]
    return replace(scenario, seconds=seconds, style=replace(scenario.style, laps=laps))


_CONE = lapping("atv", 130, 1.4).with_lidar(layout="livox_cloud", max_range_m=70)
_RINGS = lapping("atv", 130, 1.4).with_lidar(
    layout="velodyne", stamp_at_end=True, pattern=spinning(16, 600, 15, 0), max_range_m=30
)


def _cases() -> Iterator[tuple[str, Simulation, tuple[float, float]]]:
    """Each with the span in which both sensors are silent."""
    yield "`atv`, 1.4 laps of 750 m, seeing 70 m", Simulation(_CONE), (0, 0)
    yield "The same with 16 rings that see 30 m", Simulation(_RINGS), (0, 0)
    yield "`legged`, 2 laps, silent for 8 s", Simulation(lapping("legged", 80, 2)), (22, 30)
    yield "`tunnel`, which has no loop", Simulation(LIFELIKE_RIGS["tunnel"]), (0, 0)
    walk = LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(32, 512, 22.5))
    yield "Twins, with 32 rings", in_twins(walk, 1.3), (0, 0)
    yield "The same, silent for 8 s", in_twins(walk, 1.3), (12, 20)
    yield "Twins, with `legged`", in_twins(LIFELIKE_RIGS["legged"], 1.3), (0, 0)


def _run(bag: Path, out: Path, *settings: str) -> None:
    command = [sys.executable, "-m", "slict2_ros", "run", str(bag), "-o", str(out)]
    done = subprocess.run([*command, *(f"--set={each}" for each in settings)], capture_output=True, check=False)
    if done.returncode != NOT_TRUSTED:  # as a run in segments is
        done.check_returncode()


def _saved(simulation: Simulation, out: Path) -> tuple[Array, Array]:
    """T_true_map, and the errors of the positions under it."""
    rows = np.loadtxt(out / "trajectory.tum")
    truth = simulation.truth(rows[:, 0] - EPOCH_NS / 1e9)[:, :3, 3]
    T_true_map = alignment(rows[:, 1:4], truth)
    return T_true_map, transform_points(T_true_map, rows[:, 1:4]) - truth


def _false_loops(simulation: Simulation, out: Path, loops: list[dict[str, Array]]) -> int:
    """Those whose ends are not as far apart as the rig really was."""
    R_true_map, count = _saved(simulation, out)[0][:3, :3], 0
    for loop in loops:
        here, there = simulation.truth(_FIRST_SCAN_S + np.array([loop["from_s"], loop["to_s"]]))[:, :3, 3]
        apart = R_true_map @ np.subtract(loop["to_position"], loop["from_position"])
        count += bool(np.linalg.norm(there - here - apart) > _FALSE_M)
    return count


def _row(name: str, simulation: Simulation, silent_s: tuple[float, float], folder: Path) -> list[object]:
    first_ns, last_ns = (EPOCH_NS + each * 1e9 for each in silent_s)
    write_bag(folder / "bag", (each for each in messages_of(simulation) if not first_ns < each.arrival_ns < last_ns))
    without, closed = folder / "without", folder / "closed"
    _run(folder / "bag", without, "loop_closure=false")
    _run(folder / "bag", closed)
    loops = json.loads((closed / "report.json").read_text())["loops"]
    errors_cm = [100 * rms(_saved(simulation, out)[1]) for out in (without, closed)]
    return [name, *errors_cm, len(loops), _false_loops(simulation, closed, loops)]


def _rows() -> Iterator[list[object]]:
    for case in _cases():
        with tempfile.TemporaryDirectory() as folder:
            yield _row(*case, Path(folder))


def _second_visits(name: str, scenario: Scenario) -> Iterator[list[object]]:
    """It starts some 70 m before the place where the first lap began, and drives past that."""
    first, second = Simulation(scenario), Simulation(scenario, visit=Visit(1, 0.61, False, 0.3), seconds=24)
    scans = list(second.scans())
    with tempfile.TemporaryDirectory() as folder:
        write_bag(bag := Path(folder, "bag"), messages_of(first))
        for loop_closure in (False, True):
            _run(bag, out := Path(folder, "out"), f"loop_closure={loop_closure}")
            stamps_ns, poses = run(second, scans, {"map_path": str(out)}).odometry.trajectory()
            positions, truth = poses[:, :3, 3], second.truth((stamps_ns - EPOCH_NS) / 1e9)[:, :3, 3]
            at_seam = np.linalg.norm(truth - first.truth(np.zeros(1))[0, :3, 3], axis=1).argmin()
            cells = []
            for T_true_map in (alignment(positions, truth), _saved(first, out)[0]):
                sides = np.split(transform_points(T_true_map, positions) - truth, [at_seam])
                cells.append(" / ".join(f"{100 * rms(side):.1f}" for side in sides))
            yield [name, "yes" if loop_closure else "no", *cells]


def _blackouts() -> Iterator[list[object]]:
    """In the twins, with both sensors silent for 8 s, at eight times in the first round."""
    walk = LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(32, 512, 22.5))
    for name, rig in (("32 rings", walk), ("`legged`", LIFELIKE_RIGS["legged"])):
        simulation, outcomes = in_twins(rig, 1.3), Counter[str]()
        scans, imu = list(simulation.scans()), simulation.imu
        for from_s in np.linspace(12, 124, 8):
            odometry, is_on = Odometry(simulation.extrinsics), (imu[:, 0] < from_s) | (imu[:, 0] > from_s + 8)
            list(feed(odometry, imu[is_on], [each for each in scans if not from_s - 0.1 < each.start_s < from_s + 8]))
            result = pipeline_of(odometry).result()
            truth = simulation.truth((result.stamps_ns - EPOCH_NS) / 1e9)[:, :3, 3]
            is_right = aligned_error_m(result.poses[:, :3, 3], truth) < 0.1
            outcomes["apart" if result.segments > 1 else "right" if is_right else "wrong"] += 1
        yield [name, outcomes["right"], outcomes["apart"], outcomes["wrong"]]


def _long_drive() -> Iterator[list[object]]:
    simulation = Simulation(lapping("atv", 90 * _LONG_LAPS, _LONG_LAPS))
    assert simulation.scene is not None  # Its ray tree is not counted.
    odometry = Odometry(simulation.extrinsics, {"map_memory_mb": _MEMORY_MB})
    scans, spent_s, times, memory = simulation.scans(), 0.0, [], []

    def batches() -> Iterator[list[Scan]]:
        """The simulator's time is taken off."""
        nonlocal spent_s
        while (began := perf_counter()) and (batch := list(itertools.islice(scans, 200))):
            spent_s -= perf_counter() - began
            yield batch

    steps, fifth = feed(odometry, simulation.imu, itertools.chain.from_iterable(batches())), int(2 * simulation.seconds)
    for _ in range(5):
        began, spent_s = perf_counter(), 0.0
        for _ in itertools.islice(steps, fifth):
            pass
        times.append(1e3 * (spent_s + perf_counter() - began) / fifth)
        memory.append(resident_mb())
    yield ["ms a scan, with loop closure's work", *times]
    yield ["MB more than after the first fifth", *(each - memory[0] for each in memory)]


def tables(_: Path) -> Iterator[str]:
    header = ["Run", "Error without, cm", "With, cm", "Loops", "False ones"]
    yield table("`slict2 run`", header, _rows())
    yield table("Blackouts in the twins", ["Rig", "Right", "In segments, and said so", "Wrong"], _blackouts())
    header = ["Lidar", "Mapped with loops", "The visit aligned", "The whole map aligned"]
    rings = _RINGS.with_lidar(pattern=spinning(32, 512, 22.5), max_range_m=100)
    rows = [*_second_visits("32 rings", rings), *_second_visits("Mid-70", _CONE)]
    yield table("A second visit: error in cm, before / after the seam", header, rows)
    yield table(
        f"{_LONG_LAPS} laps of `atv` with `map_memory_mb` {_MEMORY_MB}, by fifths", ["", *"12345"], _long_drive()
    )
