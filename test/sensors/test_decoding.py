"""From bytes to points and their times, for every driver and for layouts that no driver has."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import MAKERS, packed, runner_of
from hypothesis import given
from hypothesis import strategies as st

from slict2_ros import InputError
from slict2_ros.common.findings import Findings
from slict2_ros.parameters.config import Lidar
from slict2_ros.parameters.sources import load_config
from slict2_ros.sensors.messages import (
    IMU,
    LIVOX,
    POINT_CLOUD,
    TF,
    Message,
    decode_cloud,
    decode_imu,
    decode_transforms,
)
from slict2_ros.sensors.point_times import PointTimes
from slict2_ros.simulation.devices import Scan, spinning
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK

RAYS, OFFSETS_S, RINGS = spinning(8, 64, 15, stagger=0)(0.0)
SCAN = Scan(0, 0.0, (5 * RAYS).astype(np.float32), OFFSETS_S, RINGS)
LAYOUTS = [
    "ouster",
    "ouster_2020",
    "ouster_xyz",
    "velodyne",
    "hesai",
    "robosense_xyzi",
    "livox_cloud",
    "livox_custom",
    "livox2_custom",
]


def scan_message(layout, ros1=False):
    lidar = replace(SHORT_WALK.lidars[0], layout=layout, stamp_at_end=layout == "velodyne")
    return packed(MAKERS[ros1].scan(lidar, SCAN, EPOCH_NS), ros1)


def assert_is_the_scan(message, atol=1e-6):
    raw = decode_cloud(message)
    times_s = (raw.stamp_ns - EPOCH_NS) / 1e9 + PointTimes("lidar", Lidar(), Findings()).offsets_s(raw)
    nearest = np.linalg.norm(raw.points[:, None] - SCAN.points, axis=2).argmin(axis=1)
    assert len(set(nearest)) == len(SCAN.points)
    np.testing.assert_allclose(raw.points, SCAN.points[nearest], atol=1e-6)
    np.testing.assert_allclose(times_s, OFFSETS_S[nearest], atol=atol)


@pytest.mark.parametrize("ros1", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_drivers_points_and_times_come_back(layout, ros1):
    assert_is_the_scan(scan_message(layout, ros1), atol=2e-3 if layout == "robosense_xyzi" else 1e-6)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("name", "kind", "per_second", "origin_s"),
    [
        ("Time", "f4", 1e3, 0),
        ("offset_time", "i4", 1e6, 0),
        ("t", "u8", 1e9, 17e8),
        ("timestamp", "f8", 1e6, 17e8),
        ("time_stamp", "f8", 1e3, 17e8),
        ("gps_time", "f8", 1, 40_000),
    ],
)
def test_an_unknown_layout_is_read_by_its_fields(name, kind, per_second, origin_s, order):
    columns = {axis: ("f8", 27 - 8 * k, SCAN.points[:, k]) for k, axis in enumerate("xyz")}
    columns[name] = (kind, 1, (OFFSETS_S + origin_s) * per_second)
    assert_is_the_scan(
        packed(MAKERS[False].cloud(MAKERS[False].header(EPOCH_NS, "lidar"), SCAN.points, 41, 8, columns, order)), 2e-6
    )


@pytest.mark.parametrize("ros1", [False, True])
def test_imu_and_transforms_come_back(ros1):
    assert decode_imu(packed(MAKERS[ros1].imu(EPOCH_NS + 5, "/imu", (1, 2, 3), (4, 5, 6)), ros1)) == (
        EPOCH_NS + 5,
        "imu",
        (1, 2, 3, 4, 5, 6),
    )
    links = [("a", "bc", (1, 2, 3, 0, 0, 0, 1)), ("bc", "def", (0, 0, 0, 0, 1, 0, 0))]
    assert [each[:3] for each in decode_transforms(packed(MAKERS[ros1].transforms(links), ros1))] == links


@pytest.mark.parametrize(("width", "said"), [(2**32 - 1, "the limit is"), (1000, "but holds")])
def test_a_header_that_lies_about_its_size_is_refused(width, said):
    message = MAKERS[False].scan(SHORT_WALK.lidars[0], SCAN, EPOCH_NS)
    message.width = width
    with pytest.raises(InputError, match=said):
        decode_cloud(packed(message))


SAMPLES = [scan_message(layout, ros1) for layout in LAYOUTS for ros1 in (False, True)]
SAMPLES += [packed(MAKERS[False].imu(EPOCH_NS, "imu", (0, 0, 0), (0, 0, 9.8)))._replace(topic="/imu")]
SAMPLES += [packed(MAKERS[False].transforms([("a", "b", (1, 2, 3, 0, 0, 0, 1))]))._replace(topic="/tf_static")]


def survives(message):
    """Whatever comes in, a scan is taken, or there is a finding that says why not."""
    runner = runner_of(load_config([{"lidar_topic": "/points", "lidar_extrinsic": np.eye(4), "map_memory_mb": 8}]))
    runner.add(message)
    taken = runner.sensors.lidars[0].scans or runner.sensors.held_samples or message.type == TF
    said = {finding.code for finding in runner.process(finished=True)}
    assert taken or "bad_message" in said


@given(
    st.sampled_from(range(len(SAMPLES))),
    st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=8)), max_size=4),
    st.none() | st.integers(0, 400),
)
def test_damaged_messages_give_a_result_or_a_finding(index, edits, length):
    data = bytearray(SAMPLES[index].data)
    for at, patch in edits:
        data[at : at + len(patch)] = patch
    survives(SAMPLES[index]._replace(data=bytes(data[:length])))


@given(st.sampled_from([IMU, POINT_CLOUD, TF, LIVOX[0]]), st.binary(max_size=400), st.booleans())
def test_arbitrary_bytes_give_a_result_or_a_finding(kind, data, ros1):
    survives(Message("/points" if kind not in (IMU, TF) else "/other", kind, b"\0\1\0\0" + data, 0, ros1))


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["x", "y", "z", "t", "time", "timestamp", ""]), st.integers(0, 30), st.integers(0, 12)
        ),
        max_size=4,
    ),
    st.tuples(st.integers(0, 6), st.integers(0, 60), st.integers(0, 40), st.integers(0, 3000)),
    st.booleans(),
    st.integers(0, 1000),
)
def test_arbitrary_fields_and_sizes_give_a_result_or_a_finding(fields, sizes, big_endian, seed):
    types = MAKERS[False].store.types
    fields = [
        types["sensor_msgs/msg/PointField"](*field, 1) for field in [("x", 0, 7), ("y", 4, 7), ("z", 8, 7), *fields]
    ]
    data = np.random.default_rng(seed).integers(0, 256, 9000, np.uint8)
    survives(
        packed(
            types[POINT_CLOUD](
                MAKERS[False].header(EPOCH_NS, ""), *sizes[:2], fields, big_endian, *sizes[2:], data, False
            )
        )
    )
