"""The synchronizer node: topics in, a worker that bundles and estimates, topics and services out."""

import os
import threading
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.task import Future
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import from_seven, inverse
from ..common.text import one_line
from ..parameters.config import LIDAR_NAMES
from ..pipeline.warm_up import warm_up
from ..runner.results import Results, Snapshot, check_folder, unused_folder
from ..runner.runner import Pipeline
from ..sensors.full_scan import FullScan
from ..sensors.messages import LIDARS, TF, TF_DYNAMIC, TF_STATIC, Message, decode_transforms
from .diagnostics import Diagnostics
from .frames import RobotFrames
from .inputs import Input, published_types
from .maps import MapPublisher
from .parameters import declare_parameters
from .poses import PosePublisher
from .worker import Worker

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_DISCOVERY_PERIOD_S = 0.05


class SynchronizerNode(Node):
    """Methods run on the executor's thread, but for those under "On the worker"."""

    def __init__(self) -> None:
        super().__init__("slict2", automatically_declare_parameters_from_overrides=True)
        findings = self._findings = Findings()
        findings.listener = lambda finding: self._warn(finding.message)
        config = self._config = declare_parameters(self, findings)
        if folder := self._folder():
            check_folder(folder, config.localisation.map_path)
        self._pipeline: Pipeline | None = None
        self._results: Results
        self._savers: list[threading.Thread] = []
        self._scan_arrival_ns = 0
        self._refusal = ("", 0.0)
        self.worker = Worker(config.outputs.max_delay_s, self._prepare, self._add, self._estimate)

        self._imu = Input(self, "imu_topic", config.imu.imu_topic, self.worker.put)
        self._lidars = [
            Input(self, f"{name}_topic", each.topic, self.worker.put)
            for name, each in zip(LIDAR_NAMES, config.lidars, strict=False)
        ]
        self._frames = RobotFrames(self, config, findings)
        self._poses = PosePublisher(self, config.outputs.odom_frame, self._frames)
        self._maps = MapPublisher(self, config.outputs, lambda: self._pipeline, self._poses, self._frames)
        self._diagnostics = Diagnostics(self, [self._imu, *self._lidars], findings)
        self.create_subscription(
            TFMessage, TF_STATIC, lambda data: self.worker.put(Message(TF_STATIC, TF, data, 0)), STATIC_QOS, raw=True
        )
        self._tf = self.create_subscription(TFMessage, TF_DYNAMIC, self._on_tf, 100, raw=True)
        if config.localisation.map_path:
            self.create_subscription(
                PoseWithCovarianceStamped,
                "initialpose",
                lambda message: self.worker.call(partial(self._suggest, message)),
                1,
            )
        # They wait for other threads without holding up the executor.
        self.create_service(Trigger, "~/save_map", self._on_save_map, callback_group=ReentrantCallbackGroup())
        self.create_service(Trigger, "~/reset", self._on_reset, callback_group=ReentrantCallbackGroup())
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time may stand still.
        self._discovery = self.create_timer(_DISCOVERY_PERIOD_S, self._discover, clock=steady)
        self.create_timer(1.0, self._report, clock=steady)
        self.worker.start()
        self._maps.start()

    def close(self) -> None:
        """Take in what has arrived, and save."""
        for each in (self._imu, *self._lidars):
            each.drain()
        self.worker.end()
        self._maps.end()
        for saver in self._savers:
            saver.join()
        if self._pipeline is not None:
            if self.worker.failure is None:
                self._estimate(finished=True)
            if self._pipeline.tracker.run is not None and (folder := self._folder()):
                self._results.snapshot().save(folder)
                self.get_logger().info(f"saved the trajectory, map and report in {folder}")
        if self.worker.failure is not None:
            raise self.worker.failure

    def _warn(self, text: object) -> None:
        self.get_logger().warning(one_line(text))

    def _folder(self) -> Path | None:
        name = self.get_parameter("output_folder").value
        return Path(os.path.expanduser(name)) if name else None

    def _discover(self) -> None:
        pipeline = self._pipeline
        if pipeline is None:
            return

        @cache
        def types() -> dict[str, str]:
            """Those in this node's namespace, if it has sensors."""
            taken, inside = [each.topic for each in self._lidars], self.get_namespace().rstrip("/") + "/"
            found = published_types(self)
            own = {topic: kind for topic, kind in found.items() if topic.startswith(inside)}
            return {
                topic: kind
                for topic, kind in (own if set(own.values()) & set(LIDARS) else found).items()
                if topic not in taken
            }

        self._imu.follow(types, partial(setattr, pipeline, "imu_topic"))
        for each, lidar in zip(self._lidars, pipeline.lidars, strict=True):
            each.follow(types, partial(setattr, lidar, "topic"))
        if all(time.monotonic() - each.heard_s < 1.0 and each.received for each in (self._imu, *self._lidars)):
            self._discovery.cancel()

    def _on_tf(self, data: bytes) -> None:
        self.worker.put(Message(TF_DYNAMIC, TF, data, 0))

    def _report(self) -> None:
        if self._discovery.is_canceled():
            self._discovery.reset()
        if self._tf is not None and self._pipeline and not (self._pipeline.needs_tf or self._frames.needs_tf):
            self.destroy_subscription(self._tf)  # /tf is busy on a robot, and each message wakes the executor.
            self._tf = None
        self._diagnostics.publish(self._pipeline, self._poses.newest, self.worker.dropped)

    async def _on_save_map(self, _: Any, response: Any) -> Any:
        folder = self._folder()
        if self._poses.newest is None:
            response.message = "there is no map yet"
        elif folder is None:
            response.message = "there is no folder to save in; set the parameter output_folder"
        else:
            done = Future(executor=self.executor)
            self.worker.call(partial(self._save, folder, done))
            response.success, response.message = await done
        return response

    async def _on_reset(self, _: Any, response: Any) -> Any:
        if self._pipeline is not None:
            done = Future(executor=self.executor)
            self.worker.call(self._pipeline.odometry._start_afresh)
            self.worker.call(partial(done.set_result, None))
            await done
        response.success, response.message = True, "the run starts afresh"
        return response

    # On the worker

    def _prepare(self) -> None:
        warm_up(self._config)
        pipeline = Pipeline(self._config, self._findings)
        self._results, pipeline.on_restart = Results(pipeline), self._end_pass
        for each in (self._imu, *self._lidars):
            each.heard_s = time.monotonic()
        self._pipeline = pipeline
        self.get_logger().info("ready")

    def _add(self, message: Message) -> None:
        assert self._pipeline is not None
        if message.type in LIDARS:
            self._scan_arrival_ns = message.arrival_ns
            self._pipeline.keep_full_scans = bool(
                self._config.outputs.dense_resolution_m or self._poses.scan.get_subscription_count()
            )
        try:
            self._pipeline.add(message)
            if message.topic == TF_DYNAMIC:
                self._frames.hear(decode_transforms(message))
        except InputError as error:  # Live, the missing transform or a better message may yet come.
            if str(error) != self._refusal[0] or time.monotonic() > self._refusal[1] + 5:
                self._refusal = (str(error), time.monotonic())
                self.get_logger().error(one_line(error))
        for each, span_s in zip(self._lidars, self._pipeline.odometry._spans_s, strict=True):
            each.period_s = span_s

    def _estimate(self, finished: bool = False) -> bool:
        pipeline = self._pipeline
        assert pipeline is not None
        self._publish(pipeline.process(finished))
        if at_imu_rate := bool(self._poses.imu_rate.get_subscription_count()):
            self._poses.publish_imu_rate(pipeline)
        self._results.catch_up()
        return at_imu_rate or pipeline.waiting

    def _publish(self, estimates: list[tuple[Any, object]]) -> None:
        assert self._pipeline is not None
        for estimate, _ in estimates:
            self._poses.publish(self._pipeline, estimate)
            self._diagnostics.count(
                max(self._poses.published_ns - self._scan_arrival_ns, 0) / 1e9, self._pipeline.tracker.last_scan_s()
            )
        for _, scan in estimates:
            if isinstance(scan, FullScan):
                self._poses.publish_scan(self._pipeline, scan)

    def _end_pass(self) -> None:
        """Time has jumped back, or a reset was asked for."""
        assert self._pipeline is not None
        self._publish(self._pipeline.odometry._take_ready())
        if self._pipeline.tracker.run is not None and (folder := self._folder()):
            for saver in self._savers:
                saver.join()
            self._save(unused_folder(folder, "pass"), Future())
        self._results.start_afresh()
        self._poses.start_afresh()

    def _save(self, folder: Path, done: Any) -> None:
        def write(snapshot: Snapshot) -> None:
            try:
                check_folder(folder, self._config.localisation.map_path)
                snapshot.save(folder)
                self.get_logger().info(f"saved in {folder}")
                done.set_result((True, f"saved in {folder}"))
            except InputError as error:
                self.get_logger().error(one_line(error))
                done.set_result((False, str(error)))

        self._savers = [
            *(each for each in self._savers if each.is_alive()),
            threading.Thread(target=write, args=(self._results.snapshot(),)),
        ]
        self._savers[-1].start()

    def _suggest(self, message: Any) -> None:
        """RViz's 2D Pose Estimate: the robot's pose in the map."""
        assert self._pipeline is not None and self._pipeline.odometry._localiser is not None
        p, q, newest = message.pose.pose.position, message.pose.pose.orientation, self._poses.newest
        seven = (p.x, p.y, p.z, q.x, q.y, q.z, q.w)
        if (
            message.header.frame_id not in ("", self._config.outputs.map_frame)
            or not np.isfinite(seven).all()
            or not any(seven[3:])
        ):
            self._warn(
                f"an initial pose must be a finite pose in the frame {self._config.outputs.map_frame}; make that RViz's fixed frame"
            )
            return
        self._pipeline.odometry._localiser.suggest(
            from_seven(seven) @ inverse(self._frames.T_imu_child), None if newest is None else newest.pose
        )
