"""What loop closure has found so far: where each part of the odometry's saved frame lies in the map."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common.arrays import Array
from ...common.geometry import inverse
from .local_maps import LocalMap
from .network import MAP_NODE
from .pose_graph import EDGE


class Loop(NamedTuple):
    """Two times at which the rig saw one place, and its positions in the map then."""

    from_s: float
    to_s: float
    from_position: Array
    to_position: Array
    joins_segments: bool
    drift_m: float  # how far the odometry was out, of the later position as seen from the earlier


@dataclass(frozen=True, eq=False)
class Correction:
    """It is never changed, so any thread may read it."""

    extends_map: bool  # whether the map's frame is that of a loaded map
    maps: tuple[LocalMap, ...] = ()
    poses: Array = field(default_factory=lambda: np.eye(4)[None])  # of the network's nodes
    edges: Array = field(default_factory=lambda: np.empty(0, EDGE))  # its loops, and its ties to a loaded map

    @cached_property
    def applies(self) -> bool:
        """It does not until there is a loop, or with a loaded map, until the run is tied to that."""
        return bool((self.edges["first"] == MAP_NODE).any()) if self.extends_map else len(self.edges) > 0

    @property
    def loop_count(self) -> int:
        return int((self.edges["first"] != MAP_NODE).sum())

    def loops(self) -> list[Loop]:
        """Without the ties to a loaded map."""
        loops = []
        for edge in self.edges[self.edges["first"] != MAP_NODE]:
            old, new = (self.maps[node - 1].draft for node in (edge["first"], edge["second"]))
            drift = (inverse(old.T_saved_local) @ new.T_saved_local - edge["pose"])[:3, 3]
            from_s, to_s = (float(each.anchor["time_s"]) for each in (old, new))
            here, there = self.poses[[edge["first"], edge["second"]], :3, 3]
            loops.append(Loop(from_s, to_s, here, there, old.segment != new.segment, float(np.linalg.norm(drift))))
        return loops

    @cached_property
    def joined_segments(self) -> int:
        """By how many the loops and ties have lowered the number of segments."""
        groups = [group for segment, group in self._groups.items() if segment is not None]
        return len(groups) - len(set(groups))

    def places(self, segments: ArrayLike) -> Array:
        """Whether each belongs in the map. In a loaded one, a segment must have been tied to it."""
        tied = [
            segment for segment, group in self._groups.items() if segment is not None and group == self._groups[None]
        ]
        return np.isin(segments, tied) | (not self.extends_map)

    def newest(self, segment: int) -> Array:
        """T_map_saved at a segment's end. One that has no local map yet carries on from the one before."""
        if not self.applies:
            return np.eye(4)
        T_map_saved: Array = self._T_map_saved(self._nodes.get(segment, [len(self.maps)])[-1:])[0]
        return T_map_saved

    def at(self, times_s: Array, segments: Array, positions: Array) -> Array:
        """(n, 4, 4): T_map_saved at these times, when the rig was at these positions in the saved frame."""
        result = np.empty((len(times_s), 4, 4))
        for segment in np.unique(segments).tolist():
            own = segments == segment
            is_known = self.applies and segment in self._nodes
            result[own] = self._between(segment, times_s[own], positions[own]) if is_known else self.newest(segment)
        return result

    def _between(self, segment: int, times_s: Array, positions: Array) -> Array:
        """The change from one node's correction to the next is spread as the drift grew between them."""
        from scipy.spatial.transform import Rotation  # It is slow to import, and only loop closure needs it.

        nodes, (known_s, progress, at_anchors) = self._nodes[segment], self._progress[segment]
        along = np.interp(np.interp(times_s, known_s, progress), at_anchors, np.arange(len(nodes)))
        earlier, shares = along.astype(int), (along % 1)[:, None]
        needed, which = np.unique(np.stack((earlier, np.minimum(earlier + 1, len(nodes) - 1))), return_inverse=True)
        before, after = self._T_map_saved([nodes[k] for k in needed])[which.reshape(2, -1)]
        turns = Rotation.from_matrix(after[:, :3, :3] @ before[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
        result = before.copy()
        result[:, :3, :3] = Rotation.from_rotvec(shares * turns).as_matrix() @ before[:, :3, :3]
        # The rig goes between the two places that the nodes give it, whatever its distance from the origin.
        blend = before[:, :3] + shares[:, :, None] * (after - before)[:, :3]
        result[:, :3, 3] = blend[:, :, 3] + np.einsum("nij,nj->ni", blend[:, :, :3] - result[:, :3, :3], positions)
        return result

    def _T_map_saved(self, nodes: list[int]) -> Array:
        return np.array([self.poses[node] @ inverse(self.maps[node - 1].draft.T_saved_local) for node in nodes])

    @cached_property
    def _nodes(self) -> dict[int, list[int]]:
        """Of each segment."""
        nodes: dict[int, list[int]] = {}
        for node, local in enumerate(self.maps, 1):
            nodes.setdefault(local.draft.segment, []).append(node)
        return nodes

    @cached_property
    def _progress(self) -> dict[int, tuple[Array, Array, Array]]:
        """Of each segment: its keyframes' times and progress, and its anchors' progress."""
        result = {}
        for segment, nodes in self._nodes.items():
            drafts = [self.maps[node - 1].draft for node in nodes]
            times_s, progress = (
                np.concatenate([each.keyframes[name] for each in drafts]) for name in ("time_s", "progress")
            )
            result[segment] = (
                np.maximum.accumulate(times_s),
                progress,
                np.array([each.anchor["progress"] for each in drafts]),
            )
        return result

    @cached_property
    def _groups(self) -> dict[int | None, int]:
        """A number for each segment, which those that are joined share. None stands for a loaded map."""
        segments = [None, *(each.draft.segment for each in self.maps)]
        groups = {segment: number for number, segment in enumerate(segments)}
        for old, new in {(segments[old], segments[new]) for old, new in self.edges[["first", "second"]].tolist()}:
            groups = {segment: groups[old] if group == groups[new] else group for segment, group in groups.items()}
        return groups
