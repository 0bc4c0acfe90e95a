"""The tracker's states, and every way from one to another. docs/architecture.md draws them."""

from enum import Enum

from ..core.step import Step


class State(Enum):
    WAITING = "no usable scan has come yet"
    STARTING = "the first scans are still replayed, to find the first velocity and the vertical"
    TRACKING = "each scan is given to the estimator once"
    LOST = "the estimator is stopped, and scans are gathered for a recovery"


class Event(Enum):
    FIRST_SCAN = "first usable scan"
    START_SETTLED = "eight scans taken"
    FIT_LOST = "fit lost"
    REPLAYED = "better replay adopted"
    RECOVERED = "new start from eight fresh scans"


# A replay begins at its own first scan, so the tracker passes through STARTING with it, usually within the same call.
TRANSITIONS = {
    (State.WAITING, Event.FIRST_SCAN): State.STARTING,
    (State.STARTING, Event.START_SETTLED): State.TRACKING,
    (State.STARTING, Event.REPLAYED): State.STARTING,
    (State.STARTING, Event.FIT_LOST): State.LOST,
    (State.TRACKING, Event.REPLAYED): State.STARTING,
    (State.TRACKING, Event.FIT_LOST): State.LOST,
    (State.LOST, Event.REPLAYED): State.STARTING,
    (State.LOST, Event.RECOVERED): State.STARTING,
}

# What one pose rests on. These are the public values of `Estimate.state`.
TRACKING, IMU_ONLY, LOST = POSE_STATES = ("tracking", "imu_only", "lost")

_MISFITS_TO_BE_LOST = 4  # for each lidar, since the last scan that fitted
BRIDGED_S = 1.0  # The IMU alone is believed for this long. After that, a single misfit is enough to be lost.
_LOST_SIGMA_M = 1.0
OTHER_LIDAR_S = 0.3  # For this long, what one lidar has fitted and held counts for the others too.


class FitMonitor:
    """Gives each of an estimator's steps its pose state, and so decides when the fit is lost."""

    def __init__(self, lidars: int, first_s: float) -> None:
        self._lidars, self._fitted_s, self._misfits = lidars, first_s, 0

    def judge(self, step: Step) -> tuple[str, str]:
        """The pose state, and if that is LOST, what happened to the estimate, in words."""
        misfit = step.fit.is_misfit
        if step.fit.has_matches and not misfit:
            self._fitted_s, self._misfits = step.time_s, 0
            return TRACKING, ""
        if step.wheel_sigma_m_s is not None and not misfit and step.covariance[:3, :3].trace() < _LOST_SIGMA_M**2:
            return TRACKING, ""
        self._misfits += misfit
        unfitted_s = step.time_s - self._fitted_s
        if self._misfits >= _MISFITS_TO_BE_LOST * self._lidars or (misfit and unfitted_s > BRIDGED_S):
            return LOST, "no longer fitted the map"
        if step.covariance[:3, :3].trace() > _LOST_SIGMA_M**2:
            return LOST, "went too long without the lidar"
        return TRACKING if self._lidars > 1 and unfitted_s < OTHER_LIDAR_S else IMU_ONLY, ""
