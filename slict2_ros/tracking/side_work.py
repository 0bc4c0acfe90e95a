"""What the tracker does beside tracking, a few scans' worth after each scan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from ..common.work import Work
from .history import Takeover

_LONGEST_SCANS = 200  # for each lidar. A replay that has not caught up by then is given up.


class Purpose(Enum):
    """In the order of urgency. There is at most one job for each. The last has a budget of its own, since none may wait for it."""

    RECOVER = "start again after a loss"
    REPAIR = "examine the calibration, since the fit is poor"
    CHECK = "examine the calibration, though the fit is good"
    SCREEN = "find a part of the scene that moves, and replay without it"


@dataclass
class _Job:
    work: Work[Takeover | None]
    needs_from_s: float
    scans_left: int


class SideWork:
    def __init__(self, lidars: int) -> None:
        self._lidars = lidars
        self._jobs: dict[Purpose, _Job] = {}
        # A piece cannot be cut short, so what it costs beyond the budget is taken from the next.
        self._debts = dict.fromkeys(Purpose, 0.0)

    def __contains__(self, purpose: Purpose) -> bool:
        return purpose in self._jobs

    def __bool__(self) -> bool:
        return bool(self._jobs)

    @property
    def needs_from_s(self) -> float:
        """The time of the oldest record that a job may replace."""
        return min((job.needs_from_s for job in self._jobs.values()), default=math.inf)

    def begin(self, purpose: Purpose, work: Work[Takeover | None], needs_from_s: float) -> None:
        self._jobs[purpose] = _Job(work, needs_from_s, _LONGEST_SCANS * self._lidars)

    def cancel(self, *purposes: Purpose) -> None:
        for purpose in purposes:
            self._jobs.pop(purpose, None)

    def advance(self, budget: float) -> Iterator[tuple[Purpose, Takeover | None]]:
        """Call it once a scan. It yields each job that ends, with its result. The jobs may be changed meanwhile."""
        for purpose, job in list(self._jobs.items()):
            job.scans_left -= 1
            if job.scans_left < 0:
                self.cancel(purpose)
                yield purpose, None
        for purposes in (list(Purpose)[:-1], [Purpose.SCREEN]):
            credit = budget - self._debts[purposes[0]]
            while credit > 0 and (urgent := next((each for each in purposes if each in self._jobs), None)):
                try:
                    credit -= next(self._jobs[urgent].work)
                except StopIteration as end:
                    self.cancel(urgent)
                    yield urgent, end.value
            self._debts[purposes[0]] = max(-credit, 0.0) * any(map(self._jobs.__contains__, purposes))
