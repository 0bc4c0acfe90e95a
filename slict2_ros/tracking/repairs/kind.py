"""The shape of a kind of repair. Each kind is one module of this folder, and is listed in `repairer.KINDS`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, Protocol

from ...common.arrays import Array
from ...common.work import Work
from ...parameters.config import LIDAR_NAMES
from ...parameters.scale import Factors
from ...sensors.scans import Scan
from ..calibration import Calibration
from ..history import History
from ..record import Record


class Trigger(Enum):
    """Why the calibration is being examined."""

    ONSET = "a scan has fitted poorly, after a long time in which all fitted well"
    POOR_FIT = "a lidar's scans have fitted poorly twice in a row"
    STRAIN = "the scans fit, but only with larger errors of the IMU than a sound one has"
    ROUTINE = "the rig has moved for long enough to check, once, what the estimator cannot find for itself"
    MOTION = "the rig has moved for a few scans since the last replay, early in the run"

    @property
    def is_poor_fit(self) -> bool:
        return self in (Trigger.ONSET, Trigger.POOR_FIT)


class Evidence(NamedTuple):
    """What a kind has to go on, for one lidar."""

    trigger: Trigger
    lidar: int
    history: History  # It goes on changing while an examination is under way.
    records: Sequence[Record]  # the provisional ones that a replay would replace, oldest first
    calibration: Calibration  # the one that is in doubt
    last_sound: Record | None  # the record before those, if the fault is known to have come after it
    set_by_user: frozenset[str]
    proven_axes: Array  # see proof.py
    worked_out: dict[str, Any]  # what one kind has computed, and another may use

    @classmethod
    def of(
        cls,
        trigger: Trigger,
        lidar: int,
        history: History,
        onset: Record | None,
        set_by_user: frozenset[str],
        proven_axes: Array,
    ) -> "Evidence":
        """A calibration that has proved itself was right until the `onset` of a poor fit, so that past is kept."""
        records = list(history.provisional())
        if onset is None or not trigger.is_poor_fit:
            return cls(trigger, lidar, history, records, history.live.calibration, None, set_by_user, proven_axes, {})
        at = next((k for k, record in enumerate(records) if record.scan is onset.scan), 0)
        sound = records[at - 1] if at and not records[at - 1].fits_poorly else None
        calibration = (sound or onset).estimated_calibration()
        return cls(trigger, lidar, history, records[at:], calibration, sound, set_by_user, proven_axes, {})

    def from_the_start(self) -> "Evidence":
        """For a fault that has been there all along. The lidar's own path is the same, and is kept."""
        whole = Evidence.of(self.trigger, self.lidar, self.history, None, self.set_by_user, self.proven_axes)
        path = self.worked_out.get("path")
        return whole._replace(worked_out={} if path is None else {"path": path})

    @property
    def lidar_name(self) -> str:
        return LIDAR_NAMES[self.lidar]

    @property
    def doubts_signs_and_scales(self) -> bool:
        """They do not change in mid-run, and are not wrong while all fits without strain."""
        return self.last_sound is None and self.trigger is not Trigger.ROUTINE

    @property
    def has_scans(self) -> bool:
        return any(each.lidar == self.lidar for each in reversed(self.records))

    @property
    def newest_scan(self) -> Scan:
        """Of this lidar, which must have some."""
        return next(each.scan for each in reversed(self.records) if each.lidar == self.lidar)

    @property
    def times_are_guessed(self) -> bool:
        return self.newest_scan.times_are_guessed

    @property
    def scan_scale(self) -> Factors:
        """What the lidar's points were multiplied by before tracking saw them."""
        return self.newest_scan.scale


@dataclass(frozen=True)
class Change:
    """One thing that a repair changes.

    If the user set its parameter, the repair is refused and the setting questioned.
    """

    parameter: str = ""
    better_value: object = None  # to suggest in that case
    finding: str = ""  # the code that tells the user of the change, if any does
    values: Mapping[str, object] = field(default_factory=dict)  # for that finding's message
    outdates: tuple[str, ...] = ()  # the codes that it makes untrue


class Kind(Protocol):
    LEAST_GAIN: float  # A candidate's score must be this many times the live one's.

    def is_suspected(self, evidence: Evidence) -> bool:
        """When to suspect this fault. It must be cheap."""

    def candidates(self, evidence: Evidence) -> Work[list[Calibration]]:
        """Which calibrations to replay the recent scans with, the likeliest first. Its cheap tests go first."""

    def changes(self, evidence: Evidence, chosen: Calibration) -> Iterable[Change]:
        """What to tell the user, if this candidate wins."""
