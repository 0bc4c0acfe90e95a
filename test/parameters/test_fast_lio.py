import textwrap

import numpy as np
import pytest
from helpers import refusal, slict2

from slict2_ros import InputError
from slict2_ros.common.geometry import from_seven
from slict2_ros.parameters.fast_lio import from_fast_lio
from slict2_ros.parameters.sources import load_config

THEIRS = """\
common:
    lid_topic: "/ouster/points"  # a comment
    imu_topic: "/ouster/imu"
    time_offset_lidar_to_imu: 0.0
preprocess:
    lidar_type: 3
    blind: 0.7
mapping:
    gyr_cov: 0.1
    det_range: 100.0
    extrinsic_est_en: true
    extrinsic_T: [ 0.1, -0.2, 0.3 ]
    extrinsic_R: [ 0, -1, 0,
                   1, 0, 0,
                   0, 0, 1 ]
    invented: 1
"""


def written(folder, text=THEIRS):
    (path := folder / "theirs.yaml").write_text(text)
    return path


@pytest.mark.parametrize("text", [THEIRS, "/**:\n  ros__parameters:\n" + textwrap.indent(THEIRS, "    ")])
def test_the_facts_of_the_rig_carry_over_and_all_else_is_accounted_for(tmp_path, text):
    translation = from_fast_lio(written(tmp_path, text))
    # The lidar's x axis lies along the IMU's y axis.
    np.testing.assert_allclose(from_seven(translation.values.pop("lidar_extrinsic")) @ (1, 0, 0, 1), (0.1, 0.8, 0.3, 1))
    topics = {"lidar_topic": "/ouster/points", "imu_topic": "/ouster/imu"}
    assert translation.values == topics | {"extrinsic_sigma_deg": 3.0, "extrinsic_sigma_m": 0.05, "min_range_m": 0.7}
    assert [name for names in translation.left_out.values() for name in names] == [
        *("time_offset_lidar_to_imu", "lidar_type", "gyr_cov", "det_range", "invented")
    ]
    with pytest.raises(InputError, match="--from-fast-lio"):
        load_config([tmp_path / "theirs.yaml"])


@pytest.mark.parametrize(
    ("old", "new", "ours", "value"),
    [
        ("imu: 0.0", "imu: -0.1", "lidar_time_offset_s", -0.1),
        ("100.0", "450", "max_range_m", 450),
        ("blind: 0.7", "blind: 0", "min_range_m", 0.01),
        ("est_en: true", "est_en: False", "estimate_extrinsic", False),
        ("preprocess:\n    lidar_type: 3\n    blind: 0.7", "preprocess.blind: 2", "min_range_m", 2),
    ],
)
def test_each_value_that_means_something_here_is_taken(tmp_path, old, new, ours, value):
    assert from_fast_lio(written(tmp_path, THEIRS.replace(old, new))).values[ours] == value


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("0, 0, 1 ]", "0, 0, -1 ]", "mirror"),
        ("0, 0, 1 ]", "0, 0 ]", "9 numbers"),
        ("0.1, -0.2", "100, -200", "in metres"),
        ("extrinsic_T", "extrinsic_t", "needs both"),
        ("0.7", "near", "blind must be a number"),
        ("0.7", "-1", "blind cannot be taken over"),
        ("invented", "blind", "given twice"),
        (THEIRS, "lidar_topic: /points", "no lid_topic"),
    ],
)
def test_a_fault_is_named_in_their_words(tmp_path, old, new, said):
    with pytest.raises(InputError, match=f"theirs.yaml.*{said}"):
        from_fast_lio(written(tmp_path, THEIRS.replace(old, new)))


@pytest.mark.parametrize("translation", ["0.0, 0.0, 0.0", "0, 0, 0.28"])
@pytest.mark.parametrize("estimated", ["true", "false"])
def test_a_placeholder_extrinsic_and_the_offset_of_one_power_on_are_left_out(tmp_path, translation, estimated):
    stock = (
        THEIRS.replace("0.1, -0.2, 0.3", translation)
        .replace("0, -1, 0,", "1, 0, 0,")
        .replace(" 1, 0, 0,\n                   0", " 0, 1, 0,\n                   0")
    )
    taken = from_fast_lio(written(tmp_path, stock.replace("imu: 0.0", "imu: -37.2").replace("true", estimated)))
    assert set(taken.values) == {"lidar_topic", "imu_topic", "min_range_m"}
    why = {name: why for why, names in taken.left_out.items() for name in names}
    assert "placeholder" in why["extrinsic_T"] and "power-on" in why["time_offset_lidar_to_imu"]


def test_the_command_writes_a_config_with_or_without_a_bag_and_never_over_theirs(bag, tmp_path):
    theirs = written(tmp_path)
    assert "invented: not known" in slict2("inspect", "--from-fast-lio", theirs, cwd=tmp_path).stdout
    config = load_config([tmp_path / "slict2.yaml"])
    assert config.lidars[0].extrinsic == pytest.approx((0.1, -0.2, 0.3, 0, 0, 0.5**0.5, 0.5**0.5))
    assert config.lidars[0].topic == "/ouster/points" and config.settings.extrinsic_sigma_deg == 3
    assert "overwritten" in refusal(slict2("inspect", "--from-fast-lio", theirs, "-o", theirs))
    assert theirs.read_text() == THEIRS and "name a BAG" in refusal(slict2("inspect"))

    written(tmp_path, THEIRS.partition("    extrinsic_est_en")[0])
    assert "From the first 99 scans" in slict2("inspect", bag, "--from-fast-lio", theirs, cwd=tmp_path).stdout
    assert load_config([tmp_path / "slict2_2.yaml"]).settings.min_range_m == 0.7
