"""Installed away from the checkout, by pip and by colcon."""

import os
import subprocess
import sys

import pytest
from helpers import copy_of_the_source


@pytest.fixture
def source(tmp_path):
    return copy_of_the_source(tmp_path)


def run(*command, **options):
    process = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def test_the_wheel_runs_with_its_presets_and_without_open3d(source, bag, tmp_path):
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        site,
        source,
    )
    (site / "open3d.py").write_text("raise ImportError('libGL.so.1: cannot open shared object file')")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(
        sys.executable, "-c", "from slict2_ros.parameters.presets import *; print(config_folder())", **options
    )
    run(sys.executable, site / "bin/slict2", "run", bag, "-o", "out", "--config", "ouster", **options)
    assert (tmp_path / "out/map.ply").stat().st_size > 100_000 and (site / "bin/synchronizer").exists()


@pytest.mark.parametrize("flags", [[], ["--symlink-install"]], ids=["copied", "linked"])
def test_colcon_puts_everything_where_ros_looks(source, tmp_path, flags):
    run(sys.executable, "-m", "colcon", "build", *flags, cwd=tmp_path)
    prefix = tmp_path / "install/slict2_ros"
    shared = [
        f"share/slict2_ros/{path.relative_to(source)}"
        for folder in ("launch", "config", "rviz")
        for path in (source / folder).glob("*.*")
    ]
    for name in ("lib/slict2_ros/synchronizer", "share/ament_index/resource_index/packages/slict2_ros", *shared):
        assert (prefix / name).exists(), name
    code = "from slict2_ros.parameters.presets import *; print(config_folder(), *presets())"
    said = run(
        "bash",
        "-c",
        f'. install/setup.sh && command -v slict2 && slict2 --version && "{sys.executable}" -c "{code}"',
        cwd=tmp_path,
    )
    assert said.count(str(tmp_path)) == 2 and "livox_mid360" in said
