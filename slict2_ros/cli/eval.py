"""slict2 eval"""

import json
import math
import sys
from argparse import Namespace
from pathlib import Path

from ..common.console import say, spoken_findings
from ..common.errors import InputError, importing
from ..common.text import one_line
from ..evaluation.scoring import score
from ..files.bags import Recording, is_recording
from ..files.trajectories import Trajectory, read_trajectory
from ..files.truth import NTU_VIRAL_TRUTH, choose_truth_topic, read_truth


def main(arguments: Namespace) -> None:
    estimate = Path(arguments.estimate)
    estimate = estimate / "trajectory.tum" if estimate.is_dir() else estimate
    result = score(read_trajectory(estimate), _truth(arguments), arguments.protocol)
    figures = result.figures()
    if math.isinf(result.ape_rmse_m):
        say(
            "warning",
            f"the estimate ends after {result.completeness:.0%} of the truth; under 90%, this protocol counts its error as infinite",
        )
    if arguments.json:  # JSON has no infinity.
        print(json.dumps({name: None if value == math.inf else value for name, value in figures.items()}, indent=2))
    else:
        print(
            "\n".join(
                f"{name}: {value:.6f}" if isinstance(value, float) else f"{name}: {value}"
                for name, value in figures.items()
            )
        )
    if arguments.plot:
        with importing():
            from ..evaluation.plots import draw_score

        draw_score(Path(arguments.plot), result)


def _truth(arguments: Namespace) -> Trajectory:
    path = Path(arguments.truth)
    if not is_recording(path):
        if arguments.truth_topic and path.exists():
            raise InputError(f"{path} is not a bag, so it has no topics; leave out --truth-topic, or give the bag")
        return read_trajectory(path)
    with spoken_findings() as findings, Recording([path], findings) as recording:
        topic = choose_truth_topic(recording, arguments.truth_topic)
        if not arguments.truth_topic:
            print(f"the truth is taken from {one_line(topic)}", file=sys.stderr)
        if topic == NTU_VIRAL_TRUTH and arguments.protocol != "ntu_viral":
            say("warning", "NTU VIRAL's truth is of a prism 0.4 m from the IMU; --protocol ntu_viral allows for that")
        return read_truth(recording, topic, findings)
