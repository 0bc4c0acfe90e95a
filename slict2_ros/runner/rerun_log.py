"""A run as it goes, for Rerun's viewer or its files: the scans, the map, the path and the health."""

import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.console import has_screen, say
from ..common.errors import InputError
from ..common.extras import import_extra
from ..common.findings import Finding
from ..common.geometry import cell_keys
from ..common.scenery import LOOP_COLOUR, STATE_COLOURS, height_colours, height_range_m, without_ceiling
from ..files.atomic import new_file
from ..pipeline.pipeline import Tracked
from ..tracking.states import LOST, POSE_STATES, TRACKING
from .results import Snapshot
from .runner import PassEnded, RunEvent
from .verdict import GOOD

_LIVE = "world/live"  # Under it is the frame odom.
_VOXEL_M, _VOXELS_REMEMBERED = 0.2, 1_000_000
_SCANS_PER_MAP_UPDATE = 5
_SCAN_COLOUR = (255, 170, 130)
_FLUSH_S = 60.0


@contextmanager
def rerun_log(show: bool, file: Path | None) -> Iterator["RerunLog | None"]:
    """None if neither the viewer nor a file is wanted. Rerun is then not even imported."""
    if not show and file is None:
        yield None
        return
    if file is not None and file.suffix != ".rrd":
        raise InputError(f"Rerun would not open {file}; give --rerun-file a name that ends in .rrd")
    # The viewer shares our terminal, and its chatter would bury the findings.
    os.environ.setdefault("RUST_LOG", "error")
    # The library and the viewer send usage data to their makers, unless they take the machine for a build server.
    os.environ["CI"] = "true"
    os.environ.pop("FORCE_RERUN_ANALYTICS", None)
    rerun = import_extra("rerun", "--rerun" if show else "--rerun-file", needed="Viewer")
    stream = rerun.RecordingStream("slict2")
    with ExitStack() as stack:
        sinks = [rerun.FileSink(stack.enter_context(new_file(file, keep_earlier=True)))] if file else []
        if show:
            _open_viewer(rerun)
            sinks.append(rerun.GrpcSink())
        stream.set_sinks(*sinks, default_blueprint=_layout(rerun.blueprint))
        stack.callback(stream.disconnect)
        yield RerunLog(rerun, stream)


