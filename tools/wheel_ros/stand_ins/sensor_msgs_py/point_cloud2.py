"""A stand-in: it takes only an (n, fields) array, for packed float32 fields."""

import array
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2


def create_cloud(header: Any, fields: list[Any], points: Any) -> Any:
    step, data = 4 * len(fields), array.array("B", np.asarray(points, np.float32).tobytes())
    return PointCloud2(
        header=header, height=1, width=len(points), fields=fields, point_step=step, row_step=len(data), data=data
    )
