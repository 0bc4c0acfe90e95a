import bz2
from functools import partial

import numpy as np
import pytest

from slict2_ros.files import compression
from slict2_ros.files.read_ahead import MOST_AHEAD_BYTES, read_ahead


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


def test_the_fast_bz2_decoder_gives_what_pythons_does_whatever_the_damage(monkeypatch):
    rng = np.random.default_rng(0)
    plain = rng.integers(0, 20, 250_000, np.uint8).tobytes()
    whole = bz2.compress(plain, 1)
    cases = [whole, whole[:-1], whole[:-11], whole[: len(whole) // 2], whole[:4], b"", whole + b"more"]
    for at in (*range(0, 40, 3), *rng.integers(0, len(whole), 20), -2, -8):
        cases.append(bytearray(whole))
        cases[-1][at] ^= 16
    assert compression._fast_bz2() is not None
    fast = [compression.unpacked(memoryview(case), "bz2") for case in cases]
    monkeypatch.setattr(compression, "_fast_bz2", lambda: None)
    assert fast[0] == (plain, True) and fast == [compression.unpacked(memoryview(case), "bz2") for case in cases]
