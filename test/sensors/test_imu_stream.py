"""Samples that are stamped in bursts, lost, or repeated."""

import numpy as np
import pytest
from faults import in_bursts

from slict2_ros.common.findings import Findings
from slict2_ros.sensors.imu_stream import ImuStream


def samples(hertz, seconds=6):
    """Of a rig that sways. The accelerometer's x holds the true time."""
    times_s, rng = np.arange(0, seconds, 1 / hertz), np.random.default_rng(1)
    gyro = np.sin(3 * times_s)[:, None] + rng.normal(0, 0.003, (len(times_s), 3))
    return np.column_stack((times_s, gyro, times_s, rng.normal(5, 0.05, (len(times_s), 2))))


def through(rows, batch=20):
    findings = Findings()
    stream = ImuStream(findings)
    for some in np.split(rows, range(batch, len(rows), batch)):
        assert stream.add(some) is None
    stream.flush()
    return stream.rows, {each.code for each in findings}


@pytest.mark.parametrize(
    ("hertz", "longest_s", "spacing_s", "shortest_s"),
    [
        (400, 0.06, 1e-3, 0.006),
        (100, 0.1, 2e-3, 0.02),
        (1000, 0.016, 7e-5, 0.016),
        (200, 0.016, 2e-4, 0.016),
        (400, 0.0103, 1e-6, 0.0103),
    ],
)
def test_bursts_are_spread_to_the_times_of_sampling_however_they_are_batched(hertz, longest_s, spacing_s, shortest_s):
    rows = samples(hertz)
    rows[:, 0] = in_bursts(rows[:, 0], longest_s, spacing_s, shortest_s)
    spread, said = through(rows)
    late_s = (spread[:, 0] - spread[:, 4])[(spread[:, 4] > 1.5) & (spread[:, 4] < 5.8)]
    assert said == {"imu_bunched"} and len(spread) > 0.99 * len(rows)
    assert late_s.std() < 0.15 / hertz + 5e-4 and abs(late_s.mean()) < 1 / hertz
    np.testing.assert_array_equal(through(rows, batch=1)[0], spread)


def test_lost_samples_are_not_taken_for_bursts():
    rows, rng = samples(200), np.random.default_rng(2)
    for is_kept in (np.arange(1200) % 20 < 5, rng.random(1200) < 0.6, np.repeat(rng.random(240) < 0.6, 5)):
        kept, said = through(rows[is_kept])
        assert not said
        np.testing.assert_array_equal(kept, rows[is_kept])


def test_an_imu_beyond_the_limit_is_thinned():
    kept, said = through(samples(20_000, 0.5))
    assert said == {"imu_too_fast"} and np.diff(kept[:, 0]).min() > 0.99e-4 and len(kept) > 4000


def test_a_frozen_imus_copies_are_dropped_until_it_recovers():
    rows = samples(100)
    rows[200:300, 1:] = rows[199, 1:]
    for batch in (1, 20):
        kept, said = through(rows, batch)
        assert said == {"imu_frozen"}
        np.testing.assert_array_equal(kept, np.delete(rows, np.s_[200:300], axis=0))


def test_an_imu_that_is_polled_too_fast_keeps_the_first_of_each_reading():
    rows = np.repeat(samples(100), 4, axis=0)
    rows[:, 0] = np.arange(len(rows)) / 400
    kept, said = through(rows)
    assert said == {"imu_repeated"}
    np.testing.assert_allclose(kept[-500:], samples(100)[-500:])


def test_a_simulated_imu_without_noise_may_read_the_same_for_ever():
    times_s = np.arange(600) / 100
    speed = np.sin(np.pi * times_s.clip(1, 3) / 2 - np.pi / 2).round(12)
    rows = np.column_stack((times_s, np.outer(speed, (0, 0, 1, 1, 1)), np.full(600, 9.8)))
    kept, said = through(rows)
    assert not said and len(kept) == len(rows)
