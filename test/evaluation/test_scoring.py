from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from trajectories import ESTIMATE, TRUTH, circle

from slict2_ros.evaluation.scoring import PRISM_IN_BODY_M, score
from slict2_ros.files.trajectories import Trajectory


def test_alignment_removes_a_rigid_motion_and_nothing_else():
    wobble = np.outer((-1) ** np.arange(400), (0, 0, 0.03))
    moved = replace(ESTIMATE, positions=Rotation.from_rotvec((1, 2, 3)).apply(ESTIMATE.positions + wobble) + 9)
    assert score(moved, TRUTH, "nearest").ape_rmse_m == pytest.approx(0.03, rel=1e-3)
    assert score(replace(ESTIMATE, positions=1.1 * ESTIMATE.positions), TRUTH, "nearest").figures()[
        "rpe_rmse_m"
    ] == pytest.approx(0.166, abs=0.002)


def test_ntu_virals_protocol_has_the_prism_the_gaps_and_the_completeness_rule():
    prism = TRUTH.positions + Rotation.from_quat(TRUTH.quaternions).apply(np.array(PRISM_IN_BODY_M))
    gapped = Trajectory(
        *(np.delete(each, np.s_[200:400], axis=0) for each in (TRUTH.times_s, prism, TRUTH.quaternions))
    )
    assert score(circle(np.arange(0.02, 40, 0.1)), gapped, "ntu_viral").ape_rmse_m < 0.001
    assert score(ESTIMATE, gapped, "nearest").ape_rmse_m > 0.1
    assert score(circle(np.arange(0, 35, 0.1)), gapped, "ntu_viral").ape_rmse_m == np.inf
