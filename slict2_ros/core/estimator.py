"""The SLICT2 loop (the paper's section III-A): one bundle in, one pose out."""

import math
import operator

import numpy as np

from ..common.arrays import Array
from ..common.stopwatch import Stopwatch
from .factors.degeneracy import NormalSpread, discount_weak_directions
from .factors.excitation import NO_AXES, NO_RATES, Excitation, SmoothedMotion, steady_rates
from .factors.first_prior import extrinsic_prior, first_prior
from .factors.lidar import FEWEST_MATCHES
from .factors.rings import Rings
from .factors.wheels import WheelFactors
from .inputs.cloud import Bundle, Cloud
from .inputs.settings import Settings
from .inputs.start import Start
from .kernels import so3
from .maps.interface import Insertion, Map
from .maps.keyframes import Keyframes
from .maps.point_map import PointMap
from .maps.probation import Probation
from .maps.surfel_map import SurfelMap
from .solver.cholesky import BandedCholesky
from .solver.normal_equations import NormalEquations, Singular, sparse_step
from .solver.prior import marginalise
from .step import Step
from .trajectory import imu, spline
from .trajectory.clock_change import ClockChange
from .trajectory.global_states import GYRO_BIAS, INERTIAL_STATES
from .trajectory.uncertainty import PoseUncertainty
from .wheel_aid import WheelAid, wakes_elsewhere
from .window import STATE_ROWS, Window, WindowScan

STARTING_SCANS = 10  # This many of each lidar's first scans are all keyframes, since one scan makes a sparse map.
_MOST_ITERATIONS = 20
_LEVER_M = 5.0  # the range of a typical point, which turns an angle into a distance
_WIDE_GATE_M = 0.1  # While the pose's sigma is above this, the inner loop goes on, whatever `max_iterations` says.
_LEAST_POSITION_SIGMA_M = 0.005
_GAP_SIGMAS, _SCALED_RAD_S = 3.0, 0.05  # A sample with a sigma beyond these fills a gap, or is saturated.
_COASTING_S = 0.3
_YOUNG_KEYFRAMES = STARTING_SCANS + 6  # A map of fewer is made from about one spot.
_GRAVITY_WALK = 2e-4  # m/s^2/sqrt(s). Gravity drifts in the world frame because the map's tilt does.
_FASTEST_M_S, _LARGEST_OFFSET_STEP_S = 300.0, 0.2


class Diverged(ArithmeticError):
    """The estimate is no longer physically possible."""


