import numpy as np
import pytest
from splines import central_differences

from slict2_ros.core.trajectory.global_states import GYRO_SCALE, INERTIAL_STATES
from slict2_ros.core.trajectory.imu_errors import ERROR_STATES, corrected, fill_error_jacobian
from slict2_ros.core.trajectory.imu_samples import binned
from slict2_ros.core.trajectory.trust import Trust

AMPLITUDES, PHASES = np.array([1.0, 1.5, 2, 8, 9, 10]), np.arange(6) * 0.1 + 0.3


def error_jacobians(samples, rest, first_s, step_s, count):
    jacobians = np.zeros((count, 8, ERROR_STATES))
    for k, jacobian in enumerate(jacobians):
        fill_error_jacobian(samples, rest, first_s + k * step_s, jacobian)
    return jacobians


def readings(times_s, hertz):
    return AMPLITUDES * np.sin(2 * np.pi * hertz * times_s[:, None] + PHASES)


def samples_of(hertz, rate_hz=400):
    times_s = np.arange(-0.3, 0.5, 1 / rate_hz) + 0.0007
    return np.column_stack((times_s, readings(times_s, hertz), np.tile((0.01, 0.1), (len(times_s), 1))))


def test_in_slow_and_large_motion_the_errors_jacobians_are_the_true_ones():
    samples = samples_of(0.5)

    def as_biases(step):
        return -corrected(samples, np.concatenate((np.zeros(GYRO_SCALE), step)))[140, 1:7]

    (jacobian,) = error_jacobians(samples, np.zeros(6), samples[140, 0], 0.01, 1)
    numeric = central_differences(as_biases, INERTIAL_STATES - GYRO_SCALE)
    np.testing.assert_allclose(jacobian[:6], numeric, rtol=0.02, atol=1e-9)


def test_noise_at_rest_says_nothing_of_the_errors():
    samples, rest = samples_of(0.0), readings(np.zeros(1), 0.0)[0]
    samples[:, 1:7] += np.random.default_rng(0).normal(0, (0.005,) * 3 + (0.1,) * 3, (len(samples), 6))
    jacobians = error_jacobians(samples, rest, 0.0, 0.01, 20)
    assert not np.ptp(jacobians, axis=0).any()


@pytest.mark.parametrize("rate_hz", [100, 385, 1000])
@pytest.mark.parametrize("knot_s", [0.005, 0.01, 0.05])
def test_bins_hold_the_readings_at_their_middles_and_the_noise_of_their_samples(rate_hz, knot_s):
    bins = binned(samples_of(2.0, rate_hz), 0.0, knot_s, round(0.2 / knot_s))
    np.testing.assert_allclose(bins[1:-1, 1:7] / AMPLITUDES, readings(bins[1:-1, 0], 2.0) / AMPLITUDES, atol=2e-3)
    assert (bins[:, 7] ** -2).sum() == pytest.approx(0.2 * rate_hz / 0.01**2)


@pytest.mark.parametrize(("lasting", "rises"), [(0.9, True), (-0.3, False)])
def test_trust_falls_while_corrections_go_the_same_way(lasting, rises):
    trust, rng, correction = Trust(), np.random.default_rng(0), np.zeros(6)
    first = np.array(trust.densities)
    for _ in range(100):
        correction = lasting * correction + rng.normal(0, 1e-3, 6)
        trust.learn(tuple(correction[:3].tolist()), tuple(correction[3:].tolist()))
    assert np.all(trust.densities > 1.3 * first) if rises else np.all(trust.densities < first / 2)
