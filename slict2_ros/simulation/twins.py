"""A building made to deceive loop closure: two identical floors, each with a row of identical corridors.

The route winds through the corridors of the lower floor, goes up a ramp, and does the same above. A second ramp then
leads down to where it began. Only there does it come back to a place.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from ..common.arrays import Array
from .motions import Motion, Visit
from .scenarios import Scenario, Simulation
from .worlds import World

_CORRIDORS, _PITCH_M, _WIDTH_M, _LENGTH_M, STOREY_M = 4, 4.0, 3.0, 10.0, 3.2
_HALL_M = 3.0  # the width of the halls at both ends of the corridors, and of each ramp
_EAST_M = (_CORRIDORS - 1) * _PITCH_M  # the last corridor's middle. The first one's is at x = 0.
_RAMP_M = (1.5, _EAST_M - 1.5)
_STEP_M = 0.05


def _floor_corners(height_m: float) -> list[tuple[float, float, float]]:
    ends = (-_HALL_M / 2, _LENGTH_M + _HALL_M / 2)
    return [(k * _PITCH_M, y, height_m) for k in range(_CORRIDORS) for y in (ends[::-1] if k % 2 else ends)]


def _ramp_corners(y: float, from_m: float, to_m: float) -> list[tuple[float, float, float]]:
    return [(_EAST_M, y, from_m), (_RAMP_M[1], y, from_m), (_RAMP_M[0], y, to_m), (0.0, y, to_m)]


_CORNERS = np.array([
    *_floor_corners(0.0), *_ramp_corners(-1.5 * _HALL_M, 0.0, STOREY_M),
    *_floor_corners(STOREY_M), *_ramp_corners(-2.5 * _HALL_M, STOREY_M, 0.0),
    _floor_corners(0.0)[0],
])  # fmt: skip
_ALONG_M = np.linalg.norm(np.diff(_CORNERS, axis=0, prepend=_CORNERS[:1]), axis=1).cumsum()
ROUND_M = float(_ALONG_M[-1])


class TwinsRound(Motion):
    """Round and round, with the corners cut."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        super().__init__(scenario.style, scenario.seconds, seed, Visit())
        along_m = np.linspace(0.0, ROUND_M, int(ROUND_M / _STEP_M) + 1)
        sharp = make_interp_spline(_ALONG_M, _CORNERS, k=1)(along_m[:-1])
        smooth = gaussian_filter1d(sharp, 1.0 / _STEP_M, axis=0, mode="wrap") + np.array((0, 0, scenario.style.height))
        self._path = make_interp_spline(along_m, np.vstack((smooth, smooth[:1])), k=5, bc_type="periodic")

    def route(self, s: Array, aside_m: float = 0.0) -> Array:
        return np.asarray(self._path(s % ROUND_M))


def twins(world: World) -> None:
    """Every corridor has the same furniture, in the same places."""
    rng, low, high = (
        world.rng,
        np.array((-_WIDTH_M / 2, -3 * _HALL_M)),
        np.array((_EAST_M + _WIDTH_M / 2, _LENGTH_M + _HALL_M)),
    )
    world.box((*(low + high) / 2, STOREY_M - 0.1), (*(high - low), 2 * STOREY_M - 0.2 + 0.4))
    cupboards = [
        (side, y, rng.uniform((0.3, 0.4, 0.6), (0.55, 1.2, 2.2)))
        for side in (-1, 1)
        for y in rng.uniform(1.0, _LENGTH_M - 1.0, 4)
    ]
    for floor_m in (0.0, STOREY_M):
        _slab(world, (low[0], -_HALL_M), high, floor_m)
        for x in (low[0], _RAMP_M[1]):
            _slab(world, (x, low[1]), (x + _WIDTH_M, -_HALL_M), floor_m)
        for x in _PITCH_M * np.arange(_CORRIDORS):
            world.box((x + _PITCH_M / 2, _LENGTH_M / 2, floor_m + 1.5), (_PITCH_M - _WIDTH_M, _LENGTH_M, 3.0))
            for side, y, size in cupboards:
                world.box((x + side * (_WIDTH_M - size[0]) / 2, y, floor_m + size[2] / 2), size)
    run_m = _RAMP_M[1] - _RAMP_M[0]
    for lane, (west_m, east_m) in enumerate(((STOREY_M, 0.0), (0.0, STOREY_M)), 1):
        north, south = -lane * _HALL_M, -(lane + 1) * _HALL_M
        world.box((_EAST_M / 2, north, STOREY_M), (run_m, 0.2, 2 * STOREY_M))
        corners = [(x, y, z) for x, z in zip(_RAMP_M, (west_m, east_m), strict=True) for y in (north, south)]
        world.add(np.array(corners), np.array([(0, 1, 2), (1, 3, 2)]))


def _slab(world: World, low: tuple[float, float], high: Array | tuple[float, float], top_m: float) -> None:
    world.box((*np.add(low, high) / 2, top_m - 0.1), (*np.subtract(high, low), 0.2))


def in_twins(rig: Scenario, rounds: float, seed: int = 1) -> Simulation:
    """The rig, carried this many times round the building."""
    seconds = rounds * ROUND_M / rig.style.speed + max(rig.style.rest_s, 0.0) + 2.0
    scenario = replace(rig, seconds=seconds, world=twins, walkers=0)
    return Simulation(scenario, seed, motion=TwinsRound(scenario, seed))
