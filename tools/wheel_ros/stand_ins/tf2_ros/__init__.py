"""A stand-in for the one class of tf2_ros that slict2_ros uses, since no wheel has it. It publishes on real rclpy."""

from typing import Any

from tf2_msgs.msg import TFMessage


class TransformBroadcaster:
    def __init__(self, node: Any) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)

    def sendTransform(self, transform: Any) -> None:
        self._publisher.publish(TFMessage(transforms=transform if isinstance(transform, list) else [transform]))
