"""People who walked by are left out of the saved maps."""

import numpy as np
from helpers import pass_of, pipe, truth_at

from slict2_ros.common.geometry import transform_points
from slict2_ros.core.maps.interface import joined
from slict2_ros.files.maps import load_surfels
from slict2_ros.simulation.recorder import messages_of


def test_passers_by_leave_the_map_and_the_dense_cloud_and_the_walls_stay(long_walk, tmp_path):
    simulation, scans = long_walk
    runner = pipe(messages_of(simulation, scans), dense_resolution_m=0.1)
    snapshot = runner.snapshot()
    snapshot.write(tmp_path)
    T_true_track = truth_at(simulation, snapshot.summary.stamps_ns[-1:])[0] @ np.linalg.inv(snapshot.summary.poses[-1])

    def counts(positions):
        """In the open, and on the building or its furniture."""
        points = transform_points(T_true_track, positions).astype(np.float32)
        off_m = simulation.scene.compute_distance(points).numpy()
        return np.array([(off_m > 0.2).sum(), (off_m < 0.05).sum()])

    before, after = counts(joined(pass_of(runner).surfels())["position"]), counts(load_surfels(tmp_path)["position"])
    assert before[0] > 100 and after[0] < 0.1 * before[0] and after[1] > 0.98 * before[1]
    dense = np.concatenate(list(snapshot.dense.pieces()))
    cleared = np.concatenate(list(snapshot.map.cleared(iter([dense]))))
    before, after = (counts(np.column_stack([each[axis] for axis in "xyz"])) for each in (dense, cleared))
    assert after[0] < 0.2 * before[0] and after[1] > 0.95 * before[1]
