"""In the building of twins. The odometry is made up, so that its drift and its gaps are what each test wants."""

from typing import NamedTuple

import numpy as np
import pytest

from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import inverse, pose_from, transform_points, turn_about
from slict2_ros.core.trajectory.uncertainty import first_drift
from slict2_ros.mapping.back_end import BackEnd
from slict2_ros.mapping.correction import corrections
from slict2_ros.mapping.submaps import Submapper
from slict2_ros.parameters.config import Config
from slict2_ros.simulation.scenarios import SHORT_WALK
from slict2_ros.simulation.twins import ROUND_M, in_twins
from slict2_ros.store.log import Store
from slict2_ros.store.tables import KEYFRAME, KEYFRAME_POINT, SCAN, packed_points

STEP_M, SPEED_M_S = 0.5, 1.5
HONEST = (0.002, 0.002, 0.001, 2e-5, 2e-5, 2e-4)  # the sigmas of each step


@pytest.fixture(scope="module")
def seen():
    """The true pose and the rays, every half metre of a round and a quarter."""
    simulation, rng, views = in_twins(SHORT_WALK, 1.25), np.random.default_rng(0), []
    for position in simulation.motion.route(np.arange(0, 1.25 * ROUND_M, STEP_M)):
        rays = rng.normal(size=(2000, 3)) * (1, 1, 0.4)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        hits = simulation.scene.cast_rays(np.hstack((position + 0 * rays, rays)).astype(np.float32))["t_hit"].numpy()
        views.append((pose_from(position, (0, 0, 0, 1)), rays * (hits + rng.normal(0, 0.01, len(hits)))[:, None]))
    return views


class Posed(NamedTuple):
    step: int
    map_id: int
    pose: np.ndarray
    drift: np.ndarray
    unseen_s: float


def odometry(seen, step_error=(0, 0, 0, 0), gap_m=(np.inf, np.inf)):
    """Each step is wrong by x, y, z and a yaw. After the gap a new map starts where the last one ended."""
    T_track_true, drift, scans = np.eye(4), np.zeros((6, 6)), []
    turn = pose_from((0, 0, 0), (0, 0, step_error[3] / 2, 1))[:3, :3]
    for k, (truth, _) in enumerate(seen):
        if gap_m[0] < k * STEP_M < gap_m[1]:
            continue
        map_id = int(k * STEP_M >= gap_m[1])
        if scans and map_id != scans[-1].map_id:
            T_track_true, drift = scans[-1].pose @ pose_from((0, 0, 0), (0, 0, 1, 0.1)) @ inverse(truth), 0 * drift
        position = transform_points(T_track_true, truth[:3, 3])
        T_track_true = pose_from(step_error[:3], (0, 0, 0, 1)) @ turn_about(position, turn) @ T_track_true
        drift = drift + first_drift(position, HONEST)
        scans.append(Posed(k, map_id, T_track_true @ truth, drift, (gap_m[1] - gap_m[0]) / SPEED_M_S if map_id else 0))
    return scans


class Mapping:
    def __init__(self, seen, **parameters):
        config, self.findings, self._seen = Config({"map_memory_mb": 500} | parameters), Findings(), seen
        self._store, self.submapper = Store(self.findings, None, 10**9), Submapper(config.settings, 1)
        self._back_end = BackEnd(config, self._store, None, self.findings)

    def add(self, scans):
        for step, map_id, pose, drift, unseen_s in scans:
            time_s, rays = step * STEP_M / SPEED_M_S, self._seen[step][1]
            if not self.submapper.chooses(map_id, 0, time_s, pose):
                continue
            data, packing = packed_points(KEYFRAME_POINT, np.hstack((rays, rays)), pose, np.zeros(len(rays)), None)
            row = (
                step,
                self._store.add(data),
                *packing,
                time_s,
                0,
                map_id,
                map_id,
                unseen_s,
                pose,
                drift,
                (0, 0, 1),
                1e-3,
            )
            self.submapper.add(np.array([row], KEYFRAME))
            for _ in range(3):
                self._back_end.follow(self.submapper.submaps, is_last=False)
        return self

    def finish(self):
        self._back_end.follow(self.submapper.submaps, is_last=True)
        graph = self._back_end.graph
        for edge in graph.matches:  # Whatever else a test asks, no match may be false.
            here, there = (
                self._seen[graph.submap(node).keyframes["scan"][0]][0][:3, 3] for node in (edge.first, edge.second)
            )
            assert abs(np.linalg.norm(edge.T_first_second[:3, 3]) - np.linalg.norm(there - here)) < 0.15
            assert abs(edge.T_first_second[2, 3] - (there - here)[2]) < 0.15
        return graph


