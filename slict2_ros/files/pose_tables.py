"""Finding the poses in a table of text, whatever its separators, its header and its other columns."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError

FORMS = "rows must be TUM's `stamp x y z qx qy qz qw`, NTU VIRAL's ground_truth.csv or MCD's pose_inW.csv"
# By the number of columns: where the stamp is, and where x is, if the first is a row's number or a record time.
_LAYOUTS = {8: (0, 1), 9: (1, 2), 10: (2, 3)}
_NAMES = {
    "stamp": ("field.header.stamp", "timestamp", "stamp", "time", "t"),
    **{axis: (f"field.pose.position.{axis}", axis, f"t{axis}", f"p{axis}") for axis in "xyz"},
    **{f"q{axis}": (f"field.pose.orientation.{axis}", f"q{axis}") for axis in "xyzw"},
}
_MOST_COLUMNS = 256
_FEWEST_NUMBERS = 4  # in a row: a stamp and a position
_MOST_IN_A_TITLE = 5  # numbers among words


class _Table(NamedTuple):
    header: list[str]  # the last line of words before the numbers
    values: Array  # (rows, columns), with NaN where a cell is empty or holds text
    lines: list[tuple[int, str]]  # each row's number in the file, and its text


def poses_in(path: Path, text: str) -> Array:
    """(n, 8): stamp, x, y, z, qx, qy, qz and qw. A table of positions alone gives zeros for the quaternion."""
    table = _table(path, text)
    columns = _by_name(path, table) or _by_place(path, table)
    poses = np.zeros((len(table.values), 8))
    poses[:, : len(columns)] = table.values[:, columns]
    is_bad = ~np.isfinite(poses)
    if is_bad[:, 4:].all():
        poses[:, 4:], is_bad[:, 4:] = 0.0, False
    for name, bad_cells in zip(_NAMES, is_bad.T, strict=True):
        if bad_cells.all():
            raise InputError(
                f"{path}: the column {name} is empty, or holds no numbers; export it again with that column filled"
            )
    if is_bad.any():
        row, column = map(int, np.argwhere(is_bad)[0])
        raise _bad_row(path, *table.lines[row], f"has no finite number for {list(_NAMES)[column]}")
    return poses


def _bad_row(path: Path, number: int, line: str, fault: str) -> InputError:
    return InputError(f"{path}, line {number}: {line[:60]!r} {fault}; fix or remove it")


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _words(line: str) -> list[str]:
    """The cells that are not empty. A comma separates, unless something else does: then it is a decimal comma."""
    line = line.strip().strip(",;").strip()
    if ";" in line or '","' in line or (not re.search(r",\s|\s,", line) and len(line.split()) > 3):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.findall(r"[^\s,;|\"']+", line)


def _cells(line: str, separator: str) -> list[str]:
    """With a separator, a cell may be empty, or hold spaces."""
    if not separator:
        return _words(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def _count_numbers(cells: list[str]) -> int:
    return sum(_number(cell) is not None for cell in cells)


def _separator(line: str) -> str | None:
    """The one that finds the most numbers in a line. Empty for spaces or a mixture, and None if the line is no row."""
    counts = {each: _count_numbers(_cells(line, each)) for each in (";", ",", "|", "\t", "")}
    if "\t\t" in line and counts[""] >= 8:
        del counts["\t"]  # Tabs that only align the columns.
    if counts[";"] >= _FEWEST_NUMBERS or (len(line.split()) > 3 and counts[""] >= max(counts[","] - 1, 8)):
        del counts[","]  # Decimal commas.
    best = max(counts, key=lambda each: min(counts[each], len(_NAMES)))  # Of equals, the first wins.
    cells = [cell for cell in _cells(line, best) if cell]
    is_row = counts[best] > _MOST_IN_A_TITLE or counts[best] >= max(_FEWEST_NUMBERS, len(cells) - 1)
    return best if is_row else None


def _without_comment(line: str) -> str:
    """A # that comes before a row's numbers, but not first, is part of some text."""
    before = line.partition("#")[0]
    return line if "#" in line and before.strip() and len(re.findall(r"\d+", before)) < 8 else before


