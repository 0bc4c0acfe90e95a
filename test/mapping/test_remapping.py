"""People who walked by are left out of the saved maps, and thin things that stand are not."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import pipe, truth_at

from slict2_ros.common.geometry import transform_points
from slict2_ros.core.maps.interface import joined
from slict2_ros.mapping.remapping import Remapper
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

POSTS = []


def with_posts(world):
    """As thin as a rack's uprights."""
    SHORT_WALK.world(world)
    POSTS[:] = world.route[:: len(world.route) // 12, :2] + (0.7, 0.7)
    for x, y in POSTS:
        world.box((x, y, 1.2), (0.09, 0.09, 2.4))


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    simulation = Simulation(replace(SHORT_WALK, seconds=24, world=with_posts))
    messages, folder = list(messages_of(simulation)), tmp_path_factory.mktemp("mapped")
    (snapshot := pipe(messages, dense_resolution_m=0.05).snapshot()).write(folder, ThreadPoolExecutor(1))
    return simulation, messages, snapshot.result, folder


def counts(simulation, result, folder):
    """For the surfels and the dense cloud: how many are in the open, on any surface, and on a post."""
    T_true_map = truth_at(simulation, result.stamps_ns[-1:])[0] @ np.linalg.inv(result.poses[-1])
    rows = []
    for positions in (joined(result.surfels())["position"], np.concatenate(list(result.dense_cloud(folder)))[:, :3]):
        points = transform_points(T_true_map, positions).astype(np.float32)
        off_m = simulation.scene.compute_distance(points).numpy()
        is_post = (np.abs(points[:, None, :2] - POSTS).max(axis=2).min(axis=1) < 0.07) & (abs(points[:, 2] - 1.2) < 0.9)
        rows.append([(off_m > 0.2).sum(), (off_m < 0.05).sum(), is_post.sum()])
    return np.array(rows)


@pytest.mark.parametrize("is_localised", [False, True])
def test_passers_by_leave_the_map_and_the_dense_cloud_and_walls_and_posts_stay(mapped, is_localised, monkeypatch):
    simulation, messages, result, folder = mapped
    if is_localised:
        result = pipe(messages, dense_resolution_m=0.05, map_path=str(folder)).pipeline.result()
    after = counts(simulation, result, folder)
    monkeypatch.setattr(Remapper, "_has_moved_on", lambda _, positions, *planes: np.zeros(len(positions), bool))
    before = counts(simulation, result, folder)
    ghosts, surfaces, posts = (after / before).T
    assert before.min() > 50 and ghosts.max() < 0.2 and surfaces.min() > 0.98 and posts.min() > 0.9, (after, before)
