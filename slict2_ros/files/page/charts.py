"""Charts, made without a plotting library so that saving a run stays quick. charts.js shows their values on hover."""

import json
from collections.abc import Mapping
from html import escape

import numpy as np

from ...common.arrays import Array
from .course import Axis, tick_step, ticks
from .markup import legend, svg_points

_MOST_VERTICES = 600
_OUTLYING_SHARE = 0.02
_HEADROOM = 0.5  # of the usual values' range. Whatever lies further out is left off the scale.


def chart(axis: Axis, series: Mapping[str, Array], unit: str, stacked: bool = False, of: str = "scans") -> str:
    """Lines, or stacked areas. In a long run, each vertex is the mean of several scans."""
    if axis.is_empty:
        return "<p>There are too few scans to draw this.</p>"
    scans = len(axis.values)
    starts = np.arange(0, scans, -(-scans // _MOST_VERTICES))
    values = np.nan_to_num(np.array(list(series.values()), float), posinf=0.0, neginf=0.0)
    values = np.add.reduceat(values, starts, axis=1) / np.diff(starts, append=scans)
    curves = values.cumsum(axis=0) if stacked else values
    low, high = scale_of(curves)
    x = axis.percent(axis.values[starts])

    def y_of(value: Array | float) -> Array:
        return np.asarray(100 * (high - np.clip(value, low, high)) / (high - low))

    levels = [(tick, y_of(tick)) for tick in ticks(low, high, tick_step(high - low))]
    shapes = [f'<path class="grid" d="M0 {y:.1f}H1000"/>' for _, y in levels]
    for k, curve in reversed(list(enumerate(curves))):
        line = svg_points(10 * x, y_of(curve))
        shapes.append(
            f'<polygon class="series{k}" points="{line} {10 * x[-1]:.1f},100 0,100"/>'
            if stacked
            else f'<polyline class="series{k}" points="{line}"/>'
        )
    labels = [f'<span class="level" style="top:{y:.1f}%">{tick:g}</span>' for tick, y in levels]
    above, below = curves.max(axis=0) > high, curves.min(axis=0) < low
    labels += [f'<b class="beyond" style="left:{at:.1f}%;top:0">▲</b>' for at in x[above]]
    labels += [f'<b class="beyond" style="left:{at:.1f}%;top:100%">▼</b>' for at in x[below]]
    shown = dict(zip(series, values, strict=True)) | ({"total": curves[-1]} if stacked else {})
    readings = {
        "percent": x.round(2).tolist(),
        "at": [f"{at:.10g} {axis.unit}" for at in axis.values[starts].round(1).tolist()],
        "unit": unit,
        "series": {name: [float(f"{value:.3g}") for value in row.tolist()] for name, row in shown.items()},
    }
    notes = [f"Each value is the mean of {starts[1]} {of}."] if len(starts) < scans else []
    if (above | below).any():
        notes.append(f"Arrows mark values beyond the scale, out to {curves.flat[np.abs(curves).argmax()]:.3g} {unit}.")
    return (
        f'<div class="chart"><div class="plot" data-readings="{escape(json.dumps(readings))}">'
        f'<svg viewBox="0 0 1000 100" preserveAspectRatio="none">{"".join(shapes)}</svg>{"".join(labels)}</div>'
        f"{axis.labels()}</div>"
        + (legend((f"series{k}", name) for k, name in enumerate(series)) if len(series) > 1 else "")
        + (f'<p class="note">{" ".join(notes)}</p>' if notes else "")
    )


def scale_of(curves: Array) -> tuple[float, float]:
    """The range to draw (series, n) curves in. It holds zero, and one slow scan does not flatten the rest."""
    lows, highs = np.sort(curves.min(axis=0).clip(max=0.0)), np.sort(curves.max(axis=0).clip(min=0.0))
    outliers = int(np.ceil(_OUTLYING_SHARE * len(lows))) if len(lows) > 4 else 0
    low, high = lows[outliers], highs[-1 - outliers]
    room = _HEADROOM * (high - low) or np.inf
    return float(max(lows[0], low - room)), float(max(min(highs[-1], high + room), 1e-9))
