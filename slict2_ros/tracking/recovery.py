"""After the fit is lost: start again from the newest scans, and then look for them in the old map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array
from ..common.geometry import inverse
from ..common.work import Work
from ..core.maps.interface import joined
from ..core.trajectory.global_states import gravity_of
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess, search
from ..sensors.scans import Scan, from_first_usable
from .coasting import start_after
from .history import History, Takeover
from .hypothesis import FOUNDING_COST, Hypothesis
from .replay import caught_up, replayed
from .startup import SETTLED_AFTER
from .states import LOST

_LONGEST_GAP_S = 1.0
_NEAR_M = 80.0
_MOST_SURFELS = 40_000  # The search's k-d tree is built in one piece, so its size is bounded.
_SURFELS_PER_SCAN = 4000  # that can be read, or put in that tree, in the time of one scan
_AFTER_A_LOSS, _AFTER_A_REPAIR = Guess(np.eye(4), 25.0, np.pi), Guess(np.eye(4), 3.0, 0.5)  # where a new map may lie


def fresh_scans(lost: Hypothesis) -> list[Scan]:
    """The newest unbroken series of scans since the loss, or none while they are too few for a start."""
    scans: list[Scan] = []
    for record in reversed(lost.records):
        if record.state != LOST or (scans and scans[0].cloud.end_s - record.scan.cloud.end_s > _LONGEST_GAP_S):
            break
        scans.insert(0, record.scan)
    scans = from_first_usable(scans)
    usable = sum(scan.is_usable and scan.cloud.lidar == scans[0].cloud.lidar for scan in scans)
    return scans if usable >= SETTLED_AFTER else []


def restarted(history: History, scans: Sequence[Scan]) -> Work[Takeover]:
    """A new map, which starts at the lost hypothesis's last good pose. The new hypothesis may be lost in its turn."""
    lost = history.live
    last_good = lost.last_good
    calibration = lost.calibration if last_good.is_implausible else last_good.estimated_calibration()
    # Only the pose is kept, because a wrong velocity may be why the fit was lost.
    coasted = start_after(last_good, calibration, scans[0], history.imu)
    start = calibration.start(coasted.anchor if coasted else last_good.pose)
    fresh = yield from replayed(lost, calibration, scans, history.imu, start)
    return Takeover((yield from caught_up(fresh, history, even_if_lost=True)), scans[0])


def search_for(history: History) -> Work[Takeover | None] | None:
    """After a takeover: the search for its new map in an earlier one, if there is one."""
    if (old := history.largest_earlier_map()) is None:
        return None
    # When the host's date is set, the rig is still where it was. A wide search would find rooms that look alike.
    is_near = history.imu.only_time_jumps(old.last_good.time_s, history.live.records[0].time_s)
    return _rejoined(history, old, _AFTER_A_REPAIR if is_near or not history.live_starts_segment else _AFTER_A_LOSS)


def _rejoined(history: History, old: Hypothesis, guess: Guess) -> Work[Takeover | None]:
    """The live hypothesis's scans, run again in the old one's map, if they are found there."""
    fresh = history.live
    first = fresh.records[0]
    if (T_old_fresh := np.eye(4) if fresh.start.is_known else (yield from _found(fresh, old, guess))) is None:
        return None
    # The old map is stored in its estimator's own frame, which need not be quite level.
    T_own_fresh = inverse(old.T_saved_own) @ T_old_fresh
    R_own_fresh = (T_own_fresh @ fresh.T_saved_own)[:3, :3]
    calibration = fresh.last_good.estimated_calibration()
    start = replace(
        fresh.start,
        extrinsics=calibration.extrinsics,
        time_offsets_s=calibration.time_offsets_s,
        anchor=T_own_fresh @ first.pose,
        up_imu=R_own_fresh[2] @ fresh.estimator.early_poses[0][1][:3, :3],
        gravity=tuple((R_own_fresh[:2] @ gravity_of(fresh.last_good.step.global_states)).tolist()),
        is_known=True,
    )
    again = old.another(calibration, start, first.scan, history.imu, map_of=old)
    yield FOUNDING_COST
    again = yield from caught_up(again, history)
    return None if again.is_lost else Takeover(again, first.scan, old)


def _found(fresh: Hypothesis, old: Hypothesis, guess: Guess) -> Work[Array | None]:
    """T_old_fresh, between their saved frames, if the new map is found in the old."""
    position = fresh.records[0].pose[:3, 3]
    known, own = (yield from _planes_near(old, position)), (yield from _planes_near(fresh, position))
    if len(known) <= 100:
        return None
    reference = ReferenceMap(known)
    yield len(known) / _SURFELS_PER_SCAN
    return (yield from search(reference, own, position, guess))


def _planes_near(hypothesis: Hypothesis, position: Array) -> Work[Array]:
    """Its planar surfels around the position. If there are very many, the nearest."""
    kept, reach_m = joined([]), _NEAR_M
    for piece in hypothesis.local_map():
        kept = joined([kept, piece[(piece["sigma"] > 0) & (_distances_m(piece, position) < reach_m)]])
        yield 0.3 + len(piece) / _SURFELS_PER_SCAN
        if len(kept) > _MOST_SURFELS:
            distances_m = _distances_m(kept, position)
            reach_m = float(np.quantile(distances_m, 0.8))
            kept = kept[distances_m < reach_m]
            yield 2.0
    return kept


def _distances_m(surfels: Array, position: Array) -> Array:
    distances_m: Array = np.linalg.norm(surfels["position"] - position, axis=1)
    return distances_m
