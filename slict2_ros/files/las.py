"""LAS and LAZ, the surveyors' clouds, through laspy."""

import struct
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.extras import import_extra
from .projection import Projection

LAS_MAGIC = b"LASF"
_STEP_M = 0.001
_RECORD_HEADER_BYTES = 54
_PIECE_BYTES = 1 << 25
_OWN_FIELDS = ("x", "y", "z", "intensity")


def import_laspy(is_compressed: bool) -> Any:
    laspy = import_extra("laspy", "LAS and LAZ")
    if is_compressed:
        import_extra("lazrs", "LAZ")
    return laspy


def write_las(
    path: Path, vertex: np.dtype, pieces: Iterable[Array], software: str, projection: Projection | None
) -> int:
    """Fields that LAS has no place for become extra dimensions. Returns the number of points."""
    laspy, names = import_laspy(path.suffix == ".laz"), vertex.names or ()
    filled = (piece if projection is None else projection.of(piece) for piece in pieces if len(piece))
    first = next(filled, np.zeros(0, vertex))
    header = laspy.LasHeader(version="1.2", point_format=0) if projection is None else _placed_header(laspy, projection)
    header.generating_software, header.scales = software, np.full(3, _STEP_M)
    header.offsets = np.round([first[axis][0] if len(first) else 0.0 for axis in "xyz"], -3)
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4") for name in names if name not in _OWN_FIELDS])
    count = 0
    with laspy.open(path, "w", header=header, do_compress=path.suffix == ".laz") as writer:
        for piece in chain([first], filled):
            points = laspy.ScaleAwarePointRecord.zeros(len(piece), header=header)
            for name in names if len(piece) else ():
                values = piece[name]
                points[name] = np.nan_to_num(values).round().clip(0, 65535) if name == "intensity" else values
            if projection is not None:  # Version 1.4 asks for these.
                points.return_number = points.number_of_returns = np.ones(len(piece), np.uint8)
            writer.write_points(points)
            count += len(piece)
    return count


def _placed_header(laspy: Any, projection: Projection) -> Any:
    """laspy's own `add_crs` writes WKT 2, which version 1.4 does not allow."""
    header = laspy.LasHeader(version="1.4", point_format=6)
    text = projection.wkt.encode() + b"\0"
    header.vlrs.append(laspy.VLR("LASF_Projection", 2112, "Heights: above WGS 84 ellipsoid", text))
    header.global_encoding.wkt = True
    return header


def _is_whole(path: Path, head: bytes, is_compressed: bool) -> bool:
    """The libraries believe two counts, however large: one would hang, and the other abort the process."""
    size, (points_at, records) = path.stat().st_size, struct.unpack_from("<II", head.ljust(104, b"\0"), 96)
    if not _RECORD_HEADER_BYTES * records <= points_at <= size:
        return False
    if not is_compressed:
        return True
    with open(path, "rb") as file:

        def number_at(at: int, length: int) -> int:
            file.seek(max(at, 0))
            return int.from_bytes(file.read(length), "little", signed=True)

        table_at = number_at(points_at, 8)
        table_at = number_at(size - 8, 8) if table_at == -1 else table_at  # A writer that could not seek put it last.
        return points_at < table_at <= size - 8 and 0 <= number_at(table_at + 4, 4) <= size


def _check_point_size(header: Any) -> None:
    """A LAZ file gives it twice. laspy allocates by one and reads by the other."""
    for record in header.vlrs.get("LasZipVlr") if header.are_points_compressed else ():
        packed_bytes = import_extra("lazrs", "LAZ").LazVlr(record.record_data).item_size()
        if packed_bytes != header.point_format.size:
            raise ValueError(f"its points have both {header.point_format.size} and {packed_bytes} bytes")


def read_las(path: Path, head: bytes) -> Iterator[Array]:
    """(n, 3) pieces. `head` is the file's beginning."""
    is_compressed, count = head[104:105] >= b"\x80", 0
    laspy = import_laspy(is_compressed)
    if not _is_whole(path, head, is_compressed):
        raise InputError(f"{path} is damaged or cut short; copy it again")
    try:
        with laspy.open(path, read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs) as reader:
            claimed = reader.header.point_count
            if claimed > limits.MAP_POINTS:
                raise InputError(
                    f"{path} has {claimed} points, and the limit is {limits.MAP_POINTS}; thin it or crop it"
                )
            _check_point_size(reader.header)
            for points in reader.chunk_iterator(_PIECE_BYTES // reader.header.point_format.size):
                count += len(points)
                with np.errstate(all="ignore"):
                    piece = np.column_stack((points.x, points.y, points.z))
                yield piece
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # The LAZ library is Rust's, whose panics are no Exception.
        raise InputError(f"{path} is damaged or cut short ({error}); copy it again") from None
    if not 0 < count == claimed:
        raise InputError(f"{path} is empty or cut short: it does not hold the {claimed} points that its header claims")
