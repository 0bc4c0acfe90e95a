import os
import shutil
import signal
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from helpers import pipe, refusal, slict2, until_s
from rerun.chunk import RrdReader

from slict2_ros.pipeline.pipeline import Tracked
from slict2_ros.simulation.recorder import write_bag


def read(path):
    """For each entity and component, its rows in the order of the scans."""
    rows = defaultdict(list)
    for chunk in RrdReader(path).stream():
        batch = chunk.to_record_batch()
        for name in [name for name in batch.schema.names if ":" in name and "scan" in batch.schema.names]:
            pairs = zip(batch["scan"].to_pylist(), batch[name].to_pylist(), strict=True)
            rows[chunk.entity_path, name] += [(scan, value) for scan, value in pairs if value is not None]
    return {key: [value for _, value in sorted(each, key=lambda row: row[0])] for key, each in rows.items()}


@pytest.fixture(scope="module")
def saved(bag, tmp_path_factory):
    out = tmp_path_factory.mktemp("rerun")
    process = slict2("run", bag, "-o", out, "--rerun-file", out / "run.rrd")
    assert process.returncode == 0 and "warning" not in process.stderr.lower(), process.stderr
    return out, read(out / "run.rrd"), process.stderr


def test_a_saved_file_holds_the_live_poses_and_the_saved_path(saved, messages):
    (out, rows, _), events = saved, []
    pipe(messages, events)
    estimates = [each.estimate for each in events if isinstance(each, Tracked)]
    poses = np.array([each.pose for each in estimates])
    translations, by_columns = (
        np.array(rows["/world/live/imu", f"Transform3D:{name}"])[:, 0] for name in ("translation", "mat3x3")
    )
    np.testing.assert_allclose(translations, poses[:, :3, 3], atol=1e-4)
    np.testing.assert_allclose(by_columns.reshape(-1, 3, 3).transpose(0, 2, 1), poses[:, :3, :3], atol=1e-4)
    ((path,),) = rows["/world/trajectory", "LineStrips3D:strips"]
    np.testing.assert_allclose(path, np.loadtxt(out / "trajectory.tum")[:, 1:4], atol=1e-4)


def test_it_holds_the_scans_the_map_the_health_and_the_verdict(saved):
    _, rows, said = saved
    scans = rows["/world/live/scan", "Points3D:positions"]
    assert len(scans) == 99 and min(map(len, scans)) > 1000
    assert len(rows["/world/live/map/1", "Points3D:positions"][-1]) > 1000
    assert len(rows["/world/map", "Points3D:positions"][0]) > 3000
    assert np.median(rows["/health/fit", "Scalars:scalars"]) > 0.8
    assert rows["/findings", "TextLog:text"] == [[said.splitlines()[-1]]]


def test_when_time_jumps_back_both_passes_are_in_it(messages, tmp_path):
    write_bag(tmp_path / "bag", [each._replace(arrival_ns=k) for k, each in enumerate(2 * until_s(messages, 3))])
    assert slict2("run", tmp_path / "bag", "-o", tmp_path, "--rerun-file", tmp_path / "run.rrd").returncode == 0
    rows = read(tmp_path / "run.rrd")
    assert len(rows["/world/live/imu", "Transform3D:translation"]) == 58
    assert "time jumped back" in rows["/findings", "TextLog:text"][0][0]


def test_what_cannot_be_shown_or_saved_is_refused_before_the_run(bag, tmp_path):
    (tmp_path / "rerun.py").write_text("raise ImportError('hidden')")
    run = ("run", bag, "-o", tmp_path / "out")
    no_screen, no_rerun = (
        os.environ | {"DISPLAY": "", "WAYLAND_DISPLAY": ""},
        os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    assert "--rerun-file" in refusal(slict2(*run, "--rerun", env=no_screen))
    assert "pip install" in refusal(slict2(*run, "--rerun", env=no_rerun))
    assert "ends in .rrd" in refusal(slict2(*run, "--rerun-file", bag))
    assert "cannot write" in refusal(slict2(*run, "--rerun-file", tmp_path / "rerun.py/run.rrd"))
    assert not list((tmp_path / "out").iterdir())


def test_the_viewer_is_started_for_this_machine_alone_and_with_its_usage_data_off(bag, tmp_path):
    """There is no screen, so a script in the viewer's place starts the real one without its window."""
    real, heard = shutil.which("rerun", path=Path(sys.executable).parent), tmp_path / "heard"
    (script := tmp_path / "rerun").write_text(
        f'#!/bin/sh\n[ "$1" = --version ] && exec {real} "$@"\necho "$$ CI=$CI FORCE=$FORCE_RERUN_ANALYTICS $*" > {heard}\n'
        f'exec {real} --serve-relay "$@" > /dev/null 2>&1\n'
    )
    script.chmod(0o755)
    environment = {name: value for name, value in os.environ.items() if name != "CI"}
    environment |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DISPLAY": ":99", "FORCE_RERUN_ANALYTICS": "1"}
    try:
        process = slict2("run", bag, "-o", tmp_path / "out", "--rerun", env=environment)
    finally:
        group, _, given = heard.read_text().partition(" ")
        os.killpg(int(group), signal.SIGKILL)
    assert process.returncode == 0 and "warning" not in process.stderr, process.stderr
    assert given.startswith("CI=true FORCE= ") and "--bind 127.0.0.1" in given
