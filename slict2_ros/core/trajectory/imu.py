"""The IMU samples of the window, their noise, and propagation with them."""

import math

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..inputs.settings import Settings
from ..kernels import so3
from ..kernels.jit import kernel
from .global_states import ACCEL_BIAS, GYRO_BIAS, gravity_of
from .imu_errors import SMOOTHING_S, follow_slowly
from .imu_samples import ACCEL, ACCEL_SIGMA, COLUMNS, GYRO, GYRO_SIGMA, TIME
from .spline import put_pose
from .trust import Trust

_Pair = tuple[float, float]  # for the gyro, then for the accelerometer
_DIFFERENCE_ORDER = 4
_NOISE_MEMORY_S = 2.0
_GYRO_SCALE_ERROR = 0.002
# A gap in the samples is bridged by a straight line. A hand-held rig's true readings stray from that line at about
# these rates, up to these limits.
_GAP_RAD_S2, _GAP_M_S3 = 15.0, 60.0
_MOST_GAP_RAD_S, _MOST_GAP_M_S2 = 1.5, 8.0


class ImuWindow:
    """Gives each sample a sigma from the measured noise, and interpolates samples for segments that would have none."""

    def __init__(self, settings: Settings, trust: Trust) -> None:
        self.samples = np.empty((0, COLUMNS))
        self._knot_s = settings.knot_length_s
        self._least_density = (settings.gyro_noise, settings.accel_noise)
        self._recent = np.empty((0, COLUMNS))
        self._sums = np.zeros(3)  # count, and squared differences of gyro and accelerometer
        self.period_s = self._knot_s
        self.trust = trust
        self.rest = np.zeros(6)  # the readings' recent level; see imu_errors.py
        # Each of these is for the gyro, then for the accelerometer.
        self.white_sigmas = (0.0, 0.0)  # of one sample, as far as the samples themselves show it
        self.sigmas = (0.0, 0.0)  # of one sample, with the error that the lidar has shown too

    def append(self, rows: Array) -> None:
        """Take the rows of a bundle, which must be later than all before them."""
        if not len(rows):
            return
        known = len(self._recent)
        rows = np.concatenate((self._recent, rows))
        self._recent = rows[-2 * _DIFFERENCE_ORDER :]
        room = len(rows) + int((rows[-1, TIME] - rows[0, TIME]) / self._knot_s * 2) + 1
        samples = np.empty((len(self.samples) + room, COLUMNS))
        samples[: len(self.samples)] = self.samples
        densities, fresh = (self._least_density, self.trust.densities), samples[len(self.samples) :]
        count, self.period_s, self.white_sigmas, self.sigmas = _take(
            rows, known, self.period_s, self._knot_s, *densities, self._sums, self.rest, np.empty(len(rows) - 1), fresh
        )
        self.samples = samples[: len(self.samples) + count]

    def since(self, time_s: float) -> Array:
        """The samples from the last one before `time_s` on."""
        return self.samples[max(int(self.samples[:, TIME].searchsorted(time_s)) - 1, 0) :]

    def drop_before(self, time_s: float) -> None:
        self.samples = self.since(time_s - SMOOTHING_S)


@kernel
def _take(
    rows: Array, known: int, period_s: float, knot_s: float, least: _Pair, learnt: _Pair, sums: Array, rest: Array,
    intervals_s: Array, fresh: Array,
) -> tuple[int, float, _Pair, _Pair]:  # fmt: skip
    """Fills `fresh`. Returns how many samples that holds, the period, the white sigmas and the whole ones."""
    for i in range(len(intervals_s)):
        intervals_s[i] = rows[i + 1, TIME] - rows[i, TIME]
    period_s = _upper_median(intervals_s) if len(intervals_s) else period_s
    gyro, accel = _track_noise(rows, known, period_s, sums)
    gyro, accel = math.sqrt(gyro**2 + least[0] ** 2 / period_s), math.sqrt(accel**2 + least[1] ** 2 / period_s)
    sigmas = (math.sqrt(gyro**2 + learnt[0] ** 2 / period_s), math.sqrt(accel**2 + learnt[1] ** 2 / period_s))
    count = _weigh_and_fill(rows, known, period_s, knot_s, sigmas, fresh)
    follow_slowly(fresh[:count], rest)
    return count, period_s, (gyro, accel), sigmas


