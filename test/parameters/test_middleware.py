"""The DDS profile that the launch files pass on, and the remedy for lost clouds."""

from xml.etree import ElementTree

import pytest

from slict2_ros.parameters.middleware import cure_for_lost_clouds, profile_variables


@pytest.mark.parametrize(
    ("rclpy", "name"), [("3.3.17", "FASTRTPS"), ("7.1.5", "FASTRTPS"), ("9.1.2", "FASTDDS"), ("10.0.1", "FASTDDS")]
)
def test_each_release_gets_only_the_variable_that_it_reads_and_the_users_own_wins(tmp_path, monkeypatch, rclpy, name):
    (tmp_path / f"rclpy-{rclpy}.egg-info").write_text(f"Name: rclpy\nVersion: {rclpy}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert list(profile_variables({})) == [f"{name}_DEFAULT_PROFILES_FILE"]
    assert not any(profile_variables({f"{each}_DEFAULT_PROFILES_FILE": "own.xml"}) for each in ("FASTRTPS", "FASTDDS"))


def test_the_profile_fits_docker_holds_the_largest_cloud_and_opens_nothing_to_the_network():
    profile = ElementTree.parse(*profile_variables({}).values())
    assert [each.text for each in profile.findall(".//{*}type")] == ["SHM"]
    assert [each.tag.rpartition("}")[2] for each in profile.find(".//{*}rtps")] == ["userTransports"]
    segment = int(profile.findtext(".//{*}segment_size"))
    assert 1.05 * 128 * 2048 * 48 < segment < (64 - 8) * 2**20 / 4


def test_each_middleware_is_given_its_own_cure():
    fast, cyclone, zenoh = map(cure_for_lost_clouds, ("rmw_fastrtps_cpp", "rmw_cyclonedds_cpp", "rmw_zenoh_cpp"))
    assert "_DEFAULT_PROFILES_FILE" in fast and "rmem_max" in cyclone and "FAST" not in cyclone + zenoh
