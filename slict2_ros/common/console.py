"""Where the commands meet the user: warnings and errors on stderr, and whether a window can be opened."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .findings import Findings
from .text import one_line


class _Forgiving(io.FileIO):
    """What nobody is left to read is dropped. So is what cannot be logged, but not a result that cannot be stored."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if self.fileno() == 1 and error.errno not in (errno.EPIPE, errno.EIO):
                raise
            return len(data)


def outlive_readers() -> None:
    """From now on a closed pipe or terminal, as after `| head`, is no reason to stop."""
    # A stream that is closed from the start must not pass its number on to a file of ours.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    encoding = getattr(sys.stderr, "encoding", None)
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(io.BufferedWriter(_Forgiving(number, "w", False)), encoding, "backslashreplace", None, True)
        for number in (1, 2)
    )


def has_screen() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def tell(text: object) -> None:
    """One line, which starts afresh even if a progress bar is showing."""
    print("\r\033[K" * sys.stderr.isatty() + one_line(text), file=sys.stderr, flush=True)


def say(kind: str, text: object) -> None:
    tell(f"{kind}: {text}")


def say_new(findings: Findings, prefix: str = "") -> None:
    for finding in findings.take_new():
        say("warning", prefix + finding.message)


@contextmanager
def spoken_findings(prefix: str = "") -> Iterator[Findings]:
    """A log. Those of its findings that nobody has taken by the end are said then, even after an error."""
    findings = Findings()
    try:
        yield findings
    finally:
        say_new(findings, prefix)
