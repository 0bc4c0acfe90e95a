"""A run's corrected maps, as loop closure has them at one moment."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...common.arrays import Array
from ...core.inputs.settings import Settings
from ...registration.reference_map import ReferenceMap
from .correction import Correction
from .drafts import Draft
from .keyframe_log import KeyframeLog
from .remapping import remapped


@dataclass(frozen=True)
class Closure:
    """Any thread may use it while tracking goes on. The keyframes are read only then."""

    correction: Correction
    drafts: tuple[Draft, ...]  # with the newest, which the correction may not have taken in yet
    log: KeyframeLog
    settings: Settings
    loaded_map: ReferenceMap | None

    def surfels(self) -> Iterator[Array]:
        """In pieces. Of a loaded map's surfaces it leaves out those that that map has already."""
        is_placed = self.correction.places([each.segment for each in self.drafts])
        drafts = [each for each, placed in zip(self.drafts, is_placed, strict=True) if placed]
        for piece in remapped(drafts, self.log, self.correction, self.settings):
            yield piece if self.loaded_map is None else piece[~self.loaded_map.covers(piece)]
