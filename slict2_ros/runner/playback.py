"""Running a recording through the pipeline."""

from collections.abc import Iterator

from ..common.errors import InputError
from ..common.findings import Findings
from ..files.bags import Recording
from ..parameters.config import Config
from ..sensors.messages import TF_DYNAMIC, TF_STATIC
from ..sensors.topics import choose_topics, tf_topics
from .runner import Pipeline


def pipeline_for(recording: Recording, config: Config, findings: Findings) -> Pipeline:
    """With its topics chosen, and all of /tf_static read."""
    imu_topic, lidar_topics = choose_topics(config, recording.types)
    pipeline = Pipeline(config, findings)
    pipeline.imu_topic = imu_topic
    for lidar, topic in zip(pipeline.lidars, lidar_topics, strict=True):
        lidar.topic = topic
    if pipeline.needs_tf:
        for message in recording.messages(tf_topics(recording.types, TF_STATIC)):
            pipeline.add(message)
    pipeline.frames_complete = not tf_topics(recording.types, TF_DYNAMIC)
    return pipeline


def play_into(pipeline: Pipeline, recording: Recording) -> Iterator[int]:
    """Yields after each scan, with its time of arrival. The caller may stop early, and then calls `finish`."""
    lidar_topics = [lidar.topic for lidar in pipeline.lidars]
    on_tf = tf_topics(recording.types, TF_DYNAMIC) if pipeline.needs_tf else []
    for message in recording.messages([pipeline.imu_topic, *lidar_topics, *on_tf]):
        if message.topic not in on_tf or pipeline.needs_tf:
            pipeline.add(message)
        if message.topic in lidar_topics:
            pipeline.process()
            yield message.arrival_ns


def finish(pipeline: Pipeline) -> None:
    pipeline.process(finished=True)
    if pipeline.tracker.run is None:
        causes = "; ".join(finding.message for finding in pipeline.findings) or "the recording is too short"
        raise InputError(f"no scan could be tracked: {causes}")
