"""Two minutes of a made-up drive at up to 10 m/s, whose odometry drifts as much as it says, with a simulated receiver."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from helpers import rms
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from splines import central_differences

from slict2_ros.common.earth import FIX
from slict2_ros.common.findings import Findings
from slict2_ros.common.geometry import flat_pose, inverse, rotations_of, transform_points, turn_about
from slict2_ros.core.trajectory.uncertainty import first_drift
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.mapping.fixes import Fixes, FixFactors
from slict2_ros.parameters.config import Config
from slict2_ros.pipeline.result import Result
from slict2_ros.simulation.aids import ORIGIN, Receiver, true_positions
from slict2_ros.simulation.motions import Motion, Style, Visit
from slict2_ros.store.log import Store
from slict2_ros.store.tables import KEYFRAME, SCAN, TABLES

SECONDS, TIMES_S = 120, np.arange(0, 120, 0.1)
MOTION = Motion(Style(8.0, 1.6, shake=((0.02, 0.1, 0.5),), terrain=True, laps=0.6), SECONDS, 1, Visit())
STEP_SIGMAS = (0.001, 0.001, 0.001, 2e-5, 2e-5, 1.3e-4)
RTK = Receiver()


@cache
def tables_of(lost_at=None):
    """From the scan `lost_at` on, the odometry is in a new map that lies anywhere."""
    rng, scans, drifts = np.random.default_rng(3), np.zeros(len(TIMES_S), SCAN), np.zeros((len(TIMES_S), 6, 6))
    poses = np.tile(np.eye(4), (len(TIMES_S), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = MOTION.rotation(TIMES_S).as_matrix(), MOTION.position(TIMES_S)
    T_track_true = flat_pose(0, 0, 2.0)
    T_track_true[:3, 3] = -transform_points(T_track_true, poses[0, :3, 3])
    for k in range(len(poses)):
        step, position = rng.normal(0, STEP_SIGMAS), transform_points(T_track_true, poses[k, :3, 3])
        T_track_true = (
            turn_about(position, rotations_of(step[None, 3:] + (0, 0, 2.5 * (k == lost_at)))[0]) @ T_track_true
        )
        T_track_true[:3, 3] += step[:3] + np.multiply((9, -4, 1), k == lost_at)
        poses[k] = T_track_true @ poses[k]
        drifts[k] = drifts[k - 1] * (k != lost_at) + first_drift(position, STEP_SIGMAS)
    scans["time_s"], scans["stamp_ns"], scans["pose"] = TIMES_S, TIMES_S * 1e9, poses[:, :3]
    scans["estimator_id"] = scans["map_id"] = np.arange(len(scans)) >= (lost_at or len(scans))
    scans["drift_m2"] = np.linspace(0, 1, len(scans)) ** 3
    keyframes = np.zeros(len(scans), KEYFRAME)
    for name in ("time_s", "estimator_id", "map_id"):
        keyframes[name] = scans[name]
    keyframes["scan"], keyframes["pose"], keyframes["drift"] = np.arange(len(scans)), poses, drifts
    keyframes["up"], keyframes["up_sigma_rad"], keyframes["unseen_s"] = (0, 0, 1), 1e-3, 3.0
    return {name: [] for name in TABLES} | {"scans": [scans], "keyframes": np.split(keyframes[::2], 25)}


def fixes_of(receiver, sigmas_m=None):
    measured = receiver.measure(MOTION, SECONDS, np.random.default_rng(1))
    measured = measured[np.isfinite(measured[:, 1])]
    fixes = np.zeros(len(measured), FIX)
    fixes["time_s"], fixes["place"], fixes["antenna_m"] = measured[:, 0], measured[:, 1:], receiver.antenna_m
    fixes["sigmas_m"] = receiver.sigmas_m if sigmas_m is None else sigmas_m
    return fixes


def result_of(fixes, lost_at=None):
    return Result(tables_of(lost_at) | {"fixes": [fixes] if len(fixes) else []}, Store(Findings(), None, 0), Config())


class Errors(NamedTuple):
    shape_m: float
    on_earth_m: float


def errors_of(result):
    positions, truth = result.poses[:, :3, 3], MOTION.position(TIMES_S)
    placement = result.graph.placement
    return Errors(
        rms(transform_points(alignment(positions, truth), positions) - truth),
        rms(true_positions(placement.datum, positions) - truth) if placement else np.inf,
    )


def refused_s(result):
    return result.judged_fixes.times_s[result.judged_fixes.is_refused]


def test_the_jacobians_match_central_differences():
    graph, rng = result_of(fixes_of(RTK)).graph, np.random.default_rng(0)
    fixes = Fixes.of(graph.survey, graph.submaps, graph.placement.datum).only(np.arange(203, 260, 9))
    aid = FixFactors(replace(fixes, variances_m2=np.full_like(fixes.variances_m2, 1e8)), 0.0)  # The loss is then flat.
    receiver, count = rng.normal(0, 0.03, 6), len(graph.poses)

    def factors(step):
        steps, poses = step.reshape(-1, 6), graph.poses.copy()
        poses[:, :3, 3] += steps[:-1, :3]
        poses[:, :3, :3] = Rotation.from_rotvec(steps[:-1, 3:]).as_matrix() @ poses[:, :3, :3]
        aid.receiver = receiver + steps[-1]
        return aid.factors(poses)

    for k, kind in enumerate(factors(np.zeros(6 * count + 6))):
        analytic = np.zeros((*kind.residuals.shape[:2], count + 1, 6))
        for row, nodes in enumerate(kind.nodes):
            np.add.at(analytic[row], (slice(None), nodes), kind.jacobians[row].reshape(-1, len(nodes), 6))
        numeric = central_differences(lambda step, k=k: factors(step)[k].residuals.ravel(), 6 * count + 6)
        np.testing.assert_allclose(analytic.reshape(numeric.shape), numeric, atol=1e-6 * np.abs(numeric).max())


@pytest.mark.parametrize("late_s", [0.0, 0.08, 0.5, -0.2])
def test_rtk_removes_the_drift_and_places_the_path_whatever_the_delay(late_s):
    result = result_of(fixes_of(replace(RTK, late_s=late_s)))
    placement, errors = result.graph.placement, errors_of(result)
    assert errors_of(result_of(np.zeros(0, FIX))).shape_m > 0.09 and errors.shape_m < 0.03 and errors.on_earth_m < 0.06
    assert placement.delay_s == pytest.approx(late_s, abs=0.005) and not len(refused_s(result))
    assert errors.on_earth_m / 2 < placement.datum.sigma_m < 0.1 and result.drift_sigmas_m.max() < 0.15
    assert np.abs(result.poses[0, :3, 3]).max() < 1e-6


def test_reflections_are_refused_even_at_the_start_and_so_are_fixes_on_another_continent():
    spans = ((0, 4, (3, -2, 5)), (50, 62, (-1.5, 1, 2)), (80, 82, (3e6, 1e6, 0)), (112, 120, (0.5, 0.5, 0.5)))
    result = result_of(fixes_of(replace(RTK, reflections=spans)))
    times_s = result.judged_fixes.times_s
    assert refused_s(result).tolist() == [t for t in times_s if any(from_s < t < to_s for from_s, to_s, _ in spans)]
    assert errors_of(result).on_earth_m < 0.07


def test_the_few_fixes_after_a_long_outage_are_believed_and_the_sigma_is_greatest_within_it():
    result = result_of(fixes_of(replace(RTK, outages=((25, 114),))))
    assert not len(refused_s(result)) and errors_of(result).on_earth_m < 0.15
    assert 50 < TIMES_S[result.drift_sigmas_m.argmax()] < 95


@pytest.mark.parametrize("stated_m", [1.5, 0.015])
def test_a_plain_receiver_does_not_bend_the_path_whatever_it_claims(stated_m):
    result = result_of(fixes_of(Receiver(1.5), stated_m))
    errors = errors_of(result)
    assert errors.shape_m < 1.3 * errors_of(result_of(np.zeros(0, FIX))).shape_m
    assert errors.on_earth_m < 2 * result.graph.placement.datum.sigma_m < 10 and len(refused_s(result)) < 20


def test_fixes_with_no_height_place_the_path_on_the_level():
    fixes = fixes_of(RTK)
    fixes["place"][:, 2] = np.nan
    result = result_of(fixes)
    datum = result.graph.placement.datum
    assert abs(datum.height_m) < 0.1 and not result.graph.placement.has_height
    raised = datum._replace(height_m=ORIGIN.height_m)
    assert rms((true_positions(raised, result.poses[:, :3, 3]) - MOTION.position(TIMES_S))[:, :2]) < 0.06


def test_a_lever_arm_that_is_not_known_is_found_on_the_level_and_counts_in_the_sigma():
    fixes = fixes_of(RTK)
    fixes["antenna_m"] = np.nan
    result = result_of(fixes)
    np.testing.assert_allclose(result.graph.placement.antenna_m[:2], RTK.antenna_m[:2], atol=0.1)
    assert errors_of(result).on_earth_m < 2 * result.graph.placement.datum.sigma_m


@pytest.mark.parametrize("fault", ["frozen", "mirrored", "of another day", "at rest"])
def test_fixes_that_show_no_heading_place_nothing_and_change_nothing(fault):
    fixes = fixes_of(RTK)
    if fault == "frozen":
        fixes["place"] = fixes["place"][0]
    elif fault == "mirrored":
        fixes["place"][:, 1] = 2 * ORIGIN.longitude_deg - fixes["place"][:, 1]
    elif fault == "of another day":
        fixes["time_s"] += 86400
    else:
        fixes = fixes[fixes["time_s"] < 2.3]
    result = result_of(fixes)
    assert result.graph.placement is None and np.array_equal(result.poses, result_of(fixes[:0]).poses)


def test_rtk_joins_segments_and_a_plain_receiver_only_places_them():
    by_rtk, by_plain = (result_of(fixes_of(each), lost_at=576) for each in (RTK, Receiver(1.5)))
    assert result_of(np.zeros(0, FIX), lost_at=576).segments == by_plain.segments == 2 and by_rtk.segments == 1
    assert errors_of(by_rtk).on_earth_m < 0.06 and errors_of(by_plain).on_earth_m < 6


def test_a_segment_that_has_no_fixes_has_no_datum():
    graph = result_of(fixes_of(replace(RTK, outages=((55, 200),))), lost_at=576).graph
    assert graph.placement is not None and graph.datum_for(1) is None
    T_first_second = inverse(graph.poses[12]) @ graph.poses[13]
    np.testing.assert_allclose(T_first_second, graph.submap(13).odometry.T_first_second, atol=0.05)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_no_mixture_of_faults_breaks_the_solution(seed):
    rng, fixes = np.random.default_rng(seed), fixes_of(RTK)
    for _ in range(rng.integers(1, 5)):
        some, size = slice(*np.sort(rng.integers(0, len(fixes), 2)), rng.integers(1, 3)), 10 ** rng.uniform(-7, 1.5)
        match rng.integers(6):
            case 0:
                fixes["place"][some] += size * rng.uniform(-1, 1, fixes["place"][some].shape) * (0.3, 1, 1e3)
            case 1:
                fixes["place"][some] += size * rng.uniform(-1, 1, 3) * (0.3, 1, 1e3)
            case 2:
                fixes["sigmas_m"][some] = 10 ** rng.uniform(-12, 6, 3)
            case 3:
                fixes["time_s"][some] = fixes["time_s"][some] * rng.choice((0, 1e-9, 1, -1)) + rng.normal(0, 5)
            case 4:
                fixes["place"][some, 2] = np.nan
            case 5:
                fixes = np.concatenate((fixes[:1], np.delete(fixes, some)))
    result = result_of(fixes, lost_at=rng.choice((None, 576)))
    assert np.isfinite(result.poses).all() and np.isfinite(result.drift_sigmas_m).all()
    assert result.graph.placement is None or np.isfinite(result.graph.placement.datum).all()


def test_a_segment_is_not_put_where_the_rig_cannot_have_gone():
    result = result_of(fixes_of(replace(RTK, reflections=((57, 110, (7e5, 0, 0)),))), lost_at=576)
    assert result.graph.placement.groups == [0] and result.segments == 2 and np.abs(result.poses).max() < 1e3