def seam_m(seen, scans, graph=None):
    """The error of the last position, as seen from that of a round before."""
    ends = [min(scans, key=lambda each: abs(each.step - scans[-1].step + ROUND_M / STEP_M)), scans[-1]]
    poses, steps, rows = (
        np.array([each.pose for each in ends]),
        np.array([each.step for each in ends]),
        np.zeros(2, SCAN),
    )
    if graph is not None:
        rows["pose"], rows["map_id"] = poses[:, :3], [each.map_id for each in ends]
        rows["estimator_id"] = rows["map_id"]
        poses = corrections(graph, steps, rows) @ poses
    return np.linalg.norm((inverse(poses[0]) @ poses[1] - seen[steps[1]][0] + seen[steps[0]][0])[:3, 3])


@pytest.mark.parametrize(
    ("step_error", "open_m"),
    [((2e-4, -2e-4, 1e-4, 1e-5), 0.08), ((0.003, -0.003, 0, 0), 1.3)],
    ids=["as the covariance says", "far more than it says"],
)
def test_the_way_round_is_closed_and_no_twin_is_taken_for_it(seen, step_error, open_m):
    scans = odometry(seen, step_error)
    assert seam_m(seen, scans) > open_m and seam_m(seen, scans, Mapping(seen).add(scans).finish()) < 0.25 * open_m


def test_without_loop_closure_no_loop_is_closed_but_a_gap_is(seen):
    assert not Mapping(seen, loop_closure=False).add(odometry(seen)).finish().matches
    assert Mapping(seen, loop_closure=False).add(odometry(seen[:60], gap_m=(15, 16))).finish().is_joined(1)


def test_a_join_with_the_twin_of_a_corridor_is_taken_back(seen):
    """The first submap matches. Only the later ones show that the hall ends elsewhere."""
    mapping = Mapping(seen).add(odometry(seen[:120], gap_m=(14, 24)))
    assert not mapping.finish().is_joined(1) and [each.code for each in mapping.findings] == ["match_withdrawn"]


def test_a_map_that_has_gone_upstairs_is_joined_only_once_it_is_down_again(seen):
    scans = odometry(seen, gap_m=(50, 56))
    graph = Mapping(seen).add(scans).finish()
    assert graph.is_joined(1) and seam_m(seen, scans, graph) < 0.02


def test_where_the_gap_hides_the_ramp_both_floors_are_rivals_and_neither_is_chosen(seen):
    graph = Mapping(seen).add(odometry(seen, gap_m=(56, 76))).finish()
    assert not graph.is_joined(1)


def test_scans_that_are_wound_back_leave_no_trace(seen):
    scans = odometry(seen, (2e-4, 0, 0, 1e-5))
    rewound = Mapping(seen).add(scans[:130]).add(each._replace(map_id=7) for each in scans[130:190])
    rewound.submapper.rewind(105)
    straight, again = Mapping(seen).add(scans).finish(), rewound.add(scans[105:]).finish()
    ends = [[(edge.first, edge.second) for edge in graph.matches] for graph in (straight, again)]
    assert ends[0] and ends[0] == ends[1]
    np.testing.assert_allclose(again.poses, straight.poses, atol=2e-3)
