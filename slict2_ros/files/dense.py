"""The dense map: one point for each small cube, kept on disk in tiles so that memory stays bounded."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..common.arrays import Array

_TILE_BITS = 8  # A tile is 256 cubes wide.
_FINEST_M = 0.001
_HELD_POINTS = 2_000_000


class DenseMap:
    """A cube keeps the first point that falls in it, so adding a scan twice changes nothing."""

    def __init__(self, resolution_m: float, scratch: Path) -> None:
        """The tiles go in a folder of their own in `scratch`."""
        self._resolution_m = resolution_m
        self._folder = tempfile.TemporaryDirectory(dir=scratch)
        self._held: list[Array] = []

    def __enter__(self) -> "DenseMap":
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def add(self, points: Array) -> None:
        """(n, 4): x, y, z and intensity."""
        self._held.append(points)
        if sum(map(len, self._held)) > _HELD_POINTS:
            self._flush()

    def pieces(self) -> Iterator[Array]:
        self._flush()
        return (np.fromfile(tile).reshape(-1, 4) for tile in sorted(Path(self._folder.name).iterdir()))

    def _flush(self) -> None:
        points, self._held = np.concatenate([np.empty((0, 4)), *self._held]), []
        tiles = _keys(_cubes(points, self._resolution_m) >> _TILE_BITS)
        order = np.argsort(tiles, kind="stable")
        names, starts = np.unique(tiles[order], return_index=True)
        for name, indices in zip(names, np.split(order, starts[1:]), strict=False):
            tile = Path(self._folder.name, str(name))
            earlier = np.fromfile(tile).reshape(-1, 4) if tile.exists() else np.empty((0, 4))
            tile.write_bytes(_thinned(np.concatenate((earlier, points[indices])), self._resolution_m).tobytes())


def _thinned(points: Array, resolution_m: float) -> Array:
    """The first in each cube."""
    kept: Array = points[np.unique(_keys(_cubes(points, resolution_m)), return_index=True)[1]]
    return kept


def _cubes(points: Array, resolution_m: float) -> Array:
    cubes: Array = np.floor(points[:, :3] / max(resolution_m, _FINEST_M)).astype(np.int64)
    return cubes


def _keys(cells: Array) -> Array:
    low = cells & (1 << 21) - 1
    keys: Array = low[:, 0] << 42 | low[:, 1] << 21 | low[:, 2]
    return keys
