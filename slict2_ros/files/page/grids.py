"""The occupancy grids, as pictures."""

import base64
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.grid import UNKNOWN
from ..grids import png_of
from .markup import text

MOST_GRIDS, _MOST_PIXELS = 6, 1200


def png_url(greys: Array) -> str:
    return f"data:image/png;base64,{base64.b64encode(png_of(greys)).decode()}"


def picture_of(image: Array) -> str:
    """A URL. Where several cells share a pixel, the darkest is shown, so that no obstacle is lost."""
    shared = -(-max(image.shape) // _MOST_PIXELS)
    whole = np.pad(image, [(0, -size % shared) for size in image.shape], constant_values=UNKNOWN)
    rows = reduce(np.minimum, (whole[k::shared] for k in range(shared)))
    image = reduce(np.minimum, (rows[:, k::shared] for k in range(shared)))
    return png_url(image[::-1])


def grids_section(entries: Sequence[Mapping[str, Any]], pictures: Sequence[str]) -> str:
    """From the report's entries, and the pictures of the first few."""
    figures = (
        f'<h3>{text(each["file"])}</h3><img class="grid" src="{picture}" alt="The occupancy grid, seen from above">'
        f'<p class="note">The floor at {each["floor_height_m"]:.1f} m: {each["size_m"][0]:.0f} by {each["size_m"][1]:.0f} m'
        f" in cells of {100 * each['resolution_m']:g} cm, with {each['free_m2']:,.0f} m² free.</p>"
        for each, picture in zip(entries, pictures, strict=False)
    )
    more = f"<p>report.json lists all {len(entries)}.</p>" * (len(entries) > len(pictures))
    return f"<p>Black is an obstacle or the edge of a drop, white is free, and grey is unknown.</p>{''.join(figures)}{more}"
