import struct
import subprocess
import sys
from pathlib import Path

import numpy as np

from slict2_ros import Odometry
from slict2_ros.evaluation.scoring import alignment
from slict2_ros.findings import Findings
from slict2_ros.parameters.sources import load_config
from slict2_ros.pipeline import Pipeline
from slict2_ros.sensors.messages import LIDARS, Cursor
from slict2_ros.simulation.recorder import feed
from slict2_ros.simulation.scenarios import EPOCH_NS

ROOT = Path(__file__).parents[1]


def track(simulation, scans, extrinsics=None, **parameters):
    """The Odometry after a whole run, and its estimates."""
    odometry = Odometry(simulation.extrinsics if extrinsics is None else extrinsics, parameters)
    return odometry, [estimate for each in feed(odometry, simulation.imu, scans) for estimate in each]


def pipe(messages, **parameters):
    messages = list(messages)
    pipeline = Pipeline(load_config([parameters]), Findings())
    pipeline.lidars[0].topic = next(each.topic for each in messages if each.type in LIDARS)
    for message in messages:
        pipeline.add(message)
        if message.type in LIDARS:
            pipeline.process()
    pipeline.process(finished=True)
    return pipeline


def truth_at(simulation, stamps_ns):
    return simulation.truth((np.asarray(stamps_ns) - EPOCH_NS) / 1e9)


def rms(vectors):
    return float(np.sqrt(np.mean(np.sum(np.square(vectors), axis=1))))


def error_m(simulation, odometry):
    """RMS, after rigid alignment."""
    stamps_ns, poses = odometry.trajectory()
    truth = truth_at(simulation, stamps_ns)[:, :3, 3]
    return rms((alignment(poses[:, :3, 3], truth) @ poses)[:, :3, 3] - truth)


def codes(source):
    return {finding.code for finding in source.findings}


def during(message, from_s, to_s):
    return from_s <= (message.arrival_ns - EPOCH_NS) / 1e9 < to_s


def restamped(message, change):
    """Of a CDR message."""
    stamp = struct.pack("<iI", *divmod(int(change(Cursor(message).header()[0])), 10**9))
    return message._replace(data=message.data[:4] + stamp + message.data[12:])


def slict2(*arguments, **options):
    command = [sys.executable, "-m", "slict2_ros", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def refusal(process):
    """The one line of a refusal."""
    assert process.returncode == 2, process.stderr
    lines = [line for line in process.stderr.splitlines() if line.startswith("error: ")]
    assert len(lines) == 1 and "Traceback" not in process.stderr, process.stderr
    return lines[0]
