"""The shape of a driver: it stands for one topic of packets, and says what can be made of them."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from ...common.errors import InputError
from ...common.findings import Findings
from ...sensors.messages import Message

_FAILURES_TO_REFUSE = 20


class Output(NamedTuple):
    topic: str
    type: str
    expected: int  # messages, if no packet was lost


class Decoder:
    """For one reading of the packets. A packet that cannot be decoded is skipped, unless none can."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._has_decoded, self._failures, self._complaint = False, 0, ""

    def take(self, packet: Message) -> Iterator[Message]:
        """The messages that this packet completes."""
        try:
            made = list(self._decoded(packet))
        except (InputError, RuntimeError, ValueError, IndexError) as error:  # The last three are C++'s exceptions.
            self._failures += 1
            self._complaint = f"no packet on {packet.topic} can be decoded: {error}"
            if not self._has_decoded and self._failures >= _FAILURES_TO_REFUSE:
                raise InputError(self._complaint) from None
            self._findings.note("bad_message", topic=packet.topic, why=error)
            return
        self._has_decoded = True
        yield from made

    def finish(self, arrival_ns: int) -> Iterable[Message]:
        """What the last packets have left unfinished."""
        if self._failures and not self._has_decoded:
            raise InputError(self._complaint)
        return self._unfinished(arrival_ns)

    def _decoded(self, packet: Message) -> Iterable[Message]:
        raise NotImplementedError

    def _unfinished(self, arrival_ns: int) -> Iterable[Message]:
        return ()


class Driver(NamedTuple):
    packets_topic: str
    outputs: list[Output]
    # Takes the wanted topics. It raises InputError if a library is missing.
    decoder: Callable[[Collection[str]], Decoder]
