"""What the occupancy grid adds to `slict2 run`, and localising in another program's map of a square kilometre."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from slict2_ros.common.arrays import Array
from slict2_ros.files.clouds import DENSE_VERTEX, write_cloud
from slict2_ros.simulation import worlds
from slict2_ros.simulation.motions import terrain_height
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS, LIFELIKE_RIGS, Simulation

from .common import rms, table
from .localisation import STREETS

_ROUNDS = 5
_HALF_SIDE_M, _STATIONS_APART_M, _RAYS = 500.0, 20.0, 30_000
# A child's own count of its peak memory, since the one that its parent is given includes the parent's.
_MEASURED_RUN = """
import atexit, re, runpy
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
runpy.run_module("slict2_ros", run_name="__main__")
"""


def _run(bag: Path, *arguments: object) -> tuple[float, float]:
    """Its seconds, and its peak MB."""
    began, command = perf_counter(), [sys.executable, "-c", _MEASURED_RUN, "run", bag, "-o", bag.with_name("out")]
    done = subprocess.run(list(map(str, (*command, *arguments))), capture_output=True, text=True, check=True)
    return perf_counter() - began, int(done.stdout.split()[-1]) / 1e3


def _grid_row(name: str, folder: Path) -> list[object]:
    rig = LIFELIKE_RIGS[name]
    write_bag(bag := folder / name, messages_of(Simulation(rig.with_lidar())))
    extrinsic = f"--set=lidar_extrinsic={list(rig.lidars[0].extrinsic)}"
    rounds = [[_run(bag, extrinsic, *more)[0] for more in (["--set=grid_resolution_m=0"], [])] for _ in range(_ROUNDS)]
    without, with_grid = np.min(rounds, axis=0).tolist()
    return [f"`{name}`", without, with_grid, with_grid / without]


def _square_kilometre(world: worlds.World) -> None:
    reach_m = _HALF_SIDE_M - 90  # The campus goes on for that far beyond the route.
    world.route = np.vstack((world.route, (-reach_m, -reach_m, 0), (reach_m, reach_m, 0)))
    worlds.campus(world)


def _surveyed(simulation: Simulation) -> Iterator[Array]:
    """From stations all over the site."""
    rng, along_m = np.random.default_rng(0), np.arange(-_HALF_SIDE_M + 10, _HALF_SIDE_M, _STATIONS_APART_M)
    for x, y in np.stack(np.meshgrid(along_m, along_m), axis=-1).reshape(-1, 2):
        origin, rays = np.array((x, y, terrain_height(x, y) + 3)), rng.normal(0, (1, 1, 0.3), (_RAYS, 3))
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        cast = np.hstack((np.tile(origin, (_RAYS, 1)), rays)).astype(np.float32)
        ranges_m = simulation.scene.cast_rays(cast)["t_hit"].numpy() + rng.normal(0, 0.01, _RAYS)
        points = origin + rays[ranges_m < 40] * ranges_m[ranges_m < 40, None]
        yield np.rec.fromarrays([*points.T, 0 * points[:, 0]], dtype=DENSE_VERTEX)


def _large_map_rows(folder: Path) -> list[list[object]]:
    simulation = Simulation(replace(STREETS, world=_square_kilometre), seconds=20)
    write_bag(bag := folder / "visit", messages_of(simulation))
    count = write_cloud(site := folder / "site.pcd", DENSE_VERTEX, _surveyed(simulation))
    extrinsic = f"--set=lidar_extrinsic={list(STREETS.lidars[0].extrinsic)}"
    rows: list[list[object]] = [["Without the map", *_run(bag, extrinsic), ""]]
    for memory_mb in (1000, 2000):
        cost = _run(bag, extrinsic, "--map", site, f"--set=map_memory_mb={memory_mb}")
        saved = np.loadtxt(folder / "out/trajectory.tum")
        error_m = rms(saved[:, 1:4] - simulation.truth(saved[:, 0] - EPOCH_NS / 1e9)[:, :3, 3])
        rows.append([f"In {count / 1e6:.0f} million points, with `map_memory_mb` {memory_mb}", *cost, 100 * error_m])
    return rows


def tables(_: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield table("A square kilometre", ["", "s", "Peak MB", "Error, cm"], _large_map_rows(Path(folder)))
        rows = [_grid_row(name, Path(folder)) for name in LIFELIKE_RIGS]
        yield table("`slict2 run`, seconds", ["Rig", "Without the grid", "With it", "Ratio"], rows)
