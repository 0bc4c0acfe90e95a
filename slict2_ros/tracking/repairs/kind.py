"""The shape of a kind of repair. Each kind is one module of this folder, and is listed in `repairer.KINDS`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

from ...parameters.config import LIDAR_NAMES
from ...sensors.bundles import ImuHistory
from ..calibration import Calibration
from ..hypothesis import Hypothesis
from ..record import Record


class Trigger(Enum):
    """Why the calibration is being examined."""

    POOR_FIT = "a lidar's scans have fitted poorly twice in a row"
    ROUTINE = "the rig has moved for long enough to check, once, what the estimator cannot find for itself"
    MOTION = "the rig has moved for a few scans since the last replay"


class Evidence(NamedTuple):
    """What a kind has to go on, for one lidar."""

    trigger: Trigger
    lidar: int
    hypothesis: Hypothesis  # the live one
    records: Sequence[Record]  # the provisional ones, oldest first
    imu: ImuHistory
    history_is_complete: bool  # whether those records hold all the motion so far
    set_by_user: frozenset[str]

    @property
    def lidar_name(self) -> str:
        return LIDAR_NAMES[self.lidar]

    @property
    def times_are_guessed(self) -> bool:
        """Whether the lidar's newest scan came without point times."""
        return next((each.scan.times_are_guessed for each in reversed(self.records) if each.lidar == self.lidar), False)


@dataclass(frozen=True)
class Change:
    """One thing that a repair changes.

    If the user set its parameter, the repair is refused and the setting questioned.
    """

    parameter: str = ""
    better_value: object = None  # to suggest in that case
    finding: str = ""  # the code that tells the user of the change, if any does
    values: Mapping[str, object] = field(default_factory=dict)  # for that finding's message


class Kind(Protocol):
    MUST_FIT_BETTER: bool  # False if a candidate is better by construction, and need only not get lost

    def is_suspected(self, evidence: Evidence) -> bool:
        """When to suspect this fault. It must be cheap."""

    def candidates(self, evidence: Evidence) -> Iterable[Calibration]:
        """Which calibrations to replay the recent scans with, the likeliest first."""

    def changes(self, evidence: Evidence, chosen: Calibration) -> Iterable[Change]:
        """What to tell the user, if this candidate wins."""
