"""The wheels' and the GNSS receiver's messages, as stamped values on the IMU's clock. Their bytes are decoded here too."""

import math
from collections import deque
from statistics import median_low
from typing import NamedTuple

from ..common.findings import Findings
from .clocks import APART_NS, ImuClock
from .messages import ODOMETRY, TWIST, Cursor, Message

_AGREEING_MESSAGES, _FOLLOWING_RATE = 9, 0.01
_STRAY_NS = 10 * APART_NS  # Such a stamp is of a clock that has just been set.
_UNKNOWN_COVARIANCE = 0


class WheelReading(NamedTuple):
    stamp_ns: int
    velocity: tuple[float, ...]  # m/s, along the base's own axes
    variance_m2_s2: float  # of the forward speed, or 0 if that is not given


class Fix(NamedTuple):
    stamp_ns: int
    place: tuple[float, ...]  # latitude and longitude in degrees, and the height above the ellipsoid; any may be NaN
    variances_m2: tuple[float, ...]  # east, north and up; or 0 where they are not given


def decode_wheels(message: Message) -> tuple[str, WheelReading]:
    """With the frame of the twist. Only that is read, since a driver's pose is nothing but its sum."""
    cursor = Cursor(message)
    stamp_ns, frame = cursor.header()
    if message.type == ODOMETRY:
        frame = cursor.text().lstrip("/")
        cursor.take(8 * (7 + 36), 8)
    twist = cursor.numbers("d", 6 if message.type == TWIST else 7)
    return frame, WheelReading(stamp_ns, twist[:3], sum(twist[6:]))


def decode_fix(message: Message) -> tuple[str, Fix]:
    """With the antenna's frame. The status says little, but for whether there is a fix at all."""
    cursor = Cursor(message)
    stamp_ns, frame = cursor.header()
    status = cursor.numbers("b")[0]
    cursor.numbers("H")
    values = cursor.numbers("d", 12)
    variances_m2 = (0.0,) * 3 if cursor.numbers("B")[0] == _UNKNOWN_COVARIANCE else values[3::4]
    return frame, Fix(stamp_ns, values[:3] if status >= 0 else (math.nan,) * 3, variances_m2)


class AidReader:
    """What one such topic's messages have shown. A receiver may stamp with UTC, and the wheels with another host's date."""

    def __init__(self, topic: str, imu_clock: ImuClock, findings: Findings) -> None:
        self.topic, self.frame, self.messages = topic, "", 0
        self.needs_tf = bool(topic)  # until its place on the rig is known
        self._imu_clock, self._findings = imu_clock, findings
        self._behind_ns: deque[int] = deque(maxlen=_AGREEING_MESSAGES)  # of the newest stamps, when they arrived
        self._shift_ns = 0

    def stamp_on_imu_clock(self, stamp_ns: int, arrival_ns: int) -> int:
        """Clocks that are far apart are aligned by when the messages arrive. What that leaves is estimated as a delay."""
        self.messages, now_ns = self.messages + 1, self._imu_clock.at(arrival_ns)
        if not stamp_ns:  # Its driver never filled that in.
            return now_ns
        self._behind_ns.append(now_ns - stamp_ns)
        if self._shift_ns or abs(now_ns - stamp_ns) > APART_NS:
            behind_ns = median_low(self._behind_ns)
            if abs(behind_ns - self._shift_ns) > APART_NS:
                self._shift_ns = behind_ns * (abs(behind_ns) > APART_NS)
            elif self._shift_ns:
                self._shift_ns += round(_FOLLOWING_RATE * (behind_ns - self._shift_ns))
            if self._shift_ns and len(self._behind_ns) == _AGREEING_MESSAGES:
                self._findings.note("aid_clock", topic=self.topic, seconds=abs(self._shift_ns) / 1e9)
        return stamp_ns + self._shift_ns if abs(now_ns - stamp_ns - self._shift_ns) < _STRAY_NS else now_ns
