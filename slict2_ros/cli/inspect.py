"""slict2 inspect"""

import itertools
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import rounded
from ..common.text import one_line
from ..core.inputs.settings import Settings
from ..files.atomic import write_text
from ..files.bags import Recording
from ..parameters.config import Config
from ..parameters.fast_lio import Translation, from_fast_lio
from ..parameters.sources import format_config, presets_for
from ..pipeline.pipeline import Summary
from ..runner.playback import play, run_through, runner_for
from ..runner.report import describe_lidars, learnt_parameters
from ..runner.runner import Runner
from ..runner.verdict import UNTRUSTED
from ..sensors.extrinsics import ASSUMED
from ..sensors.messages import IMU, LIDARS, decode_cloud
from ..sensors.reader import SensorReader, layout_of
from .common import config_of, config_path

_SCANS = 150  # enough to get past the rest that most recordings begin with
_EXTRINSIC = "x y z qx qy qz qw of the lidar in the IMU's frame, as a list; slict2 calibrate finds it"


def main(arguments: Namespace) -> None:
    if arguments.from_fast_lio is None and not arguments.bags:
        raise InputError("name a BAG, or give --from-fast-lio FILE; see slict2 inspect --help")
    output, taken_over = config_path(arguments.output, "slict2"), Translation()
    if arguments.from_fast_lio is not None:
        taken_over = _take_over(Path(arguments.from_fast_lio).expanduser(), output)
    config, findings = config_of(arguments, taken_over.values), Findings()
    origins = {
        name: f"from {origin}"
        for name, origin in taken_over.origins.items()
        if config.values[name] == taken_over.values[name]
    }
    if not arguments.bags:
        _print_presets(arguments, config, config.topics)
        _write(output, config.changed(), origins)
        return
    print(end="\n" if taken_over.values else "")
    with Recording(arguments.bags, findings, config.topics) as recording:
        _print_topics(recording)
        _print_presets(arguments, config, recording.types)
        try:
            runner = runner_for(recording, config.with_values(dense_resolution_m=0.0), findings)
            run_through(runner, itertools.islice(play(recording, runner), _SCANS * len(config.lidars)))
        except InputError:
            _write(output, *_blank_config(recording, config))
            raise
    summary = runner.pipeline.summary()
    print(f"\nFrom the first {runner.pipeline.scans} scans")
    _print_sensors(summary, runner.sensors, runner.config.settings)
    if runner.sensors.unused_aids:
        print("\nNot used", *map(one_line, runner.sensors.unused_aids), sep="\n  ")
    print("\nFindings")
    print("\n".join(f"  {one_line(finding.message)}" for finding in findings) or "  none")
    _write(output, *_found_config(runner, config, summary))


def _found_config(runner: Runner, config: Config, summary: Summary) -> tuple[dict[str, Any], dict[str, str]]:
    """What the run has shown. What it only assumed stays at auto, so that the next run questions it again."""
    sensors, snapshot = runner.sensors, runner.snapshot()
    if snapshot.report["verdict"] == UNTRUSTED:
        print(f"\n{snapshot.report['verdict_line']} So only the topics are taken from this run.")
        topics = {f"{lidar.name}_topic": lidar.topic for lidar in sensors.lidars}
        return config.changed() | {"imu_topic": sensors.imu_topic} | topics, {}
    values = learnt_parameters(summary, sensors, config)
    if any(finding.code == "accel_scale" for finding in runner.findings):  # No unit fits.
        values["accel_unit"] = config.imu.accel_unit
    assumed = [f"{lidar.name}_extrinsic" for lidar in sensors.lidars if lidar.extrinsic_source in ASSUMED]
    return values | dict.fromkeys(assumed), dict.fromkeys(assumed, _EXTRINSIC)


def _print_presets(arguments: Namespace, config: Config, topics: Collection[str]) -> None:
    if config.lidars[0].extrinsic is None and (
        names := [each for each in presets_for(topics) if each not in arguments.config]
    ):
        print(f"\nPresets for these topics\n  {', '.join(names)}\n  Give the one for your rig with --config")


