"""What the commands share."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..common.console import say, tell
from ..files.bags import Recording
from ..parameters.config import Config
from ..parameters.sources import Source, load_config, parse_assignments
from ..runner.playback import play
from ..runner.runner import RunEvent, Runner
from ..runner.verdict import UNTRUSTED
from .main import NOT_TRUSTED


def config_of(arguments: Namespace, *beneath: Source) -> Config:
    return load_config([*beneath, *arguments.config, parse_assignments(arguments.set)])


def with_progress(recording: Recording, runner: Runner) -> Iterator[list[RunEvent]]:
    """Plays the recording, with a bar on a terminal, and in a log a line for each tenth."""
    scans, total = play(recording, runner), sum(recording.counts[lidar.topic] for lidar in runner.sensors.lidars)
    if sys.stderr.isatty():
        yield from tqdm(scans, total=total, unit=" scans", leave=False)
        return
    for done, scan in enumerate(scans, 1):
        if done <= total and 10 * done // total > 10 * (done - 1) // total:
            print(f"{100 * done // total:3d}% {done}/{total} scans", file=sys.stderr, flush=True)
        yield scan


def config_path(given: str | None, stem: str) -> Path:
    """The one that the user names, or else a name that is free."""
    names = (Path(f"{stem}{f'_{number}' * (number > 1)}.yaml") for number in itertools.count(1))
    return Path(given) if given else next(name for name in names if not name.exists())


def concluded(report: dict[str, Any], folder: Path) -> int:
    """Says how the run went, with the verdict as the last line. Returns the exit status."""
    if report["localised"] is False:
        say(
            "error",
            f"the recording was never found in the map, so {folder} has no poses; check --map, or set initial_pose",
        )
    elif report["verdict"] == UNTRUSTED:
        say("warning", f"this run has failed; what there is of it is saved in {folder}")
    else:
        count = len(report["loops"])
        loops = f" with {count} loop{'s' * (count != 1)} closed," * bool(count)
        tell(
            f"{report['poses']} poses over {report['length_m']:.1f} m,{loops} at {report['ms_per_scan']['mean']:.1f} ms a scan; saved in {folder}"
        )
    tell(report["verdict_line"])
    return NOT_TRUSTED if report["verdict"] == UNTRUSTED else 0
