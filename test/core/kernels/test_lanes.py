"""Lanes and the functions that take them, against numpy."""

import numpy as np
import pytest

from slict2_ros.core.kernels import lanes, so3
from slict2_ros.core.kernels.fours import are_before, columns, four_from, put_columns, total
from slict2_ros.core.kernels.jit import kernel


@kernel
def mix(rows, out):
    summed = lanes.spread(0.0)
    for first in range(0, len(rows), lanes.LANES):
        four = four_from(first, len(rows))
        a, b, c, d = columns(rows, 5, four, 1)
        chosen = lanes.where(((a < b) & (c >= 0)) | (d > 1), a / b, 2 - lanes.floor(c))
        x, _, z = so3.cross((a, b, c), so3.apply(so3.hat((1.0, 2.0, 3.0)), (b, c, d)))
        put_columns(out, 4, four, 0, (chosen, lanes.root(lanes.magnitude(a)), x, z))
        summed = summed + lanes.where(are_before(first, len(rows)), d, 0.0)
    return total(summed)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_number_of_rows_is_treated_four_at_a_time(dtype):
    for count in (*range(10), 201):
        rows, out = np.random.default_rng(count).normal(size=(count, 5)).astype(dtype), np.zeros((count + 1, 4))
        rows[::7, 1] = np.nan
        summed, (_, a, b, c, d) = mix(rows, out[:count]), rows.astype(float).T
        crossed = np.cross(np.column_stack((a, b, c)), np.cross((1, 2, 3), np.column_stack((b, c, d))))
        chosen = np.where((a < b) & (c >= 0) | (d > 1), a / b, 2 - np.floor(c))
        np.testing.assert_allclose(
            out[:count], np.column_stack((chosen, np.abs(a) ** 0.5, crossed[:, ::2])), atol=1e-12
        )
        assert summed == pytest.approx(d.sum()) and not out[count].any()
