"""The whole of `slict2 run`, beside the released one, and the share of its saving. The bags are read from the page cache."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros.common.findings import Findings
from slict2_ros.files.bags import Recording
from slict2_ros.parameters.config import Config
from slict2_ros.runner.output_folder import OutputFolder
from slict2_ros.runner.playback import play, run_through, runner_for
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import RIGS, Simulation

from .common import table
from .released import environments

_ROUNDS = 5


def _seconds(bag: Path, environment: dict[str, str]) -> float:
    began, command = perf_counter(), [sys.executable, "-m", "slict2_ros", "run", bag, "-o", bag.with_name("out")]
    subprocess.run(command, env=environment, cwd=bag.parent, capture_output=True, check=True)
    return perf_counter() - began


def _saving_s(bag: Path) -> float:
    """From the last scan until all the files are on the disk."""
    with Recording([bag], findings := Findings()) as recording:
        runner = runner_for(recording, Config(), findings)
        run_through(runner, play(recording, runner))
    folder, seconds = OutputFolder(bag.with_name("saved"), "", lambda _: None), []
    for _ in range(_ROUNDS):
        began = perf_counter()
        folder.save(runner.snapshot())
        seconds.append(perf_counter() - began)
    return min(seconds)


def tables(output: Path) -> Iterator[str]:
    released, now = environments(output).values()
    with tempfile.TemporaryDirectory() as folder:
        atv, handheld = Path(folder, "atv.bag"), Path(folder, "handheld")
        write_bag(atv, messages_of(Simulation(RIGS["atv"]), ros1=True), "ros1", "bz2")
        write_bag(handheld, messages_of(Simulation(RIGS["handheld"])))
        write_bag(atv_mcap := Path(folder, "atv"), messages_of(Simulation(RIGS["atv"])))
        Path(folder, "hidden").mkdir()
        Path(folder, "hidden", "indexed_bzip2.py").write_text("raise ImportError")
        plain = now | {"PYTHONPATH": os.pathsep.join([str(Path(folder, "hidden")), now["PYTHONPATH"]])}
        runs = [(handheld, released), (handheld, now), (atv, released), (atv, now), (atv, plain), (atv_mcap, now)]
        for run in runs[:2]:  # These compile, if need be.
            _seconds(*run)
        seconds = np.min([[_seconds(*run) for run in runs] for _ in range(_ROUNDS)], axis=0).tolist()
        saves = {
            "`handheld`, mcap": (_saving_s(handheld), seconds[1]),
            "`atv`, mcap": (_saving_s(atv_mcap), seconds[5]),
        }
    names = {"`handheld`, mcap": (0, 1), "`atv`, bz2": (2, 3), "The same, without the extra `bz2`": (2, 4)}
    rows = [[name, seconds[a], seconds[b], seconds[b] / seconds[a]] for name, (a, b) in names.items()]
    yield table("`slict2 run`, seconds", ["Bag", "Released", "Now", "Ratio"], rows)
    rows = [[name, 1e3 * saving_s, 100 * saving_s / run_s] for name, (saving_s, run_s) in saves.items()]
    yield table("Saving", ["Bag", "ms", "% of `slict2 run`"], rows)
