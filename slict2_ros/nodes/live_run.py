"""The worker's half of the node: it gives messages to the runner, and publishes and saves what comes back."""

import gc
import time
from collections.abc import Sequence

from rclpy.node import Node

from ..common.arrays import Pose, as_pose
from ..common.errors import InputError, cause_of
from ..common.findings import Finding, Findings
from ..common.text import one_line
from ..parameters.config import Config
from ..pipeline.pipeline import Tracked
from ..pipeline.warm_up import warm_up
from ..runner.runner import PassEnded, Runner
from ..sensors.messages import LIDARS, TF_DYNAMIC, Message, decode_transforms
from ..sensors.reader import SensorReader
from .diagnostics import Diagnostics
from .frames import RobotFrames
from .inputs import Input
from .last_place import LastPlace
from .poses import PosePublisher
from .saver import Saver
from .scans import ScanPublisher
from .tf_links import TfLinks

_REPEAT_REFUSAL_S = 5.0


def warn_of(node: Node, findings: Sequence[Finding]) -> None:
    for finding in findings:
        node.get_logger().warning(one_line(finding.message))


class LiveRun:
    """Its methods run on the worker, or after that has ended. Other threads may read `runner` and the publishers."""

    def __init__(self, node: Node, config: Config, findings: Findings, inputs: Sequence[Input]) -> None:
        self._node, self._config, self._findings = node, config, findings
        self._inputs, self._lidars = inputs, [each for each in inputs if each.is_lidar]
        self.saver = Saver(node, config.localisation.map_path)
        self.frames = RobotFrames(config, findings)
        self.links = TfLinks(node, config, self.frames, findings)
        self.poses = PosePublisher(node, config, self.frames, self.links)
        self._scans = ScanPublisher(node, config.grid, self.frames)
        self.last_place = LastPlace(node, config.localisation.map_path) if config.localisation.map_path else None
        self.diagnostics = Diagnostics(node, inputs, findings)
        self.runner: Runner | None = None  # until the kernels are compiled and the map is loaded
        self._scan_arrival_ns = 0
        self._refusal, self._refused_s = "", 0.0

    def prepare(self) -> None:
        warm_up(self._config)
        gc.collect()
        gc.freeze()  # Searching all that has been imported for garbage would hold up a pose.
        runner = Runner(self._config, self._findings, SensorReader(self._config, self._findings))
        last_place = None if self.last_place is None else self.last_place.T_map_robot
        if last_place is not None and self._config.localisation.initial_pose is None:
            runner.pipeline.suggest_pose(as_pose(last_place), is_last_place=True)
        for each in self._inputs:
            each.heard_s = time.monotonic()
        self.runner = runner
        self._node.get_logger().info("ready")

    def add(self, message: Message) -> None:
        assert self.runner is not None
        if message.type in LIDARS:
            self._scan_arrival_ns = message.arrival_ns
        try:
            if message.topic == TF_DYNAMIC:
                self.links.hear(decode_transforms(message))
            if message.topic != TF_DYNAMIC or self.runner.sensors.needs_tf or self.frames.needs_tf:
                self.runner.add(message)
        except InputError as error:  # Live, a better message may yet come.
            if str(error) != self._refusal or time.monotonic() > self._refused_s + _REPEAT_REFUSAL_S:
                self._refusal, self._refused_s = str(error), time.monotonic()
                self._node.get_logger().error(one_line(error))

    def process(self, finished: bool = False, is_reset: bool = False) -> bool:
        """Returns whether the next IMU sample is wanted at once. The poses go out first, and all slower work after."""
        runner = self.runner
        assert runner is not None
        tracked: list[Tracked] = []
        runner.store_in(self.saver.path)
        for event in runner.process(finished, keep_points=self._scans.is_wanted):
            if isinstance(event, Tracked):
                self.poses.publish(event, runner)
                self.diagnostics.count(max(self.poses.published_ns - self._scan_arrival_ns, 0) / 1e9, event.cost_s)
                tracked.append(event)
            elif isinstance(event, PassEnded):
                self._publish_scans(runner, tracked)
                self._end_pass(event, is_reset)
            else:
                warn_of(self._node, [event])
        self.poses.publish_predicted(runner, at_imu_rate := self.poses.is_imu_rate_wanted)
        self._publish_scans(runner, tracked)
        self.diagnostics.count_mapping(runner.update_maps())
        for lidar, span_s in zip(self._lidars, runner.pipeline.scan_spans_s, strict=True):
            lidar.period_s = span_s
        if not finished:
            self.saver.save_if_asked(runner)
        return at_imu_rate or runner.pipeline.is_waiting

    def reset(self) -> None:
        assert self.runner is not None
        self.runner.restart()
        self.process(is_reset=True)
        if (T_map_child := self.poses.T_map_child) is not None:
            self.runner.pipeline.suggest_pose(as_pose(T_map_child), is_last_place=True)

    def suggest(self, T_map_child: Pose) -> None:
        """Where the user says that the robot is in the loaded map."""
        assert self.runner is not None
        self.runner.pipeline.suggest_pose(T_map_child)

    def keep_last_place(self) -> None:
        """It waits for the disk, so the executor calls it while the worker runs."""
        if self.last_place is not None:
            self.last_place.keep(self.poses.T_map_child)

    def close(self, failure: Exception | None) -> None:
        """Save the run, after tracking its last scans unless the worker has failed. Raises any failure."""
        if self.runner is not None and failure is None:
            try:
                self.process(finished=True)
            except Exception as error:
                failure = error
        self.keep_last_place()
        if failure is not None and self.runner is not None:
            self._findings.note("run_failed", why=cause_of(failure) or repr(failure))
        warn_of(self._node, self._findings.take_new())
        self.saver.close(self.runner)
        warn_of(self._node, self._findings.take_new())
        if failure is not None:
            raise failure

    def _publish_scans(self, runner: Runner, tracked: list[Tracked]) -> None:
        """Empties the list."""
        while tracked:
            pose = tracked.pop(0).pose
            if pose.is_good and self._scans.is_wanted:
                self._scans.publish(runner, pose, self.links.odom_frame)

    def _end_pass(self, event: PassEnded, is_reset: bool) -> None:
        if event.snapshot is not None:
            self.saver.save_pass(event.snapshot)
        self.poses.start_afresh(carries_on=is_reset)
