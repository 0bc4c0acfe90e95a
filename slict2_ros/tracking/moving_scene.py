"""When the lidar and a sound IMU disagree, finding the part of the scene that moves, and going back to before it misled.

A lorry that pulls away, a door or a lift begins too gently for any gate, and takes the estimate with it. So each large
body that faces the direction in dispute is asked where the rig is, and so is the rest of the scene. If they differ, the
IMU decides between them. If there is nothing else, the IMU must be far surer. A large scene that agrees with itself is
always believed. See "Moving bodies" in docs/mathematics.md.
"""

import math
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
from .coasting import PROBE_GATE, PROBED_POINTS, coasted, start_after
from .doubt import SURE_SIGMAS, fewest_holding, rises_unseen
from .history import History, Takeover
from .levelling import RESTING_M_S
from .record import Record
from .replay import caught_up, replayed

_ONSET_S = 1.75  # from when a body begins to move until it is noticed
# Of a body's points, so many must fit where it puts the rig; and where the rest does, fewer than this share of those.
_RIGID_SHARE, _CLEAR_SHARE = 0.6, 0.8
_SHIFTS_M = np.linspace(-0.8, 0.8, 41)


def without_moving_body(history: History, direction: Array) -> Work[Takeover | None]:
    """A replay from before a body began to move along this direction, in the live estimator's frame, if one has."""
    records, newest = list(history.live.records), history.live.last_good
    if (sound := _sound_after(records, newest.time_s - _ONSET_S)) is None:
        return None
    if not (bodies := (yield from _suspects(history, sound, direction))):
        return None
    # Going further back costs nothing while the rest of the scene holds the direction, or while nothing did anyway.
    from_s = newest.time_s - 2 * _ONSET_S
    if bodies[-1].is_alone:
        held_s = (each.time_s for each in records[: records.index(sound) + 1] if _is_well_held(each, direction))
        from_s = max(max(held_s, default=from_s), from_s)
    sound = _sound_after(records, from_s) or sound
    first, calibration = records[records.index(sound) + 1].scan, sound.estimated_calibration()
    if (start := start_after(sound, calibration, first, history.imu)) is None:
        return None
    turn = newest.T_track_own[:3, :3]
    found = (each._replace(direction=turn @ each.direction, offset_m=turn @ each.offset_m) for each in bodies)
    start = replace(start, bodies=(*(sound.step.bodies or newest.step.bodies), *found))
    # The replay makes a new map, since the old one has the body in it.
    replay = yield from caught_up(
        (yield from replayed(history.live, calibration, [first], history.imu, start)), history
    )
    return Takeover(replay, first) if _bears_out(replay.records, _fills_view(bodies[-1], newest)) else None


def _suspects(history: History, sound: Record, direction: Array) -> Work[list[MovingBody]]:
    """The bodies that could mislead, with one that has as the last; or none.

    The IMU, each body and the rest of the scene say how far along the direction the rig is from its estimate.
    """
    newest, known = history.live.last_good, history.live.estimator.map
    # It goes further than a hand that lifts the rig.
    if rises_unseen(newest.step) and abs(newest.pose[2, 3] - sound.pose[2, 3]) > _SHIFTS_M[-1]:
        cabin = MovingBody(direction, _fullest_place(newest.step.deskewed()[:, RAY:]), True, newest.time_s)
        return [cabin] if _fills_view(cabin, newest) else []
    position, sigma_m = coasted(sound, history.imu, newest.step.time_s, direction)
    by_imu_m = (position - newest.step.state[1]) @ direction
    is_disputed = abs(by_imu_m) > max(ON_PLANE_M, 2 * sigma_m) or newest.step.normal_spread.is_contradicted
    if not (is_disputed or newest.misses_map):
        return []
    deskewed = newest.step.deskewed()
    facing = deskewed[faces(known.associate(deskewed, PROBE_GATE), direction)]
    bodies, rest = _large_bodies(facing, direction, newest)
    yield 0.5
    if not bodies or not (is_disputed or _fills_view(bodies[0], newest)):
        return []
    by_rest_m = by_imu_m
    if not bodies[0].is_alone:
        by_rest_m = _SHIFTS_M[(yield from _shares_on_map(known, rest, direction)).argmax()]
        if abs(by_rest_m) < ON_PLANE_M:  # Whatever the bodies do, they have not misled.
            return []
    for body in bodies:
        own = deskewed if body.is_alone else facing
        shares = yield from _shares_on_map(known, own[body.holds(own[:, RAY:])], direction)
        apart_m, least_m = abs(_SHIFTS_M[shares.argmax()] - by_imu_m), SURE_SIGMAS * sigma_m * body.is_alone
        is_outvoted = apart_m > max(2 * abs(by_rest_m - by_imu_m), least_m)
        stands_apart = np.interp(by_rest_m, _SHIFTS_M, shares) < _CLEAR_SHARE * shares.max()
        # What fits at no place of the rig turns, as a door does.
        if is_outvoted and stands_apart if shares.max() > _RIGID_SHARE else _fills_view(body, newest):
            return [*(each for each in bodies if each is not body), body]
    return []


def _large_bodies(facing: Array, direction: Array, newest: Record) -> tuple[list[MovingBody], Array]:
    """Each has a good share of the points that face the direction. With them come the points that are left."""
    bodies, rest, fewest = list[MovingBody](), facing, fewest_holding(newest.step)
    while len(rest) >= fewest:
        body = MovingBody(direction, _fullest_place(rest[:, RAY:]), seen_s=newest.time_s)
        left = rest[~body.holds(rest[:, RAY:])]
        if len(rest) - len(left) < (1 - _CLEAR_SHARE) * len(facing) or (bodies and len(left) < fewest):
            break
        bodies, rest = [*bodies, body._replace(is_alone=len(left) < fewest)], left
    return bodies, rest


def _bears_out(records: Sequence[Record], fills_view: bool) -> bool:
    """Whether all scans, but for a stray one, fit without the last body; and that has been seen to move."""
    speeds_m_s = np.array([each.step.bodies[-1].speed_m_s for each in records if each.step.bodies])
    # Something at rest that is seen badly seems to go to and fro, so looks that disagree cancel.
    looks = abs(np.sign(np.unique(speeds_m_s[np.abs(speeds_m_s) > RESTING_M_S])).sum())
    # A lidar that looks sideways sees nothing of a lift that faces the way it goes, and so cannot see it move.
    is_moving = looks > 1 or (fills_view and (looks > 0 or math.isnan(speeds_m_s[-1])))
    return is_moving and sum(each.fits_poorly for each in records) <= 1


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
    some = rays[:: 3 * len(rays) // PROBED_POINTS + 1]
    products = some @ some.T
    squares = products.diagonal()
    are_near = squares[:, None] + squares - 2 * products < BODY_RADIUS_M**2
    return np.asarray(some[are_near[are_near.sum(axis=1).argmax()]].mean(axis=0))


def _shares_on_map(known: Map, deskewed: Array, direction: Array) -> Work[Array]:
    """Of these points, for each shift along the direction. What has broken away is too far for any gate."""
    some, moves = (
        deskewed[:: len(deskewed) // PROBED_POINTS + 1],
        np.outer(_SHIFTS_M, np.append(direction, np.zeros(3))),
    )
    shifted = (some + moves[:, None]).reshape(-1, deskewed.shape[1])
    shares = is_on(known.associate(shifted, PROBE_GATE), shifted).reshape(len(moves), -1).mean(axis=1)
    yield 1.0
    return np.convolve(shares, np.array((1, 2, 1)) / 4, "same")
