"""The page's section on GNSS: where the map lies, how well, and the fixes against the path."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from .charts import chart
from .course import Axis, Course, tick_step
from .markup import bullets, legend, place_link, svg_points, table, when

_WIDTH, _HEIGHT, _MARGIN = 860, 420, 12
_MOST_DOTS, _LISTED = 1500, 20


class FixesSeen(NamedTuple):
    """Each array has a row for each fix."""

    times_s: Array  # since the first scan
    positions: Array  # in the map's frame
    misses_m: Array  # from the antenna on the path: east, north and up
    is_refused: Array


def gnss_section(report: Mapping[str, Any], course: Course, fixes: FixesSeen | None) -> str:
    datum, gnss, rows = report["datum"], report["gnss"], {}
    if datum:
        rows["Datum"] = (
            f"latitude {datum['latitude_deg']:.8f}°, longitude {datum['longitude_deg']:.8f}°, "
            f"{datum['height_m']:.3f} m above the WGS 84 ellipsoid"
        )
    if gnss:
        rows["Receiver"] = f"{gnss['topic']}, with a fix in {gnss['fixes']:,} of {gnss['messages']:,} messages"
    if fixes is None:
        whose = (
            f"The files are in the loaded map's frame, which was placed to {datum['sigma_m']:.2f} m." if datum else ""
        )
        return f"<p>{whose or 'The map is not placed on the Earth.'}</p>{table(rows)}"
    rows |= {
        "Fixes": f"{gnss['used']:,} used and {gnss['refused']:,} refused. Half are within {gnss['median_miss_m']:.2f} m of the path",
        "Sigma on the level": _sigmas(gnss["level_sigma_m"]),
        "Sigma of the height": _sigmas(gnss["height_sigma_m"]),
        "Sigma of the tilt": f"{gnss['tilt_sigma_deg']:.2f}°",
        "Sigma of the heading": f"{gnss['heading_sigma_deg']:.2f}°",
        "Delay of the fixes": f"{gnss['delay_s']:.3f} s",
        "Antenna, from the IMU (m)": gnss["antenna_m"],
    }
    spans = [
        place_link(from_s, to_s, when(from_s, to_s).capitalize()) + " the fixes were refused."
        for from_s, to_s in gnss["refused_spans_s"]
    ]
    used = ~fixes.is_refused
    return (
        f"<p>The files are east, north and up from the datum, and are placed to {datum['sigma_m']:.2f} m.</p>{table(rows)}"
        + _plan(course.placed().positions, fixes)
        + legend((("fix_used", "used"), ("fix_refused", "refused")))
        + bullets(spans[:_LISTED], len(spans), "No fix was refused.")
        + "<h3>From the path to the fixes that were used, in m</h3>"
        + chart(
            Axis(fixes.times_s[used], "s"),
            dict(zip(("east", "north", "up"), fixes.misses_m[used].T, strict=True)),
            "m",
            of="fixes",
        )
    )


def _sigmas(pair: list[float] | None) -> str:
    return "not known" if pair is None else f"{pair[0]:.2f} m, and {pair[1]:.2f} m at the worst place"


def _plan(path: Array, fixes: FixesSeen) -> str:
    """From above, with north up. A fix that strays out of the picture is drawn at its edge."""
    low, size = path[:, :2].min(axis=0), np.ptp(path[:, :2], axis=0)
    per_metre = min((_WIDTH, _HEIGHT) / (1.2 * size + 1))

    def pixels(points: Array) -> Array:
        centred = (points[:, :2] - low - size / 2) * per_metre * (1, -1) + (_WIDTH / 2, _HEIGHT / 2)
        return np.asarray(centred.clip(_MARGIN, (_WIDTH - _MARGIN, _HEIGHT - _MARGIN)))

    shapes = []
    for kind, chosen in (("fix_used", ~fixes.is_refused), ("fix_refused", fixes.is_refused)):
        dots = pixels(fixes.positions[chosen][:: chosen.sum() // _MOST_DOTS + 1]).tolist()
        shapes.append(f'<path class="{kind}" d="{"".join(f"M{x:.1f} {y:.1f}h0" for x, y in dots)}"/>')
    line, bar_m = svg_points(*pixels(path[:: len(path) // _MOST_DOTS + 1]).T), tick_step(_WIDTH / per_metre)
    return (
        f'<svg class="fixes" viewBox="0 0 {_WIDTH} {_HEIGHT + 24}" role="img" aria-label="The fixes and the path">'
        f'{shapes[0]}<polyline points="{line}"/>{shapes[1]}'
        f'<path class="bar" d="M0 {_HEIGHT + 14}h{bar_m * per_metre:.1f}"/>'
        f'<text x="{bar_m * per_metre + 8:.1f}" y="{_HEIGHT + 18}">{bar_m:g} m. North is up.</text></svg>'
    )
