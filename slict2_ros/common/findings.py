"""What was found wrong with the input, or repaired. Each kind is said once, counted, and placed in time."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from .catalogue import CATALOGUE

_PAUSE_S = 1.0  # Occurrences that are closer than this make one span.
_MOST_SPANS = 100  # of one finding. Beyond it, the last one grows.

Span = tuple[float, float]  # from and to, in seconds since the pass's first scan


@dataclass
class Finding:
    code: str
    message: str
    count: int = 1


class Occasions:
    """When each finding occurred in one pass. Time starts again with the next, which has its own."""

    def __init__(self) -> None:
        self.now_s = 0.0  # The tracker moves it on with each scan.
        self._spans: dict[str, list[Span]] = {}  # by the finding's message

    def add(self, finding: Finding, at_s: float | None) -> None:
        at_s = max(self.now_s if at_s is None else at_s, 0.0)
        spans = self._spans.setdefault(finding.message, [])
        if spans and not CATALOGUE[finding.code].counts:
            return
        if spans and (at_s - spans[-1][1] < _PAUSE_S or len(spans) == _MOST_SPANS):
            spans[-1] = (min(spans[-1][0], at_s), max(spans[-1][1], at_s))
        else:
            spans.append((at_s, at_s))

    def forget(self, finding: Finding) -> None:
        self._spans.pop(finding.message, None)

    def of(self, finding: Finding) -> list[Span]:
        """A standing fact has the one instant at which it was found. A finding of another pass has none."""
        return self._spans.get(finding.message, [])[:]


class Findings:
    """A run's log, which every stage writes to. Whoever shows findings to the user takes the new ones from it."""

    def __init__(self) -> None:
        self._found: dict[tuple[object, ...], Finding] = {}
        self._new: deque[Finding] = deque()
        self.occasions = Occasions()  # of the current pass

    def note(self, code: str, count: int = 1, **values: object) -> Finding:
        """`values` fill in the catalogue's message. `at_s` among them says when it happened, if that was not now.

        A repeat about the same lidar, name, topic or path is only counted, unless it is a standing fact.
        """
        key = (code, *(values.get(subject) for subject in ("lidar", "name", "topic", "path")))
        entry, at_s = CATALOGUE[code], values.get("at_s")
        if (finding := self._found.get(key)) is None:
            finding = self._found[key] = Finding(code, f"{entry.what}. {entry.remedy}".format(**values), count)
            self._new.append(finding)
        elif entry.counts:
            finding.count += count
        self.occasions.add(finding, at_s if isinstance(at_s, float) else None)
        return finding

    def retract(self, *codes: str) -> None:
        """For findings that a repair has made untrue."""
        for key, finding in list(self._found.items()):
            if finding.code in codes:
                del self._found[key]
                self.occasions.forget(finding)

    def begin_pass(self) -> None:
        self.occasions = Occasions()

    def take_new(self) -> list[Finding]:
        """Those first noted since the last call. Other threads may note meanwhile, but only one may take."""
        return [self._new.popleft() for _ in range(len(self._new))]

    def __iter__(self) -> Iterator[Finding]:
        return iter(list(self._found.values()))
