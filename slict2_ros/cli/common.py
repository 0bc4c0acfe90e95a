"""What the commands that read bags share."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from tqdm import tqdm

from ..files.bags import Recording
from ..parameters.config import Config
from ..parameters.sources import load_config, parse_assignments
from ..runner.runner import Pipeline


def config_of(arguments: Namespace) -> Config:
    return load_config([*arguments.config, parse_assignments(arguments.set)])


def with_progress(scans: Iterable[int], pipeline: Pipeline, recording: Recording) -> Iterator[int]:
    """A bar on a terminal; in a log, a line for each tenth."""
    total = sum(recording.counts[lidar.topic] for lidar in pipeline.lidars)
    if sys.stderr.isatty():
        yield from tqdm(scans, total=total, unit=" scans", leave=False)
        return
    for done, scan in enumerate(scans, 1):
        if 10 * done // total > 10 * (done - 1) // total:
            print(f"{100 * done // total:3d}% {done}/{total} scans", file=sys.stderr, flush=True)
        yield scan


def config_path(given: str | None, stem: str) -> Path:
    """Unless the user names a file, none is overwritten."""
    names = (Path(f"{stem}{f'_{number}' * (number > 1)}.yaml") for number in itertools.count(1))
    return Path(given) if given else next(name for name in names if not name.exists())
