"""Loading a map: our own, checked, or anyone's PLY, PCD, LAS or LAZ cloud."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..common import limits
from ..common.arrays import Array, Surfels
from ..common.earth import Datum
from ..common.errors import InputError
from ..common.extras import import_open3d
from ..core.maps.interface import SURFEL, joined
from ..registration.cloud_surfels import surfels_of_cloud
from .cloud_headers import Claim, claim_of
from .clouds import DATUM_MARK, MAP_MARK, MAP_VERSION, MAP_VERTEX, SIDES_MARK, Notes, single_precision
from .las import LAS_MAGIC, read_las

_HEADER_BYTES, _PIECE_BYTES = 1 << 14, 1 << 23


def map_file(path: str | Path) -> Path:
    file = Path(os.path.expanduser(path))
    file = file / "map.ply" if os.path.isdir(file) else file
    if not os.path.isfile(file) and any(file.parent.glob("*.store")) and file.name == "map.ply":
        raise InputError(f"the run in {file.parent} has not saved its map; make that with slict2 export {file.parent}")
    if not os.path.isfile(file):
        raise InputError(
            f"there is no map at {file}; give an earlier run's output folder, or a PLY, PCD, LAS or LAZ file"
        )
    return file


def load_surfels(path: str | Path, most: int = limits.MAP_POINTS) -> Surfels:
    """A map of more than `most` is thinned as it is read."""
    file = map_file(path)
    try:
        with open(file, "rb") as stream:
            head = stream.read(_HEADER_BYTES)
        if mark := re.search(MAP_MARK.encode() + rb" (\S+)", head.partition(b"end_header")[0]):
            return _own_map(file, head, mark[1], most)
        return surfels_of_cloud(read_las(file, head) if head.startswith(LAS_MAGIC) else _points(file, head), most)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def notes_of(path: str | Path) -> Notes:
    """Of a map that `load_surfels` has read. A dense cloud of ours has a datum too."""
    with open(file := map_file(path), "rb") as stream:
        header = re.split(rb"end_header|\nDATA ", stream.read(_HEADER_BYTES))[0]
    datum = None
    if said := re.search(DATUM_MARK.encode() + rb"(.*)", header):
        with suppress(ValueError, TypeError):
            datum = Datum(*map(float, said[1].split()))
        if datum is None or not (np.isfinite(datum).all() and abs(datum.latitude_deg) <= 90):
            raise InputError(f"the datum in the header of {file} is damaged; copy it again, or map again")
    return Notes(MAP_MARK.encode() in header and SIDES_MARK.encode() in header, datum)


def _own_map(file: Path, head: bytes, version: bytes, most: int) -> Surfels:
    if version not in [b"%d" % known for known in range(1, MAP_VERSION + 1)]:
        raise InputError(
            f"{file} is a map of version {version.decode(errors='replace')}, and this release reads up to {MAP_VERSION}; upgrade slict2_ros"
        )
    found = re.search(rb"comment crc32 +([0-9a-f]{8})\nelement vertex (\d{1,12})\n.*?end_header\n", head, re.DOTALL)
    vertex = single_precision(MAP_VERTEX) if found and b"property float x" in found[0] else MAP_VERTEX
    if found and file.stat().st_size == found.end() + int(found[2]) * vertex.itemsize:
        count, checksum, pieces = _counted(file, int(found[2])), 0, []
        for stored in _rows(file, vertex, count, found.end()):
            checksum = zlib.crc32(stored.view(np.uint8).data, checksum)
            kept = np.linspace(0, len(stored), len(stored) * min(most, count) // count, endpoint=False).astype(int)
            with np.errstate(invalid="ignore"):
                pieces.append(stored[kept].astype(MAP_VERTEX).view(SURFEL))
        if checksum == int(found[1], 16) and all(np.isfinite(each["position"]).all() for each in pieces):
            return joined(pieces)
    raise InputError(f"{file} is damaged or cut short (its size or checksum is wrong); copy it again, or map again")


def _counted(file: Path, count: int) -> int:
    if count > limits.MAP_POINTS:
        raise InputError(f"{file} has {count} points, and the limit is {limits.MAP_POINTS}; thin it or crop it")
    return count


def _rows(file: Path, row: "np.dtype[Any]", count: int, offset: int) -> Iterator[Array]:
    """In pieces."""
    at_once = _PIECE_BYTES // row.itemsize + 1
    for first in range(0, count, at_once):
        yield np.fromfile(file, row, min(at_once, count - first), offset=offset + first * row.itemsize)


def _points(file: Path, head: bytes) -> Iterator[Array]:
    """(n, 3) pieces of another program's PLY or PCD. One that is text, or compressed, has to be read whole."""
    if (claim := claim_of(head)) is None:
        raise InputError(f"{file} is neither a PLY, a PCD nor a LAS cloud, or its header is damaged; convert it to one")
    count, read = _counted(file, claim.points), 0
    if count and claim.least_bytes <= file.stat().st_size:
        pieces = (
            np.array_split(_read_whole(file, claim), count * 24 // _PIECE_BYTES + 1)
            if claim.row is None
            else (
                np.column_stack([each[axis] for axis in "xyz"]) for each in _rows(file, claim.row, count, claim.offset)
            )
        )
        for piece in pieces:
            read += len(piece)
            with np.errstate(invalid="ignore"):
                points = piece.astype(float)
            yield points
    if not 0 < read == count:
        raise InputError(
            f"{file} is empty, damaged or cut short: it does not hold the {count} points that its header claims"
        )


def _read_whole(file: Path, claim: Claim) -> Array:
    """open3d's usual reader gives zeros for a binary PCD's doubles. Its other one rounds what a text file calls floats."""
    open3d = import_open3d("reading a cloud that is text or compressed")
    quiet = open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error)
    with suppress(RuntimeError, LookupError, AttributeError, MemoryError), quiet:  # C++'s exceptions become these.
        if claim.has_binary_doubles:
            return np.asarray(open3d.t.io.read_point_cloud(str(file), format=claim.kind).point.positions.numpy())
        return np.asarray(open3d.io.read_point_cloud(str(file), format=claim.kind).points)
    return np.empty((0, 3))
