"""Fuzz one of our decoders with atheris, under a cap on memory: tools/fuzz.py TARGET FOLDER [SECONDS].

Anything but a result or an InputError is a fault. Its input is left in FOLDER, and the exit status is not 0.
"""

import resource
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import atheris
import numpy as np

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "test"))

import helpers  # noqa: E402
import packets  # noqa: E402

from slict2_ros import InputError  # noqa: E402
from slict2_ros.common.findings import Findings  # noqa: E402
from slict2_ros.files import (  # noqa: E402
    bags,
    chunked,
    cloud_headers,
    compression,
    database,
    las,
    maps,
    pose_tables,
    salvage,
    trajectories,
)
from slict2_ros.files.clouds import DENSE_VERTEX, write_cloud  # noqa: E402
from slict2_ros.files.packets import capture, drivers, ouster, velodyne  # noqa: E402
from slict2_ros.parameters import config, extrinsic, sources  # noqa: E402
from slict2_ros.sensors import frames, messages, point_times, reader, sweep  # noqa: E402
from slict2_ros.simulation.devices import spinning  # noqa: E402
from slict2_ros.simulation.recorder import messages_of, write_bag  # noqa: E402
from slict2_ros.simulation.scenarios import EPOCH_NS, SHORT_WALK, Simulation  # noqa: E402

MOST_RESIDENT_MB, MOST_ADDRESSED_MB = 2048, 8192
KINDS = [messages.IMU, messages.TF, *messages.LIDARS[:2], *messages.POSES]
PACKET_TOPICS = {"/velodyne_packets": packets.VELODYNE_SCAN} | {
    f"/ouster/{name}_packets": packets.PACKET for name in ("lidar", "imu")
}


def small_recording(ros1=False, layout="ouster"):
    simulation = Simulation(SHORT_WALK.with_lidar(pattern=spinning(4, 8, 20), layout=layout), seconds=0.3)
    return list(messages_of(simulation, ros1=ros1))[:16]


def message_seeds(_folder):
    for ros1 in (False, True):
        made = [each for layout in ("ouster", "velodyne", "livox_custom") for each in small_recording(ros1, layout)]
        for kind in messages.POSES:
            made += helpers.pose_messages("/truth", [EPOCH_NS], [helpers.turned(1)], kind, ros1)
        yield from (bytes([2 * KINDS.index(each.type) + ros1]) + bytes(each.data) for each in made)


