"""Feeding a recording to a runner."""

from collections.abc import Iterable, Iterator

from ..common.errors import InputError
from ..common.findings import Findings
from ..files.bags import Recording
from ..parameters.config import Config
from ..sensors.messages import TF_DYNAMIC, TF_STATIC
from ..sensors.reader import SensorReader
from ..sensors.topics import choose_topic, choose_topics, tf_topics, unused_aids
from .runner import RunEvent, Runner


def runner_for(recording: Recording, config: Config, findings: Findings, assume_identity: bool = False) -> Runner:
    """With its topics chosen, and all of /tf_static read."""
    sensors = SensorReader(config, findings, bool(tf_topics(recording.types, TF_DYNAMIC)), assume_identity)
    sensors.set_topics(*choose_topics(config, recording.types))
    for name, aid in (("wheel_topic", sensors.wheels), ("gnss_topic", sensors.gnss)):
        aid.topic = aid.topic and choose_topic(name, aid.topic, recording.types)
    sensors.unused_aids = unused_aids(config, recording.types)
    runner = Runner(config, findings, sensors)
    if sensors.needs_tf or any(lidar.users_extrinsic for lidar in sensors.lidars):
        for message in recording.messages(tf_topics(recording.types, TF_STATIC)):
            runner.add(message)
    return runner


def play(recording: Recording, runner: Runner) -> Iterator[list[RunEvent]]:
    """Yields the events that each scan brings. The caller may stop early, and in any case finishes the runner."""
    sensors = runner.sensors
    lidar_topics = [lidar.topic for lidar in sensors.lidars]
    on_tf = tf_topics(recording.types, TF_DYNAMIC) if sensors.needs_tf else []
    topics, last_ns = [sensors.imu_topic, *lidar_topics], 0
    aids = [each.topic for each in (sensors.wheels, sensors.gnss) if each.topic]
    for message in recording.messages([*topics, *aids, *on_tf]):
        last_ns = message.arrival_ns if message.topic in topics else last_ns
        if message.topic not in on_tf or sensors.needs_tf:
            runner.add(message)
        if message.topic in lidar_topics:
            yield runner.process()
    # A lidar with an IMU of its own takes that with it when it dies. Only the other topics then show what is missing.
    for arrival_ns in recording.other_arrivals_ns(topics, last_ns):
        sensors.timeline.tick("other topics", arrival_ns)


def run_through(runner: Runner, scans: Iterable[list[RunEvent]]) -> None:
    """For a caller that wants only the end result of playing these scans."""
    for _ in scans:
        pass
    runner.process(finished=True)
    require_poses(runner)


def require_poses(runner: Runner) -> None:
    if not runner.pipeline.scans:
        causes = "; ".join(finding.message for finding in runner.findings) or "the recording is too short"
        raise InputError(f"no scan could be tracked: {causes}")
