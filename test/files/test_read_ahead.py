import bz2
from functools import partial

import lz4.frame
import numpy as np
import pytest

from slict2_ros.files import compression
from slict2_ros.files.read_ahead import MOST_AHEAD_BYTES, read_ahead

PACKERS = {
    "zstd": partial(compression.zstd.compress, options={compression.zstd.CompressionParameter.checksum_flag: 1}),
    "lz4": partial(lz4.frame.compress, content_checksum=True),
    "bz2": partial(bz2.compress, compresslevel=1),
}


def test_pieces_come_in_order_each_is_read_once_and_only_so_much_is_read_ahead():
    ordered, read = [], []

    def pieces():
        for k in range(200):
            ordered.append(k)
            yield MOST_AHEAD_BYTES // 4, partial(lambda k: read.append(k) or k, k)

    for k, piece in enumerate(read_ahead(pieces())):
        assert piece == k and len(ordered) == (min(k + 4, 200) if k else 1)
    assert sorted(read) == list(range(200))


def test_a_piece_that_fails_does_so_in_its_turn():
    given = []
    with pytest.raises(ZeroDivisionError):
        for piece in read_ahead((1, partial(divmod, 6, k)) for k in (3, 2, 1, 0, 6)):
            given.append(piece[0])
    assert given == [2, 3, 6]


@pytest.mark.parametrize("decoder", ["zstd", "lz4", "bz2", "indexed_bzip2"])
def test_each_decoder_gives_the_start_of_what_is_cut_off_and_never_calls_damage_whole(monkeypatch, decoder):
    rng, kind = np.random.default_rng(0), "bz2" if decoder == "indexed_bzip2" else decoder
    assert compression._fast_bz2() is not None
    if decoder == "bz2":
        monkeypatch.setattr(compression, "_fast_bz2", lambda: None)
    plain = rng.integers(0, 20, 2_400_000, np.uint8).tobytes() + bytes(9_000_000)
    whole = PACKERS[kind](plain)
    assert compression.unpacked(memoryview(whole), kind) == (plain, True)
    for size, least in ((len(whole) - 1, 500_000), (len(whole) * 3 // 4, 500_000), (4, 0), (0, 0)):
        start, is_whole = compression.unpacked(whole[:size], kind)
        assert plain.startswith(start) and len(start) >= least and (not is_whole or start == plain)
    for at in (*range(0, 40, 7), *rng.integers(0, len(whole), 6), -2, -8):
        (damaged := bytearray(whole))[at] ^= 16
        got, is_whole = compression.unpacked(memoryview(damaged), kind)
        assert got == plain or not is_whole
