"""The whole of `slict2 run`, beside the released one. The bags are read from the page cache."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, Simulation

from .common import table
from .released import environments

_ROUNDS = 5


def _seconds(bag: Path, environment: dict[str, str]) -> float:
    began, command = perf_counter(), [sys.executable, "-m", "slict2_ros", "run", bag, "-o", bag.with_name("out")]
    subprocess.run(command, env=environment, cwd=bag.parent, capture_output=True, check=True)
    return perf_counter() - began


def tables(output: Path) -> Iterator[str]:
    released, now = environments(output).values()
    with tempfile.TemporaryDirectory() as folder:
        atv, handheld = Path(folder, "atv.bag"), Path(folder, "handheld")
        write_bag(atv, messages_of(Simulation(RIGS["atv"]), ros1=True), "ros1", "bz2")
        write_bag(handheld, messages_of(Simulation(RIGS["handheld"])))
        Path(folder, "hidden").mkdir()
        Path(folder, "hidden", "indexed_bzip2.py").write_text("raise ImportError")
        plain = now | {"PYTHONPATH": os.pathsep.join([str(Path(folder, "hidden")), now["PYTHONPATH"]])}
        runs = [(handheld, released), (handheld, now), (atv, released), (atv, now), (atv, plain)]
        for run in runs[:2]:  # These compile, if need be.
            _seconds(*run)
        seconds = np.min([[_seconds(*run) for run in runs] for _ in range(_ROUNDS)], axis=0).tolist()
    names = {"`handheld`, mcap": (0, 1), "`atv`, bz2": (2, 3), "The same, without the extra `bz2`": (2, 4)}
    rows = [[name, seconds[a], seconds[b], seconds[b] / seconds[a]] for name, (a, b) in names.items()]
    yield table("`slict2 run`, seconds", ["Bag", "Released", "Now", "Ratio"], rows)
