"""One file of a bag: what it holds, and its messages. A damaged file gives all that it can."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

from ..sensors.messages import Message


class Storage:
    """`counts` holds the number of messages for each topic and type."""

    def __init__(self, path: Path, stack: ExitStack, on_damage: Callable[[], object]) -> None:
        self._path, self._stack, self._on_damage = path, stack, on_damage
        self.counts: Counter[tuple[str, str]] = Counter()
        self.file_bytes = path.stat().st_size

    def messages(self, topics: Collection[str], from_ns: int) -> Iterator[Message]:
        """In the order of their arrival."""
        raise NotImplementedError


def scratch_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slict2-")))
