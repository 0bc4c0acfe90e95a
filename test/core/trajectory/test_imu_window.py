import numpy as np
import pytest

from slict2_ros.core.trajectory.imu import extremes, irregularities


@pytest.mark.parametrize("first", [0, 1, 6, 11])
def test_extremes_count_only_the_steps_into_new_rows(first):
    rng = np.random.default_rng(first)
    rows = rng.normal(size=(12, 8)) * np.linspace(9, 1, 12)[:, None]
    rows[:, 0] = np.cumsum(np.abs(rows[:, 0]))
    steps = np.abs(np.diff(rows, axis=0))[max(first - 1, 0) :]
    expected = (
        steps[:, 0].max(),
        steps[:, 1:4].max(),
        steps[:, 4:7].max(),
        *(np.abs(rows[:, c : c + 3]).max() for c in (1, 4)),
    )
    assert extremes(rows, first) == expected


@pytest.mark.parametrize("copy_at", [None, 1, 7])
def test_irregularities_include_the_step_from_the_sample_before(copy_at):
    rows = np.random.default_rng(0).normal(size=(9, 7))
    if copy_at:
        rows[copy_at, 1:] = rows[copy_at - 1, 1:]
    steps_s, sizes = np.diff(rows[:, 0]), np.abs(rows[1:, 1:]).max(axis=1)
    assert irregularities(rows[1:], rows[0]) == (steps_s.min(), steps_s.max(), sizes.min(), sizes.max(), bool(copy_at))
