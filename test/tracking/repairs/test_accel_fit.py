"""The accelerometer against a path whose accelerations are known."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slict2_ros.core.trajectory.global_states import GRAVITY_M_S2
from slict2_ros.tracking.repairs.accel_fit import ALL_AXES, CLOUD, AccelSpans

SIGNS = np.array(list(itertools.product((1.0, -1.0), repeat=3)))


def spans_of(accel_errors=(1, 1, 1), cloud_error=1):
    rng = np.random.default_rng(1)
    rotations, accelerations = Rotation.from_rotvec(rng.normal(0, 0.4, (30, 3))), rng.normal(0, 2, (30, 3))
    readings = rotations.inv().apply(accelerations + np.array([0, 0, GRAVITY_M_S2])) * accel_errors
    matrices = rotations.as_matrix()
    return AccelSpans(cloud_error * accelerations, np.zeros((30, 3)), matrices * readings[:, None], matrices, 3)


@pytest.mark.parametrize("wrong", range(len(SIGNS)))
def test_of_all_signs_only_those_that_undo_the_fault_fit(wrong):
    fits = spans_of(SIGNS[wrong]).fits(SIGNS)
    assert [k for k, fit in enumerate(fits) if fit.is_sound] == [wrong]
    assert fits[wrong].error_m_s2 < 1e-6 and fits[wrong].gravity_m_s2 == pytest.approx(GRAVITY_M_S2)


@pytest.mark.parametrize(
    ("unknown", "errors"), [(ALL_AXES, ((0.8, 0.8, 0.8), 1)), (1, ((1, 0.8, 1), 1)), (CLOUD, ((1, 1, 1), 0.8))]
)
def test_an_unknown_factor_undoes_a_wrong_scale(unknown, errors):
    fit = spans_of(*errors).fit(unknown)
    assert fit.is_sound and fit.factor == pytest.approx(1.25, abs=1e-3)
