"""After the fit is lost: start again from the newest scans, in a new map. The back end finds where that lies."""

from collections.abc import Sequence

from ..common.work import Work
from ..sensors.scans import Scan, from_first_usable
from .coasting import start_after
from .history import History, Takeover
from .hypothesis import Hypothesis
from .replay import caught_up, replayed
from .startup import SETTLED_AFTER
from .states import BRIDGED_S, LOST


def fresh_scans(lost: Hypothesis) -> list[Scan]:
    """The newest unbroken series of scans since the loss, or none while they are too few for a start."""
    scans: list[Scan] = []
    for record in reversed(lost.records):
        if record.state != LOST or (scans and scans[0].cloud.end_s - record.scan.cloud.end_s > BRIDGED_S):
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
