"""Unpacking a chunk or a message. None of the decoders holds the GIL, so several threads can unpack at once."""

import bz2
import io
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import lz4.frame

from ..common import limits
from ..common.errors import InputError
from ..common.extras import import_extra

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC, BZ2_MAGIC, LZ4_MAGIC = b"\x28\xb5\x2f\xfd", b"BZh", b"\x04\x22\x4d\x18"
_DECOMPRESSORS: dict[str, Any] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_STRIDE, _PIECE_BYTES, _USUAL_BYTES = 1 << 16, 1 << 28, 1 << 24


def unpacked(packed: bytes | memoryview, compression: str) -> tuple[memoryview, bool]:
    """As much as can be decompressed, and whether that was all of it."""
    if compression in ("", "none"):
        return memoryview(packed), True
    if compression not in _DECOMPRESSORS:
        return memoryview(b""), False
    if (plain := _at_once(packed, compression)) is not None:
        return memoryview(plain), True
    return _bit_by_bit(packed, compression)


def _at_once(packed: bytes | memoryview, compression: str) -> bytes | None:
    """None if it is damaged, or very large."""
    if compression == "bz2" and (library := _fast_bz2()) is not None:
        # With a single thread of its own, it would hold the GIL. Whatever it refuses gets a second opinion.
        with suppress(Exception), library.open(io.BytesIO(packed), parallelization=2) as file:
            if 0 < len(quick := file.read(_USUAL_BYTES)) < _USUAL_BYTES:
                return bytes(quick)
    decompressor = _DECOMPRESSORS[compression]()
    with suppress(OSError, RuntimeError, zstd.ZstdError):
        plain: bytes = decompressor.decompress(packed, _PIECE_BYTES)
        return plain if decompressor.eof else None
    return None


def _bit_by_bit(packed: bytes | memoryview, compression: str) -> tuple[memoryview, bool]:
    """This keeps what came before a fault."""
    decompressor, plain = _DECOMPRESSORS[compression](), bytearray()
    try:
        for at in range(0, len(packed), _STRIDE):
            if decompressor.eof or len(plain) >= limits.RECORD_BYTES:
                break
            plain += decompressor.decompress(
                bytes(packed[at : at + _STRIDE]), min(limits.RECORD_BYTES - len(plain), _PIECE_BYTES)
            )
    except (OSError, RuntimeError, zstd.ZstdError):
        return memoryview(plain), False
    return memoryview(plain), decompressor.eof


@cache
def _fast_bz2() -> Any:
    """The extra `bz2`, which is several times as fast as Python's own decoder; or None."""
    try:
        return import_extra("indexed_bzip2", "unpacking bz2 quickly")
    except InputError:
        return None
