"""Writing files so that none is ever half there under its final name."""

import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..common.errors import InputError
from ..common.import_failures import failed_import


def check_writable(folder: Path) -> None:
    """Called before a long run, so that it does not find out only at its end that it cannot save."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; choose another output folder") from None


@contextmanager
def all_or_nothing(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Gives a function from a file's name to a temporary path to write.

    All are renamed at the end, unless there is an error.
    """
    check_writable(folder)
    pending: dict[Path, Path] = {}

    def path_for(name: str) -> Path:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder; move it, or choose another place")
        return pending.setdefault(folder / name, folder / f".partial-{os.getpid()}-{threading.get_ident()}-{name}")

    try:
        yield path_for
        for temporary in pending.values():
            with open(temporary, "rb") as file:
                os.fsync(file.fileno())
        held = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
        try:
            for final, temporary in pending.items():
                temporary.replace(final)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, held)
    except OSError as error:  # It may be a failed import, since matplotlib imports its writer only as it saves.
        raise InputError(
            failed_import(error)
            or f"cannot write in {folder}: {error.strerror}; free some space, or choose another folder"
        ) from None
    finally:
        for temporary in pending.values():
            with suppress(OSError):
                temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with all_or_nothing(path.parent) as path_for:
        path_for(path.name).write_text(text, encoding="utf-8")
