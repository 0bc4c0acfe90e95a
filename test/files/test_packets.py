import sys

import numpy as np
import pytest
from helpers import codes, pipe
from packets import METADATA, maker_of, ouster_messages, ouster_packets, pcap_of, velodyne_scan

from slict2_ros import InputError
from slict2_ros.common.findings import Findings
from slict2_ros.files.bags import Recording
from slict2_ros.parameters.config import Config
from slict2_ros.runner.playback import play, run_through, runner_for
from slict2_ros.sensors.messages import IMU, POINT_CLOUD, decode_cloud
from slict2_ros.simulation.recorder import write_bag
from slict2_ros.simulation.scenarios import EPOCH_NS


@pytest.fixture(scope="module")
def packets(walk, scans):
    return ouster_packets(walk, scans)


def packet_bag(folder, packets, container="mcap", others=(), **options):
    ros1 = container == "ros1"
    maker, path = maker_of(ros1), folder / ("drive.bag" if ros1 else "drive")
    messages = sorted([*ouster_messages(packets, maker, ros1, **options), *others], key=lambda each: each.arrival_ns)
    write_bag(path, messages, container, store=maker.store)
    return path


def capture(folder, packets):
    (folder / "drive.json").write_text(METADATA)
    (folder / "drive.pcap").write_bytes(pcap_of(packets))
    return folder / "drive.pcap"


def clouds_in(*paths, topic="/ouster/points"):
    findings = Findings()
    with Recording(paths, findings) as recording:
        return [decode_cloud(each) for each in recording.messages([topic])], {each.code for each in findings}


@pytest.mark.parametrize("container", ["mcap", "ros1", "pcap"])
def test_an_ousters_packets_give_the_trajectory_that_its_clouds_give(tmp_path, packets, messages, container):
    path = capture(tmp_path, packets) if container == "pcap" else packet_bag(tmp_path, packets, container)
    findings = Findings()
    with Recording([path], findings) as recording:
        runner = runner_for(recording, Config(), findings)
        run_through(runner, play(recording, runner))
    found, expected = runner.pipeline.result(), pipe(messages).pipeline.result()
    assert not codes(runner)
    np.testing.assert_allclose(found.stamps_ns - expected.stamps_ns, 0, atol=5e5)
    assert np.linalg.norm((found.poses - expected.poses)[:, :3, 3], axis=1).max() < 0.01


def test_a_lost_packet_costs_only_its_own_columns(tmp_path, packets, scans):
    lidar = [each for each in packets if each[1] == "lidar_packets"][:96]
    clouds, said = clouds_in(packet_bag(tmp_path, lidar[:32] + lidar[33:]))
    expected = scans[1].points.reshape(32, -1, 3).copy()
    expected[:, :16] = 0
    assert len(clouds) == 3 and not said
    np.testing.assert_allclose(clouds[1].points, expected.reshape(-1, 3), atol=1e-3)
    times_s = (clouds[1].stamp_ns - EPOCH_NS) / 1e9 + clouds[1].fields["time"][16:512]
    np.testing.assert_allclose(times_s, scans[1].start_s + scans[1].offsets_s[16:512], atol=1e-6)


def test_metadata_may_lie_beside_a_recording_or_be_given_with_it(tmp_path, packets):
    bag, elsewhere = packet_bag(tmp_path, packets[:80], "ros1", metadata=""), tmp_path / "elsewhere"
    elsewhere.mkdir()
    (pcap := tmp_path / "walk.pcap").write_bytes(pcap_of(packets[:80]))
    (elsewhere / "sensor.json").write_text(METADATA)
    for path in (bag, pcap):
        with pytest.raises(InputError, match=r"metadata.*give its JSON file"):
            clouds_in(path)
        assert len(clouds_in(path, elsewhere / "sensor.json")[0]) == 2
    (tmp_path / "sensor.json").write_text(METADATA)
    assert len(clouds_in(bag)[0]) == len(clouds_in(pcap)[0]) == 2


@pytest.mark.parametrize(
    ("metadata", "said"),
    [
        ("{}", "not an Ouster's metadata"),
        (METADATA.replace('dar": "LEGACY', 'dar": "RNG15_RFL8_NIR8'), "sensor and mode"),
    ],
    ids=["none", "another mode"],
)
def test_the_wrong_metadata_are_refused(tmp_path, packets, metadata, said):
    with pytest.raises(InputError, match=said):
        clouds_in(packet_bag(tmp_path, packets[:80], metadata=metadata))


def test_a_capture_that_was_cut_off_gives_what_it_holds_and_says_so(tmp_path, packets):
    path = capture(tmp_path, packets[:150])
    assert not clouds_in(path)[1]
    path.write_bytes(path.read_bytes()[:-20])
    clouds, said = clouds_in(path)
    assert len(clouds) == 4 and said == {"bag_truncated"}


def test_packets_beside_clouds_are_left_alone_unless_their_topic_is_named(tmp_path, packets, messages):
    others = [each._replace(topic=f"/other{each.topic}") for each in messages[:40]]
    path = packet_bag(tmp_path, packets[:80], others=others)
    for wanted in ([], ["/ouster/points"]):
        with Recording([path], Findings(), wanted) as recording:
            sensors = {topic for topic, kind in recording.types.items() if kind in (IMU, POINT_CLOUD)}
            assert sensors == {"/other/ouster/imu", "/other/ouster/points", *wanted}


@pytest.mark.parametrize("container", ["sqlite3", "ros1"])
def test_a_velodynes_packets_become_a_cloud_with_point_times(tmp_path, container):
    maker = maker_of(container == "ros1")
    scans = [velodyne_scan(maker, EPOCH_NS + k * 10**8, 7.0, container == "ros1") for k in range(3)]
    scans[1] = scans[1]._replace(data=scans[1].data[:500])
    write_bag(tmp_path / "drive.bag", scans, container, store=maker.store)
    (cloud, _), said = clouds_in(tmp_path / "drive.bag", topic="/velodyne_points")
    assert said == {"bad_message"} and cloud.frame == "velodyne" and len(cloud.points) == 75 * 12 * 32
    np.testing.assert_allclose(np.linalg.norm(cloud.points, axis=1), 7.0, atol=0.02)
    turned = -np.arctan2(cloud.points[:, 1], cloud.points[:, 0]) / (2 * np.pi) % 1
    times_s = (cloud.stamp_ns - EPOCH_NS) / 1e9 + cloud.fields["time"]
    np.testing.assert_allclose(times_s[100:-100], 0.0995 * turned[100:-100], atol=2e-4)


def test_without_the_library_the_message_gives_its_install_command(tmp_path, packets, monkeypatch):
    maker = maker_of()
    write_bag(tmp_path / "velodyne", [velodyne_scan(maker, EPOCH_NS, 7.0)], store=maker.store)
    for module in ("velodyne_decoder", "ouster.sdk.core"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match="pip install velodyne-decoder"):
        clouds_in(tmp_path / "velodyne", topic="/velodyne_points")
    for path in (packet_bag(tmp_path, packets[:80]), capture(tmp_path, packets[:80])):
        with pytest.raises(InputError, match=r"pip install .*ouster-sdk"):
            clouds_in(path)
