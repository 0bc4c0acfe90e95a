"""Where machine code is kept between runs. Each kernel has a folder for numba's own cache, and a checked copy of that.

Left to itself, numba's cache notices neither a change in a file that a kernel calls into, nor one in bounds checking,
nor damage. It is lost when the package moves or an image changes its files' times, it cannot be read-only, and it lets
two processes compile the same thing at once. So before numba reads the folder, it is made to match the copy.
"""

import fcntl
import hashlib
import inspect
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
from llvmlite import binding

from .numba_import import numba

_config: Any = numba.config
_SOURCE = "source.py"


def processor_name() -> str:
    return str(_config.CPU_NAME or binding.get_host_cpu_name())


def _edition() -> str:
    """A name for all that the machine code depends on."""
    features = binding.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
    processor = (binding.get_process_triple(), processor_name(), features)
    tools = (sys.version_info[:2], numba.__version__, llvmlite.__version__, _config.BOUNDSCHECK, int(_config.OPT))
    digest = hashlib.sha256(repr((processor, tools)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _folders() -> tuple[list[Path], Path | None]:
    """Those that can only be read, and the one to write to, if there is any."""
    edition, read_only = _edition(), list[Path]()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared_tmp = Path(tempfile.gettempdir(), f"slict2_ros-{os.getuid()}")
    chosen = [Path(name)] if (name := os.environ.get("NUMBA_CACHE_DIR")) else []
    for root in (*chosen, Path(user_cache, "slict2_ros"), shared_tmp):
        folder = root.absolute() / edition
        with suppress(OSError):
            root.mkdir(mode=0o700 if root == shared_tmp else 0o755, parents=True, exist_ok=True)
            if root == shared_tmp and shared_tmp.lstat().st_uid != os.getuid():
                continue  # Cached code gets executed, so another user's folder will not do.
            read_only.append(folder)
            folder.mkdir(mode=0o755, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return read_only[:-1], folder
    return read_only, None


_READ_ONLY, FOLDER = _folders()


def _contents(folder: Path) -> dict[str, bytes]:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class KernelCache:
    """Of one kernel. Without a name, or with nowhere to write, it keeps nothing."""

    def __init__(self, name: str | None) -> None:
        self._folder = None if name is None or FOLDER is None else FOLDER / name

    def kept(self) -> dict[str, bytes]:
        """numba's files by their names, from the first copy that is undamaged. Empty if there is none."""
        if self._folder is not None:
            for root in (self._folder.parent, *_READ_ONLY):
                with suppress(OSError):
                    checksum, _, files = (root / f"{self._folder.name}.kept").read_bytes().partition(b"\n")
                    if checksum == _checksum(files):
                        return dict(pickle.loads(files))
        return {}

    def keep(self) -> None:
        """Copy what numba has written."""
        with suppress(OSError):  # With a full disk, the next run compiles it again.
            if self._folder is not None and (contents := _contents(self._folder)) != self.kept():
                files, unfinished = pickle.dumps(contents), Path(f"{self._folder}.partial")
                unfinished.write_bytes(_checksum(files) + b"\n" + files)
                unfinished.replace(f"{self._folder}.kept")

    def give_up(self) -> None:
        self._folder = None

    @contextmanager
    def claimed(self, wait: bool) -> Iterator[bool]:
        """Keeps other processes out. Gives False if one is in, and we are not to wait."""
        with ExitStack() as stack:
            is_ours = True
            if self._folder is not None:
                try:
                    lock = stack.enter_context(open(f"{self._folder}.lock", "a"))
                    fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                except OSError as error:  # Where a file system has no locks, both compile it.
                    is_ours = not isinstance(error, BlockingIOError)
            yield is_ours

    def dispatcher(self, function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
        """`njit` of the function, with its cache in this kernel's folder."""
        if self._folder is None:
            return numba.njit(**options)(function)
        source, users_choice = self._folder / _SOURCE, _config.CACHE_DIR
        try:
            _restore(self._folder, self.kept() or {_SOURCE: Path(inspect.getfile(function)).read_bytes()})
            # Without CACHE_DIR, numba keeps a function's code beside its source, until that file's time changes.
            os.utime(source, (0, 0))
            _config.CACHE_DIR = ""
            moved = FunctionType(function.__code__.replace(co_filename=str(source)), function.__globals__)
            return numba.njit(cache=True, **options)(moved)
        except OSError:  # The disk is full.
            self.give_up()
            return numba.njit(**options)(function)
        finally:
            _config.CACHE_DIR = users_choice


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


def _restore(folder: Path, files: Mapping[str, bytes]) -> None:
    if _contents(folder) != files:
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "__pycache__").mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
