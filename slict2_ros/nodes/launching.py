"""What the launch files decide. It imports nothing of launch, so it can be tested where that is not installed."""

import faulthandler
import json
import os
import signal
from asyncio import AbstractEventLoop
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from ..parameters.sources import load_config

_TOPICS = ("lidar_topic", "imu_topic", "wheel_topic", "gnss_topic")
_TEXT_PARAMETERS = (*_TOPICS, "output_folder", "map_path", "initial_pose", "loop_closure")


def text_parameters(given: Mapping[str, str]) -> dict[str, str]:
    """The node's parameters, from the launch arguments that were given."""
    texts = {name: given[name] for name in _TEXT_PARAMETERS} | {"config": f"{given['preset']},{given['config']}"}
    return {name: text for name, text in texts.items() if text}


def uses_sim_time(given: Mapping[str, str]) -> bool:
    return given["use_sim_time"].lower() in ("true", "1") if given.get("use_sim_time") else bool(given.get("bag"))


def overlaid(base: Path, overlay: Path) -> str:
    """The YAML of one file with another laid over it. Nav2's parameters differ between releases, so ours are few."""

    def merged(under: Any, over: Any) -> Any:
        if not isinstance(over, dict):
            return over
        under = under if isinstance(under, dict) else {}
        both = under | {key: merged(under.get(key), value) for key, value in over.items()}
        return {key: value for key, value in both.items() if value is not None}

    # ROS's reader of parameters refuses YAML's aliases. The way through JSON removes them.
    layers = (yaml.safe_load(each.read_bytes()) for each in (base, overlay))
    return yaml.safe_dump(json.loads(json.dumps(merged(*layers))), default_flow_style=None)


def own_namespace(given: Mapping[str, str]) -> str:
    """Nav2 both passes `namespace` on and pushes it, which would put the node in /robot/robot."""
    pushed, wanted = given.get("ros_namespace", ""), given["namespace"]
    return "" if not wanted.startswith("/") and f"/{pushed.strip('/')}".endswith(f"/{wanted.strip('/')}") else wanted


def fixed_frame(parameters: Mapping[str, str]) -> str:
    """The frame for RViz to draw in, which a config may have renamed."""
    sources = [each.strip() for each in parameters["config"].split(",") if each.strip()]
    try:
        config = load_config([*sources, {name: parameters[name] for name in ("loop_closure",) if name in parameters}])
    except ValueError:  # The node reads the same config, and says what is wrong with it.
        config = load_config([])
    has_map = parameters.get("map_path") or config.localisation.map_path or config.localisation.loop_closure
    return config.outputs.map_frame if has_map else config.outputs.odom_frame


def call_on_sigterm(loop: AbstractEventLoop, shut_down: Callable[[], None]) -> None:
    """Makes SIGTERM, as from `docker stop` or systemd, end the launch as Ctrl-C does.

    Left alone, launch dies of that signal without a word to its processes. `signal.signal` is no cure: launch hears of
    every signal that Python handles, and answers this one by abandoning them. faulthandler's handler goes round Python.
    All it can do is write to a file, so it is given a pipe that the loop watches.
    """
    watched, written = os.pipe()
    os.set_blocking(written, False)
    faulthandler.register(signal.SIGTERM, file=written, all_threads=False)

    def heard() -> None:
        loop.remove_reader(watched)
        shut_down()

    loop.add_reader(watched, heard)
