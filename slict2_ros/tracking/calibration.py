"""What is believed of the sensors, and the first guess of it from the IMU's samples alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..core.inputs.cloud import Cloud
from ..core.inputs.start import Start
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..parameters.config import Config
from ..parameters.scale import UNSCALED, Factors
from ..sensors.bundles import IMU_LEAD_S, ImuHistory
from ..sensors.imu_readings import ACCEL_SCALES, ImuUnits
from ..sensors.scans import Scan, scaled

ACCEL_UNIT_FINDINGS = ("accel_in_g", "accel_in_si", "accel_scale")  # They rest on gravity being in the readings.
_LEAST_GRAVITY = 0.4  # in either unit
_SHORTEST_MEAN_S = 0.9
_FASTEST_GYRO_RAD_S = 36.0  # 2000 deg/s, the widest common range
_SLOW_IMU_PERIOD_S = 0.045  # An IMU that is slower than this misses the changes of rate that show a small time offset.


@dataclass(frozen=True)
class Calibration:
    """Each field but the last has an entry for each lidar. A repair tries other values of them."""

    extrinsics: Array  # (lidars, 4, 4): T_imu_lidar
    given_extrinsics: Array
    stated_extrinsics: Array  # those that were given, or that a repair has told the user of
    extrinsic_is_bounded: tuple[bool, ...]  # whether the user gave it, so that it is refined only within its tolerance
    time_offsets_s: tuple[float, ...]  # added to the lidar's stamps, to put them on the IMU's clock
    offset_is_fixed: tuple[bool, ...]
    # Where in its scans, as a share, a lidar's clouds are deskewed to already. None if they are not.
    deskewed_to: tuple[float | None, ...]
    sweep_shares: tuple[float, ...]  # of the time between its scans, where that is all that their point times rest on
    cloud_scales: tuple[Factors, ...]  # on top of each scan's own
    units: ImuUnits

    @classmethod
    def of(cls, extrinsics: Array, offset_is_fixed: tuple[bool, ...], is_bounded: tuple[bool, ...]) -> "Calibration":
        """With nothing yet learnt from the data."""
        count = len(extrinsics)
        clouds = (None,) * count, (1.0,) * count, (UNSCALED,) * count
        return cls(extrinsics, extrinsics, extrinsics, is_bounded, (0.0,) * count, offset_is_fixed, *clouds, ImuUnits())

    def start(self, anchor: Array | None = None) -> Start:
        return Start(
            self.extrinsics, self.time_offsets_s, self.offset_is_fixed, self.extrinsic_is_bounded, anchor=anchor
        )

    def adjusted(self, lidar: int, turn: Array, time_offset_s: float) -> "Calibration":
        """With that lidar's R_imu_lidar turned from the left, and this time offset."""
        extrinsics, offsets_s = self.extrinsics.copy(), list(self.time_offsets_s)
        extrinsics[lidar, :3, :3], offsets_s[lidar] = turn @ self.extrinsics[lidar, :3, :3], time_offset_s
        stated = self.stated_extrinsics.copy()
        if not np.allclose(turn, np.eye(3)):
            stated[lidar] = extrinsics[lidar]
        return replace(self, extrinsics=extrinsics, stated_extrinsics=stated, time_offsets_s=tuple(offsets_s))

    def with_deskewed_to(self, lidar: int, share: float | None) -> "Calibration":
        return replace(self, deskewed_to=(*self.deskewed_to[:lidar], share, *self.deskewed_to[lidar + 1 :]))

    def with_sweep_share(self, lidar: int, share: float) -> "Calibration":
        return replace(self, sweep_shares=(*self.sweep_shares[:lidar], share, *self.sweep_shares[lidar + 1 :]))

    def with_cloud_scale(self, lidar: int, scale: Factors) -> "Calibration":
        return replace(self, cloud_scales=(*self.cloud_scales[:lidar], scale, *self.cloud_scales[lidar + 1 :]))

    def instant_s(self, scan: Scan) -> float:
        """How long after its stamp a scan is deskewed to, or 0 if it is not."""
        share, cloud = self.deskewed_to[scan.cloud.lidar], scan.cloud
        return 0.0 if share is None else cloud.start_s + share * (cloud.end_s - cloud.start_s) - scan.stamp_s

    def applied_to(self, scan: Scan) -> Cloud:
        cloud, lidar = scan.cloud, scan.cloud.lidar
        if (share := self.deskewed_to[lidar]) is not None:
            cloud = cloud.as_deskewed(share)
        elif self.sweep_shares[lidar] != 1:
            cloud = cloud.quickened(self.sweep_shares[lidar], scan.stamp_s)
        scale = self.cloud_scales[lidar]
        return cloud if scale == UNSCALED else cloud.with_points(scaled(cloud.points, (*scale, 1.0)))


