"""The DDS profile that the launch files pass on, and the remedy for lost clouds."""

from xml.etree import ElementTree

from slict2_ros.parameters.middleware import cure_for_lost_clouds, profile_variables


def test_the_profile_goes_to_old_and_new_fast_dds_and_the_users_own_wins():
    variables = profile_variables({})
    assert set(variables) == {"FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"}
    assert not any(profile_variables({name: "theirs.xml"}) for name in variables)


def test_the_profile_fits_docker_holds_the_largest_cloud_and_opens_nothing_to_the_network():
    profile = ElementTree.parse(profile_variables({})["FASTDDS_DEFAULT_PROFILES_FILE"])
    assert [each.text for each in profile.findall(".//{*}type")] == ["SHM"]
    assert [each.tag.rpartition("}")[2] for each in profile.find(".//{*}rtps")] == ["userTransports"]
    segment = int(profile.findtext(".//{*}segment_size"))
    assert 1.05 * 128 * 2048 * 48 < segment < (64 - 8) * 2**20 / 4


def test_each_middleware_is_given_its_own_cure():
    fast, cyclone, zenoh = map(cure_for_lost_clouds, ("rmw_fastrtps_cpp", "rmw_cyclonedds_cpp", "rmw_zenoh_cpp"))
    assert "FASTDDS_DEFAULT_PROFILES_FILE" in fast and "rmem_max" in cyclone and "FAST" not in cyclone + zenoh
