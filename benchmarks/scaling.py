"""How time and memory follow the lidar's size, the threads, a long drive and a long rest."""

import itertools
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np

from slict2_ros import Odometry
from slict2_ros.common.arrays import Array
from slict2_ros.simulation.devices import Scan, spinning
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, Simulation

from .common import pipeline_of, resident_mb, run, table


def _with_threads(threads: int, simulation: Simulation, scans: list[Scan]) -> Array:
    most, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, threads
    try:
        return run(simulation, scans).ms
    finally:
        numba.config.NUMBA_NUM_THREADS = most


def _ratios() -> Iterator[list[object]]:
    """Each is the median of three back-to-back pairs."""
    usual, large = (
        Simulation(LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(*size, 22.5)), seconds=15)
        for size in ((64, 1024), (128, 2048))
    )
    scans, large_scans = list(usual.scans()), list(large.scans())
    ms = run(usual, scans).ms
    yield ["99th percentile / mean", float(np.percentile(ms, 99) / ms.mean())]
    yield [
        "128 x 2048 points / 64 x 1024",
        float(np.median([run(large, large_scans).ms.mean() / run(usual, scans).ms.mean() for _ in range(3)])),
    ]

    def two_over_one() -> float:
        return float(
            np.median([_with_threads(2, usual, scans).mean() / _with_threads(1, usual, scans).mean() for _ in range(3)])
        )

    yield ["two threads / one", two_over_one()]
    busy = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(len(os.sched_getaffinity(0)) - 1)
    ]
    try:
        yield ["the same, with all cores but one taken", two_over_one()]
    finally:
        for process in busy:
            process.kill()
            process.wait()


def _by_fifths(name: str, simulation: Simulation, scans: Iterable[Scan], memory_mb: int) -> Iterator[list[object]]:
    assert simulation.scene is not None  # The first fifth still includes its ray tree.
    odometry, before_mb = Odometry(simulation.extrinsics, {"map_memory_mb": memory_mb}), resident_mb()
    scans, fifth, times, memory = iter(scans), int(simulation.seconds * 2), [], []
    # Scans are made in batches, since the simulator's threads would disturb the timing.
    batches = iter(lambda: list(itertools.islice(scans, 200)), [])
    steps = feed(odometry, simulation.imu, itertools.chain.from_iterable(batches))
    for _ in range(5):
        for _ in itertools.islice(steps, fifth):
            pass
        memory.append(resident_mb() - before_mb)
        times.append(float(pipeline_of(odometry).result().stage_seconds[-fifth:].sum(axis=1).mean() * 1e3))
    yield [f"{name}: ms a scan", *times]
    yield [f"{name}: MB grown", *memory]


def tables(_: Path) -> Iterator[str]:
    yield table("On `handheld`", ["What", "Ratio"], _ratios())
    drive = Simulation(
        replace(LIFELIKE_RIGS["atv"], seconds=900, style=replace(LIFELIKE_RIGS["atv"].style, route="line"))
    )
    rest = Simulation(
        replace(LIFELIKE_RIGS["legged"], seconds=600, style=replace(LIFELIKE_RIGS["legged"].style, rest_s=1e9))
    )
    rows = [
        *_by_fifths("7 km, `map_memory_mb` 200", drive, drive.scans(), 200),
        *_by_fifths("10 minutes at rest", rest, rest.scans(), 1000),
    ]
    yield table("Long runs, by fifths", ["Run", *"12345"], rows)
