"""What another program's PLY or PCD claims to hold, and where."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_PLY_BYTES = {b"char": 1, b"int8": 1, b"short": 2, b"int16": 2, b"double": 8, b"float64": 8}
_LEAST_TEXT_BYTES, _MOST_COMPRESSION = 2, 120  # for each number; and a ratio that LZF does not reach
_MOST_ROW_BYTES = 1 << 16


class Claim(NamedTuple):
    kind: str  # as open3d names the format
    points: int
    least_bytes: float  # that a file must have to hold them
    has_binary_doubles: bool = False
    row: "np.dtype[Any] | None" = None  # with x, y and z, if the points are plain binary rows
    offset: int = 0  # of the first row


def claim_of(head: bytes) -> Claim | None:
    """From the file's beginning. None if that is no whole and sound header."""
    return _ply_claim(head) if head.startswith(b"ply") else _pcd_claim(head)


def _ply_claim(head: bytes) -> Claim | None:
    header = head.partition(b"end_header")[0]
    elements = re.findall(rb"^\s*element\s+vertex\s+(\S+)(.*?)(?=^\s*element|\Z)", header, re.MULTILINE | re.DOTALL)
    if len(elements) != 1 or not _is_count(elements[0][0]):
        return None
    points, fields = int(elements[0][0]), re.findall(rb"^property u?(\w+) +(\S+)", elements[0][1], re.MULTILINE)
    sizes = [_PLY_BYTES.get(kind, 4) if b"format binary" in header else _LEAST_TEXT_BYTES for kind, _ in fields]
    claim = Claim("ply", points, points * max(sum(sizes), 3))
    plain = re.match(
        rb"(?s)(?:(?!element).)*?format binary_little(?:(?!\nelement).)*\nelement vertex.*?end_header\r?\n", head
    )
    if not plain or any(kind == b"list" for kind, _ in fields):
        return claim
    names = [name if kind.startswith((b"float", b"double")) else b"" for kind, name in fields]
    return claim._replace(row=_row(names, sizes), offset=plain.end())


def _pcd_claim(head: bytes) -> Claim | None:
    """As open3d reads it: a key may have more letters, and of POINTS and HEIGHT the later one counts."""
    numbers = {b"SIZE": [4] * 3, b"COUNT": [], b"WIDTH": [0]}
    points = None
    for key, rest in re.findall(rb"^[^\S\n]*(SIZE|COUNT|WIDTH|HEIGHT|POINTS|DATA)\S*(.*)", head, re.MULTILINE):
        words = rest.split()
        if key == b"DATA":
            return (
                None if points is None else _pcd_body(head, points, numbers[b"SIZE"], numbers[b"COUNT"], rest.strip())
            )
        if not words or not all(map(_is_count, words)):
            return None
        numbers[key] = list(map(int, words))
        if key in (b"HEIGHT", b"POINTS"):
            points = numbers[key][0] * (numbers[b"WIDTH"][0] if key == b"HEIGHT" else 1)
    return None


def _pcd_body(head: bytes, points: int, sizes: list[int], counts: list[int], encoding: bytes) -> Claim:
    is_binary = encoding.startswith(b"binary")
    fields = itertools.zip_longest(sizes if is_binary else [_LEAST_TEXT_BYTES] * len(sizes), counts, fillvalue=1)
    widths = [max(size * count, 1) for size, count in fields]
    ratio = _MOST_COMPRESSION if encoding.startswith(b"binary_compressed") else 1
    claim = Claim("pcd", points, points * sum(widths) / ratio, is_binary and 8 in sizes)
    plain = re.search(rb"(?ms)^FIELDS([^\n]*).*?^TYPE([^\n]*).*?^DATA binary\r?\n", head)
    if not plain or not len(names := plain[1].split()) == len(kinds := plain[2].split()) == len(sizes):
        return claim
    is_number = [kind == b"F" and size == width for kind, size, width in zip(kinds, sizes, widths, strict=False)]
    names = [name * each for name, each in zip(names, is_number, strict=True)]
    return claim._replace(row=_row(names, widths), offset=plain.end())


def _row(names: Sequence[bytes], widths: Sequence[int]) -> "np.dtype[Any] | None":
    """From the names of the fields that are floats, and the bytes of each field. None without x, y and z."""
    at = [names.index(axis) for axis in (b"x", b"y", b"z") if axis in names]
    if len(at) < 3 or any(widths[k] not in (4, 8) for k in at) or sum(widths) > _MOST_ROW_BYTES:
        return None
    formats, offsets = [f"<f{widths[k]}" for k in at], [sum(widths[:k]) for k in at]
    return np.dtype({"names": list("xyz"), "formats": formats, "offsets": offsets, "itemsize": sum(widths)})


def _is_count(word: bytes) -> bool:
    return word.isdigit() and len(word) <= 18
