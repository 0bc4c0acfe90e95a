"""`make demo`: simulate a walk, play it to the node over DDS, and score the result."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from ..common.errors import InputError
from ..common.scenery import without_ceiling
from ..evaluation.portrait import draw_map
from ..evaluation.scoring import score
from ..files.maps import load_surfels
from ..files.trajectories import read_trajectory
from ..parameters.middleware import profile_variables
from .devices import spinning
from .recorder import messages_of, write_bag, write_truth
from .scenarios import LIFELIKE_RIGS, Simulation

_SECONDS = 20


def local_ros_environment() -> dict[str, str]:
    """Keeps discovery on this machine, in a domain of this process's own.

    A DDS profile could undo that, so none is passed on.
    """
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.endswith(("DEFAULT_PROFILES_FILE", "DISCOVERY_SERVER", "STATIC_PEERS", "CYCLONEDDS_URI"))
    }
    local = {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
    return kept | local | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(30 + os.getpid() % 70)}


def _run_over_dds(bag: Path, folder: Path) -> None:
    environment = local_ros_environment() | profile_variables({})
    node = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "slict2_ros.nodes.main",
            "--ros-args",
            "-p",
            f"output_folder:={json.dumps(str(folder))}",
        ],
        env=environment,
    )
    player = subprocess.Popen([sys.executable, "-m", "slict2_ros", "play", bag], env=environment)
    try:
        while node.poll() is None and player.poll() is None:
            try:
                player.wait(0.5)
            except subprocess.TimeoutExpired:
                continue
    finally:
        for process in (player, node):
            process.send_signal(signal.SIGINT)
            process.wait()


def main(folder: Path) -> int:
    bag, truth_file = folder / "bag", folder / "truth.tum"
    shutil.rmtree(bag, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Simulating {_SECONDS} s of walking through an office with a hand-held Ouster", flush=True)
    scenario = LIFELIKE_RIGS["handheld"].with_lidar(pattern=spinning(32, 1024, 22.5))
    simulation = Simulation(replace(scenario, seconds=_SECONDS, style=replace(scenario.style, speed=2.0)))
    write_bag(bag, messages_of(simulation))
    write_truth(truth_file, simulation)

    tried = subprocess.run([sys.executable, "-c", "import rclpy, tf2_ros"], capture_output=True, text=True)
    if tried.returncode:
        cause = tried.stderr.strip().rpartition("\n")[2]
        print(f"ROS 2 cannot be imported ({cause}), so the recording is run offline", flush=True)
        subprocess.run([sys.executable, "-m", "slict2_ros", "run", bag, "-o", folder])
    else:
        print("Playing it to the node over DDS, in real time", flush=True)
        _run_over_dds(bag, folder)

    if not (saved := folder / "trajectory.tum").exists() or saved.stat().st_mtime < truth_file.stat().st_mtime:
        raise InputError("the run has failed, and the lines above say why")
    estimate, report = read_trajectory(saved), json.loads((folder / "report.json").read_text())
    result = score(estimate, read_trajectory(truth_file), "nearest")
    draw_map(
        folder / "demo.png",
        without_ceiling(load_surfels(folder)),
        estimate.positions,
        f"Simulated: {report['length_m']:.0f} m, {1e3 * result.ape_rmse_m:.1f} mm RMS error",
    )
    print(f"\nError against the simulated truth: {1e3 * result.ape_rmse_m:.1f} mm RMS over {report['length_m']:.0f} m")
    print(f"Time per scan: {report['ms_per_scan']['mean']:.1f} ms, for {report['scans']} scans")
    print(f"See demo.png, report.html, trajectory.tum and map.ply in {folder}")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1])))
    except InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
