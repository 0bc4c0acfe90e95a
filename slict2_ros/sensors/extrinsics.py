"""Finding a lidar's extrinsic where the config has none: on TF, or failing that from what its frames are called."""

import math
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import angle_of, from_seven, inverse
from .frames import FrameTree, Link
from .messages import TF_DYNAMIC, TF_STATIC

SCANS_TO_WAIT_FOR_TF = 20
_SCANS_TO_WATCH_A_LINK = 10  # before one on /tf is believed to be fixed
_WORLD_FRAMES = ("map", "odom", "world", "earth", "camera_init")
_CONTRADICTING_DEG, _CONTRADICTING_M = 12.0, 0.2  # A calibration never differs this much from a drawing.
IDENTITY, OUSTER_DEFAULT = ASSUMED = ("identity", "Ouster's default")  # the sources that are guesses
# The Ouster SDK's own figures, which the driver would have put on /tf_static.
_OUSTER_EXTRINSICS = {
    "os_lidar": (-0.006253, 0.011775, 0.028535, 0, 0, 1, 0),
    "os_sensor": (-0.006253, 0.011775, -0.007645, 0, 0, 0, 1),
}


@dataclass(frozen=True)
class Extrinsic:
    T_imu_lidar: Array
    source: str  # in words, for the report
    on_tf: tuple[Link, ...] = ()  # the links on /tf that it rests on


def find_extrinsic(
    tree: FrameTree, imu_frame: str, lidar_frame: str, scans_waited: int, lidar: str, findings: Findings
) -> Extrinsic | None:
    """None while it is worth waiting for more of TF. Raises InputError once it is not."""
    if lidar_frame == imu_frame:
        findings.note("extrinsic_assumed", lidar=lidar, what="the identity (both sensors name the same frame)")
        return Extrinsic(np.eye(4), IDENTITY)
    chain = tree.rigid_chain(imu_frame, lidar_frame)
    if chain is not None and (not chain.on_tf or scans_waited >= _SCANS_TO_WATCH_A_LINK):
        return Extrinsic(chain.T_target_source, TF_DYNAMIC if chain.on_tf else TF_STATIC, chain.on_tf)
    if scans_waited < SCANS_TO_WAIT_FOR_TF:
        return None
    frame = lidar_frame.rsplit("/", 1)[-1]
    if frame in _OUSTER_EXTRINSICS and imu_frame == lidar_frame.removesuffix(frame) + "os_imu":
        findings.note("extrinsic_assumed", lidar=lidar, what=OUSTER_DEFAULT)
        return Extrinsic(from_seven(_OUSTER_EXTRINSICS[frame]), OUSTER_DEFAULT)
    if frame in _WORLD_FRAMES:
        raise InputError(
            f"the clouds of {lidar} are in the frame {lidar_frame!r}, which is a world frame; use the driver's own topic, whose "
            f"points are in the lidar's frame, or set {lidar}_extrinsic if only the name is wrong"
        )
    if (loose := tree.chain(imu_frame, lidar_frame)) is not None:
        parent, child = tree.changed(loose.on_tf)[0]
        raise InputError(
            f"the extrinsic of {lidar} is unknown: the link from {parent!r} to {child!r} changes on /tf, so {lidar_frame!r} is not "
            f"rigid with {imu_frame!r}; use an IMU that moves with the lidar, or set {lidar}_extrinsic if this one does"
        )
    raise InputError(
        f"the extrinsic of {lidar} is unknown: neither /tf_static nor /tf links {lidar_frame!r} to {imu_frame!r}; "
        f"choose a preset, set {lidar}_extrinsic, or run slict2 calibrate"
    )


def compare_with_tf(
    tree: FrameTree, imu_frame: str, lidar_frame: str, T_imu_lidar: Array, lidar: str, findings: Findings
) -> None:
    """An extrinsic that the user has set wins over /tf_static, but not without a word."""
    chain = None if lidar_frame == imu_frame else tree.rigid_chain(imu_frame, lidar_frame)
    if chain is not None and not chain.on_tf:
        change = inverse(chain.T_target_source) @ T_imu_lidar
        degrees, metres = math.degrees(angle_of(change)), math.hypot(*change[:3, 3])
        if degrees > _CONTRADICTING_DEG or metres > _CONTRADICTING_M:
            findings.note("extrinsic_contradicted", lidar=lidar, degrees=degrees, cm=100 * metres)
