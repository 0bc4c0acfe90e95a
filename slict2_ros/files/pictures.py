"""Small pictures for the report, made without a plotting library so that saving a run stays quick."""

import base64
import struct
import zlib
from collections.abc import Mapping
from html import escape

import numpy as np

from ..common.arrays import Array

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
_WIDTH, _HEIGHT, _LEFT, _BOTTOM = 860, 190, 58, 22
_MOST_VERTICES = 600


def chart(times: Array, series: Mapping[str, Array], x_unit: str, stacked: bool = False) -> str:
    """An SVG of lines, or of stacked areas, with a legend."""
    if len(times) < 2 or times[-1] <= times[0]:
        return "<p>There are too few scans to draw this.</p>"
    starts = np.arange(0, len(times), -(-len(times) // _MOST_VERTICES))
    sizes = np.diff(starts, append=len(times))
    values = np.add.reduceat(np.array(list(series.values()), float), starts, axis=1) / sizes
    values = values.cumsum(axis=0) if stacked else values
    low, high = min(values.min(), 0.0), max(values.max(), 1e-9)
    x = _LEFT + (times[starts] - times[0]) / (times[-1] - times[0]) * (_WIDTH - _LEFT - 10)

    def y_of(value: Array | float) -> Array:
        return np.asarray(8 + (high - value) / (high - low) * (_HEIGHT - _BOTTOM - 8))

    parts = []
    for tick in _ticks(low, high):
        parts.append(
            f'<path d="M{_LEFT} {y_of(tick):.1f}H{_WIDTH}" stroke="#ddd"/><text x="{_LEFT - 6}" y="{y_of(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>'
        )
    for tick in _ticks(times[0], times[-1]):
        at = _LEFT + (tick - times[0]) / (times[-1] - times[0]) * (_WIDTH - _LEFT - 10)
        parts.append(
            f'<text x="{at:.1f}" y="{_HEIGHT - 4}" text-anchor="{"end" if at > _WIDTH - 40 else "middle"}">{tick:g} {x_unit}</text>'
        )
    for row, colour in reversed(list(zip(values, COLOURS, strict=False))):
        points = _points(x, y_of(row))
        floor = f"{x[-1]:.1f},{y_of(0.0):.1f} {_LEFT},{y_of(0.0):.1f}"
        parts.append(
            f'<polygon points="{points} {floor}" fill="{colour}"/>'
            if stacked
            else f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.5"/>'
        )
    legend = " ".join(
        f'<span><b style="color:{colour}">&#9632;</b> {escape(name)}</span>'
        for name, colour in zip(series, COLOURS, strict=False)
    )
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(parts)}</svg><p class="legend">{legend}</p>'


def plan_view(surfels: Array, path: Array, loops: Array) -> str:
    """An SVG of the map from above, with upright surfaces dark, the path, and the loops between their (n, 2, 3) ends."""
    xy = surfels["position"][:, :2]
    corners = np.vstack([path[:, :2], *([np.percentile(xy, (1, 99), axis=0)] if len(xy) else [])])
    if not len(corners):
        return "<p>There is no map yet.</p>"
    low, size = corners.min(axis=0) - 1, np.ptp(corners, axis=0) + 2
    per_metre = min(_WIDTH / size[0], 560 / size[1])
    height = max(int(size[1] * per_metre), 120)
    origin = np.array([_WIDTH, height]) / 2 - (low + size / 2) * per_metre * (1, -1)
    image = np.full((height, _WIDTH), 255, np.uint8)
    upright = (np.abs(surfels["normal"][:, 2]) < 0.5) & (surfels["sigma"] > 0)
    for chosen, shade in ((~upright, 205), (upright, 30)):
        column, row = (origin + xy[chosen] * per_metre * (1, -1)).astype(int).T
        inside = (column >= 0) & (column < _WIDTH - 1) & (row >= 0) & (row < height - 1)
        for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            image[row[inside] + down, column[inside] + right] = shade
    x, y = (origin + path[:: len(path) // 3000 + 1, :2] * per_metre * (1, -1)).T
    start = f'<circle cx="{x[0]:.1f}" cy="{y[0]:.1f}" r="5" fill="{COLOURS[2]}"/>' if len(x) else ""
    links = "".join(
        f'<path d="M{a:.1f} {b:.1f}L{c:.1f} {d:.1f}"/><circle cx="{a:.1f}" cy="{b:.1f}" r="4"/><circle cx="{c:.1f}" cy="{d:.1f}" r="4"/>'
        for (a, b), (c, d) in (origin + loops[:, :, :2] * per_metre * (1, -1)).tolist()
    )
    bar_m = _ticks(0, _WIDTH / per_metre)[1]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height + 24}" role="img"><image width="{_WIDTH}" height="{height}" href="data:image/png;base64,{_png(image)}"/>'
        f'<polyline points="{_points(x, y)}" fill="none" stroke="{COLOURS[1]}" stroke-width="2"/>{start}'
        f'<g class="loops" fill="none" stroke="{COLOURS[0]}" stroke-width="2">{links}</g>'
        f'<path d="M0 {height + 14}h{bar_m * per_metre:.1f}" stroke="#222" stroke-width="2"/><text x="{bar_m * per_metre + 8:.1f}" y="{height + 18}">{bar_m:g} m</text></svg>'
    )


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** np.floor(np.log10((high - low) / 6))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= 6)
    return [float(f"{k * step:.6g}") for k in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]


def _png(grey: Array) -> str:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0)
    rows = zlib.compress(np.pad(grey, ((0, 0), (1, 0))).tobytes(), 3)
    return base64.b64encode(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    ).decode()
