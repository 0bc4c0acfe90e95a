"""The node runs as a process of its own, and the tests talk to it over real DDS, on this machine only."""

import itertools
import os

import pytest
from harness import Harness

from slict2_ros.parameters.middleware import profile_variables
from slict2_ros.simulation.demo import local_ros_environment

_NUMBERS = itertools.count()


@pytest.fixture
def ros(tmp_path, monkeypatch):
    environment = local_ros_environment() | {
        "ROS_DOMAIN_ID": str(30 + (os.getpid() + next(_NUMBERS)) % 70),
        "ROS_HOME": str(tmp_path / "ros"),
        "ROS_LOG_DIR": str(tmp_path / "log"),
    }
    for name in set(os.environ) - set(environment):
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with monkeypatch.context() as for_harness:  # It stands for a driver, which users give the profile.
        for name, value in profile_variables({}).items():
            for_harness.setenv(name, value)
        harness = Harness(tmp_path)
    yield harness
    harness.close()
