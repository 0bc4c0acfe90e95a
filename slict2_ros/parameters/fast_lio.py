"""A FAST-LIO2 config, for ROS 1 or 2, as our parameters. Facts about the rig carry over, and tuning does not."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from .config import DEFINITIONS, ROUGH_EXTRINSIC, checked
from .extrinsic import parse_extrinsic
from .sources import read_yaml

_SAME = {"lid_topic": "lidar_topic", "imu_topic": "imu_topic"}
# Their configs for an Ouster and a Velodyne come with these, which are no facts about the user's rig.
_PLACEHOLDERS = ((0, 0, 0, 0, 0, 0, 1), (0, 0, 0.28, 0, 0, 0, 1))
_LONGEST_DELAY_S = 1.0  # A longer time offset is between two clocks, and changes whenever one of them starts.
_NOT_NEEDED = {
    "found from the messages": "lidar_type scan_line scan_rate timestamp_unit fov_degree",
    "the stock file's placeholder; the extrinsic is taken from TF, unless you choose a preset or set lidar_extrinsic": "extrinsic_T extrinsic_R",
    "there is no extrinsic of yours for it to apply to": "extrinsic_est_en",
    "the clocks are aligned, and the time offset is estimated; one of a second or more holds for one power-on only": "time_sync_en time_offset_lidar_to_imu",
    "the IMU's noise is measured from its samples": "acc_cov gyr_cov b_acc_cov b_gyr_cov",
    "tuning of another estimator": "feature_extract_enable point_filter_num max_iteration filter_size_surf filter_size_map cube_side_length",
    "max_range_m already reaches as far": "det_range",
    "each topic is published once something subscribes": "path_en scan_publish_en dense_publish_en scan_bodyframe_pub_en effect_map_en map_en",
    "slict2 run always saves; set output_folder for the node, and dense_resolution_m for a dense cloud": "pcd_save_en interval map_file_path runtime_pos_log_enable",
}
_WHY_NOT = {name: why for why, names in _NOT_NEEDED.items() for name in names.split()}
_UNKNOWN = "not known as FAST-LIO2's"


@dataclass
class Translation:
    values: dict[str, Any] = field(default_factory=dict)  # by our names
    origins: dict[str, str] = field(default_factory=dict)  # their name for each of those
    left_out: dict[str, list[str]] = field(default_factory=dict)  # their names, under the reason


def from_fast_lio(path: Path) -> Translation:
    theirs: dict[str, Any] = {}
    for name, value in _leaves(read_yaml(path)):
        if name in theirs and theirs[name] != value:
            raise InputError(f"{path}: {name} is given twice; keep one")
        theirs[name] = value
    if not {"lid_topic", "extrinsic_T", "extrinsic_R"} & set(theirs):
        raise InputError(f"{path} has no lid_topic or extrinsic_T; give the YAML file from FAST-LIO2's config folder")
    translation = Translation()
    try:
        for ours, value, origin in _carried(theirs):
            translation.values[ours], translation.origins[ours] = value, origin
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    used = {name for origin in translation.origins.values() for name in origin.split(" and ")}
    for name in theirs:
        if name not in used:
            translation.left_out.setdefault(_WHY_NOT.get(name, _UNKNOWN), []).append(name)
    return translation


def _leaves(level: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each name is unique without its section, whether that is nested or stands before a dot or a slash."""
    for key, value in level.items():
        if isinstance(value, Mapping):
            yield from _leaves(value)
        else:
            yield key.replace("/", ".").rpartition(".")[2], value


def _carried(theirs: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """Our name, its value, and where that comes from."""

    def read(name: str, ours: str) -> Any:
        try:
            return checked(ours, theirs[name])
        except InputError as error:
            raise InputError(f"{name} cannot be taken over: {error}") from None

    def number(name: str) -> float:
        """0 if it is absent, as in FAST-LIO2."""
        try:
            return float(theirs.get(name, 0))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, not {theirs[name]!r}") from None

    yield from ((ours, read(name, ours), name) for name, ours in _SAME.items() if name in theirs)
    if len(given := {"extrinsic_T", "extrinsic_R"} & set(theirs)) == 1:
        raise InputError(f"it has only {given.pop()}; an extrinsic needs both extrinsic_T and extrinsic_R")
    if given:  # Theirs is the lidar's pose in the IMU's frame too, with the rotation by rows.
        parts = {"translation": theirs["extrinsic_T"], "rotation": theirs["extrinsic_R"]}
        if not isinstance(parts["rotation"], list) or len(parts["rotation"]) not in (3, 9):
            raise InputError("extrinsic_R must be a list of 9 numbers: the rotation's matrix, by rows")
        extrinsic = parse_extrinsic("extrinsic_T with extrinsic_R", parts)
        if not any(np.allclose(extrinsic, each) for each in _PLACEHOLDERS):
            yield "lidar_extrinsic", extrinsic, "extrinsic_T and extrinsic_R"
            if (name := "extrinsic_est_en") in theirs:
                meaning = ROUGH_EXTRINSIC if read(name, "estimate_extrinsic") else {"estimate_extrinsic": False}
                yield from ((ours, value, name) for ours, value in meaning.items())
    if "blind" in theirs:
        least_m = (DEFINITIONS["min_range_m"].limits or (0.0,))[0]
        yield "min_range_m", least_m if 0 <= number("blind") < least_m else read("blind", "min_range_m"), "blind"
    # Theirs only sizes the map and drops no point, so it never shortens our range.
    if not number("det_range") <= DEFINITIONS["max_range_m"].default:
        yield "max_range_m", read("det_range", "max_range_m"), "det_range"
    # They take it from the IMU's stamps, and we add it to the lidar's. Their 0 means that it is not known.
    if (
        number(name := "time_offset_lidar_to_imu")
        and abs(offset_s := read(name, "lidar_time_offset_s")) < _LONGEST_DELAY_S
    ):
        yield "lidar_time_offset_s", offset_s, name
