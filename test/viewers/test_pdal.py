"""A saved LAZ, as PDAL reads it. `make test-pdal` runs this."""

import json
import subprocess

import numpy as np
import pyproj
from helpers import slict2
from surveys import corner_error_m, survey

from slict2_ros.simulation.recorder import write_bag


def pdal(*arguments):
    return subprocess.run(["pdal", *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def test_pdal_reads_the_system_and_a_known_corner_is_within_5_cm(tmp_path):
    write_bag(tmp_path / "bag", survey()[2])
    settings = ("gnss_topic=/fix", "cloud_format=laz", "dense_resolution_m=0.1")
    assert slict2("run", tmp_path / "bag", "-o", tmp_path, *(f"--set={each}" for each in settings)).returncode == 0
    for name in ("map.laz", "dense.laz"):
        said = json.loads(pdal("info", "--metadata", tmp_path / name))["metadata"]
        assert (said["major_version"], said["minor_version"], said["dataformat_id"]) == (1, 4, 6) and said["compressed"]
        assert pyproj.CRS(said["srs"]["horizontal"]).to_epsg() == 32632

    # PDAL takes the points to another system by what the file says of its own.
    options = (
        "--filters.reprojection.out_srs=EPSG:2154",
        "--writers.text.order=X,Y,Z",
        "--writers.text.keep_unspecified=false",
    )
    pdal("translate", tmp_path / "dense.laz", tmp_path / "dense.csv", "reprojection", *options)
    assert corner_error_m(np.loadtxt(tmp_path / "dense.csv", delimiter=",", skiprows=1), 2154) < 0.05
