"""What the window's covariance misses: errors of velocity that the scans cannot see, or see and cannot mend.

The window believes every plane. Along a direction that nothing holds, a few false planes then make it sure of a wrong
speed; and when the IMU overrules the lidar, the robust loss hides the quarrel. So a sigma of the velocity is kept beside
it, from evidence that is harder to fake. See "Doubt" in docs/mathematics.md.
"""

import math

import numpy as np

from ..common.arrays import Array, Vector
from ..core.kernels import so3
from ..core.step import Step
from ..core.trajectory.global_states import GRAVITY, accel_bias_jacobian
from ..core.trajectory.uncertainty import through
from .states import OTHER_LIDAR_S

# Why a pose is in doubt. For the last, see misfits.py.
UNHELD, CARRIED, CONTRADICTED, UNEXPLAINED = "unheld", "carried", "contradicted", "unexplained"

_HOLDING_SHARE, _FEWEST_HOLDING = 0.005, 5  # of the matched points must lie on planes that face a direction
LASTING_SCANS = 20  # A fault that shows in so many is no passer-by.
SURE_SIGMAS = 5.0
_MOST_SIGMA_M_S = 0.5  # of a pose that is called tracked
_UNKNOWN_SIGMA_M_S = 10.0
_PROOF_S = 1.0  # A wrong speed meets planes by chance, but not for this long.
_WATCHED_S, _PROVING_SHARE = 0.35, 0.6  # of a start: how long it must be still, or else for how much of it held
_LEAST_SIGMA_M_S2 = 0.005  # The IMU alone loses the velocity this fast, however well its bias is known.
_UNSEEN_SLIP_M_S2 = 0.05  # Wheels that began to slip this gently may have misled the IMU before they were found out.
_PULL_S, _WAKING_S = 1.0, 2.0
_MOST_PULL_M_S = 0.1  # that an IMU's own errors explain, beyond the ordinary
_WRONG_LEVER_M = 0.1  # An extrinsic that is this far off pulls too, while the rig turns.
_HIDDEN_PULL_GAIN = 8.0  # The points that contradict a pose are outliers, and pull this much less than they would.