@kernel
def _upper_median(values: Array) -> float:
    """By Hoare's selection, which reorders them. numba's own sorting takes seconds to compile."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(values[middle])


@kernel
def _track_noise(rows: Array, known: int, period_s: float, sums: Array) -> tuple[float, float]:
    """The white noise of gyro and accelerometer, from fourth differences, in which smooth motion all but cancels."""
    keep = math.exp(-(len(rows) - known) * period_s / _NOISE_MEMORY_S)
    for k in range(3):
        sums[k] *= keep
    for i in range(max(known, _DIFFERENCE_ORDER), len(rows)):
        if rows[i, TIME] - rows[i - _DIFFERENCE_ORDER, TIME] > (_DIFFERENCE_ORDER + 2) * period_s:
            continue
        sums[0] += 1
        for c in range(GYRO, GYRO + 6):
            ends, inner = rows[i, c] + rows[i - 4, c], rows[i - 1, c] + rows[i - 3, c]
            sums[1 if c < ACCEL else 2] += (ends - 4 * inner + 6 * rows[i - 2, c]) ** 2
    if sums[0] == 0:
        return 0.02, 0.3
    gain = 70 * 3 * sums[0]  # 70 is the sum of the squared binomial weights
    return math.sqrt(sums[1] / gain), math.sqrt(sums[2] / gain)


@kernel
def _weigh_and_fill(
    rows: Array, known: int, period_s: float, knot_s: float, sigmas: tuple[float, float], out: Array
) -> int:
    """Write rows[known:] to `out` with their sigmas, and with about one interpolated sample a knot between them."""
    count = 0
    for i in range(known, len(rows)):
        before = rows[max(i - 1, 0)]
        interval_s = rows[i, TIME] - before[TIME]
        parts = max(1, int(interval_s / knot_s + 0.5))
        # Interpolated samples share the weight of the real one that ends them.
        share = math.sqrt(max(1.0, min(parts, period_s / knot_s)))
        for part in range(1, parts + 1):
            u, sample = part / parts, out[count]
            for c in range(COLUMNS):
                sample[c] = before[c] + u * (rows[i, c] - before[c])
            gap_s = max(interval_s - 2.5 * period_s, 0.0) * math.sqrt(u * (1 - u))
            omega = so3.vector_at(sample, GYRO)
            sigma = math.sqrt(sigmas[0] ** 2 + _GYRO_SCALE_ERROR**2 * so3.dot(omega, omega))
            sample[GYRO_SIGMA] += share * sigma + min(_GAP_RAD_S2 * gap_s, _MOST_GAP_RAD_S)
            sample[ACCEL_SIGMA] += share * sigmas[1] + min(_GAP_M_S3 * gap_s, _MOST_GAP_M_S2)
            count += 1
    return count


@kernel
def irregularities(rows: Array, before: Array) -> tuple[float, float, float, float, bool]:
    """Of (n, 7) samples that follow the (7,) one `before`.

    The shortest and longest step in time; the least and most of each sample's largest reading; and whether any
    sample repeats the readings of the last. The most is infinite if any number is not finite.
    """
    shortest_s, longest_s, least, most, has_copy = 1e300, -1e300, 1e300, 0.0, False
    for i in range(len(rows)):
        last, size, is_copy = rows[i - 1] if i else before, 0.0, True
        for c in range(1, 7):
            size, is_copy = max(size, abs(rows[i, c])), is_copy and rows[i, c] == last[c]
        shortest_s, longest_s = min(shortest_s, rows[i, TIME] - last[TIME]), max(longest_s, rows[i, TIME] - last[TIME])
        for c in range(7):
            size = size if math.isfinite(rows[i, c]) else math.inf
        least, most, has_copy = min(least, size), max(most, size), has_copy or is_copy
    return shortest_s, longest_s, least, most, has_copy


@kernel
def extremes(rows: Array, first: int) -> tuple[float, float, float, float, float]:
    """The largest step of time, of a gyro's axis and of an accelerometer's, into any row from `first` on.

    Then the largest reading of a gyro's axis and of an accelerometer's, in all rows.
    """
    longest_s = gyro_jump = accel_jump = fastest = hardest = 0.0
    for i in range(len(rows)):
        row, before = rows[i], rows[i - 1 if i >= max(first, 1) else i]
        longest_s = max(longest_s, row[TIME] - before[TIME])
        for axis in range(3):
            gyro_jump = max(gyro_jump, abs(row[GYRO + axis] - before[GYRO + axis]))
            accel_jump = max(accel_jump, abs(row[ACCEL + axis] - before[ACCEL + axis]))
            fastest, hardest = max(fastest, abs(row[GYRO + axis])), max(hardest, abs(row[ACCEL + axis]))
    return longest_s, gyro_jump, accel_jump, fastest, hardest


@kernel
def summarise(samples: Array) -> tuple[Vector, float, float, float]:
    """The mean gyro reading, the readings' spread about it, and the largest sigma of each sensor."""
    mean, square, gyro_sigma, accel_sigma = so3.ZERO, 0.0, 0.0, 0.0
    for i in range(len(samples)):
        gyro = so3.vector_at(samples[i], GYRO)
        mean = so3.add_scaled(mean, 1 / len(samples), gyro)
        square += so3.dot(gyro, gyro) / len(samples)
        gyro_sigma, accel_sigma = max(gyro_sigma, samples[i, GYRO_SIGMA]), max(accel_sigma, samples[i, ACCEL_SIGMA])
    return mean, math.sqrt(max(square - so3.dot(mean, mean), 0.0) / 3), gyro_sigma, accel_sigma


