"""A pass's map as it is saved: in the trajectory's frame, and without what has moved on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.arrays import Array
from ..common.spool import Spool
from ..core.maps.interface import transform_surfels
from .one_pass import Summary
from .sightings import Sweeper


@dataclass(frozen=True)
class SavedMap:
    """Any thread may use it while tracking goes on. The maps are read only then."""

    summary: Summary
    odometry_surfels: Callable[[], Iterator[Array]]  # in the saved frame
    odometry_sweeper: Sweeper
    extended_map: Spool  # the surfels of a loaded map that the run adds to, or none

    def surfels(self) -> Iterator[Array]:
        """In pieces."""
        T_map_saved, closure = self._newest_T_map_saved, self.summary.closure
        if T_map_saved is not None:
            yield from self.extended_map.pieces()
        if closure is not None:
            yield from map(self._sweeper.surfels_left, closure.surfels())
            return
        for piece in map(self._sweeper.surfels_left, self.odometry_surfels()):
            yield piece if T_map_saved is None else transform_surfels(T_map_saved, piece)

    def cleared(self, dense: Iterator[Array]) -> Iterator[Array]:
        """The pieces of a dense cloud. The localiser gives each scan a frame of its own, which no view shares."""
        is_localised = self.summary.closure is None and self._newest_T_map_saved is not None
        return dense if is_localised else map(self._sweeper.points_left, dense)

    @cached_property
    def _sweeper(self) -> Sweeper:
        closure = self.summary.closure
        return self.odometry_sweeper if closure is None else self.odometry_sweeper.corrected(closure.correction)

    @cached_property
    def _newest_T_map_saved(self) -> Array | None:
        transforms = self.summary.rows["T_map_saved"]
        known = transforms[np.isfinite(transforms[:, 0, 0])]
        return known[-1] if len(known) else None
