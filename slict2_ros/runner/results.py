"""What a run leaves behind: its trajectory, its maps and its report."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..core.factors.lidar import deskew
from ..core.maps.planes import SURFEL
from ..estimate import TRACKING
from ..files.atomic import all_or_nothing, check_writable
from ..files.clouds import DENSE_VERTEX, MAP_VERTEX, write_cloud
from ..files.dense import DenseMap
from ..files.maps import map_file
from ..files.page import render_page
from ..files.trajectories import write_tum
from ..sensors.full_scan import FullScan
from ..tracking.journal import trajectory_of
from ..tracking.run import Record
from ..tracking.tracker import Tracker
from .report import make_report
from .runner import Pipeline


def placed_scan(pipeline: Pipeline, record: Record, scan: FullScan) -> Array:
    """(n, 4): every point of a scan, deskewed, in the world, with its intensity."""
    lidar, rig, step = record.arrival.cloud.lidar, pipeline.tracker.rig, record.step
    thinned = record.arrival.cloud.as_instant() if rig.instant[lidar] else record.arrival.cloud
    cloud, intensity = scan.like(thinned, pipeline.config.settings)
    placed = deskew(step.curve, cloud, rig.extrinsics[lidar], record.lidar_states(len(rig.instant))[lidar])[:, :4]
    placed[:, 3] = intensity
    return placed


def check_folder(folder: Path, map_path: str) -> None:
    if (
        map_path
        and map_file(map_path).resolve().parent == folder.resolve()
        and map_file(map_path).stem in ("map", "dense")
    ):
        raise InputError(
            f"the loaded map is in the output folder {folder}, where it would be overwritten; choose another folder"
        )
    check_writable(folder)


def unused_folder(parent: Path, stem: str) -> Path:
    return next(folder for number in itertools.count(1) if not (folder := parent / f"{stem}_{number}").exists())


class Results:
    """Follows a pipeline. Use it from the pipeline's thread."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._dense: DenseMap | None = None
        self._final: list[Record] = []
        self.start_afresh()

    def start_afresh(self) -> None:
        resolution_m = self._pipeline.config.outputs.dense_resolution_m
        self._final.clear()
        if resolution_m:
            self._dense, self._pipeline.keep_full_scans = DenseMap(resolution_m), True
            self._pipeline.tracker.on_final = self._final.append

    def catch_up(self, provisional: bool = False) -> None:
        """Add settled scans to the dense map. It is slow, so call it once the poses are out."""
        if self._dense is None:
            return
        for record in [*self._final, *(self._pipeline.tracker.records() if provisional else ())]:
            scan, T_map_odom = record.arrival.tag, record.arrival.T_map_odom
            if (
                isinstance(scan, FullScan)
                and record.state == TRACKING
                and (T_map_odom is not None or not self._pipeline.config.localisation.map_path)
            ):
                points = placed_scan(self._pipeline, record, scan)
                if T_map_odom is not None:
                    points[:, :3] = points[:, :3] @ T_map_odom[:3, :3].T + T_map_odom[:3, 3]
                self._dense.add(points)
        self._final.clear()

    def snapshot(self) -> "Snapshot":
        self.catch_up(provisional=True)
        tracker, config = self._pipeline.tracker, self._pipeline.config
        rows = tracker.rows()
        stamps_ns, poses = trajectory_of(rows, tracker.epoch_ns or 0, bool(config.localisation.map_path))
        localised = rows["T_map_odom"][np.isfinite(rows["T_map_odom"][:, 0, 0])]
        report = make_report(self._pipeline, rows, poses)
        return Snapshot(
            tracker,
            rows,
            stamps_ns,
            poses,
            localised[-1] if len(localised) else None,
            report,
            self._dense,
            config.outputs.cloud_format,
        )


@dataclass(frozen=True)
class Snapshot:
    """Any thread may save this while tracking goes on."""

    tracker: Tracker
    rows: Array
    stamps_ns: Array
    poses: Array
    T_map_odom: Array | None
    report: dict[str, Any]
    dense: DenseMap | None
    cloud_format: str

    def save(self, folder: Path) -> None:
        sample = Sample(30_000)
        with all_or_nothing(folder) as path_for:
            write_tum(path_for("trajectory.tum"), self.stamps_ns, self.poses)
            self.report["surfels"] = write_cloud(
                path_for("map.ply"), MAP_VERTEX, (sample.take(piece).view(MAP_VERTEX) for piece in self._surfels())
            )
            if self.cloud_format == "pcd":
                write_cloud(path_for("map.pcd"), MAP_VERTEX, (piece.view(MAP_VERTEX) for piece in self._surfels()))
            if self.dense is not None:
                write_cloud(path_for(f"dense.{self.cloud_format}"), DENSE_VERTEX, self.dense.pieces())
            path_for("report.json").write_text(json.dumps(self.report, indent=2) + "\n")
            page = render_page(
                self.report, self.rows, self.tracker.stage_seconds(), self.poses[:, :3, 3], sample.surfels()
            )
            path_for("report.html").write_text(page, encoding="utf-8", errors="replace")

    def _surfels(self) -> Iterator[Array]:
        for piece in self.tracker.surfels():
            if self.T_map_odom is not None:
                piece, rotation = piece.copy(), self.T_map_odom[:3, :3]
                piece["position"], piece["normal"] = (
                    piece["position"] @ rotation.T + self.T_map_odom[:3, 3],
                    piece["normal"] @ rotation.T,
                )
            yield piece


class Sample:
    """An even sample, of at most twice `size` surfels, of a map that goes by in pieces."""

    def __init__(self, size: int) -> None:
        self._size, self._stride = size, 1
        self._kept = [np.empty(0, SURFEL)]

    def take(self, piece: Array) -> Array:
        self._kept.append(piece[:: self._stride].copy())
        while sum(map(len, self._kept)) > 2 * self._size:
            self._kept, self._stride = [self.surfels()[::2]], 2 * self._stride
        return piece

    def surfels(self) -> Array:
        return np.concatenate(self._kept)
