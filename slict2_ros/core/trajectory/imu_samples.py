"""IMU samples as the window holds them, and their means over the spline's segments."""

import math

import numpy as np

from ...common.arrays import Array
from ..kernels.jit import kernel

# A sample is a row: time, gyro, accelerometer, and the standard deviation of each.
TIME, GYRO, ACCEL, GYRO_SIGMA, ACCEL_SIGMA, COLUMNS = 0, 1, 4, 7, 8, 9
LONGEST_BIN_S = 0.015


def binned(samples: Array, start_s: float, knot_s: float, segments: int) -> Array:
    """One sample for each segment that the samples reach, or several for a long segment.

    Readings are taken to be linear between samples, and what the spline cannot follow is averaged away.
    That is quicker, and keeps it from being taken for an IMU's errors.
    """
    parts = math.ceil(knot_s / LONGEST_BIN_S)
    work = np.zeros((2, segments * parts, COLUMNS))
    return work[1, : _bin(samples, start_s, knot_s / parts, work)]


@kernel
def _bin(samples: Array, start_s: float, bin_s: float, work: Array) -> int:
    """`work` is zeros, for the plain means and then for the result. Returns the count."""
    means, sharp, spans_s = work[0], work[1], work[1, :, TIME]
    period_s = bin_s
    for i in range(1, len(samples)):
        a, b = samples[i - 1], samples[i]
        interval_s = b[TIME] - a[TIME]
        first, last = math.floor((a[TIME] - start_s) / bin_s), math.floor((b[TIME] - start_s) / bin_s)
        for k in range(max(first, 0), min(last + 1, len(means))):
            from_s, to_s = max(a[TIME], start_s + k * bin_s), min(b[TIME], start_s + (k + 1) * bin_s)
            if to_s > from_s:
                u = ((from_s + to_s) / 2 - a[TIME]) / interval_s
                spans_s[k] += to_s - from_s
                for c in range(GYRO_SIGMA):
                    means[k, c] += (to_s - from_s) * (a[c] + u * (b[c] - a[c]))
                for c in (GYRO_SIGMA, ACCEL_SIGMA):
                    means[k, c] += (to_s - from_s) * interval_s * b[c] ** 2
    if len(samples) > 1:
        period_s = min((samples[-1, TIME] - samples[0, TIME]) / (len(samples) - 1), bin_s)
    count = 0
    for k in range(len(means)):
        if spans_s[k] > 0.01 * bin_s:
            for c in range(COLUMNS):
                means[count, c] = (means[k, c] if c < GYRO_SIGMA else math.sqrt(means[k, c])) / spans_s[k]
            count += 1
    # Both the straight lines and the mean flatten a curve. This gives back the value at the middle.
    flattened = 1 / 24 + (period_s / bin_s) ** 2 / 12
    for k in range(count):
        is_inner = 0 < k < count - 1 and means[k + 1, TIME] - means[k - 1, TIME] > 1.99 * bin_s
        for c in range(COLUMNS):
            sharp[k, c] = means[k, c]
            if is_inner and GYRO <= c < GYRO_SIGMA:
                sharp[k, c] -= flattened * (means[k - 1, c] - 2 * means[k, c] + means[k + 1, c])
    return count