class RerunLog:
    def __init__(self, rerun: Any, stream: Any) -> None:
        self._rerun, self._stream, self._scans = rerun, stream, 0
        stream.log("world", rerun.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        stream.log(f"{_LIVE}/imu", rerun.TransformAxes3D(0.7), static=True)
        stream.set_time("scan", sequence=0)
        self._start_afresh()

    def add(self, events: list[RunEvent]) -> None:
        for event in events:
            if isinstance(event, Tracked):
                self._add_scan(event)
            elif isinstance(event, Finding):
                self._stream.log("findings", self._rerun.TextLog(event.message, level="WARN"))
            elif isinstance(event, PassEnded):
                self._start_afresh()

    def finish(self, snapshot: Snapshot, surfels: Array) -> None:
        """The saved map and path, with all their corrections, take the place of the live ones."""
        rerun, log, report = self._rerun, self._stream.log, snapshot.report
        self._stream.set_time("scan", sequence=self._scans)
        self._start_afresh()
        surfels = without_ceiling(surfels)
        heights_m = surfels["position"][:, 2]
        colours = height_colours(heights_m, *height_range_m(heights_m)).astype(np.uint8)
        log("world/map", rerun.Points3D(surfels["position"], colors=colours, radii=0.5 * surfels["radius"]))
        course = snapshot.course().placed()
        log("world/trajectory", self._path(np.column_stack((course.positions, course.states))))
        ends = [(each["from_position"], each["to_position"]) for each in report["loops"]]
        if ends:
            log("world/loops", rerun.LineStrips3D(ends, colors=LOOP_COLOUR, radii=rerun.Radius.ui_points(2.0)))
        log("findings", rerun.TextLog(report["verdict_line"], level="INFO" if report["verdict"] == GOOD else "WARN"))
        try:
            self._stream.flush(timeout_sec=_FLUSH_S)
        except RuntimeError as error:
            say("warning", f"Rerun has not taken all of the run ({error}); was its viewer closed, or is the disk full?")

    def _start_afresh(self) -> None:
        rerun, log = self._rerun, self._stream.log
        for name in ("map", "path", "scan"):
            log(f"{_LIVE}/{name}", rerun.Clear(recursive=True))
        self._map = _Growing(log, f"{_LIVE}/map", self._map_points, most=10_000, overlap=0)
        self._trail = _Growing(log, f"{_LIVE}/path", self._path, most=300, overlap=1)
        self._seen, self._heights_m = _SeenVoxels(), (0.0, 0.0)

    def _add_scan(self, tracked: Tracked) -> None:
        rerun, log, estimate, step = self._rerun, self._stream.log, tracked.estimate, tracked.pose.record.step
        self._stream.set_time("scan", sequence=self._scans)
        self._stream.set_time("stamp", timestamp=np.datetime64(estimate.stamp_ns, "ns"))
        self._scans += 1
        state = POSE_STATES.index(estimate.state)
        log("health/state", rerun.Scalars(state))
        log("health/ms_per_scan", rerun.Scalars(1e3 * tracked.cost_s))
        if estimate.state == LOST:
            log(f"{_LIVE}/scan", rerun.Clear(recursive=False))
        else:
            log("health/fit", rerun.Scalars(step.fit.inlier_share))
            log("health/weak_directions", rerun.Scalars(len(estimate.degenerate_directions)))
            log("health/position_sigma_m", rerun.Scalars(math.sqrt(abs(estimate.pose_covariance[:3, :3].trace()))))
            if estimate.T_map_world is not None:
                log(_LIVE, self._transform(estimate.T_map_world))
            log(f"{_LIVE}/imu", self._transform(estimate.pose))
            points = estimate.points
            log(f"{_LIVE}/scan", rerun.Points3D(points, colors=_SCAN_COLOUR, radii=rerun.Radius.ui_points(1.2)))
            if estimate.state == TRACKING:
                self._heights_m = self._heights_m if any(self._heights_m) else height_range_m(points[:, 2])
                self._map.add(self._seen.new_among(points))
        self._trail.add(np.array([[*estimate.pose[:3, 3], state]]))
        self._trail.show()
        if self._scans % _SCANS_PER_MAP_UPDATE == 0:
            self._map.show()

    def _transform(self, pose: Array) -> Any:
        return self._rerun.Transform3D(translation=pose[:3, 3], mat3x3=pose[:3, :3])

    def _map_points(self, points: Array) -> Any:
        colours = height_colours(points[:, 2], *self._heights_m).astype(np.uint8)
        return self._rerun.Points3D(points, colors=colours, radii=self._rerun.Radius.ui_points(0.8))

    def _path(self, rows: Array) -> Any:
        """From rows of a position and the index of a state."""
        starts = np.flatnonzero(np.diff(rows[:, 3], prepend=-1))
        ends = [*starts[1:], len(rows)]
        strips = [rows[max(start - 1, 0) : end + 1, :3] for start, end in zip(starts, ends, strict=False)]
        colours = [STATE_COLOURS[POSE_STATES[int(state)]] for state in rows[starts, 3]]
        return self._rerun.LineStrips3D(strips, colors=colours, radii=self._rerun.Radius.ui_points(2.0))


class _Growing:
    """Rerun replaces an entity whole. So what grows is logged in pieces, of which only the newest is sent again."""

    def __init__(
        self, log: Callable[[str, Any], None], entity: str, drawn: Callable[[Array], Any], most: int, overlap: int
    ) -> None:
        self._log, self._entity, self._drawn, self._most, self._overlap = log, entity, drawn, most, overlap
        self._parts: list[Array] = []
        self._pieces = 0

    def add(self, rows: Array) -> None:
        self._parts.append(rows)

    def show(self) -> None:
        if not self._parts:
            return
        rows = np.concatenate(self._parts)
        self._log(f"{self._entity}/{self._pieces}", self._drawn(rows))
        is_full = len(rows) >= self._most
        self._parts, self._pieces = [rows[len(rows) - self._overlap :] if is_full else rows], self._pieces + is_full


class _SeenVoxels:
    """Those that a point was shown for. The oldest are forgotten, to bound the memory."""

    def __init__(self) -> None:
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def new_among(self, points: Array) -> Array:
        keys = cell_keys(points, _VOXEL_M)
        index_of = dict(zip(keys.tolist(), range(len(keys)), strict=True))
        new = [key for key in index_of if key not in self._newer and key not in self._older]
        self._newer.update(new)
        if len(self._newer) > _VOXELS_REMEMBERED:
            self._newer, self._older = set(), self._newer
        return points[[index_of[key] for key in new]]


def _open_viewer(rerun: Any) -> None:
    if not has_screen():
        raise InputError("--rerun can open no window here; save the run with --rerun-file FILE.rrd, and open that")
    # pip puts the viewer beside this Python, or in the user's own folder, and neither need be on PATH.
    folders = [*os.get_exec_path(), str(Path(sys.executable).parent), os.path.expanduser("~/.local/bin")]
    viewer = shutil.which("rerun", path=os.pathsep.join(folders))
    try:
        # An older viewer would listen on all interfaces.
        rerun.Viewer.spawn(hide_welcome_screen=True, executable_path=viewer, extra_args=["--bind", "127.0.0.1"])
    except RuntimeError as error:
        raise InputError(f"Rerun's viewer cannot be started ({error}); save the run with --rerun-file") from None


def _layout(blueprint: Any) -> Any:
    titles = {
        "state": "State: 0 tracking, 1 IMU alone, 2 lost",
        "fit": "Share of points that fit",
        "weak_directions": "Weak directions",
        "position_sigma_m": "Position's sigma, m",
        "ms_per_scan": "Time per scan, ms",
    }
    plots = [
        blueprint.TimeSeriesView(origin=f"health/{key}", name=title, plot_legend=blueprint.PlotLegend(visible=False))
        for key, title in titles.items()
    ]
    world = blueprint.Spatial3DView(origin="world", name="Map", background=(21, 25, 34), line_grid=False)
    left = blueprint.Vertical(world, blueprint.TextLogView(origin="findings", name="Findings"), row_shares=[5, 1])
    return blueprint.Blueprint(
        blueprint.Horizontal(left, blueprint.Vertical(*plots), column_shares=[3, 1]),
        blueprint.BlueprintPanel(state="collapsed"),
        blueprint.SelectionPanel(state="collapsed"),
        blueprint.TimePanel(state="collapsed", timeline="scan"),
    )
