"""Any number of bags of any kind, as one stream of messages in the order of their arrival."""

import heapq
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import yaml

from ..common.errors import InputError
from ..common.findings import Findings
from ..common.import_failures import failed_import
from ..common.text import read_text
from ..sensors.messages import Message
from ..sensors.topics import absolute
from .salvage import unpacked
from .storage import ZSTD_MAGIC, Storage, open_storage, starts_like_a_bag

_ENDINGS = (".bag", ".bag.active", ".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


class Recording:
    """A context manager.

    `types`, `counts` and `file_bytes` are keyed by topic, and leave out topics that have no message.
    """

    def __init__(self, paths: Iterable[str | Path], findings: Findings) -> None:
        self._storages: list[Storage] = []
        files = list({file.resolve(): file for path in paths for file in bag_files(Path(path))}.values())
        with ExitStack() as stack:
            for file in files:
                on_damage = partial(findings.note, "bag_truncated", path=file)
                try:
                    self._storages.append(open_storage(file, stack, on_damage))
                except OSError as error:
                    raise InputError(
                        failed_import(error)
                        or f"cannot read {file}: {error.strerror}; check its permissions and the free space"
                    ) from None
                except InputError:
                    if len(files) == 1 or file.stat().st_size > 4096:
                        raise
                    on_damage()  # A recorder was killed just as it began a new file.
            if not self._storages:
                raise InputError(f"{files[0]} and the files beside it are empty, or not bags")
            self._stack = stack.pop_all()
        for folder in {file.parent for path in paths if Path(path).is_dir() for file in bag_files(Path(path))}:
            for name in _missing_parts(folder):
                findings.note("bag_truncated", path=folder / name)
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.file_bytes: Counter[str] = Counter()  # of the files that hold the topic
        for storage in self._storages:
            for (topic, kind), count in storage.counts.items():
                if count:
                    self.types[absolute(topic)] = kind
                    self.counts[absolute(topic)] += count
                    self.file_bytes[absolute(topic)] += storage.file_bytes

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def messages(self, topics: Collection[str], from_ns: int = 0) -> Iterator[Message]:
        """From the given time of arrival on. A file that holds none of the topics is not read."""
        wanted = {*topics, *(topic[1:] for topic in topics)}
        for message in heapq.merge(
            *(storage.messages(wanted, from_ns) for storage in self._storages), key=lambda each: each.arrival_ns
        ):
            if not message.ros1 and message.data[:4] == ZSTD_MAGIC:  # ROS 2's compression of single messages
                message = message._replace(data=unpacked(message.data, "zstd")[0])
            yield message if message.topic[:1] == "/" else message._replace(topic=absolute(message.topic))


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
