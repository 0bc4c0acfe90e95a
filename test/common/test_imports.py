"""Beside the libraries that a ROS machine really has, and beside broken ones."""

import os
import subprocess
import sys

import pytest
from helpers import refusal, slict2

FAILURES = {
    "AttributeError": "raise AttributeError('the real cause')",
    "OSError": "raise OSError('the real cause')",
    "ImportError": "raise ImportError('the real cause')",
    "ValueError": "raise ValueError('the real cause')",
}


def beside(folder, **modules):
    """An environment in which these modules come first."""
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def python(*arguments, env):
    return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("first", ["pass", "import coverage"])
def test_a_coverage_that_is_too_old_for_numba_does_no_harm_and_stays_usable(tmp_path, first):
    code = f"{first}; from slict2_ros import Odometry; import coverage; print(coverage.__version__)"
    done = python("-c", code, env=beside(tmp_path, coverage="__version__ = '6.2'"))
    assert done.stdout == "6.2\n", done.stderr


@pytest.mark.parametrize("kind", FAILURES)
def test_a_broken_library_is_named_with_its_own_error(tmp_path, kind):
    environment = beside(tmp_path, numba=FAILURES[kind])
    from_python = python("-c", "from slict2_ros import Odometry", env=environment).stderr.splitlines()[-1]
    for line in (from_python, refusal(slict2("run", "bag", "-o", "out", env=environment, cwd=tmp_path))):
        assert "numba cannot be imported" in line and f"{kind}: the real cause" in line and "README" in line


def test_ubuntus_own_numba_is_said_to_be_too_old(tmp_path):
    environment = beside(tmp_path, numba="__version__ = '0.55.1'")
    assert "0.55.1 is older than 0.57" in refusal(slict2("inspect", "bag", env=environment, cwd=tmp_path))


def test_a_broken_bag_library_is_not_taken_for_a_damaged_bag(bag, tmp_path):
    environment = beside(tmp_path, mcap=FAILURES["OSError"])
    assert "mcap cannot be imported" in refusal(slict2("run", bag, "-o", "out", env=environment, cwd=tmp_path))


def test_a_broken_open3d_is_not_taken_for_a_bad_map(tmp_path):
    (tmp_path / "site.pcd").write_text("# .PCD v0.7\nFIELDS x y z\nPOINTS 1\nDATA ascii\n1.0 2.0 3.0\n")
    line = refusal(slict2("view", tmp_path / "site.pcd", env=beside(tmp_path, open3d=FAILURES["AttributeError"])))
    assert "open3d" in line and "the real cause" in line


def test_a_broken_rclpy_is_not_taken_for_a_missing_ros(tmp_path):
    line = refusal(python("-m", "slict2_ros.nodes.main", env=beside(tmp_path, rclpy=FAILURES["ImportError"])))
    assert "rclpy cannot be imported" in line and "the real cause" in line
