"""A hall with a pit, a pallet and a thin post. An open ramp leads up to a mezzanine, which has no railing."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from slict2_ros.simulation.motions import Motion, Style, Visit
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

UPSTAIRS_M, RAMP_X = 3.0, (28.0, 10.0)
# Each is its least x and y, and its greatest.
PIT, PALLET, UPPER_PALLET, BEAM = (16, 0, 22, 2.5), (13.4, 6.1, 14.6, 6.9), (7, 5, 8.2, 5.8), (24, 0.5, 26, 3)
POST = (20.0, 6.5)
_CORNERS = np.array([
    (2, 4.5, 0), (30, 4.5, 0), (30, 10.5, 0), (RAMP_X[0], 10.5, 0), (RAMP_X[1], 10.5, UPSTAIRS_M),
    (5, 10.5, UPSTAIRS_M), (5, 2.5, UPSTAIRS_M), (9, 2.5, UPSTAIRS_M),
])  # fmt: skip
_ALONG_M = np.linalg.norm(np.diff(_CORNERS, axis=0, prepend=_CORNERS[:1]), axis=1).cumsum()


class _Round(Motion):
    def __init__(self, scenario, seed):
        super().__init__(scenario.style, scenario.seconds, seed, Visit())
        along_m = np.arange(0, _ALONG_M[-1], 0.05)
        smooth = gaussian_filter1d(make_interp_spline(_ALONG_M, _CORNERS, k=1)(along_m), 14, axis=0, mode="nearest")
        self._path = make_interp_spline(along_m, smooth + np.array((0, 0, scenario.style.height)), k=5)

    def route(self, s, aside_m=0.0):
        return self._path(np.clip(s + 1.5, 0, _ALONG_M[-1] - 0.1))


def _depot(world):
    def block(area, low_m, high_m):
        low, high = np.array((*area[:2], low_m)), np.array((*area[2:], high_m))
        world.box((low + high) / 2, high - low)

    block((0, 0, 32, 12), -1.0, 6.5)
    for floor in ((0, PIT[3], 32, 12), (0, 0, PIT[0], PIT[3]), (PIT[2], 0, 32, PIT[3])):
        block(floor, -1.0, 0.0)
    block((0, 0, RAMP_X[1], 12), UPSTAIRS_M - 0.25, UPSTAIRS_M)
    (foot, top), triangles = RAMP_X, np.array([(0, 1, 2), (1, 3, 2), (0, 2, 4)])
    world.add(
        np.array([(foot, 9, 0), (foot, 12, 0), (top, 9, UPSTAIRS_M), (top, 12, UPSTAIRS_M), (top, 9, 0)]), triangles
    )
    block(PALLET, 0.0, 0.15)
    block(UPPER_PALLET, UPSTAIRS_M, UPSTAIRS_M + 0.15)
    block(BEAM, 1.8, 2.0)
    world.post(*POST, 0.0, 0.02, 1.2)
    for cupboard in ((3, 0, 4, 1), (7, 7, 8, 8.5), (31, 6, 32, 8)):
        block(cupboard, 0.0, 1.8)
    block((0, 6, 1, 8), UPSTAIRS_M, UPSTAIRS_M + 1.8)
    for x in range(3, 32, 5):
        block((x, 0, x + 0.3, 12), 6.0, 6.5)


def in_depot(pattern, height_m=0.7, pitch_rad=0.0, seed=1):
    style = Style(2.0, height_m, ((0.002, 0.5, 2),), ((0.004, 0.3, 2),))
    scenario = replace(SHORT_WALK, seconds=(_ALONG_M[-1] - 4) / 2 + 4, world=_depot, style=style, walkers=2)
    scenario = replace(scenario, imu=replace(scenario.imu, mount=(0.0, pitch_rad, 0.0))).with_lidar(pattern=pattern)
    return Simulation(scenario, seed, motion=_Round(scenario, seed))
