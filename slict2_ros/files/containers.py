"""Opening one file of a recording. Its kind is told by the first bytes, not by the name."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from ..common.errors import InputError
from .chunked import Mcap, Ros1Bag
from .compression import ZSTD_MAGIC, zstd
from .database import SQLITE_MAGIC, Database
from .packets.capture import PCAP_MAGICS, Capture
from .salvage import MCAP_MAGIC, ROS1_MAGIC
from .storage import Storage, scratch_folder


def starts_like_a_bag(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(16).startswith((ZSTD_MAGIC, SQLITE_MAGIC, MCAP_MAGIC, ROS1_MAGIC))


def open_storage(path: Path, metadata: Sequence[Path], stack: ExitStack, on_damage: Callable[[], object]) -> Storage:
    """`metadata` are the files that the user gave with an Ouster's .pcap, if any."""
    with open(path, "rb") as file:
        magic = file.read(16)
    if magic.startswith(ZSTD_MAGIC) and path.suffix == ".zstd":
        return open_storage(_decompressed(path, stack, on_damage), metadata, stack, on_damage)
    if magic.startswith(PCAP_MAGICS):
        return Capture(path, stack, on_damage, metadata)
    for start, kind in ((SQLITE_MAGIC, Database), (MCAP_MAGIC, Mcap), (ROS1_MAGIC, Ros1Bag)):
        if magic.startswith(start):
            return kind(path, stack, on_damage)
    raise InputError(
        f"{path} is {'not a bag' if magic else 'empty'}; give a ROS 1 .bag, a ROS 2 bag's folder, an .mcap, a .db3 or an Ouster's .pcap"
    )


def _decompressed(path: Path, stack: ExitStack, on_damage: Callable[[], object]) -> Path:
    plain = scratch_folder(stack) / "plain"
    with zstd.open(path) as source, open(plain, "wb") as target:
        try:
            shutil.copyfileobj(source, target)
        except (EOFError, zstd.ZstdError):
            on_damage()
    return plain
