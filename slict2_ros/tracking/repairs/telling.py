"""Telling the user of what no single repair announces: what tracking has settled on, and why a fit stays poor."""

import math
from collections.abc import Sequence

from ...common.arrays import Array
from ...common.findings import Findings
from ...common.geometry import angle_of, inverse, rounded, to_seven
from ...common.work import Work, at_once
from ...core.factors.first_prior import TOLERANCE_SIGMAS
from ...parameters.config import LIDAR_NAMES
from ...parameters.scale import LENGTH_UNITS, Factors, times
from ..calibration import ACCEL_UNIT_FINDINGS, Calibration
from ..history import History
from ..hypothesis import Hypothesis
from ..misfits import Misfits
from ..output_clock import OutputClock
from ..record import Record
from .diagnosis import COMPARED, diagnosis
from .kind import Evidence, Trigger
from .time_offsets import TimeOffsets

_AT_THE_BOUND = 0.98  # A bounded correction stops at the tolerance itself.
# These may have been said of what a repair then shows to be another fault.
_SYMPTOMS = ("accel_scale", "gravity_missing", "extrinsic_bounded", COMPARED, "not_rigid", "clock_rate", "bias_drifts")


class Teller:
    def __init__(self, set_by_user: frozenset[str], clock: OutputClock, misfits: Misfits, findings: Findings) -> None:
        self._set_by_user, self._misfits, self._findings = set_by_user, misfits, findings
        self._time_offsets = TimeOffsets(clock, findings)
        self._scan_scales: dict[int, Factors] = {}
        self._has_diagnosed = False

    def note(self, record: Record) -> None:
        """Takes each usable scan's record."""
        self._time_offsets.note(record)
        self._scan_scales[record.lidar] = record.scan.scale

    def note_repair(self, old: Calibration, new: Calibration) -> None:
        """Of a fault. A refinement is none."""
        self._time_offsets.forget_unproven()
        if (new.units, new.cloud_scales, new.deskewed_to) != (old.units, old.cloud_scales, old.deskewed_to):
            self._findings.retract(*_SYMPTOMS)
            self._time_offsets.forget()

    def tell(self, history: History, periods_s: Sequence[float], is_last: bool = False) -> None:
        """Call it when the estimator has had time to converge."""
        self._time_offsets.tell(history, periods_s, is_last)
        self._tell_of_extrinsics(history.live)
        self._tell_of_biases(history.live.last_good)
        self._tell_of_length_units(history.live)

    def finish(self, history: History, periods_s: Sequence[float], proven_axes: Array) -> None:
        """The input has ended. A run that is mostly wrong gets its diagnosis now, if it has had none."""
        records = history.provisional()
        if not self._misfits.is_mostly_wrong(records):
            self.tell(history, periods_s, is_last=True)
            return
        self._tell_of_length_units(history.live)
        if records and not self._has_diagnosed:
            evidence = Evidence.of(Trigger.POOR_FIT, records[-1].lidar, history, None, self._set_by_user, proven_axes)
            at_once(self.diagnosed(evidence, history.oldest_s))

    def diagnosed(self, evidence: Evidence, poor_since_s: float | None) -> Work[None]:
        """No repair has helped. The figures alone are worth telling only once the scans have long missed the map."""
        if poor_since_s is None and not (evidence.trigger is Trigger.STRAIN or evidence.records[-1].is_implausible):
            return
        found = yield from diagnosis(evidence)
        if found is None or (poor_since_s is None and found.code == COMPARED):
            return
        if found.code == "gravity_missing":
            self._findings.retract(*ACCEL_UNIT_FINDINGS)
        if found.code != COMPARED or not self._has_diagnosed:
            self._findings.note(found.code, 1, **found.values)
        self._has_diagnosed = True
        if found.finds_fault:
            self._misfits.begin(evidence.records[-1].time_s if poor_since_s is None else poor_since_s)

    def _tell_of_extrinsics(self, live: Hypothesis) -> None:
        """Of those that the estimator has moved further than their tolerance allows for."""
        if live.is_lost or live.last_good.fits_poorly:
            return
        settings, calibration = live.settings, live.calibration
        for lidar, found in enumerate(live.last_good.estimated_extrinsics()):
            change = inverse(calibration.stated_extrinsics[lidar]) @ found
            degrees, metres = math.degrees(angle_of(change)), math.hypot(*change[:3, 3])
            sigmas = max(degrees / settings.extrinsic_sigma_deg, metres / settings.extrinsic_sigma_m)
            if sigmas > _AT_THE_BOUND * TOLERANCE_SIGMAS:
                code = "extrinsic_bounded" if calibration.extrinsic_is_bounded[lidar] else "extrinsic_refined"
                self._findings.note(
                    code, lidar=LIDAR_NAMES[lidar], degrees=degrees, cm=100 * metres, value=rounded(to_seven(found))
                )

    def _tell_of_biases(self, newest: Record) -> None:
        for name, moves_quickly in zip(("gyro", "accelerometer"), newest.step.biases_drift, strict=True):
            if moves_quickly and not newest.fits_poorly:
                self._findings.note("bias_drifts", name=name)

    def _tell_of_length_units(self, live: Hypothesis) -> None:
        """As guessed from the points' size, or as a repair has found them since."""
        for lidar, guessed in self._scan_scales.items():
            name, scale = LIDAR_NAMES[lidar], times(guessed, live.calibration.cloud_scales[lidar])
            if (metres := abs(scale[0])) != 1 and f"{name}_scale" not in self._set_by_user:
                unit = LENGTH_UNITS.get(metres, f"units of {metres:g} m")
                self._findings.note(
                    "cloud_unit", lidar=name, unit=unit, value=list(scale) if min(scale) < 0 else metres
                )
