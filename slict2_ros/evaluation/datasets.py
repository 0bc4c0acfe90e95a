"""The paper's two data sets: where a download keeps each sequence, and the published errors."""

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError

# RMS position error in metres, of SLICT2 and of FAST-LIO2. From the paper's two tables; MCD's are with the Livox.
PUBLISHED = {
    "eee_01": (0.025, 0.069),
    "eee_02": (0.023, 0.069),
    "eee_03": (0.024, 0.111),
    "nya_01": (0.021, 0.053),
    "nya_02": (0.023, 0.090),
    "nya_03": (0.021, 0.108),
    "rtp_01": (0.059, 0.125),
    "rtp_02": (0.056, 0.131),
    "rtp_03": (0.064, 0.137),
    "sbs_01": (0.025, 0.086),
    "sbs_02": (0.032, 0.078),
    "sbs_03": (0.028, 0.076),
    "spms_01": (0.060, 0.210),
    "spms_02": (0.198, 0.336),
    "spms_03": (0.053, 0.174),
    "tnp_01": (0.041, 0.090),
    "tnp_02": (0.070, 0.110),
    "tnp_03": (0.042, 0.089),
    "ntu_day_01": (0.498, 0.901),
    "ntu_day_02": (0.169, 0.185),
    "ntu_day_10": (0.745, 1.975),
    "ntu_night_04": (0.344, 0.902),
    "ntu_night_08": (0.817, 1.002),
    "ntu_night_13": (0.631, 1.288),
}
_NAMES = {"ntu_viral": r"(?:eee|nya|sbs|rtp|tnp|spms)_\d\d", "mcd": r"(?:ntu|kth|tuhh)_(?:day|night)_\d\d"}
_TRUTHS = {"ntu_viral": "ground_truth.csv", "mcd": "pose_inW.csv"}


@dataclass(frozen=True)
class Sequence:
    name: str
    preset: str
    bags: list[Path]
    truth: Path | None


def find_sequences(dataset: str, folder: Path) -> list[Sequence]:
    """A file belongs to the sequence that is named last in its path, so any nesting will do."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one that the sequences were unpacked in")
    files, seen = defaultdict(list), set()
    for parent, children, names in os.walk(folder.absolute(), followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            children.clear()
            continue
        seen.add(real)
        children.sort()
        for name in sorted(names):
            if (
                (found := re.findall(_NAMES[dataset], f"{parent}/{name}"))
                and not name.startswith(".")
                and not name.endswith(".orig.bag")
            ):
                files[found[-1]].append(Path(parent, name))
    sequences = [
        _sequence(dataset, name, own)
        for name, own in sorted(files.items())
        if any(file.suffix == ".bag" for file in own)
    ]
    if not sequences:
        raise InputError(
            f"{folder} holds no .bag of a sequence such as {'eee_01' if dataset == 'ntu_viral' else 'ntu_day_01'}; unpack the downloads there"
        )
    return sequences


def _sequence(dataset: str, name: str, files: list[Path]) -> Sequence:
    bags = [file for file in files if file.suffix == ".bag"]
    truth = next((file for file in files if file.name.endswith(_TRUTHS[dataset])), None)
    if dataset == "ntu_viral":
        return Sequence(name, "ntu_viral", [min(bags, key=lambda bag: len(bag.name))], truth)
    rig = "atv" if name.startswith("ntu") else "handheld"
    ouster_only = any("os1" in bag.name for bag in bags) and not any("mid70" in bag.name for bag in bags)
    return Sequence(name, f"mcd_{rig}_{'ouster' if ouster_only else 'livox'}", bags, truth)
