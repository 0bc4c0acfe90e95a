"""/diagnostics, and saying what is awaited while nothing arrives."""

import time
from collections.abc import Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node
from rclpy.utilities import get_rmw_implementation_identifier

from ..common.findings import Findings
from ..common.geometry import rounded
from ..common.text import one_line
from ..estimate import Estimate
from ..mapping.back_end import Localisation
from ..parameters.middleware import cure_for_lost_clouds
from ..pipeline.pipeline import Pipeline
from ..sensors.topics import describe
from ..tracking.states import LOST, TRACKING
from .inputs import Input, published_types

_SILENT_SCANS, _LEAST_SILENCE_S = 3.5, 0.3  # A sensor that has sent nothing for so many periods of a scan is silent.
_AID_SILENCE_S = 3.0  # A receiver may send only one fix a second.
_AWAITED_S, _REMINDER_S = 3.0, 4.0  # The log names it after the first, and again after each of the second.
_NOTABLE_LOSS = 0.05


class Diagnostics:
    def __init__(self, node: Node, inputs: Sequence[Input], findings: Findings) -> None:
        self._node, self._inputs, self._findings = node, inputs, findings
        self._needed = [each for each in inputs if each.is_imu or each.is_lidar]
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._published_s = self._reminded_s = time.monotonic()
        self._received = [0] * len(inputs)
        self._timings: list[tuple[float, float]] = []
        self._dropped = 0
        self._silent: list[Input] = []  # as last published
        self._cure = cure_for_lost_clouds(get_rmw_implementation_identifier())

    def count(self, latency_s: float, scan_s: float) -> None:
        self._timings.append((latency_s, scan_s))

    def count_mapping(self, mapping_s: float) -> None:
        """It comes after the newest scan's pose."""
        if timings := self._timings:
            timings[-1] = (timings[-1][0], timings[-1][1] + mapping_s)

    def has_news(self) -> bool:
        """Whether a sensor has stopped or resumed since the last `publish`."""
        return self._silent != self._now_silent()

    def publish(self, pipeline: Pipeline | None, newest: Estimate | None, dropped: int) -> None:
        """`pipeline` is None while the node is starting."""
        now_s = time.monotonic()
        silent = self._silent = self._now_silent() if pipeline else []
        awaited = [each for each in silent if now_s - each.heard_s > _AWAITED_S]
        if awaited and now_s - self._reminded_s >= _REMINDER_S:
            self._reminded_s, why = now_s, ". ".join(map(self._why_silent, awaited))
            self._node.get_logger().warning(one_line(f"{why}. The topics are {describe(published_types(self._node))}"))
        self._note_losses(dropped)

        starved = any(each.is_imu for each in silent) or all(each in silent for each in self._needed if each.is_lidar)
        state = "starting" if pipeline is None else "waiting for data" if newest is None or starved else newest.state
        weak = [rounded(axis, 2) for axis in newest.degenerate_directions] if newest else []
        is_rolling = newest is not None and newest.is_held_by_wheels
        localisation = pipeline.back_end.localisation if pipeline else None
        values: dict[str, object] = {
            "state": state,
            **self._take_rates_and_timings(now_s),
            "scans": pipeline.scans if pipeline else 0,
            "dropped_scans": dropped,
            "lost_scans": sum(each.lost for each in self._inputs),
            "degenerate_directions": weak or "none",
            **({"localisation": localisation.value} if localisation else {}),
            **({"loops": len(pipeline.back_end.graph.loops)} if pipeline else {}),
        }
        if not self._publisher.get_subscription_count():
            return
        well = (
            state == TRACKING
            and not ((weak and not is_rolling) or silent)
            and localisation in (None, Localisation.LOCALISED)
        )
        has_no_poses = state == LOST or (starved and newest is not None)
        level = DiagnosticStatus.OK if well else DiagnosticStatus.ERROR if has_no_poses else DiagnosticStatus.WARN
        words = [state, *([localisation.value] if localisation else []), *(f"degenerate along {axis}" for axis in weak)]
        words += ["held by the wheels"] * is_rolling
        words += [f"{each.topic} is silent" for each in silent if each.received]
        statuses = [self._status("odometry", level, ", ".join(words), values)]
        statuses += [
            self._status(each.code, DiagnosticStatus.WARN, each.message, {"count": each.count})
            for each in self._findings
        ]
        message = DiagnosticArray(status=statuses)
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _now_silent(self) -> list[Input]:
        now_s, period_s = time.monotonic(), max(each.interval_s for each in self._needed)
        longest_s = max(_SILENT_SCANS * period_s, _LEAST_SILENCE_S)
        return [
            each
            for each in self._inputs
            if now_s - each.heard_s > (longest_s if each in self._needed else _AID_SILENCE_S)
        ]

    def _take_rates_and_timings(self, now_s: float) -> dict[str, float]:
        """Since the last call."""
        values = {
            each.parameter.replace("topic", "rate_hz"): round(
                (each.received - earlier) / (now_s - self._published_s), 1
            )
            for each, earlier in zip(self._inputs, self._received, strict=True)
        }
        self._published_s, self._received = now_s, [each.received for each in self._inputs]
        timings, self._timings = self._timings, []
        for key, seconds in zip(("latency_ms", "ms_per_scan"), zip(*timings or [(0, 0)], strict=True), strict=True):
            values[key] = round(1e3 * sum(seconds) / len(seconds), 2)
        return values

    def _note_losses(self, dropped: int) -> None:
        if dropped > self._dropped:
            self._findings.note("overload", dropped - self._dropped)
            self._dropped = dropped
        for each in self._inputs:
            if not each.reliable and each.lost > max(2, _NOTABLE_LOSS * each.received):
                said = sum(
                    found.count
                    for found in self._findings
                    if found.code == "scans_lost" and f" {each.topic} " in found.message
                )
                self._findings.note("scans_lost", each.lost - said, topic=each.topic, remedy=self._cure)

    def _why_silent(self, silent: Input) -> str:
        if silent.problem:
            return f"Waiting for {silent.parameter}: {silent.problem}"
        hint = f" (if its best-effort clouds are all lost, {self._cure})"
        return f"Waiting for messages on {silent.topic}" + hint * (not silent.reliable and silent.is_lidar)

    def _status(self, name: str, level: bytes, text: str, values: dict[str, object]) -> Any:
        node_name = self._node.get_fully_qualified_name()
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        return DiagnosticStatus(
            level=level, name=f"{node_name[1:]}: {name}", message=one_line(text), hardware_id=node_name, values=pairs
        )
