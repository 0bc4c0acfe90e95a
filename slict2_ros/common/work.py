"""Long computations that can be put down and picked up again, so that no single scan pays for all of one.

Such a computation is a generator. After each small piece it yields what the piece cost, counted in scans: 1 is about
one round of the estimator's inner loop. No clock is read, so the same input always gives the same output.
"""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")
Work = Generator[float, None, T]


def at_once(work: Work[T]) -> T:
    """Does all of it now."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: T = end.value
            return result
