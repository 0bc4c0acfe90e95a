"""A run's path and maps. They are functions of the store's tables alone, so making them again gives the same."""

from collections.abc import Generator, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ..common.arrays import Array, Surfels, as_surfels
from ..common.grid import Grid
from ..common.work import at_once
from ..core.estimator import STARTING_SCANS
from ..core.maps.interface import SURFEL, joined
from ..files.dense import DenseMap
from ..mapping.correction import corrections, drift_sigmas_m, groups_of
from ..mapping.fixes import Survey
from ..mapping.graph import Graph
from ..mapping.grids import Gridder
from ..mapping.placing import Judged, judged
from ..mapping.pose_graph import Edge
from ..mapping.remapping import Remapper
from ..mapping.submaps import Submap
from ..parameters.config import Config
from ..registration.reference_map import ReferenceMap
from ..store.log import Store
from ..store.tables import DENSE_POINT, KEYFRAME_POINT, TABLES, Tables, deskewed_points, stacked
from ..tracking.states import LOST, POSE_STATES, TRACKING


def survey_of(fix_chunks: Sequence[Array], scan_chunks: Sequence[Array]) -> Survey | None:
    return Survey(tuple(fix_chunks), tuple(scan_chunks), POSE_STATES.index(LOST)) if fix_chunks else None


class Result:
    """All is in the frame `map`. Any thread may use it while tracking goes on, and the work is done only then."""

    def __init__(self, tables: Tables, store: Store, config: Config, extended_map: Surfels | None = None) -> None:
        """`extended_map` is given by a run that still has it, since the store may not."""
        self.tables, self.store, self.config, self._extended_map = tables, store, config, extended_map

    @cached_property
    def rows(self) -> Array:
        """One row of SCAN for each scan."""
        return self._table("scans")

    @cached_property
    def stage_seconds(self) -> Array:
        """(scans, STAGES), without the first scans, which load or compile the kernels."""
        seconds, warming = (
            self._table("stage_seconds")["seconds"].astype(float),
            STARTING_SCANS * len(self.config.lidars),
        )
        return np.asarray(seconds[warming:] if len(seconds) > warming else seconds)

    @cached_property
    def graph(self) -> Graph:
        chunks = self.tables["keyframes"]
        submaps = tuple(Submap(k + 1, keyframes, chunks[k - 1] if k else None) for k, keyframes in enumerate(chunks))
        matches = tuple(Edge(*row) for row in self._table("matches").tolist())
        has_loaded_map = bool(self.config.localisation.map_path)
        survey = None if has_loaded_map else survey_of(self.tables["fixes"], self.tables["scans"])
        return at_once(Graph(has_loaded_map, submaps, matches, survey=survey).solved())

    @cached_property
    def fixes(self) -> Array:
        """Rows of FIX."""
        return self._table("fixes")

    @cached_property
    def judged_fixes(self) -> Judged | None:
        """None unless they have placed the map."""
        graph = self.graph
        if graph.survey is None or graph.placement is None:
            return None
        return judged(graph.survey, graph.submaps, graph.poses, graph.placement)

    @cached_property
    def groups(self) -> Array:
        """(scans,): a number that the scans of one segment share."""
        return groups_of(self.graph, self.rows)

    @cached_property
    def segments(self) -> int:
        """How many parts of the run are not aligned with each other."""
        return len(set(self.groups[self.rows["state"] != POSE_STATES.index(LOST)].tolist()))

    @cached_property
    def T_map_track(self) -> Array:
        """(scans, 4, 4)"""
        return corrections(self.graph, np.arange(len(self.rows)), self.rows)

    @cached_property
    def is_placed(self) -> Array:
        """(scans,) bool"""
        return self.graph.is_placed(self.groups)

    @cached_property
    def drift_sigmas_m(self) -> Array:
        """(scans,)"""
        return drift_sigmas_m(self.graph, self.rows)

    @cached_property
    def stamps_ns(self) -> Array:
        """(n,), rising: of the scans that have a pose."""
        return self.trajectory(is_corrected=True)[0]

    @cached_property
    def poses(self) -> Array:
        """(n, 4, 4): T_map_imu."""
        return self.trajectory(is_corrected=True)[1]

    def trajectory(self, is_corrected: bool) -> tuple[Array, Array]:
        """Stamps and poses. Without the correction they are in the frame `track`."""
        chosen = np.flatnonzero((self.rows["state"] != POSE_STATES.index(LOST)) & (self.is_placed | (not is_corrected)))
        stamps_ns, order = np.unique(self.rows["stamp_ns"][chosen], return_index=True)
        poses = np.tile(np.eye(4), (len(order), 1, 1))
        poses[:, :3] = self.rows["pose"][chosen[order]]
        return stamps_ns, self.T_map_track[chosen[order]] @ poses if is_corrected else poses

    def surfels(self) -> Iterator[Surfels]:
        """In pieces. A loaded map that the run extends comes first, whole, and then only the surfaces that it lacks."""
        loaded = self._extended_map
        if loaded is None:
            loaded = joined(as_surfels(self.store.read(blob, SURFEL)) for blob in self._table("extended_map").tolist())
        covering = ReferenceMap(loaded, has_sides=False) if len(loaded) and self.is_placed.any() else None
        if covering is not None:
            yield loaded
        for _, remapper in self._remappers():
            for piece in remapper.surfels(self.config.settings):
                yield piece if covering is None else piece[~covering.covers(piece)]

    def dense_cloud(self, scratch: Path) -> Generator[Array, None, None]:
        """(n, 4) pieces, with intensity. A run that kept no dense scans has only its keyframes' points to give."""
        table, point = ("dense_clouds", DENSE_POINT) if self.tables["dense_clouds"] else ("keyframes", KEYFRAME_POINT)
        clouds = self._table(table)
        clouds = clouds[
            self.is_placed[clouds["scan"]] & (self.rows["state"][clouds["scan"]] == POSE_STATES.index(TRACKING))
        ]
        for group, remapper in self._remappers():
            with DenseMap(self.config.outputs.dense_resolution_m, scratch) as dense:
                for cloud in clouds[self.groups[clouds["scan"]] == group]:
                    points = self.store.read(int(cloud["blob"]), point)
                    positions = deskewed_points(cloud, points, self.T_map_track[cloud["scan"]])[:, :3]
                    dense.add(np.column_stack((positions, points["intensity"])))
                yield from map(remapper.cleared, dense.pieces())

    def grids(self) -> Iterator[Grid]:
        """One for each floor of the largest segment. A map that is not level has none."""
        keyframes = self._table("keyframes")
        keyframes = keyframes[self.is_placed[keyframes["scan"]]]
        if self.config.grid.grid_resolution_m and len(keyframes) and self.graph.is_level:
            _, groups, counts = np.unique(self.groups[keyframes["scan"]], return_inverse=True, return_counts=True)
            own = keyframes[groups == counts.argmax()]
            gridder = Gridder(self.store, own, self.T_map_track[own["scan"]], self.config)
            yield from map(gridder.grid, gridder.floors)

    def _remappers(self) -> Iterator[tuple[int, Remapper]]:
        """One for each segment, since those that are not aligned would clear each other's walls."""
        keyframes = self._table("keyframes")
        keyframes = keyframes[self.is_placed[keyframes["scan"]] | (not self.is_placed.any())]
        groups = self.groups[keyframes["scan"]]
        for group in np.unique(groups).tolist():
            own = keyframes[groups == group]
            yield group, Remapper(self.store, own, self.T_map_track[own["scan"]])

    def _table(self, name: str) -> Array:
        return stacked(self.tables[name], TABLES[name])
