"""slict2 eval"""

import json
import math
from argparse import Namespace
from pathlib import Path

from ..evaluation.scoring import score
from ..files.trajectories import read_trajectory
from .main import say


def main(arguments: Namespace) -> None:
    estimate = Path(arguments.estimate)
    estimate = estimate / "trajectory.tum" if estimate.is_dir() else estimate
    result = score(read_trajectory(estimate), read_trajectory(Path(arguments.truth)), arguments.protocol)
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
        from ..evaluation.plots import draw_score

        draw_score(Path(arguments.plot), result)
