"""The paper's experiments: where the time goes, what re-association brings, and the inner loop against a general solver."""

import copy
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from slict2_ros import Odometry
from slict2_ros.common.arrays import Array
from slict2_ros.common.stopwatch import STAGES
from slict2_ros.core.factors.inertial import imu_rows, measurements, smoothness_rows, smoothness_sigmas
from slict2_ros.core.factors.lidar import pose_rows
from slict2_ros.core.maps.planes import robust_weight
from slict2_ros.core.solver.cholesky import BandedCholesky
from slict2_ros.core.solver.normal_equations import NormalEquations
from slict2_ros.core.solver.prior import Prior
from slict2_ros.core.trajectory import imu
from slict2_ros.core.trajectory.global_states import DRIFTING_STATES, INERTIAL_STATES
from slict2_ros.core.trajectory.imu_errors import ERROR_STATES, fill_error_jacobian
from slict2_ros.core.window import Window
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import LIFELIKE_RIGS, Simulation

from .common import Outcome, pipeline_of, run, table

_ROUNDS = 3
_SETTINGS = {"defaults": None, "paper": "paper", "knn": {"map_type": "knn"}}
_ABLATIONS = {f"{clouds} clouds": ["paper", {"reassociated_clouds": clouds}] for clouds in (0, 1, 3)}


