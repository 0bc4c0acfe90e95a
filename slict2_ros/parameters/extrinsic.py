"""An extrinsic as people write it, checked and made exact."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import pose_from, to_seven

_ROUNDING = 0.05  # A rotation typed to two decimals is off by less than this.
_FORMS = "x y z qx qy qz qw, a 4x4 or 3x4 matrix by rows, or a translation with a quaternion or rotation"
_FARTHEST_SENSOR_M = 20.0
_PLACE_FORMS, _FARTHEST_PLACE_M = f"the robot's x y yaw, or the IMU's {_FORMS}", 1e8


def parse_extrinsic(name: str, value: Any, farthest_m: float = _FARTHEST_SENSOR_M) -> tuple[float, ...]:
    """As x y z qx qy qz qw."""
    if isinstance(value, Mapping):
        turns = [key for key in value if key in ("quaternion", "rotation")]
        if len(turns) != 1 or set(value) != {"translation", *turns}:
            raise InputError(
                f"{name} has the keys {', '.join(map(str, value))}; give translation, and quaternion or rotation"
            )
        translation, turn = numbers_in(name, value["translation"]), numbers_in(name, value[turns[0]])
    else:
        numbers = numbers_in(name, value)
        if len(numbers) == 16 and not np.allclose(numbers[12:], (0, 0, 0, 1), atol=1e-6):
            raise InputError(
                f"the last row of {name} must be 0 0 0 1; if the translation stands there, transpose the matrix"
            )
        if len(numbers) not in (7, 12, 16):
            raise InputError(f"{name} has {len(numbers)} numbers; give {_FORMS}")
        rows = numbers[:12].reshape(3, 4) if len(numbers) > 7 else None
        translation, turn = (numbers[:3], numbers[3:]) if rows is None else (rows[:, 3], rows[:, :3].ravel())
    if len(translation) != 3 or len(turn) not in (4, 9):
        raise InputError(f"{name} needs a translation of 3 numbers, and a quaternion of 4 or a rotation of 9")
    if np.abs(translation).max() > farthest_m:
        raise InputError(f"{name} has a translation of {np.abs(translation).max():g} m; give it in metres")
    if len(turn) == 4:
        if np.abs(turn).max() > 2 or abs(np.linalg.norm(turn) - 1) > _ROUNDING:
            raise InputError(f"the quaternion of {name} does not have length 1; give {_FORMS}")
        return to_seven(pose_from(translation, turn))
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = _nearest_rotation(name, turn.reshape(3, 3)), translation
    return to_seven(pose)


def parse_lever_arm(name: str, value: Any) -> tuple[float, ...]:
    numbers = numbers_in(name, value, "x y z")
    if len(numbers) != 3 or np.abs(numbers).max() > _FARTHEST_SENSOR_M:
        raise InputError(f"{name} must be x y z in metres, each within {_FARTHEST_SENSOR_M:g} of the IMU")
    return tuple(numbers.tolist())


def parse_place(name: str, value: Any) -> tuple[float, ...]:
    """A pose in a map: as x y yaw, or else as an extrinsic."""
    if isinstance(value, Mapping) and set(value) == {"x", "y", "yaw"}:
        value = [value["x"], value["y"], value["yaw"]]
    if isinstance(value, Mapping) or len(numbers := numbers_in(name, value, _PLACE_FORMS)) in (7, 12, 16):
        return parse_extrinsic(name, value, _FARTHEST_PLACE_M)
    if len(numbers) != 3 or np.abs(numbers).max() > _FARTHEST_PLACE_M:
        raise InputError(
            f"{name} has {len(numbers)} numbers, up to {np.abs(numbers).max(initial=0):g}; give {_PLACE_FORMS}"
        )
    if abs(numbers[2]) > 2 * np.pi + _ROUNDING:
        raise InputError(f"the yaw of {name} is {numbers[2]:g}; give it in radians")
    return tuple(numbers.tolist())


def numbers_in(name: str, value: Any, forms: str = _FORMS) -> Array:
    if isinstance(value, Mapping) and set(value) in ({"x", "y", "z"}, {"x", "y", "z", "w"}):
        value = [value[axis] for axis in "xyzw"[: len(value)]]
    if isinstance(value, str):
        value = re.findall(r"[^\s,;\[\]()]+", value)
    try:
        numbers = np.array(value, dtype=float).ravel()
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or isinstance(value, bool):
        raise InputError(f"{name} must hold finite numbers only: {forms}")
    return numbers


def _nearest_rotation(name: str, matrix: Array) -> Array:
    left, stretches, right = np.linalg.svd(matrix)
    if np.abs(stretches - 1).max() > _ROUNDING:
        raise InputError(
            f"the 3x3 part of {name} is not a rotation: its rows must have length 1 and be at right angles"
        )
    rotation: Array = left @ right
    if np.linalg.det(rotation) < 0:
        raise InputError(f"{name} is a mirror, not a rotation (its determinant is -1); check the sign of each axis")
    return rotation
