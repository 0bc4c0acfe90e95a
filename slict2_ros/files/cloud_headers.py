"""What another program's PLY or PCD claims to hold. open3d allocates that much before it reads a point."""

import itertools
import re
from typing import NamedTuple

_PLY_BYTES = {b"char": 1, b"int8": 1, b"short": 2, b"int16": 2, b"double": 8, b"float64": 8}
_LEAST_TEXT_BYTES, _MOST_COMPRESSION = 2, 120  # for each number; and a ratio that LZF does not reach


class Claim(NamedTuple):
    kind: str  # as open3d names the format
    points: int
    least_bytes: float  # that a file must have to hold them
    has_binary_doubles: bool = False


def claim_of(head: bytes) -> Claim | None:
    """From the file's beginning. None if that is no whole and sound header."""
    return _ply_claim(head) if head.startswith(b"ply") else _pcd_claim(head)


def _ply_claim(head: bytes) -> Claim | None:
    header = head.partition(b"end_header")[0]
    elements = re.findall(rb"^\s*element\s+vertex\s+(\S+)(.*?)(?=^\s*element|\Z)", header, re.MULTILINE | re.DOTALL)
    if len(elements) != 1 or not _is_count(elements[0][0]):
        return None
    points, types = int(elements[0][0]), re.findall(rb"^property u?(\w+) ", elements[0][1], re.MULTILINE)
    sizes = [_PLY_BYTES.get(each, 4) if b"format binary" in header else _LEAST_TEXT_BYTES for each in types]
    return Claim("ply", points, points * max(sum(sizes), 3))


def _pcd_claim(head: bytes) -> Claim | None:
    """As open3d reads it: a key may have more letters, and of POINTS and HEIGHT the later one counts."""
    numbers = {b"SIZE": [4] * 3, b"COUNT": [], b"WIDTH": [0]}
    points = None
    for key, rest in re.findall(rb"^[^\S\n]*(SIZE|COUNT|WIDTH|HEIGHT|POINTS|DATA)\S*(.*)", head, re.MULTILINE):
        words = rest.split()
        if key == b"DATA":
            return None if points is None else _pcd_size(points, numbers[b"SIZE"], numbers[b"COUNT"], rest.strip())
        if not words or not all(map(_is_count, words)):
            return None
        numbers[key] = list(map(int, words))
        if key in (b"HEIGHT", b"POINTS"):
            points = numbers[key][0] * (numbers[b"WIDTH"][0] if key == b"HEIGHT" else 1)
    return None


def _pcd_size(points: int, sizes: list[int], counts: list[int], encoding: bytes) -> Claim:
    is_binary = encoding.startswith(b"binary")
    fields = itertools.zip_longest(sizes if is_binary else [_LEAST_TEXT_BYTES] * len(sizes), counts, fillvalue=1)
    least_bytes = points * sum(max(size * count, 1) for size, count in fields)
    ratio = _MOST_COMPRESSION if encoding.startswith(b"binary_compressed") else 1
    return Claim("pcd", points, least_bytes / ratio, is_binary and 8 in sizes)


def _is_count(word: bytes) -> bool:
    return word.isdigit() and len(word) <= 18
