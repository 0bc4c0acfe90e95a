"""slict2 export"""

from argparse import Namespace
from pathlib import Path

from ..common.console import spoken_findings, tell
from ..common.errors import InputError
from ..files.clouds import check_format
from ..parameters.config import DEFINITIONS, GROUPS, Config, checked
from ..parameters.sources import parse_assignments
from ..pipeline.result import Result
from ..runner.output_folder import OutputFolder
from ..runner.results import Snapshot
from ..store.log import SAVED_NAME, UNSAVED_NAMES, Store
from .common import concluded

_CHANGEABLE = ("dense_resolution_m", "cloud_format", "crs", "map_memory_mb", *GROUPS["Grid"])


def main(arguments: Namespace) -> int:
    path = _store_file(Path(arguments.folder).expanduser())
    changes = {name: checked(name, value) for name, value in parse_assignments(arguments.set).items()}
    if fixed := [name for name in changes if name not in _CHANGEABLE]:
        raise InputError(f"export can change only {', '.join(_CHANGEABLE)}; to set {fixed[0]}, run the recording again")
    with spoken_findings() as findings:
        tables, status = (store := Store(findings, None, 0)).load(path)
        config = Config(
            {name: checked(name, value) for name, value in status["parameters"].items() if name in DEFINITIONS}
            | changes
        )
        check_format(config.outputs.cloud_format, config.outputs.crs, bool(tables["fixes"] or status.get("datum")))
        is_whole, status["parameters"] = status.pop("is_saved"), status["parameters"] | changes
        snapshot = Snapshot(Result(tables, store, config), status, findings)
        if not is_whole:
            snapshot.note("store_cut", seconds=snapshot.report["duration_s"])
        if config.outputs.dense_resolution_m and not tables["dense_clouds"]:
            tell(
                "the run kept only its keyframes, so the dense cloud has only their points; for all, run it with dense_resolution_m"
            )
        OutputFolder(path.parent, "", tell).save(snapshot)
    return concluded(snapshot.report, path.parent)


def _store_file(given: Path) -> Path:
    """In a folder, that of the run which wrote last."""
    if given.is_file():
        return given
    if not (stores := [*given.glob(SAVED_NAME), *given.glob(UNSAVED_NAMES)]):
        raise InputError(f"there is no {SAVED_NAME} in {given}; give the output folder of a run of this release")
    newest = max(stores, key=lambda each: each.stat().st_mtime_ns)
    for other in (each for each in stores if each != newest and each.name != SAVED_NAME):
        tell(f"{other} is of an earlier run that did not save; to make its files, give that file to slict2 export")
    return newest
