import numpy as np
import pytest

from slict2_ros.core.trajectory.uncertainty import PoseUncertainty


def test_a_predicted_pose_takes_on_the_uncertainty_of_the_velocity():
    root = np.random.default_rng(0).normal(size=(12, 12))
    window = root @ root.T
    position = window[:3, :3] + 0.01 * window[6:9, 6:9] + 2 * np.eye(3)
    rotation = window[3:6, 3:6].trace() / 3 + 3
    predicted = PoseUncertainty.after(window, 0.1, 2.0, 3.0)
    predicted.shrink(0.25)
    assert predicted.position_covariance == pytest.approx(position / 4)
    assert predicted.sigma_m(5.0) == pytest.approx(np.sqrt(position.trace() / 3 + 25 * rotation) / 2)
