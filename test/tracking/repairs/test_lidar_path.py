from itertools import islice

import numpy as np
from faults import lidar_poses
from helpers import pipeline_of

from slict2_ros import Odometry
from slict2_ros.common.work import at_once
from slict2_ros.simulation.recorder import feed
from slict2_ros.tracking.repairs.kind import Evidence, Trigger
from slict2_ros.tracking.repairs.lidar_path import lidar_path


def test_a_path_that_begins_in_a_fast_turn_is_true_if_its_first_scan_was_tracked(walk, scans):
    odometry = Odometry(walk.extrinsics)
    list(islice(feed(odometry, walk.imu, scans), len(scans)))
    path = at_once(
        lidar_path(
            Evidence.of(Trigger.STRAIN, 0, pipeline_of(odometry).tracker._history, None, frozenset(), np.zeros(6, bool))
        )
    )
    truth = lidar_poses(walk, path.times_s + walk.imu[0, 0])
    errors_m = (np.linalg.inv(truth[0]) @ truth - np.linalg.inv(path.poses[0]) @ path.poses)[:, :3, 3]
    assert path.is_held.sum() > 35 and np.linalg.norm(errors_m, axis=1).max() < 0.1
