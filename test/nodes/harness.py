import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from slict2_ros.common.geometry import from_seven
from slict2_ros.nodes.inputs import message_class
from slict2_ros.parameters.middleware import profile_variables
from slict2_ros.sensors.messages import TF_STATIC

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
PATIENT = {"max_delay_s": 30}  # so that a busy test machine drops nothing
PATIENCE_S = 200  # The first node may have to compile.


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def pose_of(message):
    p, q = (
        (message.pose.pose.position, message.pose.pose.orientation)
        if hasattr(message, "pose")
        else (message.transform.translation, message.transform.rotation)
    )
    return from_seven((p.x, p.y, p.z, q.x, q.y, q.z, q.w))


def as_launched():
    """With the DDS profile. Without it, a few clouds fill the sender's buffer, and all its topics stall or lose some."""
    return os.environ | profile_variables({})


class Process:
    def __init__(self, command, log, environment=None):
        with open(log, "w") as file:  # In a process group of its own, so that its children can be ended with it.
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=file, stderr=file, env=environment, start_new_session=True
            )
        self._log = log

    @property
    def log(self):
        return self._log.read_text()

    def stop(self, number=signal.SIGINT):
        self.popen.send_signal(number)
        assert self.popen.wait(PATIENCE_S) == 0 and "Traceback" not in self.log, self.log


class Harness:
    def __init__(self, folder):
        self._folder, self._processes, self._publishers = folder, [], {}
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node, self._executor = (
            rclpy.create_node("harness", context=self._context),
            SingleThreadedExecutor(context=self._context),
        )
        self._executor.add_node(self.node)
        self._diagnostics = []
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._diagnostics.append, 100)

    def close(self):
        for process in self._processes:
            with suppress(ProcessLookupError):
                os.killpg(process.popen.pid, signal.SIGKILL)
            process.popen.wait()
        self.node.destroy_node()
        self._context.shutdown()

    def run(self, *command, environment=None):
        self._processes.append(Process(command, self._folder / f"process{len(self._processes)}.log", environment))
        return self._processes[-1]

    def spawn(self, *arguments, environment=None):
        return self.run(sys.executable, *arguments, environment=environment)

    def start(self, *arguments, environment=None, **parameters):
        pairs = (word for name, value in parameters.items() for word in ("-p", f"{name}:={value}"))
        return self.spawn("-m", "slict2_ros.nodes.main", "--ros-args", *arguments, *pairs, environment=environment)

    def until(self, condition, seconds=PATIENCE_S):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            crashed = any(each.popen.returncode is None and each.popen.poll() for each in self._processes)
            assert time.monotonic() < deadline and not crashed, "\n".join(each.log[:1000] for each in self._processes)
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def listen(self, kind, topic, qos=2000):
        """The list that the messages will be added to."""
        received = []
        self.node.create_subscription(kind, topic, received.append, qos)
        self.until(lambda: self.node.count_publishers(topic))
        return received

    def publisher(self, topic, kind, qos):
        """Returns once the node has subscribed."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
        self.until(self._publishers[topic].get_subscription_count)
        return self._publishers[topic]

    def play(self, messages, rate=3.0, reliable=True):
        qos = QoSProfile(depth=2000) if reliable else QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
        messages = list(messages)
        for topic, kind in {each.topic: each.type for each in messages}.items():
            self.publisher(topic, message_class(kind), LATCHED if topic == TF_STATIC else qos)
        self._diagnostics.clear()
        self.until(lambda: self._diagnostics)  # By the next diagnostics, the node's side of each match is made too.
        began_s = time.monotonic()
        for message in messages:
            while (
                wait_s := began_s + (message.arrival_ns - messages[0].arrival_ns) / 1e9 / rate - time.monotonic()
            ) > 0:
                self._executor.spin_once(timeout_sec=wait_s)
            self._publishers[message.topic].publish(message.data)

    def call(self, name, kind=Trigger, **fields):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        futures, asked_s = [], -math.inf

        def answered():
            # Fast DDS drops the reply if the server has yet to discover this client, so the request is repeated.
            nonlocal asked_s
            if time.monotonic() > asked_s + 20:
                asked_s = time.monotonic()
                futures.append(client.call_async(kind.Request(**fields)))
            return [future.result() for future in futures if future.done()]

        return self.until(answered)[0]

    def status(self, node="/slict2"):
        """The next diagnostics' values, with each finding's text under its code."""
        self._diagnostics.clear()
        main, *findings = self.until(
            lambda: [each for each in self._diagnostics if each.status[0].hardware_id == node]
        )[-1].status
        return {pair.key: pair.value for pair in main.values} | {
            each.name.split(": ")[1]: each.message for each in findings
        }
