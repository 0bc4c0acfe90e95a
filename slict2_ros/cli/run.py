"""slict2 run"""

import signal
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from ..common.console import say, spoken_findings, tell
from ..common.errors import cause_of, is_out_of_memory
from ..common.findings import Finding
from ..files.bags import Recording
from ..runner.output_folder import OutputFolder
from ..runner.playback import require_poses, runner_for
from ..runner.rerun_log import RerunLog, rerun_log
from ..runner.runner import PassEnded, RunEvent, Runner
from .common import concluded, config_of, with_progress
from .main import INTERRUPTED


def main(arguments: Namespace) -> int:
    config = config_of(arguments)
    config = config.with_values(map_path=arguments.map) if arguments.map else config
    with ExitStack() as until_saved:
        with spoken_findings() as findings, Recording(arguments.bags, findings, config.topics) as recording:
            runner = runner_for(recording, config, findings)
            folder = OutputFolder(Path(arguments.output), config.localisation.map_path, tell)
            runner.store_in(folder.path)
            rerun_file = None if arguments.rerun_file is None else Path(arguments.rerun_file)
            watcher = until_saved.enter_context(rerun_log(arguments.rerun, rerun_file))
            try:
                is_interrupted = _track(recording, runner, folder, watcher)
            except Exception as error:
                if not (is_out_of_memory(error) and runner.pipeline.scans):
                    raise
                is_interrupted = False
                findings.note("run_failed", why=cause_of(error))
        require_poses(runner)
        surfels = folder.save(snapshot := runner.snapshot())
        _act_on([*findings.take_new()], folder, watcher)
        if watcher is not None:
            watcher.finish(snapshot, surfels)
    status = concluded(snapshot.report, folder.path)
    return INTERRUPTED if is_interrupted else status


def _track(recording: Recording, runner: Runner, folder: OutputFolder, watcher: RerunLog | None) -> bool:
    """Returns whether a signal stopped it before the recording's end."""
    signals, is_interrupted = _catch_signals(), False
    for events in with_progress(recording, runner):
        _act_on(events, folder, watcher)
        runner.update_maps()
        if is_interrupted := bool(signals):
            runner.findings.note("interrupted")
            break
    if is_interrupted and not runner.pipeline.scans:
        raise KeyboardInterrupt  # There is nothing to save.
    _act_on(runner.process(finished=True), folder, watcher)
    return is_interrupted


def _catch_signals() -> list[int]:
    """A list to which Ctrl-C and SIGTERM add their numbers, so that the run can stop and still save."""
    signals: list[int] = []

    def stop(number: int, _: object) -> None:
        signals.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C gives up on saving.

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    return signals


def _act_on(events: list[RunEvent], folder: OutputFolder, watcher: RerunLog | None) -> None:
    if watcher is not None:
        watcher.add(events)
    for event in events:
        if isinstance(event, Finding):
            say("warning", event.message)
        elif isinstance(event, PassEnded) and event.snapshot is not None:
            say("warning", f"what came before time jumped back is saved in {folder.save_pass(event.snapshot)}")
