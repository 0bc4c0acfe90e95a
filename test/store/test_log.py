import errno
import gc
import os

import numpy as np
import pytest

from slict2_ros import InputError
from slict2_ros.common.findings import Findings
from slict2_ros.store.log import Store
from slict2_ros.store.tables import BLOB, TABLES

BYTE = np.dtype("u1")


def committed(store, blobs, number, is_saved=False):
    """One more blob, which the table `imu` lists. The last chunk of `extended_map` is replaced each time."""
    blobs.append(np.array([store.hold(bytes([number]) * 20)], BLOB))
    store.commit(
        {name: [] for name in TABLES} | {"imu": blobs[:], "extended_map": [np.array([number], BLOB)]},
        {"n": number},
        is_saved,
    )


def loaded(path):
    """The status, and what the blobs hold."""
    tables, status = (store := Store(Findings(), None, 0)).load(path)
    assert [each.tolist() for each in tables["extended_map"]] == [[status["n"]]]
    return status["n"], [store.read(int(each[0]), BYTE).tolist() for each in tables["imu"]]


def as_written(number):
    return number, [[k] * 20 for k in range(number + 1)]


def closed(folder, commits):
    store, blobs = Store(Findings(), folder, 0), []
    for number in range(commits):
        committed(store, blobs, number)
    store.give_back_room()
    store.move_to(path := folder / "run.store")
    return path


@pytest.mark.parametrize("ending", [b"", bytes(500), b"\xff" * 500], ids=["nothing", "zeros", "noise"])
def test_cut_off_anywhere_it_gives_its_last_whole_commit(tmp_path, ending):
    whole, numbers = closed(tmp_path, 3).read_bytes(), []
    for length in range(len(whole) + 1):
        (cut := tmp_path / f"{length}.store").write_bytes(whole[:length] + ending)
        try:
            number, blobs = loaded(cut)
            assert (number, blobs) == as_written(number)
        except InputError as error:
            number = -1
            assert "holds no run" in str(error)
        numbers.append(number)
    assert numbers == sorted(numbers) and set(numbers) == {-1, 0, 1, 2}


def test_a_later_version_is_refused(tmp_path):
    (later := tmp_path / "later.store").write_bytes(
        closed(tmp_path, 1).read_bytes().replace(b"version 1", b"version 2")
    )
    with pytest.raises(InputError, match="upgrade"):
        loaded(later)


def test_it_goes_on_in_another_folder_with_all_that_it_had(tmp_path):
    store, blobs = Store(Findings(), None, 1000), []
    committed(store, blobs, 0)
    store.keep(int(blobs[0][0]))
    for number, name in enumerate("ab", 1):
        (folder := tmp_path / name).mkdir()
        store.change_folder(folder)
        committed(store, blobs, number)
    store.move_to(folder / "run.store")
    with pytest.raises(InputError, match="still being written"):
        loaded(folder / "run.store")
    del store
    gc.collect()
    assert loaded(folder / "run.store") == as_written(2) and len(list(tmp_path.rglob("*.store"))) == 1


def test_once_a_full_disk_has_room_again_nothing_recent_is_missing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store, blobs = Store(findings := Findings(), tmp_path, 0), []
    committed(store, blobs, 0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", full)
        committed(store, blobs, 1, is_saved=True)
    (copy := tmp_path / "saved when full").write_bytes((tmp_path / "unsaved_1.store").read_bytes())
    assert loaded(copy) == (1, [[0] * 20, []])
    committed(store, blobs, 2)
    (copy := tmp_path / "copy").write_bytes((tmp_path / "unsaved_1.store").read_bytes())
    assert [each.code for each in findings] == ["store_full"] and loaded(copy) == as_written(2)
