"""The synchronizer node: its subscriptions, services and timers. They only queue work for `LiveRun`, on the worker."""

import time
from functools import cache, partial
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

from ..common.findings import Findings
from ..common.geometry import from_seven
from ..common.text import one_line
from ..parameters.config import LIDAR_NAMES
from ..sensors.messages import LIDARS, TF, TF_STATIC, Message
from ..sensors.topics import AID_TOPICS, unused_aids
from .inputs import Input, published_types
from .live_run import LiveRun, warn_of
from .maps import MapPublisher
from .parameters import declare_parameters
from .saver import NO_MAP
from .worker import Worker

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_REQUESTS_QOS = QoSProfile(depth=1000)  # With the usual ten, most of a burst of requests would never be answered.
_DISCOVERY_PERIOD_S, _WATCH_PERIOD_S = 0.05, 0.1


class SynchronizerNode(Node):
    """All its methods run on the executor's thread."""

    def __init__(self) -> None:
        super().__init__("slict2", automatically_declare_parameters_from_overrides=True)
        findings = Findings()
        try:
            config = self._config = declare_parameters(self, findings)
        finally:
            # The worker gives out later findings, but it may have to compile first.
            warn_of(self, findings.take_new())
        self._imu = Input(self, "imu_topic", config.imu.imu_topic)
        self._lidars = [
            Input(self, f"{name}_topic", each.topic) for name, each in zip(LIDAR_NAMES, config.lidars, strict=False)
        ]
        self._aids = [Input(self, name, config.values[name]) for name in AID_TOPICS if config.values[name]]
        self._has_looked_for_aids = False
        self.worker = Worker(self, self._imu, [*self._lidars, *self._aids], config.outputs)
        self._live = LiveRun(self, config, findings, [self._imu, *self._lidars, *self._aids])
        self._maps = MapPublisher(self, config, self._live)
        self.create_subscription(
            TFMessage, TF_STATIC, lambda data: self.worker.put(Message(TF_STATIC, TF, data, 0)), STATIC_QOS, raw=True
        )
        if config.localisation.map_path:
            self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 1)
        # The services wait for other threads. A reentrant group lets the executor go on meanwhile.
        self.create_service(
            Trigger, "~/save_map", self._on_save_map, qos_profile=_REQUESTS_QOS, callback_group=ReentrantCallbackGroup()
        )
        self.create_service(Trigger, "~/reset", self._on_reset, callback_group=ReentrantCallbackGroup())
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Simulated time may stand still.
        self._discovery = self.create_timer(_DISCOVERY_PERIOD_S, self._discover, clock=steady)
        self.create_timer(1.0, self._report, clock=steady)
        self.create_timer(_WATCH_PERIOD_S, self._watch, clock=steady)
        self.worker.begin(self._live)
        self._maps.start()

    def close(self) -> None:
        """Take in what has arrived, and save."""
        self.worker.end()
        self._maps.end()
        self._live.close(self.worker.failure)

    def _discover(self) -> None:
        if (runner := self._live.runner) is None:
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

        for each in (self._imu, *self._lidars, *self._aids):
            if (offer := each.offer(types)) is not None:
                with self.worker.intake.paused():  # The reader must know a topic before its first message.
                    each.subscribe(*offer)
                    runner.sensors.set_topics(self._imu.topic, [lidar.topic for lidar in self._lidars])
        if all(time.monotonic() - each.heard_s < 1.0 and each.received for each in (self._imu, *self._lidars)):
            self._discovery.cancel()
            if not self._has_looked_for_aids:
                self._has_looked_for_aids, runner.sensors.unused_aids = True, unused_aids(self._config, types())

    def _report(self) -> None:
        if self._discovery.is_canceled():
            self._discovery.reset()
        self._publish_diagnostics()
        self._live.keep_last_place()

    def _watch(self) -> None:
        """A robot must hear at once that a sensor has stopped, and not with the next report."""
        self.worker.intake.take_if_neglected()
        if self._live.runner is not None and self._live.diagnostics.has_news():
            self._publish_diagnostics()

    def _publish_diagnostics(self) -> None:
        live = self._live
        live.diagnostics.publish(live.runner.pipeline if live.runner else None, live.poses.newest, self.worker.dropped)

    async def _on_save_map(self, _: Any, response: Any) -> Any:
        if self._live.runner is None:
            response.message = NO_MAP
        else:
            done = Future(executor=self.executor)
            self.worker.call(partial(self._live.saver.ask, done.set_result))
            response.success, response.message = await done
        return response

    async def _on_reset(self, _: Any, response: Any) -> Any:
        if self._live.runner is not None:
            done = Future(executor=self.executor)
            self.worker.call(self._live.reset)
            self.worker.call(partial(done.set_result, None))
            await done
        response.success, response.message = True, "the run starts afresh"
        return response

    def _on_initial_pose(self, message: Any) -> None:
        """RViz's 2D Pose Estimate: the robot's pose in the map."""
        p, q, map_frame = message.pose.pose.position, message.pose.pose.orientation, self._config.outputs.map_frame
        seven = (p.x, p.y, p.z, q.x, q.y, q.z, q.w)
        if message.header.frame_id in ("", map_frame) and np.isfinite(seven).all() and any(seven[3:]):
            self.worker.call(partial(self._live.suggest, from_seven(seven)))
        else:
            problem = f"an initial pose must be a finite pose in the frame {map_frame}; make that RViz's fixed frame"
            self.get_logger().warning(one_line(problem))
