"""slict2 run"""

import signal
import sys
from argparse import Namespace
from pathlib import Path

from ..common.errors import InputError
from ..files.bags import Recording
from ..runner import playback
from ..runner.results import Results, check_folder, unused_folder
from .common import config_of, with_progress
from .main import INTERRUPTED, say, spoken_findings


def main(arguments: Namespace) -> int:
    config, folder, findings = config_of(arguments), Path(arguments.output), spoken_findings()
    config = config.with_values(map_path=arguments.map) if arguments.map else config
    with Recording(arguments.bags, findings) as recording:
        pipeline = playback.pipeline_for(recording, config, findings)
        check_folder(folder, config.localisation.map_path)
        results, signals = Results(pipeline), []

        def save_pass() -> None:
            if pipeline.tracker.run is not None:
                earlier = unused_folder(folder, "pass")
                results.snapshot().save(earlier)
                say("warning", f"what came before time jumped back is saved in {earlier}")
            results.start_afresh()

        def stop(number: int, _: object) -> None:
            signals.append(number)
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C gives up on saving.

        pipeline.on_restart = save_pass
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        for _ in with_progress(playback.play_into(pipeline, recording), pipeline, recording):
            results.catch_up()
            if signals:
                break
    if signals and pipeline.tracker.run is None:
        return INTERRUPTED
    playback.finish(pipeline)

    snapshot = results.snapshot()
    report = snapshot.report
    failed = bool(signals) or report["localised"] is False or 2 * report["scans_by_state"]["lost"] > report["scans"]
    if failed and (folder / "trajectory.tum").exists():
        folder = unused_folder(folder, "incomplete")  # An earlier run's output is not lost to this one.
    snapshot.save(folder)
    if signals:
        say("warning", f"interrupted; the output so far is in {folder}")
        return INTERRUPTED
    if report["localised"] is False:
        raise InputError(
            f"the recording was never found in the map, so {folder} has no poses; check --map, or set initial_pose"
        )
    print(
        f"{report['poses']} poses over {report['length_m']:.1f} m, at {report['ms_per_scan']['mean']:.1f} ms a scan; saved in {folder}",
        file=sys.stderr,
    )
    return 0
