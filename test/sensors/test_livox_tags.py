from dataclasses import replace

import numpy as np
import pytest
from helpers import MAKERS, codes, packed, pipe

from slict2_ros.core.maps.interface import joined
from slict2_ros.sensors.livox_tags import without_tagged_noise
from slict2_ros.sensors.messages import LIVOX, decode_cloud
from slict2_ros.simulation.devices import Scan
from slict2_ros.simulation.recorder import messages_of
from slict2_ros.simulation.scenarios import RIGS, Simulation

TAGS = [0, 0b01, 0b10, 0b0100, 0b1000, 0b01_0000, 0b10_0000]  # The last two only number the return.
POINTS = np.arange(1, 22, dtype=np.float32).reshape(-1, 3)


def as_custom_message(maker):
    lidar = replace(RIGS["legged"].lidars[0], layout="livox2_custom")
    message = maker.scan(lidar, Scan(0, 0.0, POINTS, np.linspace(0, 0.09, 7), np.zeros(7, int)), 0)
    for point, tag in zip(message.points, TAGS, strict=True):
        point.tag = tag
    return message


def as_cloud(maker):
    return maker.cloud(maker.header(0, "livox_frame"), POINTS, 18, 1, {"tag": ("u1", 16, TAGS), "line": ("u1", 17, 0)})


@pytest.mark.parametrize("ros1", [False, True])
@pytest.mark.parametrize("layout", [as_custom_message, as_cloud])
def test_tagged_points_are_dropped_and_further_returns_are_kept(layout, ros1):
    cloud, share = without_tagged_noise(decode_cloud(packed(layout(MAKERS[ros1]), ros1)))
    np.testing.assert_array_equal(cloud.points[np.isfinite(cloud.points[:, 0])], POINTS[[0, 5, 6]])
    assert share == 4 / 7


def test_another_makers_tag_is_left_alone():
    maker = MAKERS[False]
    cloud = decode_cloud(packed(maker.cloud(maker.header(0, "lidar"), POINTS, 18, 1, {"tag": ("u1", 16, TAGS)})))
    np.testing.assert_array_equal(without_tagged_noise(cloud)[0].points, POINTS)


def test_tagged_dust_stays_out_of_the_map_unless_the_tags_are_switched_off():
    rig, maker = replace(RIGS["legged"], seconds=14).with_lidar(layout="livox2_custom"), MAKERS[False]

    def on_a_shell(message, radius_m, tag):
        """Three points in five are moved to a shell around the lidar."""
        if message.type not in LIVOX:
            return message
        scan = maker.store.deserialize_cdr(message.data, message.type)
        for point in (each for index, each in enumerate(scan.points) if index % 5 < 3):
            scale = radius_m / (np.hypot(np.hypot(point.x, point.y), point.z) or np.inf)
            point.x, point.y, point.z, point.tag = point.x * scale, point.y * scale, point.z * scale, tag
        return message._replace(data=maker.serialised(scan))

    def positions(runner):
        return joined(runner.pipeline.tracker.hypothesis.surfels())["position"]

    def near_surfels(runner):
        return np.sum(np.linalg.norm(positions(runner), axis=1) < 1.7)

    recorded = list(messages_of(Simulation(rig, seconds=1.2)))
    dusty, blank = ([on_a_shell(each, *shell) for each in recorded] for shell in ((1.5, 0b0100), (0.0, 0)))
    settings = {"lidar_extrinsic": list(rig.lidars[0].extrinsic), "accel_unit": "g"}
    clean, fooled = pipe(dusty, **settings), pipe(dusty, **settings, lidar_use_tag=False)
    np.testing.assert_array_equal(positions(clean), positions(pipe(blank, **settings)))
    assert near_surfels(fooled) > 2 * near_surfels(clean)
    assert codes(clean) == {"tagged_noise"} and "tagged_noise" not in codes(fooled)
