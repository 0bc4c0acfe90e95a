"""Each case is a process of its own, which calls one small kernel."""

import os
import resource
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

_CALL = """
from slict2_ros.core.kernels.numba_import import numba
from numba.core import event
users_choice = numba.config.CACHE_DIR
from slict2_ros.core.kernels import so3
with event.install_recorder("numba:compile") as compiled:
    assert so3.dot((1.0, 2.0, 3.0), (4.0, 5.0, 6.0)) == 32
    {also}
assert numba.config.CACHE_DIR == users_choice
print("compiled" if compiled.buffer else "loaded")
"""


def start(folder, before="", also="", variables=(), **options):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder.parent / "home")}
    command = [sys.executable, "-c", before + _CALL.format(also=also)]
    return subprocess.Popen(command, env=environment | dict(variables), stdout=subprocess.PIPE, text=True, **options)


def outcome(process):
    return process.communicate()[0].strip()


def zero_a_page(path):
    with path.open("r+b") as file:
        file.seek(min(4096, path.stat().st_size // 2))
        file.write(bytes(4096))


def cut_short(path):
    path.write_bytes(path.read_bytes()[:100])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "cache"
    assert sorted(map(outcome, [start(folder), start(folder)])) == ["compiled", "loaded"]
    return folder


@pytest.fixture
def filled(original, tmp_path):
    return shutil.copytree(original, tmp_path / "cache", copy_function=shutil.copyfile)


@pytest.mark.parametrize("damage", [zero_a_page, cut_short])
def test_a_damaged_cache_is_mended_from_its_copy_or_compiled_again(filled, damage):
    (code,), (index,), (copy,) = (filled.rglob(f"*.{ending}") for ending in ("nbc", "nbi", "kept"))
    damage(code)
    damage(index)
    assert outcome(start(filled)) == "loaded"
    damage(code)
    damage(copy)
    assert [outcome(start(filled)) for _ in range(2)] == ["compiled", "loaded"]


def test_the_cache_outlives_a_move_of_the_package_and_of_its_files_times_but_not_a_change_of_the_core(filled, tmp_path):
    shutil.copytree(ROOT / "slict2_ros", tmp_path / "slict2_ros", copy_function=shutil.copyfile)
    assert outcome(start(filled, cwd=tmp_path)) == "loaded"
    with open(tmp_path / "slict2_ros/core/window.py", "a") as file:
        file.write("# changed\n")
    assert outcome(start(filled, cwd=tmp_path)) == "compiled"


def test_code_for_other_types_is_kept_too(filled):
    also = "assert so3.dot((1, 2, 3), (4, 5, 6)) == 32"
    assert [outcome(start(filled, also=also)) for _ in range(2)] == ["compiled", "loaded"]


def test_code_for_a_named_processor_is_kept_apart_and_loads_from_a_folder_that_cannot_be_written(filled):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert outcome(start(filled, variables=generic)) == "compiled"
    # Permissions would not stop root.
    no_writing = f"""
import tempfile
def refuse(dir, allow=tempfile.TemporaryFile):
    if str(dir).startswith({str(filled)!r}):
        raise PermissionError
    return allow(dir=dir)
tempfile.TemporaryFile = refuse
"""
    assert outcome(start(filled, no_writing, variables=generic)) == "loaded"
    assert list((filled.parent / "home").rglob("*.nbc"))


@pytest.mark.parametrize("most_bytes", [100, 10_000])
def test_with_a_full_disk_the_kernel_still_runs(tmp_path, most_bytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    # Python would leave bytecode that is cut short.
    full = start(tmp_path / "cache", variables={"PYTHONDONTWRITEBYTECODE": "1"}, preexec_fn=limit)
    assert outcome(full) == "compiled" and outcome(start(tmp_path / "cache")) == "compiled"
