"""The one rule for saving: the top of the folder holds the newest run, and what was there is moved aside whole."""

import fcntl
import filecmp
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.interrupts import DeferredInterrupt
from ..files.atomic import check_writable, flush_to_disk, staging_in
from ..files.grids import GRID_FILES
from ..files.maps import map_file
from ..store.log import SAVED_NAME, Store
from .results import Snapshot
from .verdict import UNTRUSTED

_RESULTS = (
    rf"(trajectory|odometry)\.tum|trajectory\.geojson|(map|dense)\.(ply|pcd|las|laz)|{GRID_FILES}|report\.(json|html)"
)
# All that a run may leave. Anything else in the folder is the user's own, as the bag may be, and stays where it is.
# So does the store of a run that has not saved.
_OF_A_RUN = re.compile(rf"{_RESULTS}|{re.escape(SAVED_NAME)}|done\.json|.*\.rrd|(pass|incomplete)_\d+")


class OutputFolder:
    """Of one run, which may be saved many times. Use it from one thread at a time."""

    def __init__(self, path: Path, map_path: str, tell: Callable[[str], None]) -> None:
        """Raises InputError if the run could not be saved there. `tell` is given a line when something is moved."""
        self.path, self._tell = path, tell
        self._left: dict[str, tuple[int, ...]] = {}  # the top as this run left it
        self._was_trusted = False
        loaded, folder = map_file(map_path).resolve() if map_path else None, path.resolve()
        if loaded and folder in loaded.parents and _OF_A_RUN.fullmatch(loaded.relative_to(folder).parts[0]):
            raise InputError(
                f"the loaded map is in the output folder {path}, where this run would take its place; choose another folder"
            )
        check_writable(path)
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(int)  # It starts now. Once memory has run out, starting a thread may never return.

    def save(self, snapshot: Snapshot) -> Array:
        """Returns the sample of the map that the report shows.

        It replaces this run's own last save, of which it holds everything, unless the run has failed since.
        """
        store = snapshot.result.store
        with staging_in(self.path) as staging:
            surfels = self._written(snapshot, staging)
            is_trusted = snapshot.report["verdict"] != UNTRUSTED
            with self._top(store, staging, replace_own=is_trusted or not self._was_trusted):
                for file in list(staging.iterdir()):
                    file.replace(self.path / file.name)
                store.move_to(self.path / SAVED_NAME)
        self._was_trusted = is_trusted
        return surfels

    def save_pass(self, snapshot: Snapshot) -> Path:
        """A pass that has ended. Returns the folder that it is given."""
        left, self._left = self._left, {}  # Should this fail, the pass's last save is all that there is of it.
        with staging_in(self.path) as staging:
            self._written(snapshot, staging / "pass")
            self._left = left
            with self._top(snapshot.result.store, staging, replace_own=True):
                folder = (staging / "pass").rename(self._next("pass"))
                snapshot.result.store.move_to(folder / SAVED_NAME)
                return folder

    def _written(self, snapshot: Snapshot, folder: Path) -> Array:
        surfels = snapshot.write(folder, self._thread)
        for file in folder.iterdir():
            flush_to_disk(file)
        return surfels

    @contextmanager
    def _top(self, store: Store, staging: Path, replace_own: bool) -> Iterator[None]:
        """Clears the top of any other run, and keeps other processes out while this one's files are put there."""
        with _locked(self.path), DeferredInterrupt():
            left, found, self._left = self._left, self._run_files(store), {}
            is_in_the_way = found != left or not replace_own
            if store.is_at(self.path / SAVED_NAME):  # So the run is this one, and only its results can be replaced.
                found = {name: each for name, each in found.items() if re.fullmatch(_RESULTS, name)}
                is_in_the_way &= len(filecmp.cmpfiles(self.path, staging, found, shallow=False)[0]) < len(found)
            if found and is_in_the_way:
                (aside := self._next("earlier")).mkdir()
                for name in found:
                    (self.path / name).rename(aside / name)
                self._tell(f"what was in {self.path} is moved to {aside}")
            yield
            self._left = self._run_files(store)

    def _run_files(self, store: Store) -> dict[str, tuple[int, ...]]:
        """With what shows that a file has been replaced or edited. This run's store, which still grows, is left out."""
        found = {
            each.name: each.lstat()
            for each in self.path.iterdir()
            if _OF_A_RUN.fullmatch(each.name) and not store.is_at(each)
        }
        return {name: (each.st_ino, each.st_mtime_ns, each.st_size) for name, each in found.items()}

    def _next(self, stem: str) -> Path:
        """The highest number is always the latest, whichever folders have been deleted."""
        taken = (re.fullmatch(rf"{stem}_(\d+)", name) for name in os.listdir(self.path))
        return self.path / f"{stem}_{1 + max((int(each[1]) for each in taken if each), default=0)}"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
