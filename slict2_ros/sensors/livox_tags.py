"""Dropping the points that a Livox itself believes to be noise."""

from dataclasses import replace

import numpy as np

from .messages import RawCloud

# In every model's `tag`, bits 0 and 1 mark smear between two objects, and bits 2 and 3 mark dust, rain or fog. The
# models order their confidence levels differently and a message does not name its model, so every level counts.
# Bits 4 and 5 are left alone: in the older models they number the return.
_NOISE_BITS = 0b1111


def without_tagged_noise(cloud: RawCloud) -> tuple[RawCloud, float]:
    """The cloud with NaN for each such point, and their share of its points."""
    if not {"tag", "line"} <= cloud.fields.keys():  # Only Livox sends both. Another maker's tag may mean anything.
        return cloud, 0.0
    with np.errstate(invalid="ignore"):
        noise = np.flatnonzero(cloud.fields["tag"].astype(np.uint8) & _NOISE_BITS)
    if not len(noise):
        return cloud, 0.0
    points = cloud.points.copy()
    points[noise] = np.nan
    points.flags.writeable = cloud.points.flags.writeable  # Or numba would compile again, in the middle of a run.
    return replace(cloud, points=points), len(noise) / len(points)
