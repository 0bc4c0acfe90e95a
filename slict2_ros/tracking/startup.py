"""Starting, at rest or in motion.

The first scan cannot be deskewed without a velocity, nor the world levelled without knowing the acceleration. So the
first scans are replayed under several guesses of both, and the hypothesis that fits best is kept.
"""

import math
from collections.abc import Iterable

import numpy as np

from ..common.work import Work
from ..core.inputs.start import Start
from ..sensors.bundles import ImuHistory
from ..sensors.scans import Scan
from . import first_motion
from .doubt import holds_every_way
from .hypothesis import FOUNDING_COST, Hypothesis

SETTLED_AFTER = 8  # scans of the lidar that came first
_REVIEWS = (2, 3, 4, SETTLED_AFTER)  # After these many of them, the first guess is reviewed.
_SLIDE_M_S, _WALKING_M_S = 0.25, 2.0
_REST_FAVOUR, _STEADY_REST_FAVOUR = 1.02, 1.1  # factors on the score


def is_starting(hypothesis: Hypothesis) -> bool:
    """A start needs all its records, and gives up waiting for a first lidar that has fallen silent."""
    return (
        not (hypothesis.start.is_known or hypothesis.start.is_reviewed)
        and hypothesis.scans == len(hypothesis.records)
        and hypothesis.scans <= 4 * SETTLED_AFTER * len(hypothesis.calibration.extrinsics)
        and _first_lidars_scans(hypothesis) < SETTLED_AFTER
    )


def advanced(hypothesis: Hypothesis, scans: Iterable[Scan], imu: ImuHistory) -> Work[Hypothesis]:
    """The hypothesis with these scans added.

    While it is starting, a better one over the same scans may take its place.
    """
    for scan in scans:
        may_review = is_starting(hypothesis) and scan.cloud.lidar == hypothesis.records[0].lidar
        yield hypothesis.add(scan, imu)
        if may_review and (count := _first_lidars_scans(hypothesis)) in _REVIEWS:
            hypothesis = yield from _reviewed(hypothesis, count, imu)
    return hypothesis


def _reviewed(hypothesis: Hypothesis, count: int, imu: ImuHistory) -> Work[Hypothesis]:
    """The better of a start in motion and one at rest."""
    is_last = count == SETTLED_AFTER
    resting = None
    if hypothesis.estimator.gyro_is_steady:
        # The cheap test first: most runs start at rest, and then there is no speed to search for.
        resting = yield from _from(first_motion.at_rest(hypothesis, gyro_is_steady=True), hypothesis, imu)
        if resting.fits_squarely and resting.started_at_rest and _has_stayed(resting):
            return resting
    looks_widely = count == _REVIEWS[0] or is_last or hypothesis.is_lost
    moving = yield from _refined(hypothesis, imu, rounds=3 if looks_widely else 1)
    may_be_faster = looks_widely and not (is_last and moving.fits_squarely)
    for start in (yield from first_motion.at_speed(hypothesis, imu)) if may_be_faster else []:
        fast = yield from _refined((yield from _from(start, hypothesis, imu)), imu, rounds=3)
        moving = max(moving, fast, key=_rank)
    for start in (
        (yield from first_motion.by_landmarks(hypothesis, imu)) if looks_widely and not _is_held(moving) else []
    ):
        fast = yield from _refined((yield from _from(start, hypothesis, imu)), imu, rounds=3)
        moving = fast if _is_held(fast) else moving
    if is_last and moving.start.speed_sigma > 2 * first_motion.RESTING_SIGMA_M_S:
        moving = yield from _refined(moving, imu, rounds=2)

    is_steady = moving.estimator.gyro_is_steady
    if resting is None or not is_steady:
        resting = yield from _from(first_motion.at_rest(hypothesis, is_steady), hypothesis, imu)
    if not _rest_wins(resting, moving):
        return moving
    return (yield from _refined(resting, imu)) if is_last and not is_steady else resting


def _rest_wins(resting: Hypothesis, moving: Hypothesis) -> bool:
    """Rest is favoured: a few sparse planes fit a slow slide as well as rest, and a passer-by may fit it better."""
    is_slow = math.hypot(*moving.last_good.step.state[3]) < _WALKING_M_S
    favour = _STEADY_REST_FAVOUR if moving.estimator.gyro_is_steady and is_slow else _REST_FAVOUR
    if not is_slow and _is_held(moving) and not _is_held(resting):
        return False
    return _has_stayed(resting) and favour * resting.score() >= moving.score()


def _rank(hypothesis: Hypothesis) -> tuple[bool, float]:
    """Road and barriers fit best at rest, where each ring falls on its own trace. So being held counts for more."""
    return _is_held(hypothesis), hypothesis.score()


def _is_held(hypothesis: Hypothesis) -> bool:
    """Whether most of its scans lie on planes that face every way."""
    steps = [record.step for record in hypothesis.records if record.step.fit.has_matches]
    return not hypothesis.is_lost and 2 * sum(map(holds_every_way, steps)) > len(steps)


def _has_stayed(hypothesis: Hypothesis) -> bool:
    poses = hypothesis.estimator.early_poses
    (first_s, first), (last_s, last) = poses[0], poses[-1]
    return bool(np.linalg.norm((last - first)[:3, 3]) <= _SLIDE_M_S * (last_s - first_s))


def _refined(hypothesis: Hypothesis, imu: ImuHistory, rounds: int = 1) -> Work[Hypothesis]:
    for _ in range(rounds):
        if not hypothesis.is_lost:
            hypothesis = yield from _from(first_motion.refined(hypothesis), hypothesis, imu)
    return hypothesis


def _from(start: Start, hypothesis: Hypothesis, imu: ImuHistory) -> Work[Hypothesis]:
    """The same scans from another first guess, with no review."""
    first, *rest = (record.scan for record in hypothesis.records)
    again = hypothesis.another(hypothesis.calibration, start, first, imu)
    yield FOUNDING_COST
    for scan in rest:
        yield again.add(scan, imu)
    return again


def _first_lidars_scans(hypothesis: Hypothesis) -> int:
    lidar = hypothesis.records[0].lidar
    return sum(record.lidar == lidar for record in hypothesis.records)
