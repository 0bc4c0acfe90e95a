"""slict2 calibrate"""

import itertools
import math
from argparse import Namespace
from typing import Any

import numpy as np

from ..common.console import say
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import angle_of, from_seven, inverse
from ..files.atomic import write_text
from ..files.bags import Recording
from ..parameters.config import ROUGH_EXTRINSIC, Config
from ..parameters.sources import format_config
from ..runner.playback import run_through, runner_for
from ..runner.report import describe_lidars, learnt_parameters
from ..runner.runner import Runner
from ..tracking.states import POSE_STATES, TRACKING
from .common import config_of, config_path, with_progress

_MOST_PASSES, _MOST_SCANS = 4, 1500
_SETTLED_DEG, _SETTLED_M = 0.05, 0.004
_EXPECTED = ("extrinsic_turned", "extrinsic_refined", "extrinsic_assumed", "time_offset", "stamp_at_end")


def main(arguments: Namespace) -> None:
    """Each pass starts from the last one's result, so that the final map is sharp from its first scan."""
    given = config_of(arguments)
    config = Config(
        given.values
        | {"estimate_extrinsic": True}
        | {k: v for k, v in ROUGH_EXTRINSIC.items() if k not in given.set_by_user},
        frozenset(name for name in given.set_by_user if "extrinsic" not in name),
    )
    for _ in range(_MOST_PASSES):
        runner, earlier = _one_pass(arguments.bags, config), config
        summary = runner.pipeline.summary()
        learnt = learnt_parameters(summary, runner.sensors, earlier)
        config = config.with_values(
            **{name: value for name, value in learnt.items() if not name.endswith(("time_offset_s", "delay_s"))}
        )
        if all(_settled(old.extrinsic, new.extrinsic) for old, new in zip(earlier.lidars, config.lidars, strict=True)):
            break
    result = runner.pipeline.result()
    if np.mean(result.rows["state"] == POSE_STATES.index(TRACKING)) < 0.7 or result.segments > 1:
        raise InputError(
            "the scans could not be tracked with any extrinsic; record 30 s of turning about all axes, near walls, and check slict2 inspect"
        )
    for finding in runner.findings:
        if finding.code not in _EXPECTED:
            say("warning", finding.message)

    values = learnt_parameters(summary, runner.sensors, earlier, fix_offsets=True)
    for name in ("estimate_extrinsic", *ROUGH_EXTRINSIC):
        values.pop(name, None)
        if name in given.set_by_user:
            values[name] = given.values[name]
    comments: dict[str, str] = {}
    for entry in describe_lidars(summary, runner.sensors, earlier.settings):
        comments |= _report(entry)
    path = config_path(arguments.output, "calibration")
    write_text(path, format_config(values, comments), keep_earlier=True)
    print(f"Wrote {path}")


def _one_pass(bags: list[str], config: Config) -> Runner:
    findings = Findings()
    with Recording(bags, findings, config.topics) as recording:
        runner = runner_for(recording, config.with_values(dense_resolution_m=0.0), findings, assume_identity=True)
        run_through(runner, itertools.islice(with_progress(recording, runner), _MOST_SCANS * len(config.lidars)))
    return runner


def _settled(old: tuple[float, ...] | None, new: tuple[float, ...] | None) -> bool:
    if old is None or new is None:
        return False
    change = inverse(from_seven(old)) @ from_seven(new)
    return math.degrees(angle_of(change)) < _SETTLED_DEG and math.hypot(*change[:3, 3]) < _SETTLED_M


def _report(entry: dict[str, Any]) -> dict[str, str]:
    """Prints one lidar's result, and returns the comments for its parameters."""
    name = entry["name"]
    sigmas = f"sigma {entry['translation_sigma_m']} m, {entry['rotation_sigma_deg']} deg"
    print(f"{name}_extrinsic: {entry['extrinsic']}\n  {sigmas}")
    print(f"{name}_time_offset_s: {entry['time_offset_s']:+.5f}\n  sigma {entry['time_offset_sigma_s']:.5f} s")
    for kind, word in (("translation", "along"), ("rotation", "about")):
        if axes := entry[f"unseen_{kind}_axes"]:
            unseen = f"the {kind} {word} {' and '.join(map(str, axes))} in the IMU's frame stays as it was given"
            say("warning", f"{name}: {unseen}, since the motion does not reveal it; turn the rig about all axes")
            sigmas += f"; {unseen}"
    return {f"{name}_extrinsic": sigmas, f"{name}_time_offset_s": f"sigma {entry['time_offset_sigma_s']:.5f} s"}
