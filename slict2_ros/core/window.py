"""The sliding window: its states, its scans, and the PDA and BSU steps that act on them."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from .factors.excitation import StandIns
from .factors.inertial import build_imu_blocks
from .factors.lidar import build_lidar_blocks, deskew
from .inputs.cloud import Cloud
from .inputs.settings import Settings
from .solver.blocks import Blocks
from .solver.normal_equations import NormalEquations
from .solver.prior import Prior
from .trajectory import imu, spline
from .trajectory.global_states import INERTIAL_STATES, TIME_OFFSET, TURN

STATE_ROWS = 12  # of end_rows. In a step's covariance, the border comes after these.
_HOLDING = 1e9


@dataclass
class Scan:
    cloud: Cloud
    slack: Array  # how wrong its pose may still be; see planes.py
    stand_ins: StandIns
    placed: Array | None = None
    planes: Array | None = None
    matched: int = 0
    inliers: int = 0
    sharpness: float = 0.0


class Window:
    def __init__(self, settings: Settings, extrinsics: Array, border: Array, start_s: float) -> None:
        self.spline = spline.Spline(settings.spline_order, settings.knot_length_s, start_s)
        self.border = border
        self.extrinsics = extrinsics
        self.imu = imu.ImuWindow(settings)
        self.scans: list[Scan] = []
        self.end_s = start_s
        self._lidar_states = (len(border) - INERTIAL_STATES) // len(extrinsics)

    def border_at(self, lidar: int) -> int:
        return INERTIAL_STATES + lidar * self._lidar_states

    def lidar_states(self, lidar: int) -> Array:
        return self.border[self.border_at(lidar) : self.border_at(lidar + 1)]

    def time_offset_s(self, lidar: int) -> float:
        """What is added to the lidar's stamps to put them on the IMU's clock."""
        return float(self.border[self.border_at(lidar) + TIME_OFFSET])

    def propagate(self, state: spline.State, from_s: float, to_s: float, first: int | None = None) -> None:
        """Lengthen the spline to `to_s`. The IMU sets the control points that peak after `from_s`, or all from `first`."""
        curve = self.spline
        curve.extend_to(to_s)
        if first is None:
            first = math.floor((from_s - curve.start_s) / curve.knot_s + curve.order / 2)
        peak_s = curve.start_s + (first + 1 - curve.order / 2) * curve.knot_s
        imu.propagate(
            self.imu.samples,
            self.border,
            (state[0], state[1], state[3]),
            from_s,
            curve.control[first:],
            peak_s,
            curve.knot_s,
        )
        self.end_s = to_s

    def deskew(self, cloud: Cloud) -> Array:
        return deskew(self.spline, cloud, self.extrinsics[cloud.lidar], self.lidar_states(cloud.lidar))

    def build(self, prior: Prior, leaving: int, cut: int) -> tuple[NormalEquations, NormalEquations]:
        """The window's normal equations, and the part of them that is about to leave.

        That part is the prior, the oldest `leaving` scans, and the IMU in the first `cut` segments.
        """
        system = NormalEquations.zeros(len(self.spline.control), self.spline.order, len(self.border))
        prior.add_to(system, self.spline.control, self.border)
        inertial = build_imu_blocks(self.spline, self.border, self.imu.samples)
        system.add(inertial, 0, cut)
        for scan in self.scans[:leaving]:
            system.add(self._lidar_blocks(scan))
        past = system.copy()
        system.add(inertial, cut)
        for scan in self.scans[leaving:]:
            system.add(self._lidar_blocks(scan))
        return system, past

    def _lidar_blocks(self, scan: Scan) -> Blocks:
        assert scan.placed is not None and scan.planes is not None
        lidar, matches = scan.cloud.lidar, (scan.placed, scan.planes, scan.slack)
        blocks, tally = build_lidar_blocks(
            self.spline,
            scan.cloud,
            self.extrinsics[lidar],
            self.lidar_states(lidar),
            self.border_at(lidar),
            matches,
            scan.stand_ins,
        )
        scan.matched, scan.inliers, scan.sharpness = int(tally[0]), int(tally[1]), float(tally[2])
        return blocks

    def hold_extrinsics(self, system: NormalEquations, projection: Array) -> None:
        """Keep these directions where they began. The prior never hears of it, so they can be let go later."""
        for lidar in range(len(self.extrinsics)):
            own = slice(self.border_at(lidar) + TURN, self.border_at(lidar + 1))
            system.corner[own, own] += _HOLDING * np.tril(projection)
            system.corner[-1, own] += _HOLDING * projection @ self.border[own]

    def update(self, control_step: Array, border_step: Array) -> None:
        """The old arrays stay as they were: the prior remembers where it was built."""
        self.spline.control = self.spline.control.copy()
        spline.retract(self.spline.control, control_step)
        self.border = self.border + border_step

    def end_rows(self) -> Array:
        """The Jacobian of the newest position, attitude, velocity and rate of turn, all in the world frame."""
        curve = self.spline
        rows = np.zeros((STATE_ROWS, 6 * curve.order))
        spline.state_jacobian(curve.control, curve.blending, curve.knot_s, self.end_s - curve.start_s, rows)
        return rows
