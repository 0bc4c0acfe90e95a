"""What a run leaves behind: its trajectory, its maps and its report."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..core.maps.interface import joined
from ..files.clouds import DENSE_VERTEX, MAP_VERTEX, write_cloud
from ..files.dense import DenseMap
from ..files.page.course import Course
from ..files.page.layout import render_page
from ..files.page.scene import MOST_SURFELS
from ..files.trajectories import write_tum
from ..parameters.config import Config
from ..pipeline.journal import positions_of, trajectory_of
from ..pipeline.one_pass import Summary
from ..pipeline.saved_map import SavedMap
from .dense_log import PlacedDense
from .verdict import drift_sigmas_m


@dataclass(frozen=True)
class Snapshot:
    """Any thread may save this while tracking goes on. The maps are read only then."""

    summary: Summary
    report: dict[str, Any]
    map: SavedMap
    dense: DenseMap | PlacedDense | None
    config: Config

    def write(self, folder: Path) -> Array:
        """Into a folder that holds no run; see `OutputFolder`. Returns the sample of the map that the report shows."""
        summary, sample, ending = self.summary, SurfelSample(MOST_SURFELS // 2), self.config.outputs.cloud_format
        write = partial(write_cloud, reach_m=float(np.abs(summary.poses[:, :3, 3]).max(initial=0.0)))
        folder.mkdir(exist_ok=True)
        write_tum(folder / "trajectory.tum", summary.stamps_ns, summary.poses)
        if self.config.localisation.loop_closure:
            write_tum(folder / "odometry.tum", *trajectory_of(summary.rows, in_map=False))
        pieces = (sample.take(piece).view(MAP_VERTEX) for piece in self.map.surfels())
        self.report["surfels"] = write(folder / "map.ply", MAP_VERTEX, pieces)
        if ending != "ply":
            write(folder / f"map.{ending}", MAP_VERTEX, (piece.view(MAP_VERTEX) for piece in self.map.surfels()))
        if self.dense is not None:
            write(folder / f"dense.{ending}", DENSE_VERTEX, self.map.cleared(self.dense.pieces()))
        self.write_report(folder, shown := sample.widened())
        return shown

    def write_report(self, folder: Path, surfels: Array) -> None:
        (folder / "report.json").write_text(json.dumps(self.report, indent=2) + "\n")
        page = render_page(self.report, self.course(), self.summary.stage_seconds, surfels)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")

    def course(self) -> Course:
        rows = self.summary.rows
        times_s = np.maximum.accumulate(rows["time_s"] - rows["time_s"][:1])
        positions, drift_m = positions_of(rows), drift_sigmas_m(rows, self.report)
        return Course(times_s, positions, rows["state"].astype(int), rows["biases"], rows["inlier_share"], drift_m)


class SurfelSample:
    """An even sample, of at most twice `size` surfels, of a map that is read in pieces."""

    def __init__(self, size: int) -> None:
        self._size, self._stride = size, 1
        self._kept: list[Array] = []

    def take(self, piece: Array) -> Array:
        """Returns the piece, so that it can be sampled on its way elsewhere."""
        self._kept.append(piece[:: self._stride].copy())
        while sum(map(len, self._kept)) > 2 * self._size:
            self._kept, self._stride = [self.surfels()[::2]], 2 * self._stride
        return piece

    def surfels(self) -> Array:
        return joined(self._kept)

    def widened(self) -> Array:
        """Each is larger, to cover for those that were left out."""
        surfels = self.surfels().copy()
        surfels["radius"] *= self._stride**0.5
        return surfels
