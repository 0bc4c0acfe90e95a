"""What the launch files decide. test_launch.py runs the files."""

import signal
import subprocess
import sys
from collections import defaultdict

import pytest
import yaml
from helpers import ROOT

from slict2_ros.nodes.launching import fixed_frame, overlaid, own_namespace, text_parameters, uses_sim_time


def given(**arguments):
    return defaultdict(str, arguments)


def test_only_map_path_is_our_map_since_map_is_nav2s():
    assert text_parameters(given(map="office.yaml", map_path="out"))["map_path"] == "out"
    assert "map_path" not in text_parameters(given(map="out"))


@pytest.mark.parametrize(
    ("pushed", "wanted", "own"),
    [("", "left", "left"), ("/robot", "robot", ""), ("/myrobot", "robot", "robot"), ("/robot", "/robot", "/robot")],
)
def test_a_namespace_that_is_already_pushed_is_not_added_again(pushed, wanted, own):
    assert own_namespace(given(ros_namespace=pushed, namespace=wanted)) == own


def test_a_bag_brings_simulated_time_unless_that_is_refused():
    assert uses_sim_time(given(bag="a")) and uses_sim_time(given(use_sim_time="True"))
    assert not uses_sim_time(given(bag="a", use_sim_time="false")) and not uses_sim_time(given())


def test_rviz_draws_in_the_frame_that_the_node_publishes(tmp_path):
    (tmp_path / "names.yaml").write_text("odom_frame: lio\nmap_frame: site")
    (tmp_path / "mapped.yaml").write_text("map_path: out")
    cases = {
        "odom": given(config="no such file"),
        "map": given(preset="ouster", config=str(tmp_path / "mapped.yaml")),
        "lio": given(config=str(tmp_path / "names.yaml"), map="office.yaml"),
        "site": given(config=str(tmp_path / "names.yaml"), map_path="out"),
    }
    assert [fixed_frame(text_parameters(each)) for each in cases.values()] == list(cases)
    assert [fixed_frame(text_parameters(given(loop_closure=each))) for each in ("true", "false")] == ["map", "odom"]


def test_sigterm_calls_back_in_the_loop_and_stays_unknown_to_launchs_own_handling():
    """launch learns of signals through the wake-up descriptor."""
    code = """
import asyncio, os, select, signal
from slict2_ros.nodes.launching import call_on_sigterm
loop, (woken, waking) = asyncio.new_event_loop(), os.pipe2(os.O_NONBLOCK)
signal.set_wakeup_fd(waking)
call_on_sigterm(loop, loop.stop)
print("waiting", flush=True)
loop.run_forever()
os.kill(os.getpid(), signal.SIGTERM)
print("woken" if select.select([woken], [], [], 0)[0] else "unknown")
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "waiting\n"
        process.send_signal(signal.SIGTERM)
        assert process.communicate(timeout=60)[0] == "unknown\n" and process.returncode == 0


def test_our_overlay_keeps_the_robots_own_parameters_and_points_the_costmaps_at_the_node(tmp_path):
    costmap = {
        "robot_radius": 0.4,
        "filters": ["keepout_filter"],
        "obstacle_layer": {"enabled": True, "scan": {"topic": "/scan"}},
    }
    (theirs := tmp_path / "nav2.yaml").write_text(
        yaml.safe_dump({"local_costmap": {"local_costmap": {"ros__parameters": costmap}}})
    )
    text = overlaid(theirs, ROOT / "launch/nav2_overlay.yaml")
    merged = yaml.safe_load(text)["local_costmap"]["local_costmap"]["ros__parameters"]
    assert merged["robot_radius"] == 0.4 and merged["obstacle_layer"]["enabled"] and "filters" not in merged
    assert (
        merged["obstacle_layer"]["obstacles"]["topic"] == "/slict2/obstacles" and "scan" not in merged["obstacle_layer"]
    )
    assert "&" not in text and "null" not in text  # ROS reads neither.
