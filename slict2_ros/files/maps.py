"""Loading a map: our own, checked, or anyone's PLY, PCD, LAS or LAZ cloud."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..common import limits
from ..common.arrays import Array, Surfels, as_surfels
from ..common.errors import InputError
from ..common.extras import import_open3d
from ..core.maps.interface import SURFEL
from .cloud_headers import Claim, claim_of
from .clouds import MAP_MARK, MAP_VERSION, MAP_VERTEX, single_precision
from .las import LAS_MAGIC, read_las

_HEADER_BYTES = 1 << 14
_SPACING_M = 0.15
_NEIGHBOURS = 16
_FURTHEST_M = 1e9  # An easting that begins with its zone's number reaches 6e7.
_LEAST_SIGMA_M, _MOST_SIGMA_M, _LEAST_FLATNESS = 0.01, 0.06, 9.0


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


def load_surfels(path: str | Path) -> Surfels:
    file = map_file(path)
    try:
        with open(file, "rb") as stream:
            head = stream.read(_HEADER_BYTES)
        mark = re.search(MAP_MARK.encode() + rb" (\S+)", head.partition(b"end_header")[0])
        if head.startswith(LAS_MAGIC):
            return _surfels_of(_cloud_of(np.concatenate(list(read_las(file, head)))))
        return _own_map(file, head, mark[1]) if mark else _surfels_of(_foreign_cloud(file, head))
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def _own_map(file: Path, head: bytes, version: bytes) -> Surfels:
    if version not in [b"%d" % known for known in range(1, MAP_VERSION + 1)]:
        raise InputError(
            f"{file} is a map of version {version.decode(errors='replace')}, and this release reads up to {MAP_VERSION}; upgrade slict2_ros"
        )
    found = re.search(rb"comment crc32 +([0-9a-f]{8})\nelement vertex (\d{1,12})\n.*?end_header\n", head, re.DOTALL)
    vertex = single_precision(MAP_VERTEX) if found and b"property float x" in found[0] else MAP_VERTEX
    if found and file.stat().st_size == found.end() + int(found[2]) * vertex.itemsize:
        stored = np.fromfile(file, vertex, _counted(file, int(found[2])), offset=found.end())
        with np.errstate(invalid="ignore"):
            surfels = stored.astype(MAP_VERTEX, copy=False).view(SURFEL)
        if zlib.crc32(stored.view(np.uint8).data) == int(found[1], 16) and np.isfinite(surfels["position"]).all():
            return as_surfels(surfels)
    raise InputError(f"{file} is damaged or cut short (its size or checksum is wrong); copy it again, or map again")


def _counted(file: Path, count: int) -> int:
    if count > limits.MAP_POINTS:
        raise InputError(f"{file} has {count} points, and the limit is {limits.MAP_POINTS}; thin it or crop it")
    return count


def _foreign_cloud(file: Path, head: bytes) -> Any:
    if (claim := claim_of(head)) is None:
        raise InputError(f"{file} is neither a PLY, a PCD nor a LAS cloud, or its header is damaged; convert it to one")
    count = _counted(file, claim.points)
    if count and claim.least_bytes <= file.stat().st_size:
        open3d = import_open3d("reading another program's cloud")
        # These are what C++'s exceptions become.
        with suppress(RuntimeError, LookupError, AttributeError, MemoryError):
            if len((cloud := _read_with(open3d, file, claim)).points) == count:
                return cloud
    raise InputError(
        f"{file} is empty, damaged or cut short: it does not hold the {count} points that its header claims"
    )


def _read_with(open3d: Any, file: Path, claim: Claim) -> Any:
    """open3d's usual reader gives zeros for a binary PCD's doubles. Its other one rounds what a text file calls floats."""
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        if claim.has_binary_doubles:
            return _cloud_of(open3d.t.io.read_point_cloud(str(file), format=claim.kind).point.positions.numpy())
        return open3d.io.read_point_cloud(str(file), format=claim.kind)


def _cloud_of(points: Array) -> Any:
    open3d = import_open3d("reading another program's cloud")
    return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points.astype(float)))


def _surfels_of(cloud: Any) -> Surfels:
    """Thin the cloud, and fit a plane around each point that remains."""
    cloud = cloud.remove_non_finite_points()
    if not len(cloud.points) or (cloud.get_max_bound() / 2 - cloud.get_min_bound() / 2).max() > 5e4:
        raise InputError("the map has no finite points, or is over 100 km wide; it must be in metres")
    if np.abs(cloud.get_max_bound()).max() > _FURTHEST_M:
        raise InputError("the map lies over a million km from its origin, so its file is damaged; export it again")
    centre = cloud.get_center()  # Survey coordinates are too large for open3d's sums of squares.
    cloud = cloud.translate(-centre).voxel_down_sample(_SPACING_M)
    cloud.estimate_covariances(import_open3d("").geometry.KDTreeSearchParamKNN(_NEIGHBOURS))
    variances, axes = np.linalg.eigh(np.asarray(cloud.covariances))
    sigma_m = np.sqrt(np.maximum(variances[:, 0], _LEAST_SIGMA_M**2))
    surfels = np.empty(len(variances), SURFEL)
    surfels["position"], surfels["normal"], surfels["radius"] = (
        np.asarray(cloud.points) + centre,
        axes[:, :, 0],
        _SPACING_M,
    )
    surfels["sigma"] = np.where(
        (sigma_m < _MOST_SIGMA_M) & (variances[:, 1] > _LEAST_FLATNESS * sigma_m**2), sigma_m, 0.0
    )
    return as_surfels(surfels)
