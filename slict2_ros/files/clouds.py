"""Writing clouds in pieces, with bounded memory and without open3d."""

import zlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.earth import Datum
from .las import import_laspy, write_las
from .projection import Projection, projected_system

MAP_VERSION = 2  # In version 1, a PLY's coordinates were always doubles.
MAP_MARK = "comment slict2_map_version"
SIDES_MARK = "comment normals_face_the_lidar"
DATUM_MARK = "datum_latitude_longitude_height_sigma"
_NORMALS = [("nx", "<f4"), ("ny", "<f4"), ("nz", "<f4"), ("radius", "<f4"), ("sigma", "<f4")]
MAP_VERTEX = np.dtype([("x", "<f8"), ("y", "<f8"), ("z", "<f8"), *_NORMALS])  # the same bytes as a SURFEL
DENSE_VERTEX = np.dtype([("x", "<f8"), ("y", "<f8"), ("z", "<f8"), ("intensity", "<f4")])
_PCD_NAMES = {"nx": "normal_x", "ny": "normal_y", "nz": "normal_z"}
_COUNT_DIGITS = 12
_CLOUD_MARK = "slict2_cloud_version"
_SINGLE_PRECISION_M = 8000.0  # Within this of the origin, a float's steps are a millimetre at most.


class Notes(NamedTuple):
    """What a cloud's header says of it."""

    has_sides: bool = False  # Every normal faces the lidar. Those that are fitted to a cloud face either way.
    datum: Datum | None = None  # from which its x, y and z are east, north and up


NO_NOTES = Notes()


def check_format(name: str, crs: str = "", may_be_placed: bool = False) -> None:
    """Called before a long run, so that it does not find out only at its end that a library is missing."""
    if name in ("las", "laz"):
        import_laspy(is_compressed=name == "laz")
        if crs or may_be_placed:
            projected_system(crs or "EPSG:32631")


def single_precision(vertex: np.dtype) -> np.dtype:
    return np.dtype([(name, "<f4") for name in vertex.names or ()])


def write_cloud(
    path: Path, vertex: np.dtype, pieces: Iterable[Array], reach_m: float = 0.0, notes: Notes = NO_NOTES, crs: str = ""
) -> int:
    """The format goes by the file's ending. Returns the number of points.

    `reach_m` is about how far they lie from the origin. PCL reads only floats, so doubles are kept for where floats
    are too coarse, as in a survey's coordinates. With a datum, LAS and LAZ are projected to `crs`.
    """
    if path.suffix in (".las", ".laz"):
        return write_las(
            path, vertex, pieces, f"{_CLOUD_MARK} {MAP_VERSION}", notes.datum and Projection(notes.datum, crs)
        )
    header = partial(_pcd_header if path.suffix == ".pcd" else _ply_header, notes=notes)
    vertex = single_precision(vertex) if reach_m < _SINGLE_PRECISION_M else vertex
    count = checksum = 0
    with open(path, "wb") as file:
        file.write(header(vertex, count, checksum))
        for piece in pieces:
            data = piece.astype(vertex, copy=False).tobytes()
            file.write(data)
            count, checksum = count + len(piece), zlib.crc32(data, checksum)
        file.seek(0)
        file.write(header(vertex, count, checksum))
    return count


def _padding(count: int) -> str:
    """Keeps the header's length, so that it can be written again once the count is known."""
    return " " * (_COUNT_DIGITS - len(str(count)))


def _datum_lines(comment: str, datum: Datum | None) -> list[str]:
    return [] if datum is None else [" ".join((comment, DATUM_MARK, *map(repr, datum)))]


def _ply_header(vertex: np.dtype, count: int, checksum: int, notes: Notes) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0"]
    lines.append(f"{MAP_MARK if vertex.names == MAP_VERTEX.names else f'comment {_CLOUD_MARK}'} {MAP_VERSION}")
    lines += [SIDES_MARK] * notes.has_sides + _datum_lines("comment", notes.datum)
    lines += [f"comment crc32{_padding(count)} {checksum:08x}", f"element vertex {count}"]
    lines += [f"property {'double' if vertex[name].itemsize == 8 else 'float'} {name}" for name in vertex.names or ()]
    return "\n".join([*lines, "end_header\n"]).encode()


def _pcd_header(vertex: np.dtype, count: int, _checksum: int, notes: Notes) -> bytes:
    names = [_PCD_NAMES.get(name, name) for name in vertex.names or ()]
    lines = [f"# {_CLOUD_MARK} {MAP_VERSION}{2 * _padding(count)}", *_datum_lines("#", notes.datum)]
    lines += ["VERSION 0.7", f"FIELDS {' '.join(names)}"]
    lines.append(" ".join(["SIZE", *(str(vertex[name].itemsize) for name in vertex.names or ())]))
    lines += ["TYPE" + " F" * len(names), "COUNT" + " 1" * len(names)]
    lines += [f"WIDTH {count}", "HEIGHT 1", "VIEWPOINT 0 0 0 1 0 0 0", f"POINTS {count}", "DATA binary\n"]
    return "\n".join(lines).encode()
