import pytest
from helpers import codes, error_m, first_lidar, pipe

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