class Doubt:
    """Takes each step of one estimator. Everything is along the axes of that estimator's own frame."""

    def __init__(self, first_s: float, knows_speed: bool) -> None:
        self._first_s = self._time_s = first_s
        self._is_starting, self._was_still = not knows_speed, True
        self._is_carried, self._dissents = False, 0
        self._speed_sigma = self._position_sigma = self._rolled_sigma_m = 0.0
        self._along, self._cause = np.zeros((3, 3)), UNHELD  # a projection on the directions in doubt, and why they are
        self._held_s = self._longest_held_s = 0.0  # up to now without a break; and at most
        self._accel_covariance = np.zeros((3, 3))  # as it was when every direction was last held
        self._unheld_of: dict[int, tuple[float, list[Vector]]] = {}  # the time and the directions, for each lidar
        self._blind: Step | None = None  # the last that had no matches, if the wheels held it
        self._unrolled_s = first_s  # when the wheels last did not hold the speed
        self._pull = so3.ZERO  # m/s: what the lidar has lately changed of the velocity
        self._turning_rad_s = 0.0  # the fastest of late

    @property
    def cause(self) -> str:
        """Why the newest pose cannot be called tracked. Empty if it can."""
        is_unproven = self._is_starting and not self._was_still and not self.is_held
        return self._cause if is_unproven or self._speed_sigma > _MOST_SIGMA_M_S else ""

    @property
    def is_held(self) -> bool:
        """Whether the newest scan held every direction."""
        return self._held_s > 0

    def disputed(self, step: Step) -> Array | None:
        """(3,): a direction along which the newest step's scan quarrels with the IMU, if there is one."""
        if contradicted := _contradicted(step):
            return np.array(contradicted[0])
        if rises_unseen(step):
            return np.array(step.normal_spread.axes[0])
        if math.hypot(*self._pull) > 2 * _speed_sigma_m_s(step):
            return np.array(max(step.normal_spread.axes, key=lambda axis: abs(so3.dot(axis, self._pull))))
        return None

    @property
    def velocity_covariance(self) -> Array | None:
        """(3, 3), to add to the window's."""
        return self._speed_sigma**2 * self._along if self._speed_sigma else None

    def note(self, step: Step, lidar: int, is_still: bool) -> Array | None:
        """Returns the (3, 3) by which the position's covariance has grown with this step, if it has."""
        elapsed_s, self._time_s = max(step.time_s - self._time_s, 0.0), step.time_s
        self._was_still &= is_still or step.time_s - self._first_s > _WATCHED_S
        was_carried, self._is_carried = self._is_carried, step.is_carried
        if was_carried or step.is_carried:  # No plane had a say. The new map keeps the error that the window knows of.
            return None if step.is_carried else step.covariance[:3, :3]
        is_rolling = self._is_rolling(step)
        if not step.fit.has_matches:  # The window knows that it is coasting, but not of the wheels' lasting errors.
            self._blind = step if is_rolling else None
            return self._rolled(step, list(so3.IDENTITY), elapsed_s) if is_rolling else None
        pull_m_s = 0.0 if self._is_starting else self._unusual_pull(step, elapsed_s)
        unheld, contradicted = self._unheld(step, lidar), _contradicted(step)
        # A passer-by contradicts the map too, but neither pulls nor lasts.
        self._dissents = min(max(self._dissents + (1 if contradicted else -1), 0), LASTING_SCANS)
        if self._dissents == LASTING_SCANS:
            pull_m_s = max(pull_m_s, _MOST_PULL_M_S)
        contradicted = contradicted if pull_m_s else []
        if pull_m_s > _MOST_PULL_M_S + _WRONG_LEVER_M * self._turning_rad_s and not contradicted:
            # The scans fit, and the IMU has given way. The surroundings themselves may be moving, as a lift's are.
            contradicted = [max(step.normal_spread.axes, key=lambda axis: abs(so3.dot(axis, self._pull)))]
        rolled = self._rolled(step, _scarcely_held(step), elapsed_s) if is_rolling and not contradicted else None
        if rolled is None and (unheld or contradicted):
            if self.is_held or not self._accel_covariance.any():  # From here on, false planes may shrink it.
                # The window allows the IMU about twice the noise that it has.
                self._accel_covariance = _accel_covariance(step) / 4
            self._grow(unheld, contradicted, pull_m_s, elapsed_s)
            if step.wheels is not None and step.wheels.is_slipping and step.wheels.model.is_proven:
                self._speed_sigma += _UNSEEN_SLIP_M_S2 * elapsed_s
        elif rolled is None:
            self._hold(elapsed_s)

        grown = _creep(step)
        if rolled is not None:
            grown = rolled + (0.0 if grown is None else grown)
        elif self._speed_sigma:
            before, self._position_sigma = self._position_sigma, self._position_sigma + self._speed_sigma * elapsed_s
            grown = (self._position_sigma**2 - before**2) * self._along + (0.0 if grown is None else grown)
        if self._blind is not None and step.time_s < self._blind.time_s + _WAKING_S:
            # What is mapped first keeps the blind pose's error, and pulls against the older map until it is outnumbered.
            grown = self._blind.covariance[:3, :3] * (elapsed_s / _WAKING_S) + (0.0 if grown is None else grown)
        if pull_m_s:
            # Either sensor may be the wrong one.
            pull = np.array(self._pull) * (pull_m_s / (math.hypot(*self._pull) + 1e-9))
            grown = np.outer(pull, pull * (_PULL_S * elapsed_s)) + (0.0 if grown is None else grown)
        return grown

    def end_start(self) -> None:
        """Road and barriers look the same at any speed, so a start that was neither still nor held has none."""
        is_proven = self._longest_held_s >= _PROVING_SHARE * (self._time_s - self._first_s)
        if not (self._was_still or is_proven):
            self._speed_sigma = _UNKNOWN_SIGMA_M_S
        self._is_starting = False

    def _is_rolling(self, step: Step) -> bool:
        """Whether the wheels hold the speed. It takes them a while to prove one that was not known."""
        if step.wheels is None or not step.wheels.is_needed:
            self._rolled_sigma_m = 0.0
        if step.wheel_sigma_m_s is None:
            self._unrolled_s = step.time_s
            return False
        return self._speed_sigma < _MOST_SIGMA_M_S or step.time_s > self._unrolled_s + 2 * _PROOF_S

    def _rolled(self, step: Step, axes: list[Vector], elapsed_s: float) -> Array | None:
        """The growth of the position's covariance, while the wheels alone hold these axes.

        An error of their scale adds up with the way, and their noise with its root.
        """
        if not axes or step.wheels is None or (sigma_m_s := step.wheel_sigma_m_s) is None:
            return None
        self._along, self._cause, self._held_s = np.transpose(axes) @ axes, UNHELD, 0.0
        self._speed_sigma, self._position_sigma = sigma_m_s, 0.0
        before_m, self._rolled_sigma_m = self._rolled_sigma_m, self._rolled_sigma_m + sigma_m_s * elapsed_s
        noise_m2 = float(step.wheels.model.noise_m2_s[0]) * elapsed_s
        return (self._rolled_sigma_m**2 - before_m**2 + noise_m2) * self._along

    def _unusual_pull(self, step: Step, elapsed_s: float) -> float:
        """m/s, beyond what the window's own uncertainty explains."""
        kept = math.exp(-elapsed_s / _PULL_S)
        self._pull = so3.add_scaled(step.velocity_correction, kept, self._pull)
        self._turning_rad_s = max(math.hypot(*step.state[2]), kept * self._turning_rad_s)
        return max(math.hypot(*self._pull) - SURE_SIGMAS * _speed_sigma_m_s(step), 0.0)

    def _unheld(self, step: Step, lidar: int) -> list[Vector]:
        """A few planes that agree can keep a speed that is known. It takes more to prove one that is not."""
        spread, fewest = step.normal_spread, fewest_holding(step)
        is_known = not self._is_starting and self._speed_sigma < _MOST_SIGMA_M_S
        unheld = [
            axis
            for axis, on, off in zip(spread.axes, spread.support, spread.dissent, strict=True)
            if on < fewest and not (is_known and on >= max(_FEWEST_HOLDING, off))
        ]
        self._unheld_of[lidar] = step.time_s, unheld
        for time_s, others in self._unheld_of.values() if unheld else []:
            if step.time_s - time_s < OTHER_LIDAR_S:
                unheld = [axis for axis in unheld if sum(so3.dot(axis, other) ** 2 for other in others) > 0.5]
        return unheld

    def _grow(self, unheld: list[Vector], contradicted: list[Vector], pull_m_s: float, elapsed_s: float) -> None:
        axes = np.array(unheld + [axis for axis in contradicted if axis not in unheld])
        self._along, self._held_s = axes.T @ axes, 0.0
        if self._speed_sigma < _MOST_SIGMA_M_S:
            self._cause = CONTRADICTED if contradicted else UNHELD
        self._speed_sigma += (
            math.sqrt(max(*through(axes, self._accel_covariance).diagonal(), _LEAST_SIGMA_M_S2**2)) * elapsed_s
        )
        if contradicted:
            self._speed_sigma = max(self._speed_sigma, _HIDDEN_PULL_GAIN * pull_m_s)

    def _hold(self, elapsed_s: float) -> None:
        """The smaller the doubt, the sooner it is gone."""
        self._held_s += elapsed_s
        self._longest_held_s = max(self._longest_held_s, self._held_s)
        if self._held_s >= _PROOF_S * min(self._speed_sigma / _MOST_SIGMA_M_S, 1.0):
            self._speed_sigma = self._position_sigma = 0.0


