"""How long a recording has run, and since when each sensor has been silent."""

from dataclasses import dataclass

LONGEST_STEP_S = 2.0  # between two messages of a sensor that is running


@dataclass
class _Source:
    stamp_s: float  # of its newest message, on its own clock
    elapsed_s: float  # the recording's time at that message, by this source's own count
    heard_s: float  # the same, by the timeline's


class Timeline:
    """Time goes on for as long as any source's stamps do.

    Only each source's own steps are counted, so the sources may be on different clocks, and a stray stamp or a date
    that is set adds nothing.
    """

    def __init__(self) -> None:
        self.now_s = 0.0
        self._sources: dict[str, _Source] = {}

    def tick(self, name: str, stamp_ns: int) -> None:
        """With each message, in the order of their arrival."""
        source, stamp_s = self._sources.get(name), stamp_ns / 1e9
        if source is None or abs(step_s := stamp_s - source.stamp_s) > LONGEST_STEP_S:
            self._sources[name] = _Source(stamp_s, self.now_s, self.now_s)
        elif step_s > 0:
            source.stamp_s, source.elapsed_s = stamp_s, source.elapsed_s + step_s
            source.heard_s = self.now_s = max(self.now_s, source.elapsed_s)

    def silence_s(self, name: str) -> float:
        return self.now_s - (self._sources[name].heard_s if name in self._sources else 0.0)
