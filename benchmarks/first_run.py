"""From an empty cache to the first pose, beside the released commit."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import time

from .common import table
from .driver import NODE, started, stay_on_this_machine
from .released import environments

# A rig at rest in a box. It prints the time of each pose.
_FIRST_SCANS = """
import time, numpy as np
from slict2_ros import Odometry
odometry, rng = Odometry(np.eye(4)), np.random.default_rng(0)
for scan in range(2):
    points, noise = rng.normal(size=(5000, 3)), rng.normal(0, 1e-3, (2, 10, 3))
    odometry.add_imu(10**7 * np.arange(10 * scan, 10 * scan + 10), noise[0], noise[1] + (0, 0, 9.81))
    odometry.add_scan(10**8 * scan, points / np.abs(points / (4, 3, 1.5)).max(1)[:, None], np.linspace(0, 0.07, 5000))
    print(*(time.time() for _ in odometry.process()))
"""


def _in_python(environment: dict[str, str]) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        began, command = time(), [sys.executable, "-c", _FIRST_SCANS]
        environment = environment | {"NUMBA_CACHE_DIR": cache}
        said = subprocess.run(command, env=environment, cwd=cache, capture_output=True, check=True).stdout
    return [float(each) - began for each in said.split()]


def _in_the_node(environment: dict[str, str]) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        began = time()
        with started(NODE, environment | {"NUMBA_CACHE_DIR": cache}):
            return [time() - began]


def tables(folder: Path) -> Iterator[str]:
    stay_on_this_machine()
    versions = environments(folder).values()
    pairs = [pair for way in (_in_python, _in_the_node) for pair in zip(*map(way, versions), strict=True)]
    names = ("`Odometry`'s first pose, which only founds the map", "Its second", "The node is ready for its first")
    rows = [[name, released, now, now / released] for name, (released, now) in zip(names, pairs, strict=True)]
    yield table("From an empty cache, seconds", ["Until", "Released", "Now", "Ratio"], rows)
