"""Worlds of triangles, built around a route so that nothing blocks it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ..common.arrays import Array
from ..common.extras import import_open3d
from .motions import terrain_height


class World:
    def __init__(self, route: Array, seed: int, visit: int) -> None:
        self.rng, self.route = np.random.default_rng([seed, 3]), route
        self._movers = np.random.default_rng([seed, 4, visit]) if visit else None
        self._open3d = import_open3d("the simulator")
        self._near = cKDTree(route[:, :2])
        self._vertices: list[Array] = []
        self._faces: list[Array] = []
        self._count = 0

    def clearance(self, xy: ArrayLike) -> Any:
        return self._near.query(xy)[0]

    def sites(self, low: Array, high: Array, per_m2: float, clear_m: float, movable: bool = True) -> Array:
        xy = self.rng.uniform(low, high, (int(np.prod(high - low) * per_m2), 2))
        xy = xy[self.clearance(xy) > clear_m]
        if movable and self._movers is not None:
            moved = xy + self._movers.normal(0, 1.5, xy.shape)
            xy = np.where(
                ((self._movers.random(len(xy)) < 0.1) & (self.clearance(moved) > clear_m))[:, None], moved, xy
            )
        return xy

    def add(self, vertices: Array, faces: Array) -> None:
        self._vertices.append(vertices)
        self._faces.append(faces + self._count)
        self._count += len(vertices)

    def solid(
        self, shape: str, arguments: tuple[float, ...], centre: ArrayLike, scale: ArrayLike = 1.0, yaw: float = 0.0
    ) -> None:
        mesh = getattr(self._open3d.geometry.TriangleMesh, f"create_{shape}")(*arguments)
        vertices = np.asarray(mesh.vertices)
        vertices = (vertices - (vertices.min(0) + vertices.max(0)) / 2) * np.asarray(scale)
        self.add(Rotation.from_euler("z", yaw).apply(vertices) + centre, np.asarray(mesh.triangles))

    def box(self, centre: ArrayLike, size: ArrayLike, yaw: float = 0.0) -> None:
        self.solid("box", (), centre, size, yaw)

    def post(self, x: float, y: float, base: float, radius: float, height: float) -> None:
        self.solid("cylinder", (radius, height, 16, 1), (x, y, base + height / 2))

    def foliage(self, centre: ArrayLike, radius: float) -> None:
        leaves = int(260 * radius**2)
        at = self.rng.normal(size=(leaves, 1, 3))
        at *= radius * self.rng.random((leaves, 1, 1)) ** 0.3 / np.linalg.norm(at, axis=2, keepdims=True)
        vertices = (np.asarray(centre) + at + self.rng.normal(0, 0.1, (leaves, 3, 3))).reshape(-1, 3)
        self.add(vertices, np.arange(len(vertices)).reshape(-1, 3))

    def scene(self) -> Any:
        scene = self._open3d.t.geometry.RaycastingScene()
        scene.add_triangles(
            np.concatenate(self._vertices).astype(np.float32), np.concatenate(self._faces).astype(np.uint32)
        )
        return scene


def _grounds(world: World) -> tuple[Array, Array]:
    """The corners of what can be seen from the route."""
    return world.route[:, :2].min(0) - 90, world.route[:, :2].max(0) + 90


def ground(world: World, flat: bool = False) -> None:
    """Rolling and rough, with nothing on it."""
    rng, (low, high) = world.rng, _grounds(world)
    x, y = np.meshgrid(np.arange(low[0], high[0], 0.7), np.arange(low[1], high[1], 0.7), indexing="ij")
    z = (not flat) * terrain_height(x, y) + rng.normal(0, 0.015, x.shape)
    index = np.arange(x.size).reshape(x.shape)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    world.add(
        np.stack((x, y, z), -1).reshape(-1, 3),
        np.concatenate((np.stack((a, b, c), -1), np.stack((a, c, d), -1))).reshape(-1, 3),
    )


def campus(world: World, flat: bool = False) -> None:
    """That ground, with buildings, trees, bushes, poles and parked cars."""
    rng, (low, high) = world.rng, _grounds(world)
    ground(world, flat)

    def sites(per_hectare: float, clear_m: float, movable: bool = True) -> Any:
        xy = world.sites(low, high, per_hectare / 1e4, clear_m, movable)
        return np.column_stack((xy, (not flat) * terrain_height(*xy.T)))

    for east, north, up in sites(9, 18, movable=False):
        size, yaw = rng.uniform((9, 9, 7), (20, 20, 24)), rng.uniform(0, np.pi)
        world.box((east, north, up + size[2] / 2 - 2), size, yaw)
        for ledge in np.arange(3, size[2] - 2, 3.2):
            world.box((east, north, up + ledge), (size[0] + 0.5, size[1] + 0.5, 0.3), yaw)
    for east, north, up in sites(45, 6):
        height = rng.uniform(3, 6)
        world.post(east, north, up - 0.5, rng.uniform(0.12, 0.35), height + 0.5)
        world.foliage((east, north, up + height + 1), rng.uniform(1.5, 3))
    for east, north, up in sites(50, 4):
        world.foliage((east, north, up + 0.4), rng.uniform(0.5, 1.2))
    for east, north, up in sites(18, 3):
        world.post(east, north, up - 0.5, 0.08, 6)
    for east, north, up in sites(12, 5):
        yaw = rng.uniform(0, np.pi)
        world.box((east, north, up + 0.6), (4.3, 1.8, 0.7), yaw)
        world.solid("sphere", (1, 8), (east, north, up + 0.95), (1.5, 0.85, 0.6), yaw)


def flat_campus(world: World) -> None:
    campus(world, flat=True)


def office(world: World) -> None:
    """One floor of rooms, with doorways where the route goes and furniture elsewhere."""
    rng, low, high = world.rng, world.route[:, :2].min(0) - 5, world.route[:, :2].max(0) + 5
    for z in (-0.1, 3.1):
        world.box((*(low + high) / 2, z), (*(high - low), 0.2))
    for axis in (0, 1):
        inner = np.arange(low[axis] + 4, high[axis] - 2, 5.5)
        for at in (low[axis], *(inner + rng.uniform(-1, 1, len(inner))), high[axis]):
            for along in np.arange(low[1 - axis], high[1 - axis] + 0.5, 0.5):
                xy, size = ((at, along), (0.15, 0.5)) if axis == 0 else ((along, at), (0.5, 0.15))
                bottom = 0.0 if world.clearance(xy) > 1.1 else 2.4
                world.box((*xy, (3 + bottom) / 2), (*size, 3 - bottom))
    for x, y in world.sites(low, high, 0.25, 1.5):
        kind = rng.random()
        if kind < 0.7:
            box = rng.uniform((0.3, 0.3, 0.4), (1.4, 0.8, 1.9))
            world.box((x, y, box[2] / 2), box, rng.uniform(0, np.pi))
        elif kind < 0.85:
            world.post(x, y, 0, rng.uniform(0.05, 0.3), rng.uniform(1, 3))
        else:
            world.foliage((x, y, 1), 0.5)


def tunnel(world: World) -> None:
    """Straight along x, with clutter at both ends and 100 m of bare wall between."""
    rng, start, end = world.rng, world.route[:, 0].min() - 12, world.route[:, 0].max() + 12
    middle, length = (start + end) / 2, end - start
    for centre, size in (((0, -0.1), (7, 0.2)), ((0, 4.1), (7, 0.2)), ((-3.1, 2), (0.2, 4)), ((3.1, 2), (0.2, 4))):
        world.box((middle, *centre), (length, *size))
    for x in (start, end):
        world.box((x, 0, 2), (0.2, 7, 4))
    for x in rng.uniform(start, end, int(length / 1.5)):
        if abs(x - middle) > 50:
            box = rng.uniform((0.4, 0.4, 0.6), (1.5, 1.0, 3.0))
            world.box((x, rng.choice((-2.6, 2.6)), box[2] / 2), box, rng.uniform(-0.4, 0.4))


def corridor(world: World) -> None:
    """Straight along x, with shelves beside the first 25 m and the last 10, and nothing between."""
    rng, start, end = world.rng, world.route[:, 0].min() - 5, world.route[:, 0].max() + 5
    for centre, size in (((0, -0.1), (4, 0.2)), ((0, 2.9), (4, 0.2)), ((-1.7, 1.4), (0.2, 3)), ((1.7, 1.4), (0.2, 3))):
        world.box(((start + end) / 2, *centre), (end - start, *size))
    for x in (start, end):
        world.box((x, 0, 1.4), (0.2, 4, 3))
    for x in (*rng.uniform(start, start + 25, 30), *rng.uniform(end - 10, end, 12)):
        box = rng.uniform((0.3, 0.3, 0.6), (1.2, 0.6, 2.2))
        world.box((x, rng.choice((-1.45, 1.45)), box[2] / 2), box)
