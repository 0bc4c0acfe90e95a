"""Where machine code is kept between runs: one file for each kernel and each choice of argument types.

numba's own cache notices neither a change in a file that a kernel calls into, nor one in bounds checking. It is lost
when an image changes its files' times, cannot be read-only, and lets two processes compile the same thing at once.
"""

import fcntl
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite

from .numba_import import numba

_core: Any = numba.core


def _processor() -> tuple[str, str, str]:
    """The machine code's target: its triple, its name and its features."""
    target: tuple[str, str, str] = _core.registry.cpu_target.target_context.codegen().magic_tuple()
    return target


def processor_name() -> str:
    return _processor()[1]


def _edition() -> str:
    """A name for all that the machine code depends on."""
    config = _core.config
    tools = (sys.version_info[:2], numba.__version__, llvmlite.__version__, config.BOUNDSCHECK, int(config.OPT))
    digest = hashlib.sha256(repr((_processor(), tools)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _folders() -> tuple[list[Path], Path | None]:
    """Those to read from, and the one to write to, if there is any."""
    edition, readable = _edition(), []
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared_tmp = Path(tempfile.gettempdir(), f"slict2_ros-{os.getuid()}")
    chosen = [Path(name)] if (name := os.environ.get("NUMBA_CACHE_DIR")) else []
    for root in (*chosen, Path(user_cache, "slict2_ros"), shared_tmp):
        folder = root.absolute() / edition
        with suppress(OSError):
            root.mkdir(mode=0o700 if root == shared_tmp else 0o755, parents=True, exist_ok=True)
            if root == shared_tmp and shared_tmp.lstat().st_uid != os.getuid():
                continue  # Cached code gets executed, so another user's folder will not do.
            readable.append(folder)
            folder.mkdir(mode=0o755, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return readable, folder
    return readable, None


_READABLE, FOLDER = _folders()


class _Packer(_core.caching.CompileResultCacheImpl):
    """numba's way from compiled code to bytes and back, without its search for a folder."""

    def __init__(self) -> None:
        pass


class KernelCache(_core.caching.NullCache):
    """Of one kernel. numba calls the methods whose names end in `overload`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def file_of(self, argument_types: Sequence[Any]) -> Path | None:
        paths = (folder / self._file_name(argument_types) for folder in _READABLE)
        return next((path for path in paths if os.access(path, os.R_OK)), None)

    @contextmanager
    def claimed(self, argument_types: Sequence[Any], wait: bool) -> Iterator[bool]:
        """Keeps other processes from compiling the same. Gives False if one is at it, and we are not to wait."""
        with ExitStack() as stack:
            is_ours = True
            if FOLDER is not None and self.file_of(argument_types) is None:
                try:
                    lock = stack.enter_context(open(FOLDER / f"{self._file_name(argument_types)}.lock", "a"))
                    fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                except OSError as error:  # Where a file system has no locks, both compile it.
                    is_ours = not isinstance(error, BlockingIOError)
            yield is_ours

    def load_overload(self, argument_types: Sequence[Any], target_context: Any) -> Any:
        if (path := self.file_of(argument_types)) is None:
            return None
        try:
            packed = pickle.loads(path.read_bytes())
        except Exception:  # A power cut can leave a file short, and that may raise nearly anything.
            return None
        return _Packer().rebuild(target_context, packed)

    def save_overload(self, argument_types: Sequence[Any], compiled: Any) -> None:
        if FOLDER is not None:
            path = FOLDER / self._file_name(argument_types)
            unfinished = path.with_name(f"{path.name}.{os.getpid()}")
            with suppress(OSError):  # With a full disk, the next run compiles it again.
                unfinished.write_bytes(_core.serialize.dumps(_Packer().reduce(compiled)))
                unfinished.replace(path)

    def _file_name(self, argument_types: Sequence[Any]) -> str:
        return f"{self._name}-{hashlib.sha256(str(list(map(str, argument_types))).encode()).hexdigest()[:12]}"
