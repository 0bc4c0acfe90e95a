"""The map from above, as a picture. It is what a browser without WebGL or scripts shows."""

import numpy as np

from ...common.arrays import Array
from .course import tick_step
from .grids import png_url
from .markup import svg_points

_WIDTH, _MOST_HEIGHT = 860, 560
_MOST_SURFELS, _MOST_VERTICES = 60_000, 3000


def plan_view(surfels: Array, path: Array, loops: Array) -> str:
    """An SVG with upright surfaces dark, the path, and the loops between their (n, 2, 3) ends."""
    surfels = surfels[:: len(surfels) // _MOST_SURFELS + 1]
    xy = surfels["position"][:, :2]
    corners = np.vstack([path[:, :2], *([np.percentile(xy, (1, 99), axis=0)] if len(xy) else [])])
    low, size = corners.min(axis=0) - 1, np.ptp(corners, axis=0) + 2
    per_metre = min(_WIDTH / size[0], _MOST_HEIGHT / size[1])
    height = max(int(size[1] * per_metre), 120)
    origin = np.array([_WIDTH, height]) / 2 - (low + size / 2) * per_metre * (1, -1)

    def pixels(points: Array) -> Array:
        return np.asarray(origin + points[..., :2] * per_metre * (1, -1))

    image = np.full((height, _WIDTH), 255, np.uint8)
    upright = (np.abs(surfels["normal"][:, 2]) < 0.5) & (surfels["sigma"] > 0)
    for chosen, shade in ((~upright, 205), (upright, 30)):
        column, row = pixels(xy[chosen]).astype(int).T
        inside = (column >= 0) & (column < _WIDTH - 1) & (row >= 0) & (row < height - 1)
        for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            image[row[inside] + down, column[inside] + right] = shade
    x, y = pixels(path[:: len(path) // _MOST_VERTICES + 1]).T
    start = f'<circle class="start" cx="{x[0]:.1f}" cy="{y[0]:.1f}" r="5"/>' if len(x) else ""
    links = "".join(
        f'<path d="M{a:.1f} {b:.1f}L{c:.1f} {d:.1f}"/><circle cx="{a:.1f}" cy="{b:.1f}" r="4"/><circle cx="{c:.1f}" cy="{d:.1f}" r="4"/>'
        for (a, b), (c, d) in pixels(loops).tolist()
    )
    bar_m = tick_step(_WIDTH / per_metre)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height + 24}" role="img" data-pixels="{origin[0]} {origin[1]} {per_metre}">'
        f'<image width="{_WIDTH}" height="{height}" href="{png_url(image)}"/>'
        f'<polyline class="path" points="{svg_points(x, y)}"/>{start}<g class="loops">{links}</g><circle class="place"/>'
        f'<path class="bar" d="M0 {height + 14}h{bar_m * per_metre:.1f}"/>'
        f'<text x="{bar_m * per_metre + 8:.1f}" y="{height + 18}">{bar_m:g} m</text></svg>'
    )
