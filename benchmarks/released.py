"""The released commit, taken from git's history, to be run beside the working tree."""

import os
import subprocess
import sys
from pathlib import Path

COMMIT = "79f4e83"
_ROOT = Path(__file__).resolve().parents[1]


def environments(folder: Path) -> dict[str, dict[str, str]]:
    """For each version, the variables under which `python -m` runs it, from any folder but a repository's top."""
    copy = folder.resolve() / COMMIT
    if not (copy / "slict2_ros").exists():
        archive = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT], capture_output=True, check=False)
        if archive.returncode:
            sys.exit(f"this part needs commit {COMMIT}; run it in a clone that has the whole history")
        copy.mkdir(exist_ok=True)
        subprocess.run(["tar", "-x", "-C", copy], input=archive.stdout, check=True)
        (copy / "COLCON_IGNORE").touch()
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    earlier = list(filter(None, [os.environ.get("PYTHONPATH")]))
    return {
        name: inherited | {"PYTHONPATH": os.pathsep.join([str(root), *earlier])}
        for name, root in (("released", copy), ("now", _ROOT))
    }