class Estimator:
    def __init__(self, settings: Settings, start: Start, bundle: Bundle, watch: Stopwatch) -> None:
        """The first bundle founds the map and the world frame."""
        self._settings, self._watch = settings, watch
        window = self.window = Window(settings, start, bundle)
        middle_s = sum(window.span_s(bundle.cloud)) / 2
        self.prior = first_prior(settings, start, window.spline, window.global_states, bundle.cloud.lidar, middle_s)
        self.map: Map = SurfelMap(settings) if settings.map_type == "surfel" else PointMap(settings)
        self._keyframes = self._no_keyframes()
        self._probations = [Probation(body, settings) for body in start.bodies]
        self._insertion: Insertion | None = None  # the newest, until it is known to be finished
        self._rings = [Rings(settings) for _ in start.extrinsics]
        self._clocks = {
            lidar: ClockChange(start.time_offsets_s[lidar])
            for lidar, is_fixed in enumerate(start.offset_is_fixed)
            if not is_fixed
        }
        self._walk = np.square([settings.gyro_bias_walk] * 3 + [settings.accel_bias_walk] * 3 + [_GRAVITY_WALK] * 2)
        self._steady_rates = NO_RATES
        self._overlap_s = 0.0  # how far another lidar's scan may reach back
        self._normal_spread = NormalSpread()
        self._matched_s = window.end_s  # when a scan last matched the map
        self._prediction_is_sound = True  # whether it rests on real samples, from a state that the lidar has checked
        self._had_gap = False  # A gap late in one scan leaves the velocity to be mended by the next.
        self.wheels = WheelAid(start.wheels)
        self._early_poses: list[tuple[Cloud, Array]] = []
        self._keep_early_pose(bundle.cloud)

        state = window.spline.at(window.end_s)
        self._excitation = Excitation(state) if settings.estimate_extrinsic else None
        self._extrinsic_variances = extrinsic_prior(settings) ** 2
        variances = [1e-6] * 3 + [1e-8] * 3 + [start.speed_sigma**2] * 3 + [1e-4] * (3 + INERTIAL_STATES)
        variances += [1e-4, *self._extrinsic_variances][: window.layout.per_lidar] * window.layout.lidars
        admitted = self._admitted(bundle.cloud)
        self.last = self._step_of(bundle.cloud, state, np.diag(variances))
        if start.imu is not None:
            self.last.global_covariance[:INERTIAL_STATES, :INERTIAL_STATES] = start.imu.covariance
        self._add_keyframe(self.last, bundle.cloud, admitted)

    def step(self, bundle: Bundle) -> Step:
        """One outer loop: PDA and BSU in turn until the pose has converged, and then the window slides."""
        window, settings = self.window, self._settings
        newest = self._propagate(bundle)
        predicted = window.spline.at(window.end_s)
        leaving, cut = self._what_leaves(bundle.cloud)
        wheels: WheelFactors | None = None

        for iteration in range(1, _MOST_ITERATIONS + 1):
            self._deskew_and_associate()
            if bundle.wheels is not None and wheels is None and (iteration == 1 or newest.is_silenced):
                wheels = self.wheels.factors(self.last, bundle.wheels, window, self._normal_spread, self._is_early())
            linearised_at = window.spline.control, window.global_states
            system, past = window.build(self.prior, leaving, cut, wheels)
            if self._excitation:
                window.hold_extrinsics(system, self._excitation.unobservable)
            self._watch.lap("build")
            factor, moved_m = self._solve_and_update(system)
            gate_was_wide = self._narrow_gates(newest, moved_m) > _WIDE_GATE_M
            if not gate_was_wide and (moved_m < settings.convergence_m or iteration >= settings.max_iterations):
                if not wakes_elsewhere(self.last, newest):
                    break
                newest.is_silenced = True

        step = self._conclude(newest, factor, iteration)
        self._learn_from_prediction(predicted, step)
        if bundle.wheels is not None:
            self.wheels.conclude(step, bundle.wheels, predicted, wheels is not None, self._is_early())
        self._watch.lap("other")
        self._slide(step, leaving)
        self.prior = marginalise(past, *linearised_at, cut, self._walked(step, cut * settings.knot_length_s))
        self._end_probations(step)
        self._follow_clock(step)
        window.spline.drop(cut)
        if not self._is_early():  # The start-up needs the early samples, to refine the first guess.
            window.imu.drop_before(window.spline.start_s)
        self._watch.lap("other")
        self.last = step
        return step

    @property
    def gyro_is_steady(self) -> bool:
        """Whether, over the newest scan, the gyro showed nothing but noise about its mean."""
        return len(self._steady_rates) > 0

    @property
    def early_poses(self) -> list[tuple[float, Array]]:
        """The time and T_world_imu at the first scans' middles.

        The lidar fixed each pose, but not its time on the IMU's clock. So all times rest on the newest time offsets.
        """
        return [(sum(self.window.span_s(cloud)) / 2, pose) for cloud, pose in self._early_poses]

    def window_poses(self) -> list[tuple[float, Array]]:
        """The time and T_world_imu at the end of each scan that is still in the window."""
        return [self._end_of(scan.cloud) for scan in self.window.scans]

    def _propagate(self, bundle: Bundle) -> WindowScan:
        """Extend the spline over the new scan with the IMU, and add the scan to the window."""
        window, last = self.window, self.last
        cloud, ring_corrections = self._rings[bundle.cloud.lidar].correct(bundle.cloud)
        window.imu.append(bundle.imu)
        end_s = window.span_s(cloud)[1]
        elapsed_s = max(end_s - last.time_s, 0.0)
        if elapsed_s > 0:
            window.propagate(last.state, last.time_s, end_s)
        gyro, gyro_spread, gyro_sigma, accel_sigma = imu.summarise(window.imu.since(min(last.time_s, end_s - 0.1)))

        held, self._steady_rates = self._steady_rates, NO_RATES
        if gyro_spread < 3 * window.imu.white_sigmas[0]:
            omega = so3.apply(last.state[0], so3.sub(gyro, so3.vector_at(window.global_states, GYRO_BIAS)))
            velocity = window.spline.at(end_s - (cloud.end_s - cloud.start_s) / 2)[3]
            self._steady_rates = steady_rates(held, omega, velocity)
        if self._excitation:
            self._excitation.update(last.state, elapsed_s)
        has_gap = (
            gyro_sigma > _GAP_SIGMAS * window.imu.sigmas[0] + _SCALED_RAD_S
            or accel_sigma > _GAP_SIGMAS * window.imu.sigmas[1]
        )
        self._prediction_is_sound = not (has_gap or self._had_gap) and last.time_s - self._matched_s < _COASTING_S
        self._had_gap = has_gap
        smoothed = SmoothedMotion(self._steady_rates, self._excitation.still_axes if self._excitation else NO_AXES)
        uncertainty = self._predicted_uncertainty(elapsed_s, gyro_sigma, accel_sigma)
        window.scans.append(WindowScan(cloud, ring_corrections, uncertainty, smoothed, self._admitted(cloud)))
        self._watch.lap("propagate")
        return window.scans[-1]

    def _predicted_uncertainty(self, elapsed_s: float, gyro_sigma: float, accel_sigma: float) -> PoseUncertainty:
        """Of the pose that the IMU predicts, given the largest sigmas among the samples since the last step."""
        covariance, knot_s = self.last.covariance, self.window.spline.knot_s
        # White noise averages out over a scan. The error that a gap or saturation causes does not,
        # so it is added whole.
        gyro_noise, accel_noise = self.window.imu.sigmas
        gap_rad = max(gyro_sigma - _GAP_SIGMAS * gyro_noise, 0) * elapsed_s
        gap_m = max(accel_sigma - _GAP_SIGMAS * accel_noise, 0) * elapsed_s**2
        added_m2 = _LEAST_POSITION_SIGMA_M**2 + accel_sigma**2 * elapsed_s**3 * knot_s + gap_m**2
        added_rad2 = gyro_sigma**2 * elapsed_s * knot_s + gap_rad**2
        return PoseUncertainty.after(covariance, elapsed_s, added_m2, added_rad2)

    def _what_leaves(self, newest: Cloud) -> tuple[int, int]:
        """How many scans and how many segments leave the window after this step."""
        window = self.window
        if len(self._keyframes) > 1:
            self._overlap_s = max(self._overlap_s, newest.end_s - newest.start_s)
        leaving = max(len(window.scans) - self._settings.window_size * len(window.extrinsics) + 1, 0)
        starts_s = [window.span_s(scan.cloud)[0] for scan in window.scans[leaving:]]
        needed_from_s = min([window.end_s - self._overlap_s, *starts_s])
        return leaving, max(int((needed_from_s - window.spline.start_s) / window.spline.knot_s - 0.5), 0)

    def _deskew_and_associate(self) -> None:
        scans = self.window.scans
        for age, scan in zip(range(len(scans) - 1, -1, -1), scans, strict=True):
            scan.deskewed = self.window.deskew(scan.cloud)
            self._watch.lap("deskew")
            if scan.planes is None or age < self._settings.reassociated_clouds:
                self._wait_for_map()
                scan.planes = self.map.associate(scan.deskewed, scan.uncertainty)
                if scan.admitted is not None:
                    scan.planes[~scan.admitted] = 0.0
                if scan.is_silenced:
                    scan.planes[:] = 0.0
                for probation in self._probations:
                    probation.silence(scan.planes, scan.deskewed)
                spread, is_young = (
                    discount_weak_directions(scan.deskewed, scan.planes),
                    self._keyframes[0].count < _YOUNG_KEYFRAMES,
                )
                self._normal_spread = self.wheels.overrule(self.last, scan.deskewed, scan.planes, spread, is_young)
                self._watch.lap("associate")

    def _wait_for_map(self) -> None:
        """Association would wait by itself, but the time is then charged to the right stage."""
        if self._insertion is not None:
            self._insertion.evicted()
            self._insertion = None
            self._watch.lap("map")

    def _solve_and_update(self, system: NormalEquations) -> tuple[BandedCholesky, float]:
        """Returns the Cholesky factor, which also gives the covariance, and how far the scan's end moved, in metres."""
        try:
            factor = BandedCholesky(system)
            control_step, global_step = factor.step() if self._settings.solver == "banded" else sparse_step(system)
        except Singular as error:
            raise Diverged from error
        self.window.update(control_step, global_step)
        at_end = control_step[-18:-12].tolist()  # The data barely constrain the last two control points.
        self._watch.lap("solve")
        return factor, _LEVER_M * math.hypot(*at_end[:3]) + math.hypot(*at_end[3:])

    def _narrow_gates(self, newest: WindowScan, moved_m: float) -> float:
        """Halve the sigma of every scan's pose, or shrink it less while the steps are still long.

        Returns the newest scan's sigma before that, as a distance at a typical point.
        """
        sigma_m = newest.uncertainty.sigma_m(_LEVER_M)
        gain = 0.7 if sigma_m > _WIDE_GATE_M and moved_m > 0.3 * sigma_m else 0.25
        for scan in self.window.scans:
            scan.uncertainty.shrink(gain)
        return sigma_m

    def _conclude(self, newest: WindowScan, factor: BandedCholesky, iterations: int) -> Step:
        window, lidar = self.window, newest.cloud.lidar
        state = window.spline.at(window.end_s)
        offset_step_s = abs(window.time_offset_s(lidar) - self.last.global_states[window.layout.time_offset(lidar)])
        if not (math.hypot(*state[3]) < _FASTEST_M_S and offset_step_s < _LARGEST_OFFSET_STEP_S):
            raise Diverged
        self._keep_early_pose(newest.cloud)
        covariance = factor.covariance(window.end_jacobian(lidar))
        if self._excitation and self._excitation.any_is_unobservable:
            # Directions that the motion has not made observable are held fixed, so report their prior variance.
            unknown = self._excitation.unobservable * self._extrinsic_variances
            for extrinsic in map(window.layout.extrinsic, range(window.layout.lidars)):
                covariance[STATE_ROWS:, STATE_ROWS:][extrinsic, extrinsic] += unknown
        step = self._step_of(newest.cloud, state, covariance)
        step.fit, step.iterations, step.normal_spread = newest.fit, iterations, self._normal_spread
        step.elevation_rad = newest.ring_corrections.common_rad
        return step

    def _step_of(self, newest: Cloud, state: spline.State, covariance: Array) -> Step:
        window = self.window
        lidar = window.extrinsics[newest.lidar], window.lidar_states(newest.lidar)
        states = state, window.global_states, window.layout
        gyro = window.imu.samples, (window.imu.white_sigmas[0], window.imu.sigmas[0])
        step = Step(window.end_s, *states, covariance, newest, *lidar, window.spline.frozen(), *gyro)
        step.imu_densities = window.imu.trust.densities
        step.bodies = tuple(each.body for each in self._probations)
        return step

    def _learn_from_prediction(self, predicted: spline.State, step: Step) -> None:
        """What the lidar has changed of the IMU's prediction shows how far the IMU can be trusted."""
        trust = self.window.imu.trust
        step.position_correction = tuple(map(operator.sub, step.state[1], predicted[1]))
        if self._prediction_is_sound:
            (x, y, z), (u, v, w) = step.state[3], predicted[3]
            correction = (x - u, y - v, z - w)
            step.velocity_correction = correction
            if step.fit.has_matches and not step.fit.is_misfit and not self._is_early():
                trust.learn(so3.turn_between(predicted[0], step.state[0]), correction)
        if step.fit.has_matches:
            self._matched_s = step.time_s

    def _walked(self, step: Step, elapsed_s: float) -> Array:
        """The variances that the biases and gravity gain in this time."""
        trust = self.window.imu.trust
        walked, (gyro, accel) = self._walk * elapsed_s, trust.walk_gains
        if gyro > 1 or accel > 1:
            walked[:6] *= np.repeat((gyro**2, accel**2), 3)
        trust.follow_biases(step.global_states, step.covariance, walked, elapsed_s)
        step.biases_drift = trust.biases_drift
        return walked

    def _admitted(self, cloud: Cloud) -> Array | None:
        """Which of the newest cloud's points may have a say and go into the map, unless all may."""
        if not self._probations:
            return None
        deskewed = self.window.deskew(cloud)
        return np.asarray(
            np.all([each.admitted(deskewed, cloud.lidar, self.window.end_s) for each in self._probations], 0)
        )

    def _end_probations(self, step: Step) -> None:
        """What is found wrong with the velocity mends the position too, through the prior, before a new map fixes that."""
        for probation in [each for each in self._probations if each.is_over(step.time_s, step.covariance[6:9, 6:9])]:
            self._probations.remove(probation)
            if probation.body.is_alone:
                for error in probation.velocity_errors():
                    self.prior.add_velocity(*error, self._settings.knot_length_s)
                self._keyframes, self._matched_s = self._no_keyframes(), -math.inf

    def _no_keyframes(self) -> list[Keyframes]:
        settings = self._settings
        return [Keyframes(settings.keyframe_distance_m, settings.keyframe_angle_deg) for _ in self.window.extrinsics]

    def _follow_clock(self, step: Step) -> None:
        if (clock := self._clocks.get(step.cloud.lidar)) is None:
            return
        state = step.layout.time_offset(step.cloud.lidar)
        variance = float(step.global_covariance[state, state])
        if move_s := clock.move_s(float(step.global_states[state]), variance):
            # The past was right about the offset as it then was. So its prior moves too, and no other state is pulled.
            moved = move_s * np.eye(len(step.global_states))[state]
            self.window.global_states = self.window.global_states + moved
            self.prior.global_states = self.prior.global_states + moved
        step.clock_is_changing = clock.is_under_way

    def _slide(self, step: Step, leaving: int) -> None:
        """Take the oldest scans out of the window, and put those that are keyframes in the map."""
        for _ in range(leaving):
            scan = self.window.scans.pop(0)
            step.left_window.append(self._end_of(scan.cloud))
            pose, keyframes, points = step.left_window[-1][1], self._keyframes[scan.cloud.lidar], len(scan.cloud.points)
            unmapped = scan.fit.matched < 0.1 * points
            wanted = (
                keyframes.count < STARTING_SCANS or unmapped or keyframes.is_new(pose, self.map.horizon.stale_until)
            )
            if wanted and points >= FEWEST_MATCHES and (unmapped or not step.fit.is_misfit):
                self._learn_rings(scan, pose)
                self._add_keyframe(step, scan.cloud, scan.admitted)
                keyframes.add(pose, self.map.horizon.newest)
        self._watch.lap("map")

    def _learn_rings(self, scan: WindowScan, T_world_imu: Array) -> None:
        """Only from keyframes, because at rest each ring falls on its own trace, which shows nothing."""
        assert scan.deskewed is not None and scan.planes is not None
        if not scan.fit.is_misfit and not self._is_early():
            x, y, z = (T_world_imu[:3, :3] @ self.window.extrinsics[scan.cloud.lidar][:3, 2]).tolist()
            self._rings[scan.cloud.lidar].learn(scan.ring_corrections, scan.deskewed, scan.planes, (x, y, z))

    def _add_keyframe(self, step: Step, cloud: Cloud, admitted: Array | None) -> None:
        deskewed = self.window.deskew(cloud)
        self._insertion = self.map.begin_insert(deskewed if admitted is None else deskewed[admitted])
        step.insertions.append(self._insertion)
        self.map.horizon.note_drift(step.covariance, step.state[1])
        step.added_keyframe = True

    def _end_of(self, cloud: Cloud) -> tuple[float, Array]:
        time_s = min(self.window.span_s(cloud)[1], self.window.end_s)
        return time_s, self.window.spline.pose(time_s)

    def _is_early(self) -> bool:
        return len(self._early_poses) < STARTING_SCANS * len(self._keyframes)

    def _keep_early_pose(self, cloud: Cloud) -> None:
        if self._is_early():
            self._early_poses.append((cloud, self.window.spline.pose(sum(self.window.span_s(cloud)) / 2)))
