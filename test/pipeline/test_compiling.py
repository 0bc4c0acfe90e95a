import json
import os
import subprocess
import sys

from helpers import ROOT, slict2

from slict2_ros.pipeline.compiling import KERNEL_LIST


def test_the_list_of_kernels_is_up_to_date():
    command = [sys.executable, ROOT / "tools/kernel_list.py", "--print"]
    called = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert sorted(called.splitlines()) == sorted(KERNEL_LIST.read_text().splitlines()), "run make kernels"


def test_after_slict2_compile_no_run_compiles_and_code_for_any_processor_tracks_as_well(bag, tmp_path):
    cache = tmp_path / "cache"
    variables = {"NUMBA_CACHE_DIR": str(cache), "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    environment = os.environ | variables | {"NUMBA_NUM_THREADS": "2"}
    process = slict2("compile", env=environment)
    assert process.returncode == 0 and "generic" in process.stderr and str(cache) in process.stderr
    files = set(cache.rglob("*"))
    for setting in ("map_type=knn", "loop_closure=true", "dense_resolution_m=0.1"):
        process = slict2("run", bag, "-o", tmp_path / "out", "--set", setting, env=environment)
        assert process.returncode == 0 and "compiling" not in process.stderr and set(cache.rglob("*")) == files
    assert json.loads(slict2("eval", tmp_path / "out", bag.parent / "truth.tum", "--json").stdout)["ape_rmse_m"] < 0.003
