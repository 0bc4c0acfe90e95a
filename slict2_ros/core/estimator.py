"""The SLICT2 loop: one bundle in, one pose out."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Array, Matrix, Vector
from ..common.stopwatch import Stopwatch
from .factors.degeneracy import discount_weak_directions
from .factors.excitation import NO_AXES, NO_RATES, Excitation, StandIns, steady_rates
from .inputs.cloud import Bundle, Cloud
from .inputs.settings import Settings
from .kernels import so3
from .maps.keyframes import Keyframes
from .maps.planes import Map
from .maps.point_map import PointMap
from .maps.surfel_map import SurfelMap
from .solver.normal_equations import BandedCholesky, NormalEquations, Singular, sparse_step
from .solver.prior import marginalise
from .start import SHIFT_SIGMA_M, TURN_SIGMA_RAD, Start, open_window
from .trajectory import imu, spline
from .trajectory.global_states import GYRO_BIAS, TURN
from .window import STATE_ROWS, Scan

STARTING_SCANS = 10  # Of each lidar. All are keyframes, since one scan makes a thin map.
_MOST_ITERATIONS = 20
_LEVER_M = 5.0  # turns an angle into the shift of a typical point
_IN_DOUBT_M = 0.1
_LEAST_SLACK_M = 0.005
_GRAVITY_WALK = 2e-4  # m/s^2/sqrt(s): the map's tilt drifts
_FASTEST_M_S = 300.0
FEWEST_MATCHES = 30
_FEWEST_INLIERS = 0.45  # of the matched points; a good fit has about twice that


class Diverged(ArithmeticError):
    """The estimate is no longer one that a rig could have."""


@dataclass
class Step:
    """The newest state, and the evidence for it."""

    time_s: float
    state: spline.State
    border: Array
    covariance: Array  # of Window.end_rows, then the border, with the map taken as exact
    placed: Array  # the newest cloud in the world
    curve: spline.Spline  # covers the newest cloud
    matched: int = 0
    inliers: int = 0
    sharpness: float = 0.0  # the inliers' summed 1 / sigma: of two runs over the same scans, the truer has more
    iterations: int = 0
    facing: tuple[Vector, Matrix] = (so3.ZERO, so3.IDENTITY)  # see discount_weak_directions
    settled: list[tuple[float, Array]] = field(default_factory=list)  # time and pose of the scans that left the window
    evicted: list[Array] = field(default_factory=list)  # surfels that left the map
    keyframe: bool = False

    @property
    def seen(self) -> bool:
        return self.matched >= FEWEST_MATCHES

    @property
    def misfit(self) -> bool:
        return self.seen and self.inliers < _FEWEST_INLIERS * self.matched


class Estimator:
    def __init__(
        self, settings: Settings, start: Start, bundle: Bundle, watch: Stopwatch, known: Map | None = None
    ) -> None:
        """The first bundle founds the map and the world frame, or carries on a `known` map from the start's anchor."""
        self._settings, self._watch = settings, watch
        self.window, self._prior = open_window(settings, start, bundle)
        self.map: Map = known or (SurfelMap(settings) if settings.map_type == "surfel" else PointMap(settings))
        self._keyframes = [
            Keyframes(settings.keyframe_distance_m, settings.keyframe_angle_deg) for _ in start.extrinsics
        ]
        self._walk = np.square([settings.gyro_bias_walk] * 3 + [settings.accel_bias_walk] * 3 + [_GRAVITY_WALK] * 2)
        self._rates = NO_RATES
        self._overlap_s = 0.0  # how far another lidar's scan may reach back
        self._facing = (so3.ZERO, so3.IDENTITY)
        self.middles: list[tuple[float, Array]] = []  # the poses at the first scans' middles
        self._remember_middle(bundle.cloud)

        window, placed = self.window, self.window.deskew(bundle.cloud)
        state = window.spline.at(window.end_s)
        self._excitation = Excitation(state) if settings.estimate_extrinsic else None
        covariance = np.diag(
            [1e-6] * 3 + [1e-8] * 3 + [start.speed_sigma**2] * 3 + [1e-4] * 3 + [1e-4] * len(window.border)
        )
        self.last = Step(
            window.end_s, state, window.border, covariance, placed, copy.copy(window.spline), keyframe=True
        )
        self.last.settled.append((window.end_s, spline.pose_of(state)))
        self.last.evicted.append(self.map.insert(placed))

    def step(self, bundle: Bundle) -> Step:
        """One outer loop."""
        window, settings = self.window, self._settings
        newest = self._propagate(bundle)
        leaving, cut = self._what_leaves(bundle.cloud)

        for iteration in range(1, _MOST_ITERATIONS + 1):
            self._deskew_and_associate()
            built_at = window.spline.control, window.border
            system, past = window.build(self._prior, leaving, cut)
            if self._excitation:
                window.hold_extrinsics(system, self._excitation.unrevealed)
            self._watch.lap("build")
            factor, moved_m = self._solve_and_update(system)
            in_doubt = self._tighten(newest, moved_m) > _IN_DOUBT_M
            if not in_doubt and (moved_m < settings.convergence_m or iteration >= settings.max_iterations):
                break

        step = self._conclude(newest, factor, iteration)
        self._slide(step, leaving)
        self._prior = marginalise(past, *built_at, cut, self._walk * (cut * settings.knot_length_s))
        window.spline.drop(cut)
        if len(self.middles) >= STARTING_SCANS * len(self._keyframes):
            window.imu.drop_before(window.spline.start_s)
        self._watch.lap("other")
        self.last = step
        return step

    @property
    def is_steady(self) -> bool:
        """Whether the gyro has of late shown nothing but noise about its mean."""
        return len(self._rates) > 0

    def unsettled(self) -> list[tuple[float, Array]]:
        return [self._end_of(scan.cloud) for scan in self.window.scans]

    def _propagate(self, bundle: Bundle) -> Scan:
        """Extend the spline over the new scan with the IMU, and judge how wrong that may be."""
        window, last, cloud = self.window, self.last, bundle.cloud
        window.imu.append(bundle.imu)
        end_s = cloud.end_s + window.time_offset_s(cloud.lidar)
        elapsed_s = max(end_s - last.time_s, 0.0)
        if elapsed_s > 0:
            window.propagate(last.state, last.time_s, end_s)
        gyro, gyro_spread, gyro_sigma, accel_sigma = imu.summarise(window.imu.since(min(last.time_s, end_s - 0.1)))

        # Noise averages out over a scan. What a gap or saturation hides does not.
        gyro_noise, accel_noise = window.imu.sigmas
        hidden_rad, hidden_m = (
            max(gyro_sigma - 3 * gyro_noise, 0) * elapsed_s,
            max(accel_sigma - 3 * accel_noise, 0) * elapsed_s**2,
        )
        slack = np.zeros((3, 4))
        slack[:, :3] = last.covariance[:3, :3] + elapsed_s**2 * last.covariance[6:9, 6:9]
        slack.flat[::5] += _LEAST_SLACK_M**2 + accel_sigma**2 * elapsed_s**3 * window.spline.knot_s + hidden_m**2
        slack[0, 3] = (
            last.covariance[3:6, 3:6].trace() / 3 + gyro_sigma**2 * elapsed_s * window.spline.knot_s + hidden_rad**2
        )

        held, self._rates = self._rates, NO_RATES
        if gyro_spread < 3 * gyro_noise:
            omega = so3.apply(last.state[0], so3.sub(gyro, so3.vector_at(window.border, GYRO_BIAS)))
            self._rates = steady_rates(held, omega, window.spline.at(end_s - (cloud.end_s - cloud.start_s) / 2)[3])
        if self._excitation:
            self._excitation.update(last.state, elapsed_s)
        window.scans.append(
            Scan(cloud, slack, StandIns(self._rates, self._excitation.still_axes if self._excitation else NO_AXES))
        )
        self._watch.lap("propagate")
        return window.scans[-1]

    def _what_leaves(self, newest: Cloud) -> tuple[int, int]:
        """How many scans and how many segments leave the window after this step."""
        window, curve = self.window, self.window.spline
        if len(self._keyframes) > 1:
            self._overlap_s = max(self._overlap_s, newest.end_s - newest.start_s)
        leaving = max(len(window.scans) - self._settings.window_size * len(window.extrinsics) + 1, 0)
        starts_s = [scan.cloud.start_s + window.time_offset_s(scan.cloud.lidar) for scan in window.scans[leaving:]]
        needed_from_s = min([window.end_s - self._overlap_s, *starts_s])
        return leaving, max(int((needed_from_s - curve.start_s) / curve.knot_s - 0.5), 0)

    def _deskew_and_associate(self) -> None:
        scans = self.window.scans
        for age, scan in zip(range(len(scans) - 1, -1, -1), scans, strict=True):
            scan.placed = self.window.deskew(scan.cloud)
            self._watch.lap("deskew")
            if scan.planes is None or age < self._settings.reassociated_clouds:
                scan.planes = self.map.associate(scan.placed, scan.slack)
                self._facing = discount_weak_directions(scan.placed, scan.planes)
                self._watch.lap("associate")

    def _solve_and_update(self, system: NormalEquations) -> tuple[BandedCholesky, float]:
        """Returns the factor, which also gives the covariance, and how far the scan's end moved."""
        try:
            factor = BandedCholesky(system)
            control_step, border_step = factor.step() if self._settings.solver == "banded" else sparse_step(system)
        except Singular as error:
            raise Diverged from error
        if not math.isfinite(control_step.sum() + border_step.sum()):
            raise Diverged
        self.window.update(control_step, border_step)
        at_end = control_step[-18:-12].tolist()  # The last two control points barely touch the data.
        self._watch.lap("solve")
        return factor, _LEVER_M * math.hypot(*at_end[:3]) + math.hypot(*at_end[3:])

    def _tighten(self, newest: Scan, moved_m: float) -> float:
        """Halve every scan's doubt, or less while the steps are still long. Returns what the newest one's was, in metres."""
        doubt_m = math.sqrt(newest.slack.trace() / 3 + _LEVER_M**2 * newest.slack[0, 3])
        for scan in self.window.scans:
            scan.slack *= 0.7 if doubt_m > _IN_DOUBT_M and moved_m > 0.3 * doubt_m else 0.25
        return doubt_m

    def _conclude(self, newest: Scan, factor: BandedCholesky, iterations: int) -> Step:
        window = self.window
        state = window.spline.at(window.end_s)
        shifted_s = abs(
            window.time_offset_s(newest.cloud.lidar) - self.last.border[window.border_at(newest.cloud.lidar)]
        )
        if not (math.hypot(*state[3]) < _FASTEST_M_S and shifted_s < 0.2):
            raise Diverged
        self._remember_middle(newest.cloud)
        covariance = factor.covariance(window.end_rows())
        if self._excitation:  # What is held is not thereby known.
            for lidar in range(len(window.extrinsics)):
                at = STATE_ROWS + window.border_at(lidar) + TURN
                covariance[at : at + 6, at : at + 6] += (
                    self._excitation.unrevealed * np.repeat((TURN_SIGMA_RAD, SHIFT_SIGMA_M), 3) ** 2
                )
        self._watch.lap("other")
        placed = window.deskew(newest.cloud)
        self._watch.lap("deskew")
        evidence = (newest.matched, newest.inliers, newest.sharpness, iterations, self._facing)
        return Step(window.end_s, state, window.border, covariance, placed, copy.copy(window.spline), *evidence)

    def _slide(self, step: Step, leaving: int) -> None:
        """Take the oldest scans out of the window, and put those that are keyframes in the map."""
        for _ in range(leaving):
            scan = self.window.scans.pop(0)
            step.settled.append(self._end_of(scan.cloud))
            pose, keyframes, points = step.settled[-1][1], self._keyframes[scan.cloud.lidar], len(scan.cloud.points)
            unmapped = scan.matched < 0.1 * points
            wanted = keyframes.count < STARTING_SCANS or unmapped or keyframes.is_new(pose)
            if wanted and points >= FEWEST_MATCHES and (unmapped or not step.misfit):
                keyframes.add(pose)
                step.evicted.append(
                    self.map.insert(self.window.deskew(scan.cloud) if self.window.scans else step.placed)
                )
                step.keyframe = True
        self._watch.lap("map")

    def _end_of(self, cloud: Cloud) -> tuple[float, Array]:
        time_s = min(cloud.end_s + self.window.time_offset_s(cloud.lidar), self.window.end_s)
        return time_s, self.window.spline.pose(time_s)

    def _remember_middle(self, cloud: Cloud) -> None:
        if len(self.middles) < STARTING_SCANS * len(self._keyframes):
            time_s = (cloud.start_s + cloud.end_s) / 2 + self.window.time_offset_s(cloud.lidar)
            self.middles.append((time_s, self.window.spline.pose(time_s)))
