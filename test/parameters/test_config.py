import numpy as np
import pytest

from slict2_ros import InputError
from slict2_ros.common.geometry import from_seven
from slict2_ros.parameters.config import DEFINITIONS
from slict2_ros.parameters.presets import presets
from slict2_ros.parameters.sources import format_config, load_config

TEXT = "# café\n/**:\n  ros__parameters:\n    min_range_m: 1\n    gyro_noise: 1e-3\n    imu_topic: /imu\n"


def loaded(tmp_path, content):
    (tmp_path / "rig.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config([tmp_path / "rig.yaml"])


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("café", "激光雷达").encode("gbk"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("  ", "\t"),
        TEXT.replace("/**", "other:\n  ros__parameters:\n    speed: 3\nslict2"),
        "min_range_m: '1.0'\ngyro_noise: .001\nimu_topic: /imu",
    ],
)
def test_a_config_means_the_same_however_it_was_saved(tmp_path, content):
    assert loaded(tmp_path, content).changed() == {"min_range_m": 1.0, "gyro_noise": 0.001, "imu_topic": "/imu"}


@pytest.mark.parametrize(
    "text",
    [
        "[1, 2, 3, 0, 0, 0.707, 0.707]",
        "[0, -1, 0, 1, 1, 0, 0, 2, 0, 0, 1, 3]",
        "[[0.004, -0.99, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]",
        "{translation: [1, 2, 3], quaternion: {x: 0, y: 0, z: 0.71, w: 0.71}}",
        "1 2 3 0 0 0.7071 0.7071",
    ],
)
def test_an_extrinsic_in_any_form_is_made_exact(tmp_path, text):
    pose = from_seven(loaded(tmp_path, f"lidar_extrinsic: {text}").lidars[0].extrinsic)
    np.testing.assert_allclose(pose[:3], [[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3]], atol=0.005)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("lidar_topik: /a", "did you mean 'lidar_topic'"),
        ("lidar_extrinsic: [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, -1, 0]", "mirror"),
        ("lidar_extrinsic: [100, 0, 0, 0, 0, 0, 1]", "metres"),
        ("initial_pose: [3, 4, 90]", "radians"),
        ("initial_pose: [3, 4]", "x y yaw"),
        ("min_range_m: 0,5", "decimal point"),
        ("window_size: 2.5", "whole number"),
        ("solver: fast", "banded, sparse"),
        ("solver: banded\nsolver: sparse", "line 2.*twice"),
        ("config_version: 3", "upgrade"),
        ("a: &a [1]\nb: *a", "line 2.*aliases"),
        pytest.param("a: " + "[" * 10**6, "line 1: .*nest", id="deep"),
        pytest.param("a: [" + "1," * 500_000, "too long", id="long"),
        pytest.param("? " + "ab" * 500_000 + "\n: 1", "^.{,500}did you mean", id="long name"),
        pytest.param("window_size: [" + "1," * 10_000 + "]", "^.{,500}whole number.{,300}$", id="long value"),
        ("", "no parameters"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        loaded(tmp_path, text)


@pytest.mark.parametrize("text", ["[3, -4, 1.5]", "3 -4 1.5", "'3, -4, 1.5'", "{x: 3, y: -4, yaw: 1.5}"])
def test_an_initial_pose_may_be_the_robots_place_and_heading(tmp_path, text):
    assert loaded(tmp_path, f"initial_pose: {text}").localisation.initial_pose == (3, -4, 1.5)


@pytest.mark.parametrize("preset", presets())
def test_a_preset_survives_being_written_and_read(tmp_path, preset):
    values = load_config([preset]).changed()
    again = loaded(tmp_path, format_config(values)).changed()
    assert values and all(
        again[name] == (pytest.approx(value, abs=1e-8) if isinstance(value, tuple) else value)
        for name, value in values.items()
    )


@pytest.mark.parametrize(
    ("preset", "imu_in_lidar_mm"),
    {
        "livox_mid360": (11.0, 23.29, -44.12),
        "livox_avia": (-41.65, -23.26, 28.4),
        "livox_horizon": (-55.12, -22.26, 29.7),
        "livox_tele15": (-84.7, -42.5, -35.3),
        "unitree_l1": (-7.698, -14.655, 6.67),
        "unitree_l2": (-7.698, -14.655, 6.67),
        "hesai_jt16": (0, 0, 0),
    }.items(),
)
def test_a_preset_puts_the_built_in_imu_where_its_maker_does(preset, imu_in_lidar_mm):
    """Makers give the IMU in the lidar's frame, which is the inverse of our extrinsic."""
    T_lidar_imu = np.linalg.inv(from_seven(load_config([preset]).lidars[0].extrinsic))
    np.testing.assert_allclose(T_lidar_imu, from_seven((*np.divide(imu_in_lidar_mm, 1e3), 0, 0, 0, 1)), atol=1e-9)


def test_later_configs_win_and_only_the_users_own_values_count_as_set():
    config = load_config(["livox_mid360", "paper", {"window_size": 4}])
    assert (config.imu.accel_unit, config.settings.reassociated_clouds, config.settings.window_size) == ("g", 2, 4)
    assert config.set_by_user == {"window_size"}


def test_writing_out_every_default_changes_nothing(tmp_path):
    mine = {"lidar_extrinsic": (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)}
    plain = load_config([mine])
    for defaults in ({name: each.default} for name, each in DEFINITIONS.items()):
        written = loaded(tmp_path, format_config(defaults | mine))
        assert (written.values, written.set_by_user) == (plain.values, plain.set_by_user), defaults


def test_a_config_of_version_1_that_asked_for_the_extrinsic_to_be_estimated_keeps_its_rough_prior(tmp_path):
    asked = "config_version: 1\nestimate_extrinsic: true\n"
    assert loaded(tmp_path, asked).changed() == {"extrinsic_sigma_deg": 3.0, "extrinsic_sigma_m": 0.05}
    assert loaded(tmp_path, asked + "extrinsic_sigma_deg: 1").settings.extrinsic_sigma_deg == 1
    assert loaded(tmp_path, asked.replace("true", "false")).changed() == {"estimate_extrinsic": False}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_value_keeps_its_accents(tmp_path, encoding):
    config = loaded(tmp_path, "map_path: Büro/café\naccel_unit:\N{NO-BREAK SPACE}m/s²".encode(encoding))
    assert config.changed() == {"map_path": "Büro/café", "accel_unit": "m/s^2"}
