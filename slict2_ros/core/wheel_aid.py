"""What the wheels change in one step of the estimator: when the lidar needs them, and what it then leaves to them."""

import math

import numpy as np

from ..common.arrays import Array
from .factors.degeneracy import FEWEST_FIRM, NormalSpread, without_weakest
from .factors.wheels import WheelFactors
from .inputs.wheel_model import WheelModel
from .inputs.wheels import WheelReadings
from .kernels import so3
from .odometer import Odometer
from .step import Step
from .trajectory.spline import State
from .window import Window, WindowScan

_CLOSE_FIT = 0.85  # of the matched points
_UNSEEN_S = 1.0  # The wheels help to bridge a longer gap between two scans.
_OTHER_LIDAR_S = 0.3  # For so long, what one lidar has held counts for the others too.


class WheelAid:
    """`last` is always the step before this one."""

    def __init__(self, model: WheelModel) -> None:
        self._odometer = Odometer(model)
        self._firm_s = -math.inf  # when a scan last needed no help

    @property
    def model(self) -> WheelModel:
        return self._odometer.model

    def overrule(
        self, last: Step, deskewed: Array, planes: Array, spread: NormalSpread, is_young: bool
    ) -> NormalSpread:
        """Change `planes`, where the wheels hold a direction better than a few of those do, which may well be false.

        A young map is made from one spot, and has more such. The ground's shape has its say until the wheels are proven.
        """
        if last.wheels is None or not last.wheels.is_needed or spread.axes[0] not in spread.infirm_axes():
            return spread
        are_better = self.model.is_proven or (last.wheels.is_ready and spread.support[0] < FEWEST_FIRM)
        is_overruled = is_young or (are_better and spread.facing[0] < FEWEST_FIRM)
        return without_weakest(deskewed, planes, spread) if is_overruled else spread

    def factors(
        self, last: Step, readings: WheelReadings, window: Window, spread: NormalSpread, is_early: bool
    ) -> WheelFactors | None:
        """None unless the lidar needs help. The start-up has it only of wheels that an earlier estimator has proven."""
        elapsed_s = window.end_s - last.time_s
        if not (axes := list(so3.IDENTITY) if elapsed_s > _UNSEEN_S else spread.infirm_axes()):
            self._firm_s = window.end_s
        is_held_by_another = len(window.extrinsics) > 1 and window.end_s < self._firm_s + _OTHER_LIDAR_S
        if not axes or is_held_by_another or (is_early and not self.model.is_proven):
            return None
        of_imu = last.covariance[6:9, 6:9] + window.imu.trust.densities[1] ** 2 * elapsed_s * np.eye(3)
        return self._odometer.factors(readings, window.spline, window.end_s, of_imu, np.array(axes))

    def conclude(self, step: Step, readings: WheelReadings, predicted: State, was_aided: bool, is_early: bool) -> None:
        if was_aided:
            step.wheels = self._odometer.after_aided(readings, step.time_s, predicted, step.state)
        else:
            is_sound = not (is_early or step.fit.is_misfit or step.bodies)
            step.wheels = self._odometer.after_unaided(readings, step.time_s, step.state, is_sound)


def wakes_elsewhere(last: Step, newest: WindowScan) -> bool:
    """Whether the wheels have carried a blind rig to where most is new, and the little that matches fits poorly.

    Those are mostly the backs of walls that it has seen before. Such a scan has no say, and begins to map the place.
    """
    if last.wheel_sigma_m_s is None or last.fit.has_matches or not newest.fit.has_matches:
        return False
    return newest.fit.inlier_share < _CLOSE_FIT and 2 * newest.fit.matched < len(newest.cloud.points)
