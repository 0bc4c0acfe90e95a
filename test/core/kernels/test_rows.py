import numpy as np
import pytest

from slict2_ros.core.kernels.rows import add_weighted_rows


@pytest.mark.parametrize("sources", [0, 1, 4, 7])
def test_rows_of_any_length_are_added_as_far_as_the_shorter_one_goes(sources):
    rng = np.random.default_rng(0)
    for own, theirs in np.ndindex(12, 12):
        row, weights, rows = rng.normal(size=14), rng.normal(size=sources), rng.normal(size=(sources, theirs))
        expected, length = row.copy(), min(own, theirs)
        expected[1 : 1 + length] -= (weights @ rows)[:length]
        add_weighted_rows(row[1 : 1 + own], -1.0, weights, rows)
        np.testing.assert_allclose(row, expected, atol=1e-12)
