"""What is kept of a run for its outputs: a row for each scan, and the surfels that have left the map."""

import math
import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..core.factors.degeneracy import weak_directions
from ..core.maps.planes import SURFEL
from ..estimate import IMU_ONLY, LOST, TRACKING
from .run import Record

STATES = (TRACKING, IMU_ONLY, LOST)
ROW = np.dtype([
    ("time_s", "f8"), ("pose", "f8", (3, 4)), ("T_map_odom", "f8", (3, 4)), ("state", "f8"), ("biases", "f8", 6),
    ("inlier_share", "f8"), ("weak_count", "f8"), ("weak_direction", "f8", 3),
])  # fmt: skip
_NOT_LOCALISED = np.full((3, 4), math.nan)
_PIECE = 100_000


def row_of(record: Record) -> bytes:
    step, T_map_odom = record.step, record.arrival.T_map_odom
    weak = weak_directions(step.facing).tolist()
    numbers = (
        STATES.index(record.state),
        *step.border[:6].tolist(),
        step.inliers / max(step.matched, 1),
        len(weak),
        *(weak[0] if weak else (0, 0, 0)),
    )
    poses = record.pose[:3].tobytes() + (_NOT_LOCALISED if T_map_odom is None else T_map_odom[:3]).tobytes()
    return array("d", [record.time_s]).tobytes() + poses + array("d", numbers).tobytes()


class Spool:
    """Surfels in a nameless temporary file. Reading is safe beside a writer."""

    def __init__(self) -> None:
        self._file: int | None = None
        self.count = 0

    def add(self, pieces: Iterable[Array]) -> None:
        try:
            for piece in pieces:
                if self._file is None:
                    self._file, name = tempfile.mkstemp(prefix="slict2-")
                    os.unlink(name)
                    weakref.finalize(self, os.close, self._file)
                if os.pwrite(self._file, piece.tobytes(), self.count * SURFEL.itemsize) < piece.nbytes:
                    raise OSError(28, os.strerror(28))
                self.count += len(piece)
        except OSError as error:
            raise InputError(
                f"cannot move part of the map to {tempfile.gettempdir()}: {error.strerror}; free some space or set TMPDIR"
            ) from None

    def pieces(self, first: int = 0) -> Iterator[Array]:
        while self._file is not None and first < self.count:
            count = min(_PIECE, self.count - first)
            yield np.frombuffer(os.pread(self._file, count * SURFEL.itemsize, first * SURFEL.itemsize), SURFEL)
            first += count


def trajectory_of(rows: Array, epoch_ns: int, in_map: bool) -> tuple[Array, Array]:
    """Rising stamps and their poses, without those that were lost or, `in_map`, not localised."""
    rows = rows[(rows["state"] != STATES.index(LOST)) & ~(in_map & np.isnan(rows["T_map_odom"][:, 0, 0]))]
    stamps_ns, order = np.unique(epoch_ns + np.round(rows["time_s"] * 1e9).astype(np.int64), return_index=True)
    poses = np.tile(np.eye(4), (len(order), 1, 1))
    poses[:, :3] = rows["pose"][order]
    if in_map:
        poses[:, :3] = rows["T_map_odom"][order] @ poses
    return stamps_ns, poses
