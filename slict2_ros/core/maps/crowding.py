"""The error that all points on one surfel share, which no number of them averages away.

A plane through a flight of stairs is a decimetre thick, and a scan's hundreds of points on it all lie on the few steps
in view. Counted one by one, they would overrule the IMU. With n of them, each has the weight 1 / (own + (n - 1) shared).
"""

import numpy as np

from ...common.arrays import Array, Vector
from ..kernels import so3
from ..kernels.jit import kernel
from ..kernels.lanes import Lanes, where
from ..kernels.rows import fill
from ..kernels.stack import scratch
from .plane_fit import NORMAL, THICKNESS
from .planes import CROWDING

# These were fitted to simulated runs.
_FIT_SHARE, _SHAPE_GAIN = 0.5, 30.0
_NOISE_M, _NOISE_PER_RANGE = 0.025, 0.035  # A thickness well below this is noise, or too fine for the rays to resolve.
_NOISE_PER_HEIGHT = 0.15  # of the lidar above the plane
_COUNTERS = 1 << 15


@kernel
def shared_variance(plane: tuple[Lanes, ...], variance: Lanes, ray: Vector) -> Lanes:
    """Of points whose residuals have this variance: the fit's error, and the part of the thickness that is shape."""
    thickness, range2, height = plane[THICKNESS], so3.dot(ray, ray), so3.dot(so3.vector_at(plane, NORMAL), ray)
    by_range, by_height = _NOISE_PER_RANGE**2 * range2, _NOISE_PER_HEIGHT**2 * height * height
    # Seen edge-on, a slice of anything looks flat. A true surface is thin then, since range noise lies along it.
    ordinary = _NOISE_M**2 * height * height / range2 + where(by_range < by_height, by_range, by_height)
    shape_share = thickness / (thickness + ordinary)
    return _FIT_SHARE * (variance - thickness) + _SHAPE_GAIN * shape_share * shape_share * thickness


@kernel
def multiply_by_crowds(chosen: Array, planes: Array) -> None:
    """Multiply each plane's CROWDING by the number of other points that have chosen the same surfel; 0 stands for none.

    They are counted by a hash alone. The few that collide only lose a little weight.
    """
    counts = scratch((_COUNTERS,), np.uint16)
    fill(counts, 0)
    for surfel in chosen:
        counts[_counter_of(surfel)] += surfel != 0
    for i in range(len(chosen)):
        planes[i, CROWDING] *= max(counts[_counter_of(chosen[i])] - 1.0, 0.0)


@kernel
def _counter_of(surfel: int) -> int:
    return surfel * 40503 >> 2 & _COUNTERS - 1