@kernel
def integrate(
    samples: Array, global_states: Array, start: tuple[Matrix, Vector, Vector], from_s: float, to_s: float
) -> tuple[Matrix, Vector, Vector]:
    """Carry (R, p, v) from one time to another, either way, by the midpoint rule.

    Readings are linear between samples, and constant beyond the first and the last.
    """
    rotation, position, velocity = start
    gravity, last = gravity_of(global_states), len(samples) - 1
    forward, now_s = to_s > from_s, from_s
    after = 0  # the first sample that is later than the coming step
    while after <= last and (samples[after, TIME] <= now_s if forward else samples[after, TIME] < now_s):
        after += 1
    while now_s < to_s if forward else now_s > to_s:
        a, b = samples[max(after - 1, 0)], samples[min(after, last)]
        if forward:
            next_s = min(to_s, b[TIME]) if after <= last else to_s
        else:
            next_s = max(to_s, a[TIME]) if after > 0 else to_s
        h = next_s - now_s
        u = (now_s + h / 2 - a[TIME]) / (b[TIME] - a[TIME]) if b[TIME] > a[TIME] else 0.0
        gyro = so3.add_scaled(so3.scale(1 - u, so3.vector_at(a, GYRO)), u, so3.vector_at(b, GYRO))
        accel = so3.add_scaled(so3.scale(1 - u, so3.vector_at(a, ACCEL)), u, so3.vector_at(b, ACCEL))
        half_turn = so3.exp(so3.scale(h / 2, so3.sub(gyro, so3.vector_at(global_states, GYRO_BIAS))))
        rotation = so3.matmul(rotation, half_turn)
        accel = so3.sub(so3.apply(rotation, so3.sub(accel, so3.vector_at(global_states, ACCEL_BIAS))), gravity)
        rotation = so3.matmul(rotation, half_turn)
        position = so3.add_scaled(so3.add_scaled(position, h, velocity), h * h / 2, accel)
        velocity = so3.add_scaled(velocity, h, accel)
        now_s = next_s
        after += 1 if forward else -1
    return so3.orthonormalised(rotation), position, velocity


@kernel
def propagate(
    samples: Array, global_states: Array, start: tuple[Matrix, Vector, Vector], from_s: float,
    control: Array, first_s: float, knot_s: float,
) -> None:  # fmt: skip
    """Set control points, the first of which has most influence at `first_s`, to the poses that the IMU predicts."""
    state, now_s = start, from_s
    for m in range(len(control)):
        state = integrate(samples, global_states, state, now_s, first_s + m * knot_s)
        now_s = first_s + m * knot_s
        put_pose(control[m], state[0], state[1])
