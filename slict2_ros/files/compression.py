"""Unpacking a chunk or a message. None of the decoders holds the GIL, so several threads can unpack at once."""

import bz2
import io
import sys
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import lz4.frame

from ..common import limits
from ..common.errors import InputError, is_out_of_memory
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
_STRIDE_BYTES, _PIECE_BYTES = 1 << 18, 1 << 22  # of packed and of plain data at a time. A fault costs one piece.


def unpacked(packed: bytes | memoryview, compression: str) -> tuple[memoryview, bool]:
    """As much as can be decompressed, and whether that was all of it."""
    if compression in ("", "none"):
        return memoryview(packed), True
    pieces, size, is_whole = [], 0, False
    try:
        for piece in _pieces(packed, compression):
            pieces.append(piece)
            if (size := size + len(piece)) >= limits.RECORD_BYTES:
                break
        else:
            is_whole = True
    except Exception as error:  # Each library has its own for damage.
        if is_out_of_memory(error):
            raise
    return memoryview(b"".join(pieces)), is_whole


def _pieces(packed: bytes | memoryview, compression: str) -> Iterator[bytes]:
    """Raises at the first fault."""
    if compression == "bz2" and packed and (library := _fast_bz2()) is not None:
        # With a single thread of its own, it would hold the GIL.
        with library.open(io.BytesIO(packed), parallelization=2) as file:
            yield from iter(partial(file.read, _STRIDE_BYTES), b"")
        return
    decompressor, rest = _DECOMPRESSORS[compression](), memoryview(packed)
    while not decompressor.eof:
        if decompressor.needs_input and not rest:
            raise EOFError
        stride = _STRIDE_BYTES if decompressor.needs_input else 0
        yield decompressor.decompress(bytes(rest[:stride]), _PIECE_BYTES)
        rest = rest[stride:]


@cache
def _fast_bz2() -> Any:
    """The extra `bz2`, which is several times as fast as Python's own decoder; or None."""
    try:
        return import_extra("indexed_bzip2", "unpacking bz2 quickly")
    except InputError:
        return None
