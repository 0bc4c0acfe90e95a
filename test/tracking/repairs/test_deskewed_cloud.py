import pytest
from faults import deskewed
from helpers import codes, error_m, first_lidar, pipe

from slict2_ros.runner.report import learnt_parameters
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation


@pytest.mark.parametrize(
    ("layout", "instant", "code"),
    [
        ("ouster_xyz", False, "no_point_times"),
        ("gazebo", True, "instant_cloud"),
        ("robosense_xyzi", True, "instant_cloud"),
    ],
)
def test_without_point_times_a_sweep_is_told_from_an_instant(layout, instant, code):
    simulation = Simulation(SHORT_WALK.with_lidar(layout=layout, instant=instant), seconds=9)
    runner = pipe(messages_of(simulation))
    assert code in codes(runner) and error_m(simulation, runner) < 0.005
    assert (first_lidar(runner)["point_times"] == "one instant") == instant


@pytest.mark.parametrize("to_s", [0.0, 0.027, 0.1])
def test_point_times_that_were_left_in_a_deskewed_cloud_are_ignored(walk, scans, to_s):
    messages = list(messages_of(walk, deskewed(walk, scans[:85], to_s)))
    runner = pipe(messages)
    assert codes(runner) == {"cloud_deskewed"} and error_m(walk, runner) < 0.003
    learnt = learnt_parameters(runner.pipeline.summary(), runner.sensors, runner.config)
    assert learnt["lidar_time_field"] == "none"
    assert learnt.get("lidar_time_offset_s", 0.0) == pytest.approx(to_s, abs=0.001)
    again = pipe(messages, **{name: value for name, value in learnt.items() if name.startswith("lidar_time")})
    assert not codes(again) and error_m(walk, again) < 0.003
