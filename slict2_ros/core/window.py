"""The sliding window: its states, its scans, and the steps of PDA and BSU that act on them."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from .factors.excitation import SmoothedMotion, hold
from .factors.first_prior import TOLERANCE_SIGMAS
from .factors.inertial import build_imu_blocks
from .factors.lidar import Fit, build_lidar_blocks, deskew
from .factors.rings import Applied
from .factors.wheels import WheelFactors, build_wheel_blocks
from .inputs.cloud import Bundle, Cloud
from .inputs.settings import Settings
from .inputs.start import Start
from .kernels import so3
from .kernels.jit import kernel
from .solver.blocks import Blocks
from .solver.normal_equations import NormalEquations
from .solver.prior import Prior
from .trajectory import imu, spline
from .trajectory.global_states import INERTIAL_STATES, ROTATION, StateLayout
from .trajectory.imu_errors import corrected
from .trajectory.trust import Trust
from .trajectory.uncertainty import PoseUncertainty, fill_by_extrinsic

STATE_ROWS = 12  # position, attitude, velocity and angular velocity
_NO_FIT = Fit()
# A later lidar's points all share its errors against the first. Counted in full, they pass those on to the lever arm.
_LATER_LIDAR_WEIGHT = 0.25


@dataclass
class WindowScan:
    """A cloud in the window, with the results of the latest round of the inner loop."""

    cloud: Cloud
    ring_corrections: Applied
    uncertainty: PoseUncertainty
    smoothed: SmoothedMotion
    admitted: Array | None  # which of its points are no part of a moving body, unless all are
    deskewed: Array | None = None
    planes: Array | None = None
    fit: Fit = _NO_FIT
    is_silenced: bool = False  # whether none of its points has a say


class Window:
    """The states are `spline` and `global_states` (the paper's equation 19). Times are on the IMU's clock."""

    def __init__(self, settings: Settings, start: Start, bundle: Bundle) -> None:
        """Covers the first bundle with the IMU's motion from the first guess, in a level world."""
        self.extrinsics = start.extrinsics
        sigma_rad, *_, sigma_m = settings.extrinsic_sigmas
        tolerance = (TOLERANCE_SIGMAS * sigma_rad, TOLERANCE_SIGMAS * sigma_m)
        self._bounds = np.where(np.array(start.extrinsic_is_bounded)[:, None], tolerance, math.inf)
        layout = self.layout = StateLayout(len(start.extrinsics), settings.estimate_extrinsic)
        self.global_states = np.zeros(layout.size)
        self.global_states[[layout.time_offset(lidar) for lidar in range(layout.lidars)]] = start.time_offsets_s
        # Each scan asks for these many times.
        self._lidar_states = [layout.of_lidar(lidar) for lidar in range(layout.lidars)]
        if start.imu is not None:
            self.global_states[:INERTIAL_STATES] = start.imu.states
        self.scans: list[WindowScan] = []
        self.imu = imu.ImuWindow(settings, Trust() if start.imu is None else Trust(start.imu.densities))
        self.imu.append(bundle.imu)

        first_s, self.end_s = self.span_s(bundle.cloud)
        self.spline = spline.Spline(settings.spline_order, settings.knot_length_s, first_s - settings.knot_length_s)
        up_imu = start.up_imu
        if up_imu is None:
            up_imu = self.imu.since(first_s)[:, imu.ACCEL : imu.ACCEL + 3].mean(axis=0)
        middle_s, heading = (first_s + self.end_s) / 2, None
        if start.anchor is not None:
            # The anchor is a pose at the scan's end, and a hand-held rig turns by degrees in half a scan.
            still = (so3.IDENTITY, so3.ZERO, so3.ZERO)
            R_middle_end = imu.integrate(self.imu.samples, self.global_states, still, middle_s, self.end_s)[0]
            heading = start.anchor[:3, :3] @ np.array(R_middle_end).T
        R_world_imu = level_rotation(up_imu, heading)
        x, y, z = map(tuple, R_world_imu.tolist())
        velocity = tuple((R_world_imu @ start.velocity_imu).tolist())
        self.propagate(((x, y, z), so3.ZERO, so3.ZERO, velocity, so3.ZERO), middle_s, self.end_s, 0)
        origin = 0 if start.anchor is None else start.anchor[:3, 3]
        self.spline.control[:, :, 3] += origin - self.spline.pose(self.end_s)[:3, 3]

    def lidar_states(self, lidar: int) -> Array:
        return self.global_states[self._lidar_states[lidar]]

    def time_offset_s(self, lidar: int) -> float:
        """What is added to the lidar's stamps to put them on the IMU's clock."""
        return float(self.global_states.item(self._lidar_states[lidar].start))

    def span_s(self, cloud: Cloud) -> tuple[float, float]:
        """A cloud's start and end on the IMU's clock."""
        offset_s = self.time_offset_s(cloud.lidar)
        return cloud.start_s + offset_s, cloud.end_s + offset_s

    def propagate(self, state: spline.State, from_s: float, to_s: float, first: int | None = None) -> None:
        """Lengthen the spline to `to_s`, by integrating the IMU from the state at `from_s`.

        That sets the control points whose influence peaks after `from_s`, or else all from the index `first` on.
        """
        trajectory, knot_s = self.spline, self.spline.knot_s
        trajectory.extend_to(to_s)
        if first is None:
            first = math.floor((from_s - trajectory.start_s) / knot_s + trajectory.order / 2)
        peak_s = trajectory.start_s + (first + 1 - trajectory.order / 2) * knot_s
        start = (state[0], state[1], state[3])
        samples = corrected(self.imu.samples, self.global_states)
        imu.propagate(samples, self.global_states, start, from_s, trajectory.control[first:], peak_s, knot_s)
        self.end_s = to_s

    def deskew(self, cloud: Cloud) -> Array:
        """(n, 6): each point in the world, and the ray from the lidar to it."""
        return deskew(self.spline, cloud, self.extrinsics[cloud.lidar], self.lidar_states(cloud.lidar))

    def build(
        self, prior: Prior, leaving: int, cut: int, wheels: WheelFactors | None = None
    ) -> tuple[NormalEquations, NormalEquations]:
        """The window's normal equations, and the part of them that is to be marginalised.

        That part is the prior, the oldest `leaving` scans, and the IMU's and wheels' factors in the first `cut` segments.
        """
        system = NormalEquations.zeros(len(self.spline.control), self.spline.order, len(self.global_states))
        prior.add_to(system, self.spline.control, self.global_states)
        inertial = build_imu_blocks(self.spline, self.global_states, self.imu.samples, self.imu.rest)
        system.add(inertial, 0, cut)
        for scan in self.scans[:leaving]:
            system.add(self._lidar_blocks(scan))
        if wheels is not None:
            rolled = build_wheel_blocks(self.spline, wheels)
            system.add(rolled, 0, rolled_cut := int(rolled.segments.searchsorted(cut)))
        past = system.copy()
        if wheels is not None:
            system.add(rolled, rolled_cut)
        system.add(inertial, cut)
        for scan in self.scans[leaving:]:
            system.add(self._lidar_blocks(scan))
        return system, past

    def hold_extrinsics(self, system: NormalEquations, unobservable: Array) -> None:
        """Hold the first extrinsic's correction at zero in the directions of a 6x6 projection, and each within bounds.

        This is never added to the prior, so a direction can be freed later.
        """
        hold(system.corner, self.global_states, self.layout.extrinsic(0).start, unobservable, self._bounds)

    def update(self, control_step: Array, global_step: Array) -> None:
        """Makes new arrays, because the prior keeps the old ones as its linearisation point."""
        self.spline.control = self.spline.control.copy()
        spline.retract(self.spline.control, control_step)
        self.global_states = self.global_states + global_step

    def end_jacobian(self, lidar: int) -> Array:
        """Of the state at the window's end, along the world's axes, by the last control points and the global states.

        Its pose is the one that the lidar's pose and the estimated extrinsic imply. That lays points on the map, and
        is known far better than the IMU's own while the extrinsic is uncertain.
        """
        own, at = self.spline, 6 * self.spline.order + self.layout.extrinsic(lidar).start
        rows = np.zeros((STATE_ROWS, 6 * own.order + len(self.global_states)))
        curve = (own.control, own.blending, own.knot_s, self.end_s - own.start_s)
        _fill_end_jacobian(*curve, self.extrinsics[lidar], at * self.layout.has_extrinsics, rows)
        return rows

    def _lidar_blocks(self, scan: WindowScan) -> Blocks:
        assert scan.deskewed is not None and scan.planes is not None
        lidar, linearised_at = scan.cloud.lidar, self.lidar_states(scan.cloud.lidar)
        if len(self.extrinsics) > 1:
            # The scans say nothing of a turn of all lidars together. If each lidar's Jacobian followed its own
            # correction, the prior would gather false evidence for one. So they stay at the first estimate.
            linearised_at = linearised_at.copy()
            linearised_at[ROTATION:] = 0.0
        calibration = (self.extrinsics[lidar], linearised_at, self._lidar_states[lidar].start)
        blocks, scan.fit = build_lidar_blocks(
            self.spline, scan.cloud, *calibration, (scan.deskewed, scan.planes), scan.uncertainty, scan.smoothed
        )
        if lidar:
            blocks.products[:] *= _LATER_LIDAR_WEIGHT
        return blocks


@kernel
def _fill_end_jacobian(
    control: Array, blending: Array, knot_s: float, time_s: float, extrinsic: Array, at: int, rows: Array
) -> None:
    """`at` is the extrinsic's first column, or 0 if it is not estimated."""
    spline.state_jacobian(control, blending, knot_s, time_s, rows)
    if at:
        fill_by_extrinsic(spline.evaluate(control, blending, knot_s, time_s)[0], extrinsic, rows, at)


def level_rotation(up_imu: Array, anchor: Array | None) -> Array:
    """The R_world_imu that takes `up_imu` to z: with no yaw, or else the nearest to the anchor's rotation."""
    roll, pitch = math.atan2(up_imu[1], up_imu[2]), math.atan2(-up_imu[0], math.hypot(up_imu[1], up_imu[2]))
    level = np.array(so3.exp((0.0, pitch, 0.0))) @ np.array(so3.exp((roll, 0.0, 0.0)))
    if anchor is None:
        return level
    turn = anchor[:3, :3] @ level.T
    return np.array(so3.exp((0.0, 0.0, math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])))) @ level
