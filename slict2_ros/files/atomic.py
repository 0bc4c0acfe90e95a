"""Writing files so that none is ever half there under its final name."""

import filecmp
import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..common.console import tell
from ..common.errors import InputError


def check_writable(folder: Path) -> None:
    """Called before a long run, so that it does not find out only at its end that it cannot save."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; choose another output folder") from None


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """A hidden folder to write in. What has not been moved out of it by the end is deleted."""
    check_writable(folder)
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            yield Path(staging)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror or error}; free some space, or choose another folder"
        ) from None


def flush_to_disk(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())


@contextmanager
def new_file(path: Path, keep_earlier: bool = False) -> Iterator[Path]:
    """Gives a temporary path to write, which is renamed at the end, unless there is an error."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; move it, or choose another place")
    with staging_in(path.parent) as staging:
        yield (written := staging / path.name)
        flush_to_disk(written)
        if keep_earlier and path.exists() and not filecmp.cmp(path, written, shallow=False):
            names = (path.with_stem(f"{path.stem}_earlier_{number}") for number in itertools.count(1))
            aside = path.rename(next(name for name in names if not os.path.lexists(name)))
            tell(f"the earlier {path.name} is moved to {aside}")
        written.replace(path)


def write_text(path: Path, text: str, keep_earlier: bool = False) -> None:
    with new_file(path, keep_earlier) as written:
        written.write_text(text, encoding="utf-8")
