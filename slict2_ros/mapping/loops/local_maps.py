"""Local maps: the planar surfels of a few seconds' keyframes, each in a frame of its own. They are kept on disk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ...common.geometry import inverse
from ...common.spool import Spool
from ...common.work import Work
from ...core.inputs.settings import Settings
from ...core.maps.interface import SURFEL, joined
from ...core.maps.seen_through import view_of
from ...core.maps.surfel_map import SurfelMap
from ...core.trajectory import uncertainty
from ...registration.search import even_sample
from .appearance import SIGNATURE, likeness, signature_of
from .drafts import Draft
from .keyframe_log import KeyframeLog

_INSERTION_COST = 0.3  # of one keyframe, in scans; see common/work.py
_MOST_SURFELS = 12_000
_CELLS_PER_REACH = 80  # A local map keeps one surfel in each cell.
_POINTS_PER_KEYFRAME = 2000  # More take longer, and register no better.
_BENDING_SHARE = 1 / 12  # A random walk's mean differs from its middle by this share of its whole variance.
_VIEWS = 8
_COMPARED_AT_ONCE = 200


@dataclass(frozen=True, eq=False)
class LocalMap:
    """What stays in memory of one."""

    draft: Draft
    centre: Array  # (3,) and (3, 3): the mean and the covariance of its surfels' positions
    spread: Array
    first: int  # Which surfels on disk are its own, and which signature.
    count: int
    signature: int

    @property
    def reach_m(self) -> float:
        """The typical distance of its surfels from its origin."""
        return float(np.sqrt(self.spread.trace() + self.centre @ self.centre))

    @property
    def bending(self) -> Array:
        """(6, 6): how far its anchor may be from where its surfels as a whole put it, since it is not quite rigid."""
        return _BENDING_SHARE * uncertainty.moved(self.draft.drift_within, self.draft.T_saved_local[:3, 3])


class LocalMapStore:
    """One thread builds, and any may read. Nothing is ever taken out."""

    def __init__(self, settings: Settings, log: KeyframeLog) -> None:
        """`settings` gives the surfels' scales, and the memory for building one local map."""
        self._settings, self._log = settings, log
        self._workspace: SurfelMap | None = None
        self._surfels, self._signatures = Spool(SURFEL), Spool(SIGNATURE)

    def build(self, draft: Draft) -> Work[LocalMap]:
        workspace = self._workspace = self._workspace or SurfelMap(self._settings)
        workspace.clear()
        pieces, T_local_saved = [], inverse(draft.T_saved_local)
        for keyframe in draft.keyframes:
            deskewed = self._log.deskewed(
                keyframe, T_local_saved, max(round(keyframe["count"] / _POINTS_PER_KEYFRAME), 1)
            )
            pieces.append(workspace.insert(deskewed))
            yield _INSERTION_COST
        for piece in workspace.surfels():
            pieces.append(piece.take(np.flatnonzero(piece["sigma"] > 0)))
            yield 0.3
        surfels = _thinned(joined(pieces))
        yield 2.0
        positions = surfels["position"] if len(surfels) > 1 else np.eye(3)
        where = (self._surfels.count, len(surfels), self._signatures.count)
        self._surfels.add([surfels])
        self._signatures.add([signature_of(surfels)])
        yield 2.0
        return LocalMap(draft, positions.mean(axis=0), np.cov(positions.T), *where)

    def surfels(self, local: LocalMap) -> Array:
        """In its own frame, and in random order, so that the first few are an even sample."""
        return self._surfels.read(local.first, local.count)

    def views(self, local: LocalMap) -> Array:
        """Of some of its keyframes, in its own frame; see core/maps/seen_through.py."""
        keyframes, T_local_saved = local.draft.keyframes, inverse(local.draft.T_saved_local)
        some = keyframes[np.unique(np.linspace(0, len(keyframes) - 1, _VIEWS).astype(int))]
        return np.concatenate([view_of(self._log.deskewed(each, T_local_saved), np.eye(4)) for each in some])

    def likenesses(self, local: LocalMap, others: list[LocalMap]) -> Work[Array]:
        """How much it looks like each of them, at each heading; see appearance.py."""
        own, found = self._signatures.read(local.signature, 1)[0], []
        for some in _batches(others):
            found.append(likeness(own, np.concatenate([self._signatures.read(each.signature, 1) for each in some])))
            yield 2.0 * len(some) / _COMPARED_AT_ONCE
        return np.concatenate(found)


def _batches(maps: list[LocalMap]) -> Iterator[list[LocalMap]]:
    return (maps[at : at + _COMPARED_AT_ONCE] for at in range(0, len(maps), _COMPARED_AT_ONCE))


def _thinned(surfels: Array) -> Array:
    """The planar ones, spread evenly: the ground beside the path would otherwise outweigh all else."""
    is_planar, positions = surfels["sigma"] > 0, surfels["position"]
    if not is_planar.any():
        return surfels[:0]
    reach_m = float(np.sqrt(3 * np.square(positions).mean()))
    return surfels.take(even_sample(positions, is_planar, max(reach_m / _CELLS_PER_REACH, 0.2), _MOST_SURFELS))
