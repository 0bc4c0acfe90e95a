"""The first guess that an estimator starts from."""

from dataclasses import dataclass
from typing import NamedTuple

from ...common.arrays import Array
from .moving_body import MovingBody
from .wheel_model import UNLEARNT, WheelModel

GRAVITY_SIGMA_M_S2 = 0.5


class KnownImu(NamedTuple):
    """What an earlier estimator has learnt."""

    states: Array  # the inertial ones among the global states, with gravity along the new world's axes
    covariance: Array
    densities: tuple[float, float]  # see trajectory/trust.py


@dataclass(frozen=True)
class Start:
    """What is known, or guessed, at the middle of the first scan."""

    extrinsics: Array  # (lidars, 4, 4): T_imu_lidar
    time_offsets_s: tuple[float, ...]  # added to each lidar's stamps to put them on the IMU's clock
    offset_is_fixed: tuple[bool, ...]
    extrinsic_is_bounded: tuple[bool, ...]  # whether its correction must stay within its tolerance
    up_imu: Array | None = None  # (3,), the world's z, of any length. None: where the accelerometer points
    velocity_imu: tuple[float, ...] = (0.0, 0.0, 0.0)  # m/s
    speed_sigma: float = 1.5  # m/s
    gravity_sigma: float = GRAVITY_SIGMA_M_S2
    anchor: Array | None = None  # a T_world_imu, whose position and heading are taken at the scan's end
    is_reviewed: bool = False  # whether an earlier start-up has chosen this guess, so that it needs no other
    imu: KnownImu | None = None
    bodies: tuple[MovingBody, ...] = ()
    wheels: WheelModel = UNLEARNT

    @property
    def is_known(self) -> bool:
        """Whether all this comes from an earlier estimate, in a world that is level already."""
        return self.imu is not None
