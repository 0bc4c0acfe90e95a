"""slict2 reproduce"""

import json
import os
import subprocess
import sys
import threading
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .. import __version__
from ..common.console import say, spoken_findings
from ..common.errors import InputError
from ..common.text import one_line
from ..evaluation.datasets import PUBLISHED, Sequence, find_sequences
from ..evaluation.scoring import PROTOCOLS, score
from ..files.atomic import check_writable, write_text
from ..files.bags import Recording
from ..files.trajectories import Trajectory, read_trajectory
from ..files.truth import NTU_VIRAL_TRUTH, choose_truth_topic, read_truth
from ..parameters.sources import load_config, parse_assignments
from ..runner.verdict import UNTRUSTED
from .main import NOT_TRUSTED

_DONE_VERSION = 1


def main(arguments: Namespace) -> int:
    folder = Path(arguments.output or f"slict2_{arguments.dataset}")
    sequences = find_sequences(arguments.dataset, Path(arguments.folder))
    load_config([*arguments.config, parse_assignments(arguments.set)])  # A typo is refused once, not for each sequence.
    if arguments.jobs < 1:
        raise InputError("--jobs must be 1 or more")
    check_writable(folder)
    runs = _Sequences(arguments, folder)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        try:
            outcomes = list(pool.map(runs.outcome, sequences))
        finally:
            runs.stop()

    lines = [f"RMS position error in metres. Protocol: {arguments.dataset} ({PROTOCOLS[arguments.dataset]}).", ""]
    lines += ["| Sequence     | Ours    | SLICT2 (paper) | FAST-LIO2 (paper) | Note |", "|---|---|---|---|---|"]
    for sequence, (error_m, note) in zip(sequences, outcomes, strict=True):
        theirs = [f"{figure:.3f}" for figure in PUBLISHED.get(sequence.name, ())] or ["-", "-"]
        ours = "-" if error_m is None else f"{error_m:.3f}"
        lines.append(
            f"| {sequence.name:12} | {ours:7} | {theirs[0]:14} | {theirs[1]:17} | {one_line(note).replace('|', '/').replace('<', '(')} |"
        )
    lines += ["", "The paper gives the best of five runs, scored with evo; on MCD it uses the Livox."]
    print("\n".join(lines))
    write_text(folder / "results.md", "\n".join(lines) + "\n")
    if all(error_m is None for error_m, _ in outcomes):
        raise InputError("no sequence could be scored; the table says why")
    return 0


class _Sequences:
    """Each sequence is a `slict2 run` of its own, so that none can take the others down."""

    def __init__(self, arguments: Namespace, folder: Path) -> None:
        self._arguments, self._folder = arguments, folder
        self._running: list[subprocess.Popen[str]] = []
        self._stopped, self._lock = False, threading.Lock()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in self._running:
                process.terminate()

    def outcome(self, sequence: Sequence) -> tuple[float | None, str]:
        """The error, and a note."""
        out = self._folder / sequence.name
        try:
            self._run_unless_done(sequence, out)
            truth = self._truth(sequence)
            if truth is None:
                return None, "it ran, but its ground truth was not found"
            result = score(read_trajectory(out / "trajectory.tum"), truth, self._arguments.dataset)
            report = json.loads((out / "report.json").read_text())
            codes = [finding["code"] for finding in report["findings"]]
            failure = [UNTRUSTED] * (report.get("verdict") == UNTRUSTED)
            return result.ape_rmse_m, ", ".join([sequence.preset, *failure, *codes])
        except (ValueError, OSError) as error:
            if not self._stopped:
                say("warning", f"{sequence.name}: {error}")
            return None, f"failed: {error}"

    def _truth(self, sequence: Sequence) -> Trajectory | None:
        """From the topic that was asked for, or else the data set's CSV, or else the topic in NTU VIRAL's bags."""
        wanted = self._arguments.truth_topic
        if sequence.truth is not None and not wanted:
            return read_trajectory(sequence.truth)
        with spoken_findings(f"{sequence.name}: ") as findings, Recording(sequence.bags, findings) as recording:
            if not wanted and NTU_VIRAL_TRUTH not in recording.types:
                return None
            return read_truth(recording, choose_truth_topic(recording, wanted), findings)

    def _run_unless_done(self, sequence: Sequence, out: Path) -> None:
        configs, done = [sequence.preset, *self._arguments.config], out / "done.json"
        parameters = load_config([*configs, parse_assignments(self._arguments.set)]).changed()
        bags = {bag.name: bag.stat().st_size for bag in sequence.bags}
        inputs = json.dumps(
            {"done_version": _DONE_VERSION, "slict2_ros": __version__, "bags": bags, "parameters": parameters}, indent=2
        )
        if done.exists() and (out / "trajectory.tum").exists() and done.read_text() == inputs:
            print(f"{sequence.name}: already done", file=sys.stderr)
            return
        options = [f"--config={each}" for each in configs] + [f"--set={each}" for each in self._arguments.set]
        environment = os.environ | ({"NUMBA_NUM_THREADS": "1"} if self._arguments.jobs > 1 else {})
        with self._lock:
            if self._stopped:
                raise InputError("interrupted")
            print(f"{sequence.name}: running", file=sys.stderr, flush=True)
            command = [sys.executable, "-m", "slict2_ros", "run", *map(str, sequence.bags), f"--output={out}", *options]
            process = subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)
            self._running.append(process)
        last_line = process.communicate()[1].strip().rpartition("\n")[2]
        if process.returncode not in (0, NOT_TRUSTED):
            raise InputError(last_line.removeprefix("error: ") or f"it ended with status {process.returncode}")
        if process.returncode == 0:  # One that failed is scored, and tried again next time.
            write_text(done, inputs)
