"""A short drive with RTK, past a wall whose place on the Earth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyproj

from slict2_ros.simulation.aids import ORIGIN, R_ENU_TRUE, Receiver, Wheels
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SURVEY_CAR, Simulation

CORNER = np.array([31.0, 5.0, 0.0])  # the foot of a building's corner, in the simulation's frame
_SIZE = np.array([6.0, 5.0, 6.0])


def street(world):
    world.box((30, 0, -0.1), (160, 100, 0.2))
    world.box(CORNER + _SIZE / 2, _SIZE)
    for x in np.arange(-20.0, 90.0, 5.0):
        side, size = world.rng.choice((-1, 1)), world.rng.uniform((2, 2, 3), (5, 5, 8))
        world.box((x, side * world.rng.uniform(15, 22), size[2] / 2), size, world.rng.uniform(0, 3))


RECEIVER = Receiver(0.01, late_s=0.04, outages=((0, 1.5),), reflections=((8, 10, (2.0, -1.0, 3.0)),))
DRIVE = replace(
    SURVEY_CAR,
    seconds=16,
    world=street,
    style=replace(SURVEY_CAR.style, speed=5.0, route="line", terrain=False),
    receiver=RECEIVER,
    wheels=Wheels(),
).with_lidar(pattern=spinning(32, 400, 22.5), max_range_m=60, range_sigma_m=0.01)


@cache
def survey():
    """The simulation, its scans and its messages."""
    simulation = Simulation(DRIVE)
    scans = list(simulation.scans())
    return simulation, scans, list(messages_of(simulation, scans))


def corner_error_m(points, crs):
    """From the corner as its two walls and the ground give it, to where pyproj alone puts the true one."""
    steps = "+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lat_0={} +lon_0={} +h_0={} +step +inv +proj=cart +ellps=WGS84"
    to_place = pyproj.Transformer.from_pipeline(steps.format(*ORIGIN))
    longitudes, latitudes, heights_m = to_place.transform(*R_ENU_TRUE.apply(CORNER + np.eye(4, 3, -1)).T)
    east, north = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(longitudes, latitudes)
    corner, *ends = np.column_stack((east, north, heights_m))
    x, y, z = np.linalg.solve(np.transpose(ends - corner), (points - corner).T)
    faces = (
        x[(np.abs(x) < 0.3) & (y > 0.5) & (y < 3) & (z > 0.5)],
        y[(np.abs(y) < 0.3) & (x > 0.5) & (x < 3) & (z > 0.5)],
        z[(np.abs(z) < 0.3) & (np.abs(x) < 3) & (y < -0.5) & (y > -3)],
    )
    assert all(len(each) > 50 for each in faces)
    return float(np.linalg.norm([np.median(each) for each in faces]))
