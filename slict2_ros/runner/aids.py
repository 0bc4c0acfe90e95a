"""What report.json says of the wheels and of GNSS."""

from typing import Any

import numpy as np

from ..common.geometry import rounded
from ..pipeline.pipeline import Summary
from ..pipeline.result import Result
from ..sensors.aids import AidReader
from ..sensors.reader import SensorReader

_PAUSE_S = 2.0  # Refused fixes that are closer than this make one span.
_MOST_SPANS = 100


def describe_wheels(summary: Summary, sensors: SensorReader) -> dict[str, Any] | None:
    if not sensors.wheels.topic:
        return None
    entry = _heard(sensors.wheels) | {"held_scans": summary.wheel_held_scans}
    if (step := summary.last_step) is not None and step.wheels is not None and (model := step.wheels.model).is_proven:
        learnt = rounded([model.scale, model.scale_sigma, model.delay_s], 4)
        entry |= dict(zip(("scale", "scale_sigma", "delay_s"), learnt, strict=True))
    return entry


def describe_receiver(sensors: SensorReader) -> dict[str, Any] | None:
    return _heard(sensors.gnss) if sensors.gnss.topic else None


def on_earth(result: Result, status: dict[str, Any]) -> dict[str, Any]:
    """The keys `datum` and `gnss`. Unless the fixes have placed the map, the datum is the loaded map's, if it has one."""
    gnss, placement, judged = status.get("gnss"), result.graph.placement, result.judged_fixes
    gnss = gnss and gnss | {"fixes": len(result.fixes)}
    if not gnss or placement is None or judged is None:
        return {"datum": status.get("datum"), "gnss": gnss}
    sigmas = np.sqrt(np.einsum("nii->ni", placement.covariances))
    level_m, refused_s = (
        np.hypot(sigmas[:, 0], sigmas[:, 1]),
        judged.times_s[judged.is_refused] - result.rows["time_s"][0],
    )
    spans = np.split(refused_s, np.flatnonzero(np.diff(refused_s) > _PAUSE_S) + 1) if len(refused_s) else []
    gnss |= {
        "used": int((~judged.is_refused).sum()),
        "refused": len(refused_s),
        "refused_spans_s": [rounded(span[[0, -1]], 2) for span in spans[:_MOST_SPANS]],
        "median_miss_m": round(float(np.median(np.hypot(*judged.misses_m[:, :2].T))), 3),
        "delay_s": round(placement.delay_s, 4),
        "antenna_m": rounded(placement.antenna_m, 3),
        "level_sigma_m": rounded([np.median(level_m), level_m.max()], 3),
        "height_sigma_m": rounded([np.median(sigmas[:, 2]), sigmas[:, 2].max()], 3) if placement.has_height else None,
        "tilt_sigma_deg": round(float(np.degrees(np.median(np.hypot(sigmas[:, 3], sigmas[:, 4])))), 3),
        "heading_sigma_deg": round(float(np.degrees(np.median(sigmas[:, 5]))), 3),
    }
    return {"datum": placement.datum._asdict(), "gnss": gnss}


def _heard(aid: AidReader) -> dict[str, Any]:
    return {"topic": aid.topic, "frame": aid.frame, "messages": aid.messages}
