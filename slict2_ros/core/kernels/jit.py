"""How every kernel is compiled, and where the machine code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .numba_import import numba

# The compiler may reorder arithmetic. It may not assume that values are finite, because kernels test for NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    # OpenMP wakes its threads soonest, and the TBB that open3d brings along is too old for numba.
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # type: ignore[attr-defined]


def _cache_folder() -> Path | None:
    """A writable folder named after the kernels' source, or None if there is none.

    numba's own cache notices neither a change in a file that a kernel calls into, nor one in bounds
    checking. So both go into the folder's name.
    """
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())  # type: ignore[attr-defined]
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        text = source.read_bytes()
        if b"kernel" in text:
            digest.update(text)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared_tmp = Path(tempfile.gettempdir(), f"slict2_ros-{os.getuid()}")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), Path(user_cache, "slict2_ros"), shared_tmp):
        if not root:
            continue
        folder = Path(root, digest.hexdigest()[:16])
        try:
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
            if root == shared_tmp and shared_tmp.lstat().st_uid != os.getuid():
                continue  # Cached code gets executed, so another user's folder will not do.
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


_CACHE = _cache_folder()


def is_compiled() -> bool:
    """Whether an earlier run has left the solver's machine code, which is the last to be compiled."""
    return _CACHE is not None and any(_CACHE.glob("*/prior._add_random_walk*.nbc"))


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        config: Any = numba.config
        theirs, config.CACHE_DIR = config.CACHE_DIR, str(_CACHE or "")
        try:
            return numba.njit(**_OPTIONS, **options, cache=_CACHE is not None)(function)
        finally:
            config.CACHE_DIR = theirs

    return decorate


# A plain kernel cannot allocate. In return, numba does not count references to its arrays, which is slow.
kernel = _compiler(_nrt=False)
allocating_kernel = _compiler(_nrt=True)
parallel_kernel = _compiler(_nrt=True, parallel=True)
prange: Any = numba.prange
