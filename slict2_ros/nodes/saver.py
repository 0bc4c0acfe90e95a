"""Saving the node's run while tracking goes on: on one thread, and once for all who have asked meanwhile."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node

from ..common.errors import InputError, cause_of
from ..common.text import one_line
from ..runner.output_folder import OutputFolder
from ..runner.results import Snapshot
from ..runner.runner import Runner
from ..runner.verdict import UNTRUSTED

Answer = Callable[[tuple[bool, str]], None]  # It is told whether saving worked, and a message.
_BETWEEN_ANSWERS_S = 0.02  # A client keeps only ten replies that it has yet to read.
NO_MAP = "there is no map yet"
_NO_FOLDER = "there is no folder to save in; set the parameter output_folder"


class Saver:
    """Its methods run on the worker, or after that has ended. Only the folder is changed by the executor."""

    def __init__(self, node: Node, map_path: str) -> None:
        self._logger, self._map_path = node.get_logger(), map_path
        self._folder: OutputFolder | None = None
        self._choose_folder(node.get_parameter("output_folder").value)
        node.add_on_set_parameters_callback(self._on_parameters)
        self._thread = ThreadPoolExecutor(1)
        self._newest: Future[None] | None = None
        self._waiting: list[Answer] = []
        self._rested_s = 0.0

    @property
    def path(self) -> Path | None:
        """Of the output folder."""
        return None if (folder := self._folder) is None else folder.path

    def ask(self, answer: Answer) -> None:
        self._waiting.append(answer)

    def save_if_asked(self, runner: Runner) -> None:
        """Call it often. While a save is under way, it leaves the requests for a later call."""
        if not self._waiting or not (self._newest is None or self._newest.done()) or time.monotonic() < self._rested_s:
            return
        if (folder := self._folder) is None or not runner.pipeline.scans:
            self._thread.submit(_tell, self._take_waiting(), False, _NO_FOLDER if runner.pipeline.scans else NO_MAP)
        else:
            self._newest = self._thread.submit(self._save, folder, runner.snapshot(), False, self._take_waiting())

    def save_pass(self, snapshot: Snapshot) -> None:
        """One that has ended. It holds all that was asked for."""
        if (folder := self._folder) is not None:
            self._newest = self._thread.submit(self._save, folder, snapshot, True, self._take_waiting())

    def close(self, runner: Runner | None) -> None:
        """Wait for what is being saved, and save the whole run."""
        self._thread.shutdown()
        if runner is not None and runner.pipeline.scans and self._folder is not None:
            self._folder.save(snapshot := runner.snapshot())
            self._log(f"saved the trajectory, map and report in {self._folder.path}")
            if snapshot.report["verdict"] == UNTRUSTED:
                self._logger.error(snapshot.report["verdict_line"])
            else:
                self._log(snapshot.report["verdict_line"])

    def _take_waiting(self) -> list[Answer]:
        waiting, self._waiting = self._waiting, []
        return waiting

    def _save(self, folder: OutputFolder, snapshot: Snapshot, has_ended: bool, answers: list[Answer]) -> None:
        began_s, path = time.monotonic(), folder.path
        try:
            if has_ended:
                path = folder.save_pass(snapshot)
            else:
                folder.save(snapshot)
        except Exception as error:  # Tracking goes on, and nobody is left waiting.
            has_worked, message = False, one_line(f"nothing is saved: {cause_of(error) or repr(error)}")
            self._logger.error(message)
        else:
            has_worked, message = True, f"saved in {path}. {snapshot.report['verdict_line']}"
            self._log(message)
        # Saving competes with the tracker for the GIL, so it gets no more than half of the time.
        self._rested_s = 2 * time.monotonic() - began_s
        _tell(answers, has_worked, message)

    def _on_parameters(self, parameters: list[Any]) -> Any:
        """A folder that the run could not be saved in is refused now, and not at the end."""
        try:
            for each in parameters:
                if each.name == "output_folder":
                    self._choose_folder(each.value)
        except InputError as error:
            self._logger.error(one_line(error))
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _choose_folder(self, name: str | None) -> None:
        if not name:
            self._folder = None
        elif (path := Path(os.path.expanduser(name))) != (self._folder and self._folder.path):
            self._folder = OutputFolder(path, self._map_path, self._log)

    def _log(self, line: str) -> None:
        self._logger.info(one_line(line))


def _tell(answers: list[Answer], has_worked: bool, message: str) -> None:
    for answer in answers:
        answer((has_worked, message))
        time.sleep(_BETWEEN_ANSWERS_S)
