"""Which topics to listen to, of those that a bag or a running system has."""

from collections.abc import Mapping

from ..common.errors import InputError
from ..parameters.config import LIDAR_NAMES, Config
from .messages import FIX, IMU, LIDARS, TF, WHEELS

AID_TOPICS = {"wheel_topic": ("wheel odometry", WHEELS), "gnss_topic": ("GNSS", (FIX,))}


def kinds_of(parameter: str) -> tuple[str, tuple[str, ...]]:
    """What a topic's parameter is for, in words, and the types that it takes."""
    return (AID_TOPICS | {"imu_topic": ("IMU", (IMU,))}).get(parameter, ("lidar", LIDARS))


def unused_aids(config: Config, types: Mapping[str, str]) -> list[str]:
    """A sentence for each kind of aid that is there and is not named. None is taken unasked, since it may be the truth."""
    offers = {
        "wheel_topic": "If {} is the wheels' odometry, set wheel_topic to it, to hold the pose where the lidar cannot.",
        "gnss_topic": "If {} is not your ground truth, set gnss_topic to it, to put the map on the Earth.",
    }
    found = {name: sorted(topic for topic, kind in types.items() if kind in kinds_of(name)[1]) for name in offers}
    return [
        offers[name].format(" or ".join(each[:4])) for name, each in found.items() if each and not config.values[name]
    ]


def absolute(topic: str) -> str:
    """ROS 1 bags may leave out the leading slash, and so do people."""
    return topic if not topic or topic.startswith("/") else f"/{topic}"


def choose_topics(config: Config, types: Mapping[str, str]) -> tuple[str, list[str]]:
    """The IMU's topic, and each lidar's."""
    named = {absolute(lidar.topic.lstrip("/")) for lidar in config.lidars}
    lidars = [
        choose_topic(
            f"{name}_topic",
            lidar.topic,
            {topic: kind for topic, kind in types.items() if lidar.topic or topic not in named},
        )
        for name, lidar in zip(LIDAR_NAMES, config.lidars, strict=False)
    ]
    if len(set(lidars)) < len(lidars):
        raise InputError(
            f"there are extrinsics for {len(lidars)} lidars, but not as many topics; set each lidar's topic"
        )
    return choose_topic("imu_topic", config.imu.imu_topic, types), lidars


def choose_topic(parameter: str, wanted: str, types: Mapping[str, str]) -> str:
    what, kinds = kinds_of(parameter)
    candidates = sorted(topic for topic, kind in types.items() if kind in kinds)
    topic = absolute(wanted.lstrip("/"))
    if topic in candidates:
        return topic
    if not candidates:
        hint = (
            "; packets must first go through their driver, except an Ouster's or a Velodyne's in a bag"
            if what == "lidar"
            and any("Packet" in kind or kind.endswith(("VelodyneScan", "PandarScan")) for kind in types.values())
            else ""
        )
        raise InputError(f"there is no {what} topic ({kinds[0]}) with messages; the topics are {describe(types)}{hint}")
    if wanted:
        raise InputError(f"there is no {what} on {topic}; set {parameter} to {' or '.join(candidates)}")
    if len(candidates) > 1:
        raise InputError(
            f"there are several {what} topics; choose a preset, or set {parameter} to {' or '.join(candidates)}"
        )
    return candidates[0]


def tf_topics(types: Mapping[str, str], name: str) -> list[str]:
    """/tf or /tf_static, in any namespace."""
    return [topic for topic, kind in types.items() if kind == TF and topic.endswith(name)]


def describe(types: Mapping[str, str]) -> str:
    return ", ".join(f"{topic} ({kind.rsplit('/', 1)[-1]})" for topic, kind in sorted(types.items())[:40]) or "none"
