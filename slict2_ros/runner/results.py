"""What a run leaves behind: its trajectory, its maps and its report."""

import errno
import json
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array, Surfels
from ..common.earth import Datum
from ..common.errors import cause_of, is_out_of_memory
from ..common.findings import Findings
from ..common.grid import Grid
from ..core.maps.interface import NO_SURFELS, joined
from ..files.clouds import DENSE_VERTEX, MAP_VERTEX, Notes, write_cloud
from ..files.grids import write_grid
from ..files.page.course import Course
from ..files.page.fixes import FixesSeen
from ..files.page.grids import MOST_GRIDS, picture_of
from ..files.page.layout import render_page
from ..files.page.scene import MOST_SURFELS
from ..files.projection import is_outside
from ..files.trajectories import write_geojson, write_tum
from ..pipeline.result import Result
from ..sensors.timeline import LONGEST_STEP_S
from .report import describe_grid, make_report, suggestions

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Snapshot:
    """One commit of the store. Any thread may save it while tracking goes on."""

    def __init__(self, result: Result, status: dict[str, Any], findings: Findings) -> None:
        self.result, self._status, self._findings = result, status, findings

    @cached_property
    def report(self) -> dict[str, Any]:
        return make_report(self.result, self._status)

    @property
    def datum(self) -> Datum | None:
        return self.report["datum"] and Datum(**self.report["datum"])

    def note(self, code: str, **values: Any) -> None:
        """A finding that has come up since the commit."""
        others = [each for each in self._status["findings"] if each["code"] != code]  # A node may save many times.
        self._status["findings"] = [*others, asdict(self._findings.note(code, **values)) | {"spans_s": [[0.0, 0.0]]}]
        self.report = make_report(self.result, self._status)

    def write(self, folder: Path, thread: Executor) -> Surfels:
        """Into a folder that holds no run; see `OutputFolder`. Returns the sample of the map that the report shows.

        The trajectory goes first, and stays if the disk or the memory does not suffice for the rest. The grids are made
        on `thread`, beside the maps, since their kernels release the GIL.
        """
        self.result.store.give_back_room()
        folder.mkdir(exist_ok=True)
        write_tum(trajectory := folder / "trajectory.tum", self.result.stamps_ns, self.result.poses)
        try:
            write_tum(folder / "odometry.tum", *self.result.trajectory(is_corrected=False))
            if self.datum is not None:
                stamps_ns, places = self.result.stamps_ns, self.datum.places_of(self.result.poses[:, :3, 3])
                is_break = np.diff(stamps_ns, prepend=stamps_ns[:1]) > LONGEST_STEP_S * 1e9
                write_geojson(folder / "trajectory.geojson", stamps_ns, places, is_break)
            grids = thread.submit(lambda: list(self.result.grids()))
            shown = self._write_maps(folder)
            self._write_report(folder, shown, self._write_grids(folder, grids.result()))
            return shown
        except Exception as error:
            if not (is_out_of_memory(error) or (isinstance(error, OSError) and error.errno in _NO_ROOM)):
                raise
            self.note("maps_not_saved", why=error.strerror if isinstance(error, OSError) else cause_of(error))
        for file in set(folder.iterdir()) - {trajectory}:
            file.unlink()
        self.report |= {"surfels": 0, "grids": []}
        with suppress(OSError):  # A report that is cut short is no reason to lose the trajectory.
            self._write_report(folder, NO_SURFELS, [])
        return NO_SURFELS

    def course(self) -> Course:
        result, rows = self.result, self.result.rows
        times_s, T_map_track = np.maximum.accumulate(rows["time_s"] - rows["time_s"][:1]), result.T_map_track
        positions = np.einsum("nij,nj->ni", T_map_track[:, :3, :3], rows["pose"][:, :, 3]) + T_map_track[:, :3, 3]
        positions[~result.is_placed & result.is_placed.any()] = np.nan
        health = rows["biases"].astype(float), rows["inlier_share"].astype(float), result.drift_sigmas_m
        return Course(times_s, positions, rows["state"].astype(int), *health)

    def _write_maps(self, folder: Path) -> Surfels:
        result, sample, outputs = self.result, SurfelSample(MOST_SURFELS // 2), self.result.config.outputs
        if (
            (crs := outputs.crs)
            and outputs.cloud_format in ("las", "laz")
            and self.datum
            and is_outside(self.datum, crs)
        ):
            self.note("crs_elsewhere", crs=crs)
            crs = ""
        reach_m = float(np.abs(result.poses[:, :3, 3]).max(initial=0.0))
        write = partial(write_cloud, reach_m=reach_m, notes=Notes(False, self.datum), crs=crs)
        pieces = (sample.take(piece).view(MAP_VERTEX) for piece in result.surfels())
        notes = Notes(self._status.get("normals_face_lidar", False), self.datum)
        self.report["surfels"] = write(folder / "map.ply", MAP_VERTEX, pieces, notes=notes)
        if (ending := outputs.cloud_format) != "ply":
            write(folder / f"map.{ending}", MAP_VERTEX, (piece.view(MAP_VERTEX) for piece in result.surfels()))
        if outputs.dense_resolution_m:
            with closing(result.dense_cloud(folder)) as dense:
                write(
                    folder / f"dense.{ending}",
                    DENSE_VERTEX,
                    (np.rec.fromarrays(list(each.T), DENSE_VERTEX) for each in dense),
                )
        return sample.widened()

    def _write_grids(self, folder: Path, grids: list[Grid]) -> list[str]:
        """Returns the pictures for the report."""
        entries = [describe_grid(write_grid(folder, number, grid), grid) for number, grid in enumerate(grids, 1)]
        self.report |= {"grids": entries, "suggestions": suggestions(self.result, entries, self._status)}
        return [picture_of(grid.image) for grid in grids[:MOST_GRIDS]]

    def _write_report(self, folder: Path, surfels: Array, grid_pictures: list[str]) -> None:
        (folder / "report.json").write_text(json.dumps(self.report, indent=2) + "\n")
        judged = self.result.judged_fixes
        fixes = judged and FixesSeen(judged.times_s - self.result.rows["time_s"][0], *judged[1:])
        page = render_page(self.report, self.course(), self.result.stage_seconds, surfels, grid_pictures, fixes)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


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

    def surfels(self) -> Surfels:
        return joined(self._kept)

    def widened(self) -> Surfels:
        """Each is larger, to cover for those that were left out."""
        surfels = self.surfels()
        surfels["radius"] *= self._stride**0.5
        return surfels
