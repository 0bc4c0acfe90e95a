"""What the commands that read bags share."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from ..files.bags import Recording
from ..parameters.config import Config
from ..parameters.sources import Source, load_config, parse_assignments
from ..runner.playback import play
from ..runner.runner import RunEvent, Runner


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