def _take_over(path: Path, output: Path) -> Translation:
    translation = from_fast_lio(path)
    if output.exists() and output.samefile(path):
        raise InputError(f"{path} would be overwritten; give -o another name")
    print("Taken from FAST-LIO2's config")
    for name, value in translation.values.items():
        shown = rounded(value) if isinstance(value, tuple) else value
        print(one_line(f"  {name}: {shown}, from {translation.origins[name]}"))
    if translation.left_out:
        print("\nLeft out")
    for why, names in translation.left_out.items():
        print(one_line(f"  {', '.join(names)}: {why}"))
    return translation


def _print_topics(recording: Recording) -> None:
    print("Topics")
    width = max((len(one_line(topic)) for topic in recording.types), default=0)
    for topic, kind in sorted(recording.types.items()):
        count, rate = recording.counts[topic], ""
        arrivals_ns, layout = _first_look(recording, topic, kind) if kind in (IMU, *LIDARS) else ([], "")
        if len(arrivals_ns) > 1 and arrivals_ns[-1] > arrivals_ns[0]:
            rate = f", {(len(arrivals_ns) - 1) * 1e9 / (arrivals_ns[-1] - arrivals_ns[0]):.1f} Hz"
        print(f"  {one_line(topic):{width}}  {one_line(kind)}, {count} message{'s' * (count != 1)}{rate}", flush=True)
        if layout:
            print(f"  {'':{width}}  {one_line(layout)}", flush=True)


def _first_look(recording: Recording, topic: str, kind: str) -> tuple[list[int], str]:
    """When a sensor's first messages arrived, and a lidar's layout. This needs no tracking, nor any other sensor."""
    arrivals_ns, layout = [], ""
    try:
        for message in itertools.islice(recording.messages([topic]), 200 if kind == IMU else 20):
            arrivals_ns.append(message.arrival_ns)
            if kind != IMU and not layout:
                layout = layout_of(message, decode_cloud(message))
    except InputError as error:  # The other topics are still worth listing.
        layout = layout or f"cannot be read: {error}"
    return arrivals_ns, layout


def _print_sensors(summary: Summary, sensors: SensorReader, settings: Settings) -> None:
    print(one_line(f"  IMU {sensors.imu_topic}, in the frame {sensors.imu_frame}"))
    print(f"    units        {summary.calibration.units.gyro} and {summary.calibration.units.accel}")
    for lidar, entry in zip(sensors.lidars, describe_lidars(summary, sensors, settings), strict=True):
        clock = "another clock than the IMU's" if lidar.clock.shift_ns else "the IMU's clock"
        for line in (
            f"  {lidar.name} {lidar.topic}, in the frame {lidar.frame}",
            f"    point times  {entry['point_times']}",
            f"    stamps       on {clock}, with a time offset of {entry['time_offset_s']:+.4f} s (sigma {entry['time_offset_sigma_s']:.4f} s)",
            f"    extrinsic    {entry['extrinsic']}, from {entry['extrinsic_source']}",
        ):
            print(one_line(line))


def _blank_config(recording: Recording, config: Config) -> tuple[dict[str, Any], dict[str, str]]:
    """For a recording that cannot run as it is: the choices that are to be made."""
    values: dict[str, Any] = {}
    comments = {"lidar_extrinsic": _EXTRINSIC}
    for name, kinds in (("imu_topic", (IMU,)), ("lidar_topic", LIDARS)):
        candidates = sorted(topic for topic, kind in recording.types.items() if kind in kinds)
        values[name] = candidates[0] if len(candidates) == 1 else ""
        comments[name] = one_line(f"one of: {', '.join(candidates) or 'there is none'}")
    return values | {"lidar_extrinsic": None} | config.changed(), comments


def _write(path: Path, values: dict[str, Any], comments: dict[str, str]) -> None:
    write_text(path, format_config(values, comments), keep_earlier=True)
    print(f"\nWrote a config to start from: {path}", flush=True)
