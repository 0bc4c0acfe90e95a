"""slict2 run"""

import signal
import sys
from argparse import Namespace
from pathlib import Path

from ..common.console import say, spoken_findings
from ..common.errors import InputError
from ..common.findings import Finding
from ..files.bags import Recording
from ..runner.playback import require_poses, runner_for
from ..runner.results import check_folder, unused_folder
from ..runner.runner import PassEnded, RunEvent
from .common import config_of, with_progress
from .main import INTERRUPTED


def main(arguments: Namespace) -> int:
    config, folder = config_of(arguments), Path(arguments.output)
    config = config.with_values(map_path=arguments.map) if arguments.map else config
    with spoken_findings() as findings, Recording(arguments.bags, findings, config.topics) as recording:
        runner = runner_for(recording, config, findings)
        check_folder(folder, config.localisation.map_path)
        signals = _catch_signals()
        for events in with_progress(recording, runner):
            _act_on(events, folder)
            runner.update_maps()
            if signals:
                break
        if signals and not runner.current.scans:
            return INTERRUPTED
        _act_on(runner.process(finished=True), folder)
    require_poses(runner)

    snapshot = runner.snapshot()
    report = snapshot.report
    is_wrong = any(finding.code == "mostly_wrong" for finding in findings)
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
    if is_wrong:  # The usual last line would look like success.
        say("warning", f"this run has failed; what there is of it is saved in {folder}")
        return 0
    count = len(report["loops"])
    loops = f" with {count} loop{'s' * (count != 1)} closed," * config.localisation.loop_closure
    print(
        f"{report['poses']} poses over {report['length_m']:.1f} m,{loops} at {report['ms_per_scan']['mean']:.1f} ms a scan; saved in {folder}",
        file=sys.stderr,
    )
    return 0


def _catch_signals() -> list[int]:
    """A list to which Ctrl-C and SIGTERM add their numbers, so that the run can stop and still save."""
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C gives up on saving.

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    return signals


def _act_on(events: list[RunEvent], folder: Path) -> None:
    for event in events:
        if isinstance(event, Finding):
            say("warning", event.message)
        elif isinstance(event, PassEnded) and event.snapshot is not None:
            earlier = unused_folder(folder, "pass")
            event.snapshot.save(earlier)
            say("warning", f"what came before time jumped back is saved in {earlier}")