def _table(path: Path, text: str) -> _Table:
    heading, separator = "", None
    rows: list[list[float]] = []
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        content = _without_comment(line)
        if separator is None and (line.lstrip()[:1] == "%" or (separator := _separator(content)) is None):
            heading = line if _words(line.lstrip("#% ")) else heading
        elif line != heading and _words(content):
            row = [math.nan if value is None else value for value in map(_number, _cells(content, separator))]
            while row and math.isnan(row[-1]):
                row.pop()
            if len(row) > _MOST_COLUMNS:
                raise _bad_row(path, number, line, f"has over {_MOST_COLUMNS} columns")
            rows.append(row)
            lines.append((number, line))
    if not rows:
        raise InputError(f"{path} holds no poses; {FORMS}")
    header = _header(heading, separator or "")
    usual = sorted(map(len, rows))[len(rows) // 2]
    values = np.full((len(rows), max(usual, min(len(header), _MOST_COLUMNS))), math.nan)
    for into, row, line_of_row in zip(values, rows, lines, strict=True):
        # Only a separator and a header show which cell is missing. Otherwise the later ones may have moved up.
        if len(row) > len(into) or (len(row) != usual and not (separator and header)):
            raise _bad_row(path, *line_of_row, "is not a row of finite numbers like the others")
        into[: len(row)] = row
    return _Table(header, values, lines)


def _header(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ").lower()
    names = _cells(line, separator if separator and separator in line else "")
    while names and not names[-1]:
        names.pop()
    return [re.sub(r"\s*[\[(].*", "", name) for name in names if separator or name[0] not in "[("]  # without units


def _by_name(path: Path, table: _Table) -> list[int]:
    """Empty if the header does not name the columns as we know them."""
    header, values = table.header, table.values
    named = {key: next((header.index(name) for name in names if name in header), None) for key, names in _NAMES.items()}
    columns, missing = [at for at in named.values() if at is not None], [key for key in named if named[key] is None]
    if len(header) > _MOST_COLUMNS:
        return []
    if not missing or (missing == list(_NAMES)[4:] and len(header) < 8):
        # A table's index column has no name.
        has_index = values.shape[1] == len(header) + 1 and _is_index(values[:, 0])
        return [at + has_index for at in columns]
    if len(missing) <= 2 and not _likely_layout(values):
        raise InputError(
            f"{path} has no column {' or '.join(missing)}, only {', '.join(header)[:200]}; export it again with that"
        )
    return []


def _by_place(path: Path, table: _Table) -> list[int]:
    filled = np.flatnonzero(~np.isnan(table.values).all(axis=0))
    if not (columns := _likely_layout(table.values)) and len(filled) in _LAYOUTS:
        stamp, x = _LAYOUTS[len(filled)]
        columns = filled[[stamp, *range(x, x + 7)]].tolist()
    if not columns:
        empty = sorted(set(range(filled.max(initial=0))) - set(filled.tolist()))
        which = f", since column {empty[0] + 1} is empty or holds text" if empty else ""
        raise InputError(f"{path} has {len(filled)} columns of numbers{which}; {FORMS}")
    return columns


def _likely_layout(values: Array) -> list[int]:
    """A data set's or else TUM's, with any columns after it, if its quaternions are of unit length or all zero."""
    filled = np.flatnonzero(~np.isnan(values).all(axis=0))
    layouts = [(0, 1)] * (len(filled) >= 8)
    if len(filled) > 8 and _is_index(values[:, filled[0]]):
        layouts = [_LAYOUTS[width] for width in (10, 9) if width <= len(filled)] + layouts
    best, least = [], 0.05
    for stamp, x in layouts:
        columns = filled[[stamp, *range(x, x + 7)]].tolist()
        lengths = np.hypot.reduce(np.nan_to_num(values[:, columns[4:]]).clip(-9, 9), axis=1)
        error = float(np.median(np.abs(lengths - 1))) if lengths.any() else 0.04
        if error < least - 1e-5:
            best, least = columns, error
    return best


def _is_index(column: Array) -> bool:
    """Whole numbers, as those of rows are, or times in nanoseconds."""
    return bool((column == np.round(column)).all())