def first_guess(given: Calibration, cloud: Cloud, imu: ImuHistory, config: Config, findings: Findings) -> Calibration:
    """With the IMU's units, from the size of its readings during the first cloud."""
    scales = _scales_of(config)
    samples = scales.to_si(imu.between(cloud.start_s - IMU_LEAD_S, cloud.end_s))
    units = scales._replace(gyro=_gyro_unit(samples, config, findings), accel=_accel_unit(samples, config)[0])
    guess = replace(given, units=units)
    if _SLOW_IMU_PERIOD_S < np.diff(imu.rows[:9, 0]).min(initial=np.inf) < np.inf:
        return replace(guess, offset_is_fixed=(True,) * len(guess.extrinsics))
    return guess


def confirmed_accel_unit(first: Cloud, last: Cloud, imu: ImuHistory, config: Config, findings: Findings) -> str:
    """From several clouds' samples. The user is told only now, since a rig in mid-jump looks like an IMU in g."""
    unit, norm = _accel_unit(_scales_of(config).to_si(imu.between(first.start_s - IMU_LEAD_S, last.end_s)), config)
    if norm < _LEAST_GRAVITY:
        findings.note("gravity_missing", norm=norm)
    elif not 0.4 < norm * ACCEL_SCALES[unit] / GRAVITY_M_S2 < 2.5:
        findings.note("accel_scale", norm=norm, unit=unit)
    elif (unit == "g") != (config.imu.accel_unit == "g"):
        findings.note("accel_in_g" if unit == "g" else "accel_in_si", norm=norm)
    return unit


def lacks_gravity(first: Cloud, last: Cloud, imu: ImuHistory, units: ImuUnits, findings: Findings) -> bool:
    """Over a second, a rig's own accelerations all but cancel, and gravity does not unless the rig tumbles."""
    raw = imu.between(first.start_s, last.end_s)
    mean, span_s = units._replace(accel="m/s^2").to_si(raw)[:, 1:7].mean(axis=0), raw[-1, 0] - raw[0, 0]
    norm = math.hypot(*mean[3:])
    if norm >= _LEAST_GRAVITY or span_s < _SHORTEST_MEAN_S or math.hypot(*mean[:3]) * span_s > math.pi / 2:
        return False
    findings.retract(*ACCEL_UNIT_FINDINGS)
    findings.note("gravity_missing", norm=norm)
    return True


def _scales_of(config: Config) -> ImuUnits:
    """What the user has set, before the units are known."""
    return ImuUnits(gyro_scale=config.imu.gyro_scale or UNSCALED, accel_scale=config.imu.accel_scale or UNSCALED)


def _accel_unit(samples: Array, config: Config) -> tuple[str, float]:
    """The unit, and the median size of the readings."""
    norm = float(np.median(np.linalg.norm(samples[:, 4:7], axis=1)))
    if "accel_unit" in config.set_by_user:
        return config.imu.accel_unit, norm
    return "g" if norm < math.sqrt(GRAVITY_M_S2) else "m/s^2", norm


def _gyro_unit(samples: Array, config: Config, findings: Findings) -> str:
    """Only readings that are too large for rad/s show the unit. Otherwise it takes the lidar, and a repair."""
    if config.imu.gyro_unit == "deg/s":
        return "deg/s"
    if not np.median(np.abs(samples[:, 1:4]).max(axis=1)) > _FASTEST_GYRO_RAD_S / 3:
        return "rad/s"
    if "gyro_unit" in config.set_by_user:
        findings.note("setting_questioned", name="gyro_unit", value="deg/s")
        return "rad/s"
    findings.note("gyro_unit", unit="deg/s")
    return "deg/s"
