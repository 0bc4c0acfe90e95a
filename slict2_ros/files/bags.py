"""Any number of bags of any kind, as one stream of messages in the order of their arrival."""

import heapq
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import yaml

from ..common.errors import InputError
from ..common.findings import Findings
from ..common.text import read_text
from ..sensors.messages import Message
from ..sensors.topics import absolute
from .compression import ZSTD_MAGIC, unpacked
from .containers import open_storage, starts_like_a_bag
from .packets.drivers import drivers_for
from .packets.ouster import metadata_files
from .read_ahead import read_ahead
from .storage import Storage

_ENDINGS = (".bag", ".bag.active", ".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_BATCH_BYTES, _USUAL_RATIO = 1 << 18, 4  # of messages that are compressed singly


class Recording:
    """A context manager.

    `types`, `counts` and `file_bytes` are keyed by topic, and leave out topics that have no message. They include
    what a driver would have made of raw packets.
    """

    def __init__(self, paths: Iterable[str | Path], findings: Findings, wanted: Collection[str] = ()) -> None:
        """The paths may include an Ouster's metadata. `wanted` are the topics that the user has named."""
        given = [Path(path) for path in paths]
        bags = [path for path in given if path.suffix != ".json" or not os.path.isfile(path)] or given
        metadata = [path for path in given if path not in bags]
        files = list({file.resolve(): file for path in bags for file in bag_files(path)}.values())
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.file_bytes: Counter[str] = Counter()  # of the files that hold the topic
        with ExitStack() as stack:
            self._storages = _opened(files, metadata, stack, findings)
            for storage in self._storages:
                for (topic, kind), count in storage.counts.items():
                    self._list(absolute(topic), kind, count, storage.file_bytes)
            self._drivers = drivers_for(
                self.types, self.counts, self._stored, metadata or metadata_files(files[0]), wanted, findings
            )
            self._stack = stack.pop_all()
        for driver in self._drivers:
            for topic, kind, count in driver.outputs:
                self._list(topic, kind, count, self.file_bytes[driver.packets_topic])
        for folder in {file.parent for path in bags if path.is_dir() for file in bag_files(path)}:
            for name in _missing_parts(folder):
                findings.note("bag_truncated", path=folder / name)

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def messages(self, topics: Collection[str], from_ns: int = 0) -> Iterator[Message]:
        """From the given time of arrival on. A file that holds none of the topics is not read."""
        decoders = {
            driver.packets_topic: driver.decoder(topics)
            for driver in self._drivers
            if any(output.topic in topics for output in driver.outputs)
        }
        arrival_ns = from_ns
        for message in self._stored({*topics, *decoders}, from_ns):
            arrival_ns = message.arrival_ns
            if message.topic in topics:
                yield message
            if message.topic in decoders:
                yield from decoders[message.topic].take(message)
        for decoder in decoders.values():
            yield from decoder.finish(arrival_ns)

    def other_arrivals_ns(self, topics: Collection[str], from_ns: int) -> Iterator[int]:
        """From that time on, of the messages on all other topics that are sent more than once."""
        ours = {*topics, *(driver.packets_topic for driver in self._drivers)}
        others = [topic for topic, count in self.counts.items() if count > 1 and topic not in ours]
        return (message.arrival_ns for message in self._stored(others, from_ns))

    def _list(self, topic: str, kind: str, count: int, file_bytes: int) -> None:
        if count:
            self.types[topic] = kind
            self.counts[topic] += count
            self.file_bytes[topic] += file_bytes

    def _stored(self, topics: Collection[str], from_ns: int = 0) -> Iterator[Message]:
        wanted = {*topics, *(topic[1:] for topic in topics)}
        streams = (_unpacked_singly(storage.messages(wanted, from_ns)) for storage in self._storages)
        for message in heapq.merge(*streams, key=attrgetter("arrival_ns")):
            yield message if message.topic[:1] == "/" else message._replace(topic=absolute(message.topic))


def _unpacked_singly(messages: Iterable[Message]) -> Iterator[Message]:
    """ROS 2 can compress each message by itself."""
    for are_packed, run in groupby(messages, lambda each: not each.ros1 and each.data[:4] == ZSTD_MAGIC):
        for batch in read_ahead(_batches(run)) if are_packed else [run]:
            yield from batch


def _batches(packed: Iterable[Message]) -> Iterator[tuple[int, Callable[[], Iterable[Message]]]]:
    def unpack(batch: list[Message]) -> list[Message]:
        return [each._replace(data=unpacked(each.data, "zstd")[0]) for each in batch]

    batch, size = [], 0
    for message in packed:
        batch.append(message)
        if (size := size + len(message.data)) >= _BATCH_BYTES:
            yield _USUAL_RATIO * size, partial(unpack, batch)
            batch, size = [], 0
    yield _USUAL_RATIO * size, partial(unpack, batch)


def _opened(files: list[Path], metadata: list[Path], stack: ExitStack, findings: Findings) -> list[Storage]:
    storages = []
    for file in files:
        on_damage = partial(findings.note, "bag_truncated", path=file)
        try:
            storages.append(open_storage(file, metadata, stack, on_damage))
        except OSError as error:
            raise InputError(
                f"cannot read {file}: {error.strerror}; check its permissions and the free space"
            ) from None
        except InputError:
            if len(files) == 1 or file.stat().st_size > 4096:
                raise
            on_damage()  # A recorder was killed just as it began a new file.
    if not storages:
        raise InputError(f"{files[0]} and the files beside it are empty, or not bags")
    return storages


def is_recording(path: Path) -> bool:
    """Whether the path is meant as a bag, and not as a text file."""
    return os.path.isdir(path) or path.name == "metadata.yaml" or (os.path.isfile(path) and starts_like_a_bag(path))


def bag_files(path: Path) -> list[Path]:
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist; give a ROS 1 .bag, a ROS 2 bag's folder, an .mcap or a .db3")
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is not a regular file; save the bag to one")
        return [path]
    for pattern in ("*", "*/*"):
        found = {
            file
            for file in path.glob(pattern)
            if file.name.endswith(_ENDINGS) and file.name[0] != "." and file.is_file()
        }
        if found:  # `ros2 bag play` and `rosbag decompress` leave a second copy behind.
            copies = {
                file
                for file in found
                if file.with_suffix("") in found
                or file.with_name(file.name.replace(".orig.bag", ".bag")) in found - {file}
            }
            return sorted(found - copies)
    if captures := sorted(file for file in path.glob("*.pcap") if file.is_file()):
        return captures
    raise InputError(f"{path} holds no .bag, .mcap or .db3 file; give a bag, or the folder that it is in")


def _missing_parts(folder: Path) -> list[str]:
    """The files that a ROS 2 bag's metadata lists, and that are not there."""
    try:
        metadata = yaml.safe_load(read_text(folder / "metadata.yaml", 1 << 24))
        names = [Path(name).name for name in metadata["rosbag2_bagfile_information"]["relative_file_paths"]]
    except (ValueError, yaml.YAMLError, LookupError, TypeError, RecursionError):
        return []
    return [
        name for name in names if not any(os.path.exists(folder / each) for each in (name, name.removesuffix(".zstd")))
    ]
