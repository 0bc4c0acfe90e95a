"""IMU readings in SI units, with what is wrong in their values marked or removed."""

import math

import numpy as np

from ..common.arrays import Array
from ..common.findings import Findings
from ..core.trajectory.global_states import GRAVITY_M_S2
from ..parameters.config import Config

GYRO_SCALES = {"rad/s": 1.0, "deg/s": math.pi / 180}
_FASTEST_GYRO_RAD_S = 36.0  # 2000 deg/s, the widest common range
_SPIKE_RAD_S, _SPIKE_M_S2 = 6.0, 120.0
_SLOW_HZ = 40.0
_GAP_S = 0.08
_SATURATED_SIGMA_RAD_S = 1.0


class ImuReadings:
    def __init__(self, config: Config, findings: Findings) -> None:
        self._config, self._findings = config, findings
        self.accel_unit = ""
        self._quiet = False
        self._seen_until_s = -math.inf
        self._period_s = math.inf
        self._fastest = dict.fromkeys(GYRO_SCALES, 0.0)

    def convert(self, raw: Array, known: int, gyro_unit: str) -> Array:
        """Rows for a bundle from raw[known:]. The rows before them are context."""
        self._quiet = raw[-1, 0] <= self._seen_until_s  # Samples that are run again have had their findings.
        self._seen_until_s = max(self._seen_until_s, raw[-1, 0])
        rows = np.zeros((len(raw), 8))
        rows[:, :7] = raw
        if gyro_unit != "rad/s":
            rows[:, 1:4] *= GYRO_SCALES[gyro_unit]
        if self.accel_unit == "g":
            rows[:, 4:7] *= GRAVITY_M_S2
        if len(rows) < 2 or known == len(rows):
            return rows[known:]
        jumps = np.abs(rows[1:] - rows[:-1])
        longest_s, *largest = jumps[max(known - 1, 0) :].max(axis=0).tolist()
        if longest_s > _GAP_S or self._period_s == math.inf:
            self._check_rate(jumps[:, 0], longest_s)
        fastest = float(np.abs(rows[:, 1:4]).max())
        if fastest >= max(self._fastest[gyro_unit], 1.0):
            self._mark_saturation(rows, fastest)
        if max(largest[:3]) > _SPIKE_RAD_S or max(largest[3:6]) > _SPIKE_M_S2:
            return self._without_spikes(rows, known)
        self._fastest[gyro_unit] = max(self._fastest[gyro_unit], fastest)
        return rows[known:]

    def _note(self, code: str, count: int = 1, **values: object) -> None:
        if not self._quiet:
            self._findings.note(code, count, **values)

    def choose_accel_unit(self, raw: Array, final: bool) -> bool:
        """Returns whether the choice changed. A jump looks like an IMU in g, so nothing is said until it is `final`."""
        norm, earlier = float(np.median(np.linalg.norm(raw[:, 4:7], axis=1))), self.accel_unit
        stated, seen = self._config.imu.accel_unit, "g" if norm < math.sqrt(GRAVITY_M_S2) else "m/s^2"
        self.accel_unit = stated if "accel_unit" in self._config.pinned else seen
        if final and not 0.4 < norm / (1 if self.accel_unit == "g" else GRAVITY_M_S2) < 2.5:
            self._findings.note("accel_scale", norm=norm, unit=self.accel_unit)
        elif final and (self.accel_unit == "g") != (stated == "g"):
            self._findings.note("accel_in_g" if seen == "g" else "accel_in_si", norm=norm)
        return self.accel_unit != earlier

    def choose_gyro_unit(self, raw: Array) -> str:
        """From the first samples. Only the lidar can confirm it."""
        if self._config.imu.gyro_unit == "deg/s":
            return "deg/s"
        if np.median(np.abs(raw[:, 1:4]).max(axis=1)) > _FASTEST_GYRO_RAD_S / 3:
            if "gyro_unit" in self._config.pinned:
                self._note("setting_questioned", name="gyro_unit", value="deg/s")
            else:
                self._note("gyro_unit", unit="deg/s")
                return "deg/s"
        return "rad/s"

    def _check_rate(self, steps_s: Array, longest_s: float) -> None:
        self._period_s = min(self._period_s, float(np.median(steps_s)))
        if self._period_s > 1 / _SLOW_HZ:
            self._note("imu_slow", hertz=1 / self._period_s)
        if longest_s > max(_GAP_S, 3.5 * self._period_s):
            self._note("imu_gap", seconds=longest_s)

    def _mark_saturation(self, rows: Array, fastest: float) -> None:
        """An axis stuck at the largest value yet, while the other axes go on changing."""
        at_limit = np.abs(rows[:, 1:4]) == fastest
        changing = (rows[1:, 1:4] != rows[:-1, 1:4]).any(axis=1)
        if ((at_limit[2:] & at_limit[1:-1] & at_limit[:-2]).any(axis=1) & changing[1:]).any():
            rows[at_limit.any(axis=1), 7] = _SATURATED_SIGMA_RAD_S
            self._note("imu_saturated", limit=fastest)

    def _without_spikes(self, rows: Array, known: int) -> Array:
        off = np.abs(rows[known:, 1:7] - np.median(rows[:, 1:7], axis=0))
        usual = 6 * np.median(off, axis=0) if len(off) > 4 else 0.0
        spikes = (off > np.repeat([_SPIKE_RAD_S, _SPIKE_M_S2], 3) + usual).any(axis=1)
        if spikes.any():
            self._note("imu_absurd", int(spikes.sum()))
        kept: Array = rows[known:][~spikes]
        return kept
