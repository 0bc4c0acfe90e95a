"""After a run is lost: start again from the newest scans, in the old map if they can be found in it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.maps.planes import SURFEL
from ..core.trajectory import uncertainty
from ..sensors.synchronizer import Arrival
from .repairs import calibration
from .run import Run
from .startup import run_over

_NEAR_M = 80.0
_SEARCH_RADIUS_M = 25.0
_NEW_SEGMENT_SIGMAS = (3.0, 3.0, 3.0, 0.02, 0.02, 0.5)


def restarted(lost: Run, arrivals: Sequence[Arrival]) -> Run:
    """The new run shares the old one's map if it locked on. Otherwise it starts at the last good pose."""
    from ..registration.reference_map import Reference
    from ..registration.search import Guess, search

    last_good = lost.last_good
    rig = lost.rig if last_good.implausible else calibration(lost)
    fresh = run_over(lost.bench, rig, arrivals, last_good.pose)
    position = last_good.pose[:3, 3]
    near = [piece[np.abs(piece["position"] - position).max(axis=1) < _NEAR_M] for piece in lost.estimator.map.surfels()]
    old, new = (
        np.concatenate([np.empty(0, SURFEL), *near]),
        np.concatenate([np.empty(0, SURFEL), *fresh.estimator.map.surfels()]),
    )
    match = None
    if not fresh.lost and (old["sigma"] > 0).sum() > 100:
        match = search(Reference(old), new, position, Guess(np.eye(4), _SEARCH_RADIUS_M, np.pi))
    if match is not None:
        anchor, up_imu = match @ fresh.records[0].pose, (match @ fresh.estimator.middles[0][1])[2, :3]
        run = Run(lost.bench, rig, replace(fresh.start, anchor=anchor, up_imu=up_imu), arrivals[0], lost.estimator.map)
        run.last_good.drift = run.last_good.drift + last_good.drift
        for arrival in arrivals[1:]:
            run.feed(arrival)
        if not run.lost:
            return run
    for record in fresh.records:
        record.drift = record.drift + last_good.drift + uncertainty.first_drift(position, _NEW_SEGMENT_SIGMAS)
    return fresh