class _Problem:
    """One window with its associations fixed, as residuals and a Jacobian with a row for every factor."""

    def __init__(self, window: Window, prior: Prior) -> None:
        self.start, self._prior = window, prior
        self.size = 6 * len(window.spline.control) + len(window.global_states)
        self._weights = [
            np.sqrt(
                [
                    1.5 * robust_weight(r * r, v) / (v + crowding) if v else 0.0
                    for r, (v, crowding) in zip(self._distances(window, scan)[0], scan.planes[:, 4:6], strict=True)
                ]
            )
            for scan in window.scans
        ]
        curve, samples = window.spline, window.imu.samples
        self._samples = measurements(curve, window.global_states, samples)
        first_s = curve.start_s + curve.knot_s / 2
        self._by_errors = np.zeros((curve.segments, DRIFTING_STATES, ERROR_STATES))
        for k, jacobian in enumerate(self._by_errors):
            fill_error_jacobian(samples, window.imu.rest, first_s + k * curve.knot_s, jacobian)
        system = NormalEquations.zeros(len(window.spline.control), window.spline.order, len(window.global_states))
        prior.add_to(system, window.spline.control, window.global_states)
        n, lower = len(system.band), np.zeros((self.size, self.size))
        lower[:n, :n] = sparse.dia_matrix((system.band.T, -np.arange(system.band.shape[1])), shape=(n, n)).toarray()
        lower[n:, :n], lower[n:, n:] = system.edge[:-1], system.corner[:-1, :-1]
        values, vectors = np.linalg.eigh(lower)
        kept = values > 1e-3
        self._root = (vectors[:, kept] * np.sqrt(values[kept])).T
        self._offset = (
            vectors[:, kept].T @ np.concatenate((system.edge[-1], system.corner[-1, :-1])) / np.sqrt(values[kept])
        )

    def at(self, step: Array) -> Window:
        window = copy.copy(self.start)
        window.spline = copy.copy(window.spline)
        window.update(step[: -len(window.global_states)].copy(), step[-len(window.global_states) :])
        return window

    @staticmethod
    def _distances(window: Window, scan) -> tuple[Array, Array]:
        points = window.deskew(scan.cloud)[:, :3]
        return np.where(
            scan.planes[:, 4] > 0, (scan.planes[:, :3] * points).sum(axis=1) + scan.planes[:, 3], 0.0
        ), points

    def rows(self, step: Array) -> tuple[Array, Array]:
        window = self.at(step)
        curve, width, n = window.spline, 6 * window.spline.order, self.size - len(window.global_states)
        blocks = [np.column_stack((self._root, self._root @ step + self._offset))]

        def add(rows: Array, segment: int, first_global: int) -> None:
            block = np.zeros((len(rows), self.size + 1))
            block[:, 6 * segment : 6 * segment + width], block[:, -1] = rows[:, :width], rows[:, -1]
            block[:, n + first_global : n + first_global + rows.shape[1] - width - 1] = rows[:, width:-1]
            blocks.append(block)

        rows = np.empty((6, width + 9))
        for segment in range(curve.segments):
            smoothness_rows(curve.control, segment + curve.order - 1, curve.order, rows)
            add(rows / np.repeat(smoothness_sigmas(curve.knot_s), 3)[:, None], segment, 0)
        for sample in self._samples:
            if 0 <= (segment := int((sample[0] - curve.start_s) // curve.knot_s)) < curve.segments:
                imu_rows(
                    curve.control,
                    curve.blending,
                    curve.knot_s,
                    sample[0] - curve.start_s,
                    window.global_states,
                    sample,
                    rows,
                )
                by_errors = rows[:, width:-1] @ self._by_errors[segment]
                residuals = rows[:, -1] + by_errors @ step[n + DRIFTING_STATES : n + INERTIAL_STATES]
                weighted = np.column_stack((rows[:, :-1], by_errors, residuals))
                add(weighted / np.repeat(sample[imu.GYRO_SIGMA :], 3)[:, None], segment, 0)
        rows = np.empty((12, width + 2))
        for scan, weights in zip(window.scans, self._weights, strict=True):
            cloud, (distances, points) = scan.cloud, self._distances(window, scan)
            for k in range(len(cloud.bounds) - 1):
                own, time_s = (
                    slice(*cloud.bounds[k : k + 2]),
                    cloud.start_s + (k + 0.5) * cloud.slice_s + window.time_offset_s(0) - curve.start_s,
                )
                pivot = pose_rows(
                    curve.control,
                    curve.blending,
                    curve.knot_s,
                    time_s,
                    window.extrinsics[0],
                    window.lidar_states(0),
                    rows,
                )
                normals = np.where(weights[own, None] > 0, scan.planes[own, :3], 0.0)
                factors = np.hstack((np.cross(points[own] - pivot, normals), normals)) @ rows[:6]
                factors[:, -1] = distances[own]
                add(
                    weights[own, None] * factors,
                    min(max(int(time_s // curve.knot_s), 0), curve.segments - 1),
                    window.layout.time_offset(0),
                )
        whole = np.vstack(blocks)
        return whole[:, -1], whole[:, :-1]


def _solver_comparison(simulation: Simulation, scans: list) -> list[object]:
    """Medians over windows. Each starts from a window whose newest control points are put 1 cm and 0.1 degree off."""
    odometry, results = Odometry(simulation.extrinsics, "paper"), []
    for count, _ in enumerate(feed(odometry, simulation.imu, scans[:161])):
        if count < 60 or count % 20:
            continue
        estimator = pipeline_of(odometry).tracker.hypothesis.estimator
        problem = _Problem(estimator.window, estimator.prior)
        start = np.zeros(problem.size)
        states = len(estimator.window.global_states)
        start[-states - 60 : -states] = np.tile((0.0, 0.0, 0.0017, 0.01, 0.0, 0.0), 10)

        began, window = perf_counter(), problem.at(start)
        window.scans = [copy.copy(scan) for scan in window.scans]
        for _ in range(3):
            for scan in window.scans:
                scan.deskewed = window.deskew(scan.cloud)
            window.update(*BandedCholesky(window.build(estimator.prior, 0, 0)[0]).step())
        ours_s, began, cache = perf_counter() - began, perf_counter(), {}

        def residuals(step: Array, problem: _Problem = problem, cache: dict = cache) -> Array:
            values, cache["jacobian"] = problem.rows(step)
            return values

        found = least_squares(residuals, start, lambda _, cache=cache: cache["jacobian"], x_scale="jac", max_nfev=50)
        theirs_s, time_s = perf_counter() - began, window.end_s - 0.02
        results.append(
            (
                1e3 * ours_s,
                1e3 * theirs_s,
                theirs_s / ours_s,
                found.nfev,
                1e3 * np.linalg.norm((window.spline.pose(time_s) - problem.at(found.x).spline.pose(time_s))[:3, 3]),
            )
        )
    return np.median(results, axis=0).tolist()


def _fastest_runs(simulation: Simulation, scans: list) -> dict[str, Outcome]:
    """The settings take turns, so that a slow spell of a virtual machine does not fall on all runs of one."""
    fastest: dict[str, Outcome] = {}
    for _ in range(_ROUNDS):
        for name, config in (_SETTINGS | _ABLATIONS).items():
            outcome = run(simulation, scans, config)
            fastest[name] = min(fastest.get(name, outcome), outcome, key=lambda each: each.ms.mean())
    return fastest


def tables(_: Path) -> Iterator[str]:
    stages, ablation, solvers, choices = [], [], [], []
    for rig, scenario in LIFELIKE_RIGS.items():
        simulation = Simulation(scenario.with_lidar())
        scans = list(simulation.scans())
        outcomes = _fastest_runs(simulation, scans)
        for name in ("defaults", "paper"):
            stages.append(
                [rig, name, *(1e3 * pipeline_of(outcomes[name].odometry).result().stage_seconds.mean(axis=0)).tolist()]
            )
        cells = {name: f"{100 * each.error_m:.2f} / {each.ms.mean():.1f}" for name, each in outcomes.items()}
        choices.append([rig, *(cells[name] for name in _SETTINGS)])
        ablation.append([rig, *(cells[name] for name in ("0 clouds", "1 clouds", "paper", "3 clouds"))])
        solvers.append([rig, *_solver_comparison(simulation, scans)])
    yield table(
        "Time by stage, ms a scan. PDA is the first three, and BSU the next two.", ["Rig", "Settings", *STAGES], stages
    )
    yield table("Error in cm / ms a scan", ["Rig", "Defaults", "`paper` preset", "kNN map"], choices)
    yield table(
        "Re-associated clouds, with the `paper` preset: error in cm / ms a scan", ["Rig", "0", "1", "2", "3"], ablation
    )
    yield table(
        "Three rounds of BSU against `least_squares`",
        ["Rig", "BSU, ms", "`least_squares`, ms", "Ratio", "Its evaluations", "Poses apart, mm"],
        solvers,
    )
