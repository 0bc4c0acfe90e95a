"""Arguments, and the one place where a refusal becomes a line and an exit status."""

import argparse
import os
import signal
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from .. import __version__
from ..common.console import outlive_readers, say
from ..common.errors import InputError, cause_of, importing
from ..common.memory import no_garbage_collection, tune_memory

REFUSED, NOT_TRUSTED, INTERRUPTED = 2, 3, 130
_ENDLESS = ("play", "view")  # Every other command finishes its work when its terminal is closed.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _positive(text: str) -> float:
    if not 0 < float(text) < 1e9:
        raise ValueError
    return float(text)


_positive.__name__ = "positive number"  # argparse puts this in its message


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="slict2", description="Continuous-time lidar-inertial odometry.")
    parser.add_argument("--version", action="version", version=f"slict2_ros {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, bags: str = "", configs: bool = False) -> argparse.ArgumentParser:
        """`bags` is how many it takes, in argparse's notation."""
        own = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        if bags:
            own.add_argument(
                "bags",
                nargs=bags,
                metavar="BAG",
                help="a ROS 1 .bag, a ROS 2 folder, .mcap or .db3, a folder of them, or an Ouster's .pcap and its .json",
            )
        if configs:
            own.add_argument(
                "--config", action="append", default=[], metavar="PRESET|FILE", help="may be repeated; later ones win"
            )
            own.add_argument(
                "--set", action="append", default=[], metavar="NAME=VALUE", help="one parameter; may be repeated"
            )
        return own

    run = command("run", "Track a recording, and save the trajectory, map and report.", bags="+", configs=True)
    run.add_argument("-o", "--output", required=True, metavar="OUT", help="the folder for the results")
    run.add_argument(
        "--map", metavar="PATH", help="localise in an earlier run's OUT, or in a PLY, PCD, LAS or LAZ cloud"
    )
    run.add_argument("--rerun", action="store_true", help="watch the run in Rerun's viewer; needs rerun-sdk")
    run.add_argument("--rerun-file", metavar="FILE.rrd", help="save the run for Rerun, with or without --rerun")

    export = command("export", "Make a run's files again from its store, also after a crash.")
    export.add_argument("folder", metavar="OUT", help="the run's folder, or one .store file")
    export.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="dense_resolution_m, cloud_format or map_memory_mb",
    )

    inspect = command(
        "inspect", "Say what a recording holds and what is wrong with it, and write a config.", bags="*", configs=True
    )
    inspect.add_argument(
        "-o", "--output", metavar="FILE", help="the config to write (default: slict2.yaml, or a free name like it)"
    )
    inspect.add_argument(
        "--from-fast-lio", metavar="FILE", help="start from this YAML config of FAST-LIO2's; BAG may then be left out"
    )

    calibrate = command(
        "calibrate", "Find each lidar's extrinsic and time offset, and write a config.", bags="+", configs=True
    )
    calibrate.add_argument(
        "-o", "--output", metavar="FILE", help="the config to write (default: calibration.yaml, or a free name like it)"
    )

    play = command("play", "Publish a recording's lidars, IMUs and their frames on ROS 2, with /clock.", bags="+")
    play.add_argument("--rate", type=_positive, default=1.0, help="times real time")
    play.add_argument("--loop", action="store_true", help="start again at the end")
    play.add_argument("--no-wait", action="store_true", help="start before anyone has subscribed")

    score = command("eval", "Score a trajectory against the truth.")
    score.add_argument("estimate", metavar="ESTIMATE", help="the IMU's poses, as a TUM file or a run's OUT")
    score.add_argument(
        "truth", metavar="TRUTH", help="a TUM file, NTU VIRAL's ground_truth.csv, MCD's pose_inW.csv, or a bag"
    )
    score.add_argument(
        "--truth-topic", default="", metavar="TOPIC", help="the topic of the truth, if the bag has several of poses"
    )
    score.add_argument(
        "--protocol", choices=("nearest", "ntu_viral", "mcd"), default="nearest", help="how poses are paired"
    )
    score.add_argument("--json", action="store_true", help="print JSON")
    score.add_argument("--plot", metavar="FILE", help="draw the paths and the error, as .png, .svg or .pdf")

    reproduce = command("reproduce", "Run and score a downloaded data set, beside the paper's figures.", configs=True)
    reproduce.add_argument("dataset", choices=("ntu_viral", "mcd"))
    reproduce.add_argument("folder", metavar="FOLDER", help="where the sequences were unpacked")
    reproduce.add_argument("-o", "--output", metavar="OUT", help="the folder for the results (default: slict2_DATASET)")
    reproduce.add_argument(
        "--truth-topic",
        default="",
        metavar="TOPIC",
        help="take the truth from this topic of the bags, even if there is a CSV",
    )
    reproduce.add_argument("-j", "--jobs", type=int, default=1, help="sequences to run at once")

    command("compile", "Compile the estimator now, so that no run has to. It is for images and installers.")

    view = command("view", "Show a map and its trajectory in open3d.")
    view.add_argument("path", metavar="OUT", help="a run's folder, or a PLY, PCD, LAS or LAZ file")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads only get in the way of systems this small.
    tune_memory()
    outlive_readers()
    try:
        parsed = _parser().parse_args(arguments)
        if parsed.command not in _ENDLESS:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        with no_garbage_collection(), importing():
            command = import_module(f"{__package__}.{parsed.command}")
        return int(command.main(parsed) or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if (cause := cause_of(error)) is None:
            raise
        say("error", cause)
        return REFUSED
