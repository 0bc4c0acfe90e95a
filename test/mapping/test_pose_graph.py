import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slict2_ros.common.geometry import rotations_of, turns_of
from slict2_ros.common.work import at_once
from slict2_ros.mapping import pose_graph
from slict2_ros.mapping.pose_graph import (
    Edge,
    Kind,
    Verticals,
    chi2_of,
    edge_jacobians,
    errors_of,
    solved,
    tilts_of,
)

NODES = 30
SIGMAS = np.array([0.02] * 3 + [0.002] * 3)


def stepped(poses, steps):
    result = poses.copy()
    result[:, :3, 3] += steps[:, :3]
    result[:, :3, :3] = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ poses[:, :3, :3]
    return result


def random_poses(rng, count):
    return stepped(np.tile(np.eye(4), (count, 1, 1)), rng.normal(0, (5, 5, 5, 0.8, 0.8, 0.8), (count, 6)))


def differences(function, poses):
    """By each number of each node's step, along the last axis."""
    steps = 1e-6 * np.eye(6 * len(poses)).reshape(-1, len(poses), 6)
    return np.stack([(function(stepped(poses, each)) - function(stepped(poses, -each))) / 2e-6 for each in steps], -1)


@pytest.mark.parametrize("seed", range(5))
def test_the_jacobians_match_central_differences(seed):
    rng = np.random.default_rng(seed)
    poses, edge, ups = random_poses(rng, 2), Edge(0, 1, random_poses(rng, 1)[0], np.eye(6)).row, rng.normal(size=(1, 3))
    numeric = differences(lambda each: errors_of(each, edge), poses)
    np.testing.assert_allclose(edge_jacobians(poses, edge, errors_of(poses, edge)), numeric, atol=1e-6)
    numeric = differences(lambda each: tilts_of(each, ups)[0], poses[:1])
    np.testing.assert_allclose(tilts_of(poses[:1], ups)[1], numeric, atol=1e-6)


def measured(truth, first, second, error=(0,) * 6, scale=1.0, is_loop=False):
    pose = stepped((np.linalg.inv(truth[first]) @ truth[second])[None], np.array([error], float))[0]
    return Edge(first, second, pose, np.diag(np.square(scale * SIGMAS)), Kind.MATCH if is_loop else Kind.ODOMETRY).row


def ring(error, scales=(1.0,) * NODES):
    """The true poses, odometry's edges with `error(node)` in each, and the poses that those give."""
    angles = np.linspace(0, 2 * np.pi, NODES)
    steps = np.column_stack((40 * np.sin(angles), 40 - 40 * np.cos(angles), *np.zeros((3, NODES)), angles))
    truth = stepped(np.tile(np.eye(4), (NODES, 1, 1)), steps)
    edges = np.concatenate([measured(truth, k - 1, k, error(k), scales[k]) for k in range(1, NODES)])
    poses = [np.eye(4)]
    for edge in edges:
        poses.append(poses[-1] @ edge["pose"])
    return truth, edges, np.array(poses)


def verticals(sigma_rad=np.inf):
    return Verticals(np.arange(NODES), np.tile((0.0, 0.0, 1.0), (NODES, 1)), np.full(NODES, sigma_rad))


def worst_m(poses, truth):
    return np.linalg.norm((poses - truth)[:, :3, 3], axis=1).max()


def test_a_loop_puts_the_correction_where_the_odometry_was_unsure():
    scales = [500.0 if k == 9 else 1.0 for k in range(NODES)]
    truth, edges, drifted = ring(lambda k: (2.0 * (k == 9), 0, 0, 0, 0, 0.1 * (k == 9)), scales)
    edges = np.concatenate((edges, measured(truth, 0, NODES - 1, is_loop=True)))
    assert worst_m(drifted, truth) > 5 and worst_m(at_once(solved(drifted, edges, verticals())), truth) < 0.05


def test_gravity_straightens_a_path_that_has_curled_upward():
    truth, edges, drifted = ring(lambda k: (0, 0, 0, 0, 0.002, 0))
    assert worst_m(drifted, truth) > 0.5
    assert worst_m(at_once(solved(drifted, edges, verticals(1e-4))), truth) < 0.1 * worst_m(drifted, truth)


def test_a_wrong_loop_is_outvoted_by_right_ones():
    truth, edges, drifted = ring(lambda k: (0.01, 0, 0, 0, 0, 0.001))
    right = [measured(truth, k, NODES - 1 - k, is_loop=True) for k in range(4)]
    wrong = measured(truth, 1, NODES - 3, (3, 0, 0, 0, 0, 0), is_loop=True)
    without, with_it = (
        at_once(solved(drifted, np.concatenate([edges, *right, *more]), verticals())) for more in ([], [wrong])
    )
    assert worst_m(with_it, without) < 0.01 and chi2_of(with_it, wrong) > 1000


def test_large_graphs_are_solved_as_small_ones_are(monkeypatch):
    truth, edges, drifted = ring(lambda k: (0.01, 0, 0, 0, 0, 0.001))
    edges = np.concatenate((edges, measured(truth, 0, NODES - 1, is_loop=True)))
    dense = at_once(solved(drifted, edges, verticals(0.01)))
    monkeypatch.setattr(pose_graph, "_MOST_DENSE_NODES", 0)
    np.testing.assert_allclose(at_once(solved(drifted, edges, verticals(0.01))), dense, atol=1e-8)


def test_rotation_vectors_are_scipys_from_nothing_to_nearly_half_a_turn():
    turns = np.outer((0, 1e-9, 0.3, 3.14), (0.6, 0, -0.8))
    np.testing.assert_allclose(rotations_of(turns), Rotation.from_rotvec(turns).as_matrix(), atol=1e-12)
    np.testing.assert_allclose(turns_of(rotations_of(turns)), turns, atol=1e-9)
