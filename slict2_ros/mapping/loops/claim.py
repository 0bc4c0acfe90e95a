"""A match that could be with a twin, being across a gap or a large move. The neighbouring local maps put it to the test.

Twins are alike only up to their borders. Under a wrong match, a lidar has soon looked through one of the other's walls.
"""

from dataclasses import dataclass

from ...common.arrays import Array
from ...common.work import Work
from .finder import MOST_CONTRADICTION, Finder

_BEFORE, _MOST_AFTER = 2, 3  # local maps that are heard, on each side of the one that matched
_ENOUGH = 4  # of those that touch an old one. So one at least is later than the match.
_STRICT_CONTRADICTION = 0.03  # True matches stay under this in simulation, and twins exceed it.
_CLUTTER_GAIN = 2.0  # Leaves, glass and people contradict a true match too, more than they do two maps in a row.


@dataclass
class Claim:
    edges: list[Array]  # the match, and those that bear it out. It is empty once the claim is refuted.
    is_vouched_for: bool  # by the odometry, which then leaves no room for a twin
    most_contradiction: float
    heard: int = 0  # local maps that could have contradicted it
    later: int = 0  # local maps since the match

    @property
    def is_borne_out(self) -> bool:
        return len(self.edges) > 1

    @property
    def is_decided(self) -> bool:
        return self.later >= _MOST_AFTER or (self.is_borne_out and (self.is_vouched_for or self.heard >= _ENOUGH))

    def add(self, edge: Array) -> None:
        """One that agrees. Each local map counts once."""
        if all(each["second"][0] != edge["second"][0] for each in self.edges):
            self.edges.append(edge)

    def hear_newest(self, finder: Finder) -> Work[None]:
        self.later += 1
        yield from self.hear(finder, finder.newest)

    def hear(self, finder: Finder, k: int) -> Work[None]:
        """What local map k says of it."""
        if not self.edges or (against := (yield from finder.contradiction_under(self.edges[0], k))) is None:
            return
        self.heard += 1
        if against > self.most_contradiction:
            self.edges = []
        elif k + 1 != self.edges[0]["second"][0]:
            self.edges += yield from finder.bearing_out(self.edges[0], k)


def claim_of(edge: Array, finder: Finder) -> Work[Claim]:
    """Of a match of the newest local map. Those before it are heard at once."""
    claim = Claim([edge], finder.is_vouched_for(edge), MOST_CONTRADICTION)
    if not claim.is_vouched_for:
        clutter = yield from finder.clutter(edge)
        claim.most_contradiction = min(_STRICT_CONTRADICTION + _CLUTTER_GAIN * clutter, MOST_CONTRADICTION)
    for back in range(_BEFORE + 1):
        yield from claim.hear(finder, finder.newest - back)
    return claim
