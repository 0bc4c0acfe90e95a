"""A straight path of a hundred submaps, each a metre long, whose odometry is as good as it says."""

from dataclasses import replace

import numpy as np
import pytest

from slict2_ros.common.geometry import shift_by
from slict2_ros.common.work import at_once
from slict2_ros.mapping.correction import drift_sigmas_m
from slict2_ros.mapping.graph import Graph
from slict2_ros.mapping.pose_graph import Edge
from slict2_ros.mapping.submaps import Submap
from slict2_ros.store.tables import KEYFRAME, SCAN

NODES, STEP_M2 = 100, 0.01


def graph_of(*matches, has_loaded_map=False, map_ids=0):
    rows = np.zeros(NODES, KEYFRAME)
    rows["scan"] = rows["time_s"] = np.arange(NODES)
    rows["pose"], rows["up"], rows["map_id"] = [shift_by((k, 0, 0)) for k in range(NODES)], (0, 0, 1), map_ids
    rows["estimator_id"], rows["drift"][:, 0, 0] = map_ids, STEP_M2 * np.arange(NODES)
    submaps = tuple(Submap(k + 1, rows[k : k + 1], rows[k - 1 : k] if k else None) for k in range(NODES))
    return at_once(Graph(has_loaded_map, submaps, matches).solved())


def match(first, second, off_m=0.0, surprise=0.0):
    return Edge(first, second, shift_by((second - max(first, 1) + off_m, 0, 0)), 1e-6 * np.eye(6), surprise=surprise)


def sigmas_m(graph):
    scans = np.zeros(NODES, SCAN)
    scans["drift_m2"] = STEP_M2 * np.arange(NODES)
    return drift_sigmas_m(graph, scans)


def test_a_loop_removes_only_the_drift_of_its_own_way_round():
    assert sigmas_m(graph_of())[-1] == pytest.approx(0.99**0.5, rel=0.05)
    assert sigmas_m(graph_of(match(95, 100)))[-1] == pytest.approx(0.94**0.5, rel=0.05)
    closed = sigmas_m(graph_of(match(1, 100)))
    assert closed[-1] < 0.02 and closed[50] == pytest.approx(0.5**0.5, rel=0.05)


def test_in_a_loaded_map_the_drift_counts_from_the_nearest_match():
    sigmas = sigmas_m(graph_of(match(0, 1), match(0, 50), has_loaded_map=True))
    assert sigmas[49] < 0.02 and sigmas[-1] == pytest.approx(0.5**0.5, rel=0.05)


def test_a_loop_that_is_outvoted_leaves_no_trace():
    right = [replace(match(k, 101 - k, 0.3), covariance=1e-2 * np.eye(6)) for k in range(1, 6)] + [
        match(1, 99, 0.3),
        match(2, 100, 0.3),
    ]
    wrong = replace(match(1, 100, 8.0, surprise=500.0), covariance=1e-2 * np.eye(6))
    without, with_it = graph_of(*right), graph_of(*right, wrong)
    assert with_it.matches == without.matches and np.array_equal(with_it.poses, without.poses)


def test_maps_are_in_one_group_only_where_a_match_joins_them():
    map_ids = np.repeat((0, 1, 2), (40, 30, 30))
    assert len(set(graph_of(map_ids=map_ids).groups)) == 3
    graph = graph_of(match(10, 90, 2.0), map_ids=map_ids)
    assert [graph.is_joined(each) for each in (1, 2)] == [False, True] and len(set(graph.groups[41:71])) == 1
    assert graph.poses[100, 0, 3] == pytest.approx(101.0, abs=0.01)
