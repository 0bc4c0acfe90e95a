"""Each case is a process of its own, which calls one small kernel."""

import os
import subprocess
import sys

_CALL = """
from slict2_ros.core.kernels import cache, so3
assert so3.dot((1.0, 2.0, 3.0), (4.0, 5.0, 6.0)) == 32
print("compiled" if so3.dot.stats.cache_misses else "loaded")
"""


def start(folder, before="", **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder.parent / "home")}
    command = [sys.executable, "-c", before + _CALL]
    return subprocess.Popen(command, env=environment | variables, stdout=subprocess.PIPE, text=True)


def outcome(process):
    return process.communicate()[0].strip()


def test_of_processes_that_start_together_one_compiles_and_a_file_that_is_cut_short_is_made_again(tmp_path):
    folder = tmp_path / "cache"
    assert sorted(map(outcome, [start(folder), start(folder)])) == ["compiled", "loaded"]
    (file,) = (path for path in folder.glob("*/*") if path.suffix != ".lock")
    file.write_bytes(file.read_bytes()[:1000])
    assert [outcome(start(folder)) for _ in range(2)] == ["compiled", "loaded"]


def test_code_for_a_named_processor_is_kept_apart_and_loads_from_a_folder_that_cannot_be_written(tmp_path):
    folder, generic = tmp_path / "cache", {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert outcome(start(folder)) == outcome(start(folder, **generic)) == "compiled"
    # Permissions would not stop root.
    no_writing = "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse"
    assert outcome(start(folder, no_writing, **generic)) == "loaded"
