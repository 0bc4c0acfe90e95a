"""TUM files out; TUM files and the data sets' ground truth in, however they were saved."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common import limits
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import to_seven
from ..common.text import read_text

TRAJECTORY_VERSION = 1
_MARK = "# slict2_trajectory_version"
# By the number of columns: where the stamp is, and where x is.
_LAYOUTS = {8: (0, 1), 9: (1, 2), 10: (2, 3)}
_NAMES = {
    "stamp": ("field.header.stamp", "timestamp", "stamp", "time", "t"),
    **{axis: (f"field.pose.position.{axis}", axis, f"t{axis}", f"p{axis}") for axis in "xyz"},
    **{f"q{axis}": (f"field.pose.orientation.{axis}", f"q{axis}") for axis in "xyzw"},
}
_FORMS = "rows must be TUM's `stamp x y z qx qy qz qw`, NTU VIRAL's ground_truth.csv or MCD's pose_inW.csv"


@dataclass(frozen=True)
class Trajectory:
    times_s: Array  # rising
    positions: Array
    quaternions: Array  # x y z w, or zeros for none


def write_tum(path: Path, stamps_ns: Array, poses: Array) -> None:
    with open(path, "w") as file:
        file.write(f"{_MARK} {TRAJECTORY_VERSION}\n# stamp x y z qx qy qz qw\n")
        for stamp_ns, pose in zip(stamps_ns.tolist(), poses, strict=True):
            seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
            numbers = "{:.6f} {:.6f} {:.6f} {:.9f} {:.9f} {:.9f} {:.9f}".format(*to_seven(pose))
            file.write(f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d} {numbers}\n")


def read_trajectory(path: Path) -> Trajectory:
    text = read_text(path, limits.TRAJECTORY_BYTES)
    version = re.match(_MARK + r" (\d{1,9})", text)
    if version and int(version[1]) > TRAJECTORY_VERSION:
        raise InputError(
            f"{path} is of version {version[1]}, and this release reads up to {TRAJECTORY_VERSION}; upgrade slict2_ros"
        )
    header, table = _table(path, text.replace("\N{MINUS SIGN}", "-"))
    table = table[:, _columns(path, header, table.shape[1])]
    table = table[np.argsort(table[:, 0], kind="stable")]
    table = table[np.diff(table[:, 0], prepend=-np.inf) > 0]
    if len(table) < 3:
        raise InputError(
            f"{path} has only {len(table)} different stamps; if a spreadsheet has rounded them, save it with all digits"
        )
    lengths = np.linalg.norm(table[:, 4:], axis=1)
    lengths[lengths == 0] = 1.0  # Some truths have positions only.
    if np.abs(lengths - 1).max() > 0.05:
        raise InputError(f"{path} has a quaternion of length {lengths[np.abs(lengths - 1).argmax()]:.3g}; {_FORMS}")
    per_second = next((unit for unit in (1e9, 1e6, 1e3) if table[0, 0] > 1e8 * unit), 1.0)
    return Trajectory(table[:, 0] / per_second, table[:, 1:4], table[:, 4:] / lengths[:, None])


def _cells(line: str) -> list[str]:
    """A comma separates, unless something else does: then it is a decimal comma."""
    line = line.strip().strip(",;").strip()
    if ";" in line or '","' in line or (not re.search(r",\s|\s,", line) and len(line.split()) > 3):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.findall(r"[^\s,;|\"']+", line)


def _table(path: Path, text: str) -> tuple[list[str], Array]:
    """The last line of words before the numbers, and the numbers."""
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = _cells(line.lstrip("#% ") if not rows else line.partition("#")[0])
        if not cells:
            continue
        try:
            row = [float(cell) for cell in (cells if rows else _cells(line.partition("#")[0]))]
        except ValueError:
            row = []
        if not rows and len(row) < 4:
            if sum(cell.lstrip("+-.")[:1].isdigit() for cell in cells) > 5 and line.lstrip()[0] not in "#%":
                raise InputError(f"{path}, line {number}: {line[:60]!r} is not all numbers; {_FORMS}")
            header = [cell.lower() for cell in cells]
        elif [cell.lower() for cell in cells] != header:
            if not row or not np.isfinite(sum(row)) or (rows and len(row) != len(rows[0])):
                raise InputError(
                    f"{path}, line {number}: {line[:60]!r} is not a row of finite numbers like the others; fix or remove it"
                )
            rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no poses; {_FORMS}")
    return header, np.array(rows)


def _columns(path: Path, header: list[str], width: int) -> list[int]:
    """Those of the stamp, x, y, z, qx, qy, qz and qw: by name where the header has them all."""
    named = [next((header.index(name) for name in names if name in header), -1) for names in _NAMES.values()]
    if min(named) >= 0 and len(header) in (width, width - 1):  # A table's index column has no name.
        return [column + width - len(header) for column in named]
    if width not in _LAYOUTS:
        raise InputError(f"{path} has {width} columns; {_FORMS}")
    stamp, x = _LAYOUTS[width]
    return [stamp, *range(x, x + 7)]
