import copy
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import contents, pipe, until_s

from slict2_ros import InputError
from slict2_ros.runner.output_folder import OutputFolder


@pytest.fixture(scope="module")
def snapshot(messages):
    return pipe(until_s(messages, 1)).snapshot()


def named(snapshot, name, verdict="good"):
    other = copy.copy(snapshot)
    other.report = snapshot.report | {"verdict": verdict, "verdict_line": f"<{name}>"}
    return other


def runs_in(folder):
    """By their places."""
    reports = folder.rglob("report.json")
    return {
        str(each.parent.relative_to(folder)): each.read_text().partition("<")[2].partition(">")[0] for each in reports
    }


def test_another_run_is_moved_aside_whole_and_the_users_own_files_stay(snapshot, tmp_path):
    said, first = [], OutputFolder(tmp_path, "", print)
    first.save_pass(named(snapshot, "pass"))
    first.save(named(snapshot, "first"))
    for name in ("dense.pcd", "run.store", "run.rrd"):
        (tmp_path / name).write_text(name)
    before = contents(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    second = OutputFolder(tmp_path, "", said.append)
    assert not said and runs_in(tmp_path)["."] == "first"
    second.save(named(snapshot, "second"))
    assert runs_in(tmp_path) == {".": "second", "earlier_1": "first", "earlier_1/pass_1": "pass"}
    assert contents(tmp_path / "earlier_1") == before and said == [
        f"what was in {tmp_path} is moved to {tmp_path}/earlier_1"
    ]
    assert set(contents(tmp_path)) == {
        "trajectory.tum",
        "odometry.tum",
        "map.ply",
        "report.json",
        "grid.png",
        "grid.yaml",
        "report.html",
        "notes.txt",
    }


def test_a_run_replaces_its_own_save_unless_that_was_touched_or_the_run_has_failed_since(snapshot, tmp_path):
    folder = OutputFolder(tmp_path, "", print)
    for name, verdict in (("a", "good"), ("b", "remarks"), ("c", "untrusted"), ("d", "untrusted")):
        folder.save(named(snapshot, name, verdict))
    assert runs_in(tmp_path) == {".": "d", "earlier_1": "b"}
    (tmp_path / "map.ply").write_text("cleaned by its owner")
    folder.save(named(snapshot, "e"))
    assert (tmp_path / "earlier_2/map.ply").read_text() == "cleaned by its owner"
    shutil.rmtree(tmp_path / "earlier_1")
    OutputFolder(tmp_path, "", print).save(named(snapshot, "f"))
    assert runs_in(tmp_path) == {".": "f", "earlier_2": "d", "earlier_3": "e"}


def test_runs_that_end_together_are_all_kept(snapshot, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: OutputFolder(tmp_path, "", print).save(named(snapshot, name)), "abcd"))
    assert sorted(runs_in(tmp_path).values()) == list("abcd")
    assert all(len(contents(tmp_path / place)) == 7 for place in runs_in(tmp_path))


def test_a_loaded_map_is_never_moved(snapshot, tmp_path):
    OutputFolder(tmp_path, "", print).save(snapshot)
    (folder := OutputFolder(tmp_path, "", print)).save_pass(snapshot)
    folder.save(snapshot)
    (tmp_path / "link").symlink_to(tmp_path / "map.ply")
    for loaded in (tmp_path, tmp_path / "pass_1", tmp_path / "link"):
        with pytest.raises(InputError, match="loaded map"):
            OutputFolder(tmp_path, str(loaded), print)
    OutputFolder(tmp_path, str(tmp_path / "earlier_1"), print)
