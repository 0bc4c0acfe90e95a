"""Absolute and relative error. The protocol changes the figure by up to a third, so a score always names its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.geometry import transform_points
from ..files.trajectories import Trajectory

PROTOCOLS = {
    "nearest": "stamps paired within 10 ms, rigid alignment",
    "ntu_viral": "moved to the prism, truth interpolated within 50 ms of its stamps, rigid alignment, 90 % completeness",
    "mcd": "estimate interpolated at the truth's stamps, rigid alignment",
}
PRISM_IN_BODY_M = (-0.293656, -0.012288, -0.273095)
_LEAST_COMPLETENESS = 0.9
_LONGEST_INTERPOLATION_S = 0.25
_RELATIVE_S = 1.0


@dataclass(frozen=True)
class Score:
    protocol: str
    times_s: Array
    estimate: Array  # positions, aligned to the truth
    truth: Array
    completeness: float

    @property
    def errors_m(self) -> Array:
        errors: Array = np.linalg.norm(self.estimate - self.truth, axis=1)
        return errors

    @property
    def ape_rmse_m(self) -> float:
        """By NTU VIRAL's rule, a run that stops early has an infinite error, unless it had plainly diverged."""
        rmse_m = _rms(self.errors_m)
        return (
            math.inf
            if self.protocol == "ntu_viral" and self.completeness < _LEAST_COMPLETENESS and rmse_m < 20
            else rmse_m
        )

    def figures(self) -> dict[str, Any]:
        """The relative error is that of the displacement over one second, which needs no true orientation."""
        later = np.minimum(self.times_s.searchsorted(self.times_s + _RELATIVE_S - 0.05), len(self.times_s) - 1)
        paired = np.abs(self.times_s[later] - self.times_s - _RELATIVE_S) < 0.15
        offsets: Array = self.estimate - self.truth
        return {
            "protocol": self.protocol,
            "method": PROTOCOLS[self.protocol],
            "ape_rmse_m": self.ape_rmse_m,
            "ape_mean_m": float(self.errors_m.mean()),
            "ape_median_m": float(np.median(self.errors_m)),
            "ape_max_m": float(self.errors_m.max()),
            "rpe_rmse_m": _rms(np.linalg.norm(offsets[later] - offsets, axis=1)[paired]) if paired.any() else None,
            "rpe_interval_s": _RELATIVE_S,
            "pairs": len(self.times_s),
            "completeness": self.completeness,
        }


def score(estimate: Trajectory, truth: Trajectory, protocol: str) -> Score:
    times_s, ours, theirs = {"nearest": _pair_nearest, "ntu_viral": _pair_ntu_viral, "mcd": _pair_mcd}[protocol](
        estimate, truth
    )
    (first_s, last_s), (true_first_s, true_last_s) = estimate.times_s[[0, -1]], truth.times_s[[0, -1]]
    if len(times_s) < 3:
        ranges = f"the estimate runs from {first_s:.3f} to {last_s:.3f} s, and the truth from {true_first_s:.3f} to {true_last_s:.3f} s"
        if first_s >= true_last_s or last_s <= true_first_s:
            raise InputError(f"the stamps do not overlap: {ranges}; check that both are of one recording, on one clock")
        raise InputError(
            f"only {len(times_s)} stamps pair up under the protocol {protocol}: {ranges}; --protocol mcd interpolates"
        )
    T_truth_estimate = alignment(ours, theirs)
    completeness = float((min(last_s, true_last_s) - true_first_s) / (true_last_s - true_first_s))
    return Score(protocol, times_s, transform_points(T_truth_estimate, ours), theirs, completeness)


def alignment(source: Array, target: Array) -> Array:
    """The rigid motion that best lays `source` on `target`."""
    left, _, right = np.linalg.svd((target - target.mean(axis=0)).T @ (source - source.mean(axis=0)))
    pose = np.eye(4)
    pose[:3, :3] = left * (1, 1, np.linalg.det(left @ right)) @ right
    pose[:3, 3] = target.mean(axis=0) - pose[:3, :3] @ source.mean(axis=0)
    return pose


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _nearest(times_s: Array, among_s: Array) -> tuple[Array, Array]:
    """The index of the nearest stamp, and how far away it is."""
    after = np.clip(among_s.searchsorted(times_s), 1, len(among_s) - 1)
    nearest = after - (times_s - among_s[after - 1] <= among_s[after] - times_s)
    return nearest, np.abs(among_s[nearest] - times_s)


def _at(times_s: Array, trajectory: Trajectory) -> Array:
    return np.column_stack([np.interp(times_s, trajectory.times_s, axis) for axis in trajectory.positions.T])


def _pair_nearest(estimate: Trajectory, truth: Trajectory) -> tuple[Array, Array, Array]:
    """Each pose of the shorter file looks for a partner in the longer."""
    short, long = (truth, estimate) if len(estimate.times_s) > len(truth.times_s) else (estimate, truth)
    nearest, apart_s = _nearest(short.times_s, long.times_s)
    kept = apart_s <= 0.01
    own, other = short.positions[kept], long.positions[nearest[kept]]
    return (short.times_s[kept], own, other) if short is estimate else (short.times_s[kept], other, own)


def _pair_ntu_viral(estimate: Trajectory, truth: Trajectory) -> tuple[Array, Array, Array]:
    if not estimate.quaternions.any(axis=1).all():
        raise InputError(
            "the estimate lacks orientations, which this protocol needs for the prism; use --protocol nearest"
        )
    times_s = estimate.times_s
    kept = (times_s >= truth.times_s[0]) & (times_s <= truth.times_s[-1]) & (_nearest(times_s, truth.times_s)[1] < 0.05)
    at_prism = estimate.positions + Rotation.from_quat(estimate.quaternions).apply(np.array(PRISM_IN_BODY_M))
    return times_s[kept], at_prism[kept], _at(times_s[kept], truth)


def _pair_mcd(estimate: Trajectory, truth: Trajectory) -> tuple[Array, Array, Array]:
    """MCD's truth comes at 10 Hz, and at other instants than a scan's end."""
    times_s, own_s = truth.times_s, estimate.times_s
    after = np.clip(own_s.searchsorted(times_s), 1, len(own_s) - 1)
    kept = (
        (times_s >= own_s[0]) & (times_s <= own_s[-1]) & (own_s[after] - own_s[after - 1] <= _LONGEST_INTERPOLATION_S)
    )
    return times_s[kept], _at(times_s[kept], estimate), truth.positions[kept]
