"""Where a scan's time goes, in the paper's stages."""

from time import perf_counter

STAGES = ("propagate", "deskew", "associate", "build", "solve", "map", "other")


class Stopwatch:
    def __init__(self) -> None:
        self._seconds = dict.fromkeys(STAGES, 0.0)
        self._last = perf_counter()

    def resume(self) -> None:
        self._last = perf_counter()

    def lap(self, stage: str) -> None:
        """Charge the time since the last lap, or since `resume`, to this stage."""
        now = perf_counter()
        self._seconds[stage] += now - self._last
        self._last = now

    def take(self) -> tuple[float, ...]:
        """Seconds by stage since the last time that they were taken."""
        seconds, self._seconds = self._seconds, dict.fromkeys(STAGES, 0.0)
        return tuple(seconds.values())
