"""Guessed point times are wrong because the cloud is deskewed already, as a simulator's is; or the other way round."""

from collections.abc import Iterator
from dataclasses import replace

from ...common.work import Work
from ..calibration import Calibration
from .kind import Change, Evidence, Trigger

LEAST_GAIN = 1.08


def is_suspected(evidence: Evidence) -> bool:
    return evidence.trigger in (Trigger.POOR_FIT, Trigger.ROUTINE) and evidence.times_are_guessed


def candidates(evidence: Evidence) -> Work[list[Calibration]]:
    calibration = evidence.calibration
    flipped = tuple(old != (lidar == evidence.lidar) for lidar, old in enumerate(calibration.cloud_is_deskewed))
    yield 0.0
    return [replace(calibration, cloud_is_deskewed=flipped)]


def changes(evidence: Evidence, chosen: Calibration) -> Iterator[Change]:
    if chosen.cloud_is_deskewed[evidence.lidar]:
        yield Change(finding="instant_cloud", values={"lidar": evidence.lidar_name})
