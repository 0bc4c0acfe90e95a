"""When the lidar and a sound IMU disagree, finding the part of the scene that moves, and going back to before it misled.

A lorry that pulls away, a door or a lift begins too gently for any gate, and takes the estimate with it. So the largest
body that faces the direction in dispute is asked where the rig is, and so is the rest of the scene. If they differ, the
IMU decides between them. If there is nothing else, the IMU must be far surer. A large scene that agrees with itself is
always believed. See "Moving bodies" in docs/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..common.arrays import Array
from ..common.work import Work
from ..core.factors.degeneracy import ON_PLANE_M, faces, is_on
from ..core.inputs.moving_body import BODY_RADIUS_M, MovingBody
from ..core.maps.interface import Map
from ..core.maps.planes import RAY
from ..core.trajectory.uncertainty import PoseUncertainty
from .coasting import coasted, start_after
from .doubt import fewest_holding
from .history import History, Takeover
from .record import Record
from .replay import caught_up, replayed

_ONSET_S = 1.75  # from when a body begins to move until it is noticed
_SURE_SIGMAS, _MOVING_M_S = 5.0, 0.1
# Of a body's points, so many must fit where it puts the rig; and where the rest does, fewer than this share of those.
_RIGID_SHARE, _CLEAR_SHARE = 0.6, 0.8
_SHIFTS_M, _POINTS = np.linspace(-0.8, 0.8, 41), 300
_GATE = PoseUncertainty.of_position(ON_PLANE_M / 2)


def without_moving_body(history: History, direction: Array) -> Work[Takeover | None]:
    """A replay from before a body began to move along this direction, in the live estimator's frame, if one has."""
    records, newest = list(history.live.records), history.live.last_good
    if (sound := _sound_after(records, newest.time_s - _ONSET_S)) is None:
        return None
    if (body := (yield from _moving_body(history, sound, direction))) is None:
        return None
    # Going further back costs nothing while the rest of the scene holds the direction, or while nothing did anyway.
    from_s = newest.time_s - 2 * _ONSET_S
    if body.is_alone:
        held_s = (each.time_s for each in records[: records.index(sound) + 1] if _is_well_held(each, direction))
        from_s = max(max(held_s, default=from_s), from_s)
    sound = _sound_after(records, from_s) or sound
    first, calibration = records[records.index(sound) + 1].scan, sound.estimated_calibration()
    if (start := start_after(sound, calibration, first, history.imu)) is None:
        return None
    R_track_own = newest.T_track_own[:3, :3]
    body = body._replace(direction=R_track_own @ body.direction, offset_m=R_track_own @ body.offset_m)
    start = replace(start, bodies=(*(sound.step.bodies or newest.step.bodies), body))
    # The replay makes a new map, since the old one has the body in it.
    replay = yield from caught_up(
        (yield from replayed(history.live, calibration, [first], history.imu, start)), history
    )
    speeds_m_s = np.array([each.step.bodies[-1].speed_m_s for each in replay.records if each.step.bodies])
    looks = max(len(set(speeds_m_s[sign * speeds_m_s > _MOVING_M_S])) for sign in (1, -1))  # at which it went one way
    # A lidar that looks sideways sees nothing of a lift that faces the way it goes, and so cannot see it move.
    is_moving = looks > 1 or (_fills_view(body, newest) and (looks or np.isnan(speeds_m_s[-1])))
    is_sound = not any(each.fits_poorly for each in replay.records)
    return Takeover(replay, first) if is_moving and is_sound else None


def _moving_body(history: History, sound: Record, direction: Array) -> Work[MovingBody | None]:
    """The IMU, the body and the rest each say how far along the direction the rig is from its estimate."""
    newest, known = history.live.last_good, history.live.estimator.map
    position, sigma_m = coasted(sound, history.imu, newest.step.time_s, direction)
    by_imu_m = (position - newest.step.state[1]) @ direction
    is_disputed = abs(by_imu_m) > max(ON_PLANE_M, 2 * sigma_m) or newest.step.normal_spread.is_contradicted
    if not (is_disputed or newest.misses_map):
        return None
    deskewed, fewest = newest.step.deskewed(), fewest_holding(newest.step)
    is_facing = faces(known.associate(deskewed, _GATE), direction)
    yield 0.3
    if is_facing.sum() < fewest:
        return None
    body = MovingBody(direction, _fullest_place(deskewed[is_facing, RAY : RAY + 3]), seen_s=newest.time_s)
    is_inside = body.holds(deskewed[:, RAY:])
    is_alone = (is_facing & ~is_inside).sum() < fewest
    body = body._replace(is_alone=bool(is_alone))
    fills_view = _fills_view(body, newest)
    # A small share of what faces the direction could not have misled.
    if not (is_disputed or fills_view) or (is_facing & ~is_inside).sum() > _CLEAR_SHARE * is_facing.sum():
        return None

    shares = yield from _shares_on_map(known, deskewed[is_inside & (is_facing | is_alone)], direction)
    if shares.max() < _RIGID_SHARE:  # No place of the rig explains it, so it turns, as a door does.
        return body if fills_view else None
    by_body_m, by_rest_m = _SHIFTS_M[shares.argmax()], by_imu_m
    if not is_alone:
        by_rest_m = _SHIFTS_M[(yield from _shares_on_map(known, deskewed[is_facing & ~is_inside], direction)).argmax()]
        if abs(by_rest_m) < ON_PLANE_M:  # Whatever the body does, it has not misled.
            return None
    stands_apart = np.interp(by_rest_m, _SHIFTS_M, shares) < _CLEAR_SHARE * shares.max()
    is_outvoted = abs(by_body_m - by_imu_m) > max(2 * abs(by_rest_m - by_imu_m), _SURE_SIGMAS * sigma_m * is_alone)
    return body if stands_apart and is_outvoted else None


def _fills_view(body: MovingBody, record: Record) -> bool:
    return body.is_alone and bool(body.holds(record.step.deskewed()[:, RAY:]).mean() > _CLEAR_SHARE)


def _sound_after(records: Sequence[Record], from_s: float) -> Record | None:
    """The first from this time on that a replay could go on from."""
    pairs = ((each, after) for each, after in pairwise(records) if each.time_s >= from_s and after.scan.is_usable)
    return next((each for each, _ in pairs if each.step.fit.has_matches and not each.fits_poorly), None)


def _is_well_held(record: Record, direction: Array) -> bool:
    spread = record.step.normal_spread
    return bool(spread.facing[np.abs(spread.axes @ direction).argmax()] > 10 * fewest_holding(record.step))


def _fullest_place(rays: Array) -> Array:
    """The middle of the body-sized sphere that holds most of them."""
    some = rays[:: 3 * len(rays) // _POINTS + 1]
    are_near = np.linalg.norm(some[:, None] - some, axis=2) < BODY_RADIUS_M
    return np.asarray(some[are_near[are_near.sum(axis=1).argmax()]].mean(axis=0))


def _shares_on_map(known: Map, deskewed: Array, direction: Array) -> Work[Array]:
    """Of these points, for each shift along the direction. What has broken away is too far for any gate."""
    some, moves = deskewed[:: len(deskewed) // _POINTS + 1], np.outer(_SHIFTS_M, np.append(direction, np.zeros(3)))
    shifted = (some + moves[:, None]).reshape(-1, deskewed.shape[1])
    shares = is_on(known.associate(shifted, _GATE), shifted).reshape(len(moves), -1).mean(axis=1)
    yield 1.0
    return np.convolve(shares, np.array((1, 2, 1)) / 4, "same")