def holds_every_way(step: Step) -> bool:
    spread, fewest = step.normal_spread, fewest_holding(step)
    return all(on >= max(fewest, off) for on, off in zip(spread.support, spread.dissent, strict=True))


def rises_unseen(step: Step) -> bool:
    """Whether the rig goes straight up or down, and no plane shows that. Most lidars miss a lift's floor and ceiling."""
    spread, (x, y, z) = step.normal_spread, step.state[3]
    is_rising = abs(z) > max(_MOST_SIGMA_M_S, SURE_SIGMAS * math.hypot(x, y))
    return is_rising and spread.facing[0] < fewest_holding(step) and spread.axes[0][2] ** 2 > 0.5


def _speed_sigma_m_s(step: Step) -> float:
    """The window's own, along all axes together."""
    covariance = step.covariance
    return math.sqrt(covariance.item(6, 6) + covariance.item(7, 7) + covariance.item(8, 8))


def _accel_covariance(step: Step) -> Array:
    """(3, 3): of the acceleration that the IMU gives in the present attitude."""
    to_bias = accel_bias_jacobian(step.state[0], step.global_states)
    to_world = np.array(step.state[0]) @ to_bias
    to_world[:2, GRAVITY : GRAVITY + 2] = np.eye(2)
    return through(to_world, step.global_covariance)


def _creep(step: Step) -> Array | None:
    """A (3, 3) covariance to add to the position's drift.

    Where only the ground's slopes hold the position, the map follows each scan's error and keeps all of it.
    """
    spread, fewest = step.normal_spread, fewest_holding(step)
    axes = [
        axis
        for axis, on, facing in zip(spread.axes, spread.support, spread.facing, strict=True)
        if facing < fewest <= on
    ]
    if not axes:
        return None
    along = np.transpose(axes) @ axes
    creep: Array = along @ step.covariance[:3, :3] @ along
    return creep


def fewest_holding(step: Step) -> float:
    return max(_HOLDING_SHARE * step.fit.matched, _FEWEST_HOLDING)


def _scarcely_held(step: Step) -> list[Vector]:
    spread, fewest = step.normal_spread, fewest_holding(step)
    return [axis for axis, on in zip(spread.axes, spread.support, strict=True) if on < fewest]


def _contradicted(step: Step) -> list[Vector]:
    """The axes along which clearly more points lie off their planes than on them."""
    spread = step.normal_spread
    return [
        axis
        for axis, on, off in zip(spread.axes, spread.support, spread.dissent, strict=True)
        if off > 1.5 * on and off > fewest_holding(step)
    ]