def read_message(data, _file):
    """The first byte chooses the type and the encoding."""
    kind = KINDS[data[0] // 2 % len(KINDS)]
    message = messages.Message("/points" if kind in messages.LIDARS else "/tf_static", kind, data[1:], 0, data[0] % 2)
    if kind in messages.POSES:
        messages.decode_pose(message)
        return
    sensors = reader.SensorReader(config.Config({"lidar_topic": "/points"}), Findings())
    sensors.add(message)
    sensors.take_scans(finished=True)


def bag_seeds(container, compressions, folder):
    for kind in compressions:
        path = folder / f"{kind or 'plain'}.bag"
        write_bag(path, small_recording(container == "ros1"), container, kind)
        whole = next(each for each in (path, *path.glob("*")) if each.is_file() and each.suffix != ".yaml").read_bytes()
        yield from (whole, whole[: 3 * len(whole) // 4])


def read_bag(data, file):
    file.write_bytes(data)
    with bags.Recording([file], Findings()) as recording:
        for _ in islice(recording.messages(recording.types), 10_000):
            pass


def ouster_packets():
    simulation = Simulation(SHORT_WALK, seconds=0.15)
    return packets.ouster_packets(simulation, simulation.scans())[:6]


def packet_seeds(_folder):
    maker = packets.maker_of()
    made = [packets.velodyne_scan(maker, EPOCH_NS, 7.0), *packets.ouster_messages(ouster_packets(), maker, metadata="")]
    return [bytes([list(PACKET_TOPICS).index(each.topic)]) + bytes(each.data) for each in made]


def read_packet(data, file):
    """The first byte chooses the topic."""
    topic, kind = list(PACKET_TOPICS.items())[data[0] % len(PACKET_TOPICS)]
    (driver,) = drivers.drivers_for({topic: kind}, {topic: 1}, None, [file.with_suffix(".json")], (), Findings())
    decoder = driver.decoder([output.topic for output in driver.outputs])
    for message in (*decoder.take(messages.Message(topic, kind, data[1:], 1)), *decoder.finish(1)):
        if message.type in messages.LIDARS:
            messages.decode_cloud(message)


def map_seeds(folder):
    points = np.rec.fromarrays(list(np.random.default_rng(0).random((4, 20))), dtype=DENSE_VERTEX)
    for name, reach_m in (("a.ply", 0), ("b.ply", 1e6), ("a.pcd", 0), ("b.pcd", 1e6), ("a.las", 0), ("a.laz", 0)):
        write_cloud(folder / name, DENSE_VERTEX, [points], reach_m)
    yield from (path.read_bytes() for path in (*folder.glob("[ab].*"), *ROOT.glob("test/samples/*.ply")))


def table_seeds(_folder):
    rows = [[str(k), "1.5", "2", "3", "0", "0", "0", "1", "fixed"] for k in range(4)]
    for separator in (" ", ",", ";", "\t"):
        for header in ([], [["time", "x", "y", "z", "qx", "qy", "qz", "qw", "quality"]]):
            yield "\n".join(separator.join(row) for row in header + rows).encode()


def from_file(read):
    def target(data, file):
        file.write_bytes(data)
        read(file)

    return target


BAGS = (bags, chunked, compression, salvage, database)
# For each target: what reads an input, what gives the first inputs, and the modules whose branches guide the search.
TARGETS = {
    "messages": (read_message, message_seeds, (messages, reader, point_times, sweep, frames)),
    "mcap": (read_bag, partial(bag_seeds, "mcap", ("", "storage", "message")), BAGS),
    "ros1": (read_bag, partial(bag_seeds, "ros1", ("", "bz2", "lz4")), BAGS),
    "db3": (read_bag, partial(bag_seeds, "sqlite3", ("", "message")), BAGS),
    "packets": (read_packet, packet_seeds, (ouster, velodyne, messages)),
    "pcap": (read_bag, lambda _: [packets.pcap_of(ouster_packets())], (capture, ouster)),
    "maps": (from_file(maps.load_surfels), map_seeds, (maps, cloud_headers, las)),
    "tables": (from_file(trajectories.read_trajectory), table_seeds, (trajectories, pose_tables)),
    "configs": (
        from_file(lambda file: sources.load_config([file])),
        lambda _: [path.read_bytes() for path in ROOT.glob("config/*.yaml")],
        (sources, config, extrinsic),
    ),
}


def instrument(module):
    """Its plain functions and methods. Compiled kernels are left alone."""
    own = [each for each in vars(module).values() if getattr(each, "__module__", "") == module.__name__]
    for each in own + [member for kind in own if isinstance(kind, type) for member in vars(kind).values()]:
        if type(each) is type(instrument):
            atheris.instrument_func(each)


def main(name, folder, seconds="600"):
    read, seeds, modules = TARGETS[name]
    corpus = Path(folder, name)
    corpus.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(dir=folder))
    for number, seed in enumerate(seeds(scratch)):
        (corpus / f"seed_{number}").write_bytes(seed)
    (scratch / "input.json").write_text(packets.METADATA)
    for module in modules:
        instrument(module)
    warnings.simplefilter("error", RuntimeWarning)  # numpy's would reach the user's terminal.
    resource.setrlimit(resource.RLIMIT_AS, (MOST_ADDRESSED_MB << 20,) * 2)

    def one_input(data):
        with suppress(InputError):
            read(data or b"\0", scratch / "input.yaml")

    limits = [f"-max_total_time={seconds}", f"-rss_limit_mb={MOST_RESIDENT_MB}", "-timeout=30"]
    atheris.Setup([sys.argv[0], *limits, f"-artifact_prefix={corpus}_", str(corpus)], one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nThe targets are {', '.join(TARGETS)}.")
    main(*sys.argv[1:])
