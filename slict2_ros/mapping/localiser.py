"""T_map_odom: searched for until a match is verified, then followed by a Kalman filter.

The odometry never hears of the loaded map, so it stays smooth and carries on outside it.
"""

import threading
from concurrent.futures import Future

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import from_seven, inverse
from ..core.maps.planes import SURFEL
from ..core.trajectory import uncertainty
from ..estimate import TRACKING
from ..parameters.config import Localisation
from ..registration.reference_map import Reference, placed, stepped
from ..registration.search import Guess, search
from ..tracking.run import Record
from ..tracking.tracker import Tracker

_GUESS_RADIUS_M, _GUESS_YAW_RAD = 4.0, np.radians(45)
_RETURN_RADIUS_M, _RETURN_YAW_RAD = 12.0, np.radians(20)
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.4, 8.0
_EAGER_SEARCHES = 14
_TRUSTED_GUESS_SEARCHES = 6
_SCANS_PER_UPDATE, _POINTS = 3, 900
_RANGE_NOISE_M = 0.02
_INDEPENDENT_SHARE = 0.1  # Points share the errors of their pose and of the map.
_FOUND_SIGMAS = (0.05, 0.05, 0.05, 0.003, 0.003, 0.003)
_WALK_SIGMAS = (2e-3, 2e-3, 2e-3, 1e-4, 1e-4, 1e-4)  # for each update; the loaded map is bent too
_FEWEST_INLIERS, _LEAST_INLIER_SHARE = 60, 0.6
_MISFITS_TO_BE_OUTSIDE = 5


class Localiser:
    def __init__(self, surfels: Array, wanted: Localisation, findings: Findings) -> None:
        self.reference, self._wanted, self._findings = Reference(surfels), wanted, findings
        if len(self.reference.positions) < 100:
            raise InputError(
                f"the map {wanted.map_path} has almost no flat surfaces; it must be a dense cloud, in metres"
            )
        self.restart()

    def restart(self) -> None:
        self.T_map_odom: Array | None = None
        self._guess: Guess | None = None
        self._initial_pose = None if self._wanted.initial_pose is None else from_seven(self._wanted.initial_pose)
        self._searching: Future[Array | None] | None = None
        self._covariance = self._drift = np.zeros((6, 6))  # the first about the rig's position in the map
        self._failures = self._misfits = self._scans = 0
        self._due_s, self._segments = -np.inf, 1

    @property
    def state(self) -> str:
        return (
            "not localised"
            if self.T_map_odom is None
            else "outside the map"
            if self._misfits >= _MISFITS_TO_BE_OUTSIDE
            else "localised"
        )

    def suggest(self, T_map_imu: Array, T_odom_imu: Array | None) -> None:
        """The user says where the rig is. That too is only a guess until it is verified."""
        self.T_map_odom, self._searching, self._failures, self._due_s = None, None, 0, -np.inf
        self._initial_pose = T_map_imu if T_odom_imu is None else None
        self._guess = (
            None if T_odom_imu is None else Guess(T_map_imu @ inverse(T_odom_imu), _GUESS_RADIUS_M, _GUESS_YAW_RAD)
        )

    def update(self, tracker: Tracker, record: Record) -> Array | None:
        """Called with each scan."""
        if self._initial_pose is not None and tracker.settled:
            self.suggest(self._initial_pose, tracker.records()[0].pose)
        if tracker.segments != self._segments:
            self._segments, self.T_map_odom, self._guess, self._searching, self._failures = (
                tracker.segments,
                None,
                None,
                None,
                0,
            )
        if self._searching is not None and self._searching.done():
            self._take(self._searching.result(), record)
        if self.T_map_odom is not None and record.state == TRACKING:
            if self._scans % _SCANS_PER_UPDATE == 0:
                self._follow(self.T_map_odom, record)
            self._scans += 1
        return self.T_map_odom

    def search_if_due(self, tracker: Tracker) -> None:
        if self.state == "localised" or self._searching is not None or tracker.run is None or not tracker.settled:
            return
        newest = tracker.run.last_good
        if newest.time_s < self._due_s:
            return
        self._due_s = newest.time_s + min(
            _SHORTEST_WAIT_S * 1.5 ** min(max(self._failures - _EAGER_SEARCHES, self._failures > 2), 20),
            _LONGEST_WAIT_S,
        )
        guess = self._guess if self._failures < _TRUSTED_GUESS_SEARCHES or self._failures % 2 else None
        if self.T_map_odom is not None:
            guess, self._due_s = Guess(self.T_map_odom, _RETURN_RADIUS_M, _RETURN_YAW_RAD), newest.time_s + 3.0
        own_map, position = tracker.run.estimator.map, newest.pose[:3, 3].copy()
        found = self._searching = Future()

        def work() -> None:
            try:
                near = (piece[np.abs(piece["position"] - position).max(axis=1) < 100] for piece in own_map.surfels())
                found.set_result(search(self.reference, np.concatenate([np.empty(0, SURFEL), *near]), position, guess))
            except Exception as error:  # It is raised again where the result is taken.
                found.set_exception(error)

        if self._wanted.background_search:
            threading.Thread(target=work, daemon=True).start()
        else:
            work()

    def _take(self, found: Array | None, record: Record) -> None:
        self._searching = None
        if found is None:
            self._failures += 1
            if self._failures == _EAGER_SEARCHES and self.T_map_odom is None:
                self._findings.note("not_localised")
        elif self.state != "localised":
            self.T_map_odom, self._covariance, self._drift = found, np.diag(np.square(_FOUND_SIGMAS)), record.drift
            self._failures = self._misfits = self._scans = 0

    def _follow(self, T_map_odom: Array, record: Record) -> None:
        """Predict by the odometry's own drift, and correct by an iterated update with the scan."""
        drifted = uncertainty.moved(record.drift - self._drift, record.pose[:3, 3])
        self._drift = record.drift
        self._covariance = self._covariance + np.diag(
            np.square(_WALK_SIGMAS) + np.abs(uncertainty.turned(drifted, T_map_odom[:3, :3]).diagonal())
        )
        slack_m = min(float(np.sqrt(self._covariance[:3, :3].trace() / 3 + 100 * self._covariance[5, 5])), 0.3)
        scan = record.step.placed[:: len(record.step.placed) // _POINTS + 1, :3]
        points, pivot = placed(T_map_odom, scan), placed(T_map_odom, record.pose[None, :3, 3])[0]
        matches, prior, step = self.reference.match(points, slack_m), np.linalg.inv(self._covariance), np.zeros(6)
        for iteration in range(1 if slack_m < 0.02 else 4):
            information, gradient = matches.normal_equations(points, pivot, slack_m / 2**iteration, _RANGE_NOISE_M)
            information = prior + _INDEPENDENT_SHARE * information
            step -= np.linalg.solve(information, _INDEPENDENT_SHARE * gradient + prior @ step)
            corrected = stepped(T_map_odom, step, pivot)
            points = placed(corrected, scan)
        inliers = int((matches.residuals(points) ** 2 < 4 * (matches.variances + _RANGE_NOISE_M**2)).sum())
        if inliers >= max(_FEWEST_INLIERS, _LEAST_INLIER_SHARE * len(matches.indices)):
            self.T_map_odom, self._covariance, self._misfits = corrected, np.linalg.inv(information), 0
            return
        self._misfits += 1
        if self._misfits == _MISFITS_TO_BE_OUTSIDE:
            self._findings.note("left_map")
