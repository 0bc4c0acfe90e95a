"""From east, north and up to a projected system, through pyproj."""

from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.earth import Datum
from ..common.errors import InputError
from ..common.extras import import_extra
from ..common.text import brief

_MARGIN_DEG = 3.0  # A system is often used some way beyond its stated area, as a UTM zone is for a whole country.


def projected_system(name: str) -> Any:
    """A pyproj CRS that a LAS file can state, from a code such as EPSG:25832, from WKT or from a PROJ string."""
    pyproj = import_extra("pyproj", "LAS and LAZ on the Earth")
    try:
        system = pyproj.CRS.from_user_input(name)
        # A system of heights needs a model of the geoid. Without that, PROJ would silently leave them as they are.
        if system.is_projected and not system.is_compound and system.to_wkt("WKT1_GDAL"):
            pyproj.Transformer.from_crs("EPSG:4326", system)
            return system
    except pyproj.exceptions.ProjError:
        pass
    raise InputError(
        f"crs is {brief(name)}, which is no projected system without heights of its own; give one such as EPSG:25832"
    )


def is_outside(datum: Datum, name: str) -> bool:
    if not np.isfinite(Projection(datum, name).positions(np.zeros((1, 3)))).all():
        return True
    if (area := projected_system(name).area_of_use) is None:
        return False
    is_along = (datum.longitude_deg - area.west + _MARGIN_DEG) % 360 < (
        (area.east - area.west) % 360 or 360
    ) + 2 * _MARGIN_DEG
    return not (is_along and area.south - _MARGIN_DEG < datum.latitude_deg < area.north + _MARGIN_DEG)


class Projection:
    def __init__(self, datum: Datum, name: str) -> None:
        """Without a name, it is to the datum's UTM zone."""
        zone = int((datum.longitude_deg + 180) % 360 // 6) + 1
        system = projected_system(name or f"EPSG:{(32600 if datum.latitude_deg >= 0 else 32700) + zone}")
        self._datum, self._unit_m, self.wkt = (
            datum,
            system.axis_info[0].unit_conversion_factor,
            system.to_wkt("WKT1_GDAL"),
        )
        self._transformer = import_extra("pyproj", "").Transformer.from_crs("EPSG:4326", system, always_xy=True)

    def positions(self, enu: Array) -> Array:
        """(n, 3): easting, northing and the height above the ellipsoid, all in the system's unit."""
        latitudes, longitudes, heights_m = self._datum.places_of(enu).T
        return np.column_stack((*self._transformer.transform(longitudes, latitudes), heights_m / self._unit_m))

    def of(self, vertices: Array) -> Array:
        """Normals are turned too, since the grid's north is not the true one."""
        projected = np.array(vertices)
        projected["x"], projected["y"], projected["z"] = self.positions(np.column_stack([vertices[k] for k in "xyz"])).T
        if "nx" in (vertices.dtype.names or ()):
            origin, *ends = self.positions(np.eye(3, k=-1))[:, :2]
            axes = [(end - origin) / np.linalg.norm(end - origin) for end in ends]
            projected["nx"], projected["ny"] = (np.column_stack((vertices["nx"], vertices["ny"])) @ axes).T
        return projected
