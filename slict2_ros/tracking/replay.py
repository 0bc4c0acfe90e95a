"""Running a second hypothesis over past scans, until it is level with the live one."""

from collections.abc import Iterable, Sequence

from ..common.work import Work
from ..core.inputs.start import Start
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from . import startup
from .calibration import Calibration
from .history import History
from .hypothesis import FOUNDING_COST, Hypothesis


def replayed(
    like: Hypothesis, calibration: Calibration, scans: Sequence[Scan], imu: ImuHistory, start: Start
) -> Work[Hypothesis]:
    """A new hypothesis over these scans, with a start-up unless the start is known."""
    # Nothing here keeps the first hypothesis, so that its map is freed as soon as the start-up has a better one.
    rest = startup.advanced(like.another(calibration, start, scans[0], imu), scans[1:], imu)
    yield FOUNDING_COST * (1 + len(start.bodies))  # Each body gets a map too.
    return (yield from rest)


def caught_up(hypothesis: Hypothesis, history: History, even_if_lost: bool = False) -> Work[Hypothesis]:
    """With all later scans added, also those that come meanwhile."""
    while (even_if_lost or not hypothesis.is_lost) and (scan := _next_scan(hypothesis, history)):
        hypothesis = yield from startup.advanced(hypothesis, [scan], history.imu)
    return hypothesis


def covered(scans: Iterable[Scan], offsets_s: Sequence[float], imu: ImuHistory) -> list[Scan]:
    """Those that the IMU covers under these time offsets, in the order that the offsets give them."""
    first_s, last_s = imu.rows[[0, -1], 0].tolist()
    ends_s = {scan: scan.cloud.end_s + offsets_s[scan.cloud.lidar] for scan in scans}
    return [scan for scan in sorted(ends_s, key=ends_s.__getitem__) if first_s <= ends_s[scan] <= last_s]


def _next_scan(hypothesis: Hypothesis, history: History) -> Scan | None:
    offsets_s, first = hypothesis.time_offsets_s(), hypothesis.records[0].scan.cloud
    taken_until_s = [first.end_s + offsets_s[first.lidar] - offset_s for offset_s in offsets_s]
    for record in hypothesis.records:
        taken_until_s[record.lidar] = record.scan.cloud.end_s
    later = (each.scan for each in history.provisional() if each.scan.cloud.end_s > taken_until_s[each.lidar])
    return next(iter(covered(later, offsets_s, history.imu)), None)
