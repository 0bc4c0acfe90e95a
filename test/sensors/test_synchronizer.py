import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from slict2_ros import Odometry
from slict2_ros.common.findings import Findings
from slict2_ros.sensors.imu_stream import ImuStream

STEPS_S = st.sampled_from([0.005, 0.005, 0.005, 0.1, 0.1, 0.0, 1e-6, -0.003, -0.7, 0.4, 30.0, -1e6, 1e8])
READINGS = st.sampled_from([0.1, 0.1, 0.1, -3.0, 0.0, 50.0, 1e9, np.nan, np.inf])
RAYS = np.random.default_rng(0).normal(size=(600, 3))
ROOM = RAYS / np.abs(RAYS / (4, 3, 2)).max(axis=1, keepdims=True)


def through(batches):
    stream = ImuStream(Findings())
    for batch in batches:
        if stream.add(batch) is not None:  # Time has jumped back.
            break
    return stream.rows


@given(st.lists(st.tuples(STEPS_S, READINGS, st.integers(1, 12)), min_size=1, max_size=20), st.integers(1, 30))
def test_samples_come_out_finite_and_in_order_however_they_are_batched(runs, batch):
    steps_s, readings = (np.repeat([run[k] for run in runs], [run[2] for run in runs]) for k in (0, 1))
    rows = np.column_stack((np.cumsum(steps_s), np.outer(readings, np.ones(5)), np.arange(len(readings))))
    singly = through(rows[:, None])
    assert np.isfinite(singly).all() and (np.diff(singly[:, 0]) > 0).all()
    np.testing.assert_array_equal(through(np.split(rows, range(batch, len(rows), batch))), singly)


@settings(max_examples=settings().max_examples // 2)
@given(
    st.lists(st.tuples(st.integers(0, 3), STEPS_S, READINGS, st.sampled_from([0, 5, 600, 600])), max_size=40),
    st.integers(1, 2),
)
def test_any_stamps_in_any_order_give_finite_poses_at_most_one_a_scan(events, lidars):
    odometry, imu_s, scan_s, scans, estimates = Odometry([np.eye(4)] * lidars, {"map_memory_mb": 8}), 0.0, 0.0, 0, []
    for kind, step_s, reading, count in events:
        if kind < 2:
            times_s = imu_s + step_s + 0.005 * np.arange(20)
            odometry.add_imu((times_s * 1e9).astype(np.int64), np.full((20, 3), reading), np.tile((0, 0, 9.8), (20, 1)))
            imu_s = times_s[-1]
        else:
            scan_s, scans = scan_s + step_s, scans + 1
            odometry.add_scan(round(scan_s * 1e9), ROOM[:count], np.linspace(0, 0.1, count), kind % lidars)
        estimates += odometry.process()
    estimates += odometry.finish()
    assert len(estimates) <= scans and all(np.isfinite(estimate.pose).all() for estimate in estimates)
