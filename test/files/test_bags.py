import shutil
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slict2_ros import InputError
from slict2_ros.common.findings import Findings
from slict2_ros.files.bags import Recording
from slict2_ros.files.compression import LZ4_MAGIC, ZSTD_MAGIC
from slict2_ros.simulation.devices import spinning
from slict2_ros.simulation.recorder import messages_of, write_bag
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

KINDS = [
    ("mcap", ""),
    ("mcap", "storage"),
    ("mcap", "file"),
    ("sqlite3", ""),
    ("sqlite3", "message"),
    ("ros1", ""),
    ("ros1", "bz2"),
    ("ros1", "lz4"),
]


@pytest.fixture(scope="module")
def streams():
    simulation = Simulation(SHORT_WALK.with_lidar(pattern=spinning(16, 128, 20)), seconds=6)
    return {ros1: list(messages_of(simulation, ros1=ros1)) for ros1 in (False, True)}


def written(folder, messages, container, compression=""):
    """The one file of a new bag."""
    write_bag(folder / ("bag.bag" if container == "ros1" else "bag"), messages, container, compression)
    return next(path for path in folder.rglob("*.*") if path.suffix != ".yaml")


def read(*paths):
    findings = Findings()
    with Recording(paths, findings) as recording:
        return [each._replace(data=bytes(each.data)) for each in recording.messages(recording.types)], {
            each.code for each in findings
        }


def assert_same(found, expected):
    assert len(found) == len(expected) and all(a == b for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize(("container", "compression"), KINDS)
def test_every_container_gives_back_its_messages(tmp_path, streams, container, compression):
    messages = streams[container == "ros1"]
    file = written(tmp_path, messages, container, compression)
    for path in (file, file.parent):
        found, said = read(path)
        assert_same(found, messages)
        assert not said


@pytest.mark.parametrize(("container", "compression"), KINDS)
def test_a_file_that_was_cut_off_gives_what_it_holds(tmp_path, streams, container, compression):
    messages = streams[container == "ros1"]
    file = written(tmp_path, messages, container, compression)
    (file.parent / "metadata.yaml").unlink(missing_ok=True)
    file.write_bytes(file.read_bytes()[: int(0.8 * file.stat().st_size)])
    found, said = read(file.parent)
    assert said == {"bag_truncated"} and 0.65 * len(messages) < len(found) < len(messages)
    assert set(found) <= set(messages)


def test_a_killed_recorders_write_ahead_log_is_read_and_left_as_it_was(tmp_path, streams):
    file, killed = written(tmp_path, streams[False][:10], "sqlite3"), tmp_path / "killed"
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(
            "INSERT INTO messages (topic_id, timestamp, data) SELECT topic_id, timestamp + 1000000000, data FROM messages"
        )
        database.commit()
        shutil.copytree(file.parent, killed)
    before = {path: path.read_bytes() for path in killed.iterdir()}
    assert len(read(killed)[0]) == 20
    assert {path: path.read_bytes() for path in killed.iterdir()} == before


def test_a_broken_chunk_costs_only_itself(tmp_path, streams):
    file = written(tmp_path, streams[True], "ros1", "bz2")
    data = bytearray(file.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 50] = bytes(50)
    file.write_bytes(data)
    found, said = read(file)
    assert said == {"bag_truncated"} and found[-1] == streams[True][-1] and len(found) > 0.7 * len(streams[True])


@pytest.mark.parametrize("row_at", [8, 65000])
def test_a_row_that_lies_outside_its_page_costs_only_that_page(tmp_path, streams, row_at):
    messages = [each for each in streams[False] if each.topic.endswith("imu")]
    file = written(tmp_path, messages, "sqlite3")
    data = bytearray(file.read_bytes())
    page_at = data.index(messages[500].data) // 4096 * 4096
    data[page_at + 10 : page_at + 12] = row_at.to_bytes(2, "big")  # where the page says that its second row is
    file.write_bytes(data)
    found, said = read(file)
    assert said == {"bag_truncated"} and set(found) < set(messages) and len(found) > len(messages) - 15


def test_bags_split_by_time_and_by_sensor_are_merged(tmp_path, streams):
    messages = streams[True]
    for number, part in enumerate((messages[:300], messages[300:])):
        for name in ("imu", "points", "static"):
            write_bag(tmp_path / f"{name}{number}.bag", [each for each in part if each.topic.endswith(name)], "ros1")
    assert_same(read(tmp_path)[0], messages)
    assert_same(read(*tmp_path.iterdir(), tmp_path)[0], messages)


@pytest.fixture(scope="module")
def small_files(streams, tmp_path_factory):
    return [written(tmp_path_factory.mktemp("small"), streams[kind[0] == "ros1"][:14], *kind) for kind in KINDS]


@settings(max_examples=settings().max_examples // 2)
@given(
    st.integers(0, len(KINDS) - 1),
    st.lists(st.tuples(st.integers(-3000, 9000), st.binary(min_size=1, max_size=8)), min_size=1, max_size=3),
)
def test_damage_anywhere_gives_messages_or_a_refusal(small_files, index, edits):
    data, damaged = (
        bytearray(small_files[index].read_bytes()),
        small_files[index].with_name(f"damaged{small_files[index].name}"),
    )
    for at, patch in edits:
        data[at : at + len(patch) or None] = patch
    damaged.write_bytes(data)
    try:
        assert len(read(damaged)[0]) <= 28
    except InputError as error:
        assert "bag" in str(error)


@pytest.mark.parametrize(("container", "compression"), KINDS)
def test_reading_can_begin_at_any_time(streams, tmp_path, container, compression):
    messages = streams[container == "ros1"]
    from_ns = messages[400].arrival_ns
    with Recording([written(tmp_path, messages, container, compression)], Findings()) as recording:
        found = [each._replace(data=bytes(each.data)) for each in recording.messages(recording.types, from_ns)]
    assert_same(found, [each for each in messages if each.arrival_ns >= from_ns])


def test_a_topic_with_two_leading_slashes_is_read_under_its_own_name(tmp_path, messages):
    write_bag(tmp_path / "bag", [each._replace(topic="//imu") for each in messages[1:6]])
    with Recording([tmp_path / "bag"], Findings()) as recording:
        assert [each.topic for each in recording.messages(recording.types)] == ["//imu"] * 5


@pytest.mark.parametrize(("container", "compression"), [("mcap", "storage"), ("ros1", "lz4")])
def test_a_chunk_without_wanted_messages_is_not_unpacked(tmp_path, streams, container, compression):
    messages = streams[container == "ros1"]
    file, findings = written(tmp_path, messages, container, compression), Findings()
    data = bytearray(file.read_bytes())
    at = data.rindex(ZSTD_MAGIC if container == "mcap" else LZ4_MAGIC)
    data[at + 4 : at + 60] = bytes(56)
    file.write_bytes(data)
    with Recording([file], findings) as recording:
        assert list(recording.messages([messages[0].topic])) == messages[:1] and not list(findings)
    assert read(file)[1] == {"bag_truncated"}
