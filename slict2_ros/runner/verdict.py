"""Whether a run can be trusted, and why, in a sentence. It has no truth to go by: only the findings and the fit."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..common.catalogue import CATALOGUE, Effect
from ..common.text import first_sentence, one_line
from ..sensors.timeline import LONGEST_STEP_S

GOOD, REMARKS, UNTRUSTED = "good", "remarks", "untrusted"
_TITLES = {GOOD: "Good", REMARKS: "Usable with remarks", UNTRUSTED: "Not to be trusted"}
_BRIDGED_SCANS = 3  # The IMU carries the pose over so few with no harm.
_NOTABLE_DRIFT_M = 1.0
# After this much drift, a place that is seen again may be mapped twice. That matters once it is this share of the path.
_DOUBLING_DRIFT_M, _DOUBLING_SHARE = 0.3, 0.15
_RUINOUS_DRIFT_SHARE = 0.05  # of the way travelled
_REFUSED_SHARE = 0.25  # of the fixes. Reflections seldom take more.
_NOTABLE_SHARE = 0.1  # of the recording. Drivers never start and stop quite together.
_SENTENCE_CHARACTERS = 160  # A second reason is given only if both fit in so many.


def verdict_of(report: Mapping[str, Any], retraced_share: float) -> dict[str, str]:
    """The report's keys for it. `retraced_share` of the path lies where the rig had been before."""
    if report["localised"] is False:
        return _keys(UNTRUSTED, "the scans were never found in the loaded map")
    ruinous, remarks = list(_ruinous(report)), list(_remarks(report, retraced_share))
    verdict = UNTRUSTED if ruinous else REMARKS if remarks else GOOD
    # A finding often names the cause of what ruined the run.
    reasons = list(dict.fromkeys(ruinous + _findings(report, Effect.REMARK)[:1] if ruinous else remarks))
    given = reasons[: 2 if sum(map(len, reasons[:2])) <= _SENTENCE_CHARACTERS else 1]
    why = "; ".join(given) or _all_is_well(report)
    if verdict == REMARKS and (more := len(reasons) - len(given)):
        why += f" (and {more} more remark{'s' * (more > 1)})"
    return _keys(verdict, why)


def _keys(verdict: str, why: str) -> dict[str, str]:
    return {"verdict": verdict, "verdict_line": one_line(f"{_TITLES[verdict]}: {why}.")}


def _ruinous(report: Mapping[str, Any]) -> Iterator[str]:
    yield from _findings(report, Effect.RUIN, of_this_pass=True)
    if 2 * (tracked := report["scans_by_state"]["tracking"]) <= report["scans"]:
        yield f"only {tracked:,} of {report['scans']:,} scans could be tracked"
    elif _is_notable(report["silent_end_s"], report) or (
        _is_notable(_unscanned_s(report), report) and 2 * _tracked_s(report) <= report["recording_s"]
    ):
        yield _coverage(report)
    if report["segments"] > 1 and not report["localised"]:
        yield f"the path and the map are in {report['segments']} segments that are not aligned with each other"
    if not report["drift_sigma_m"] <= max(_NOTABLE_DRIFT_M, _RUINOUS_DRIFT_SHARE * report["length_m"]):
        yield _drift(report)


def _remarks(report: Mapping[str, Any], retraced_share: float) -> Iterator[str]:
    """The weightiest first."""
    states, scans = report["scans_by_state"], report["scans"]
    if (gnss := report.get("gnss")) and not report["datum"] and report["localised"] is None:
        yield "the fixes did not place the map on the Earth"
    elif gnss and (refused := gnss.get("refused", 0) / max(gnss["fixes"], 1)) > _REFUSED_SHARE:
        yield f"{refused:.0%} of the fixes were refused, and if those are the right ones, the map is placed wrongly"
    yield from _findings(report, Effect.REMARK)
    if states["lost"] or states["imu_only"] > _BRIDGED_SCANS:
        yield f"{scans - states['tracking']:,} of {scans:,} scans could not be tracked"
    if report["silent_end_s"] > LONGEST_STEP_S or _is_notable(_unscanned_s(report), report):
        yield _coverage(report)
    if report["drift_sigma_m"] > _NOTABLE_DRIFT_M:
        yield _drift(report)
    if retraced_share > _DOUBLING_SHARE and report["drift_sigma_m"] > _DOUBLING_DRIFT_M and not report["loops"]:
        yield f"{retraced_share:.0%} of the path goes over old ground and no loop was closed, so the map may be doubled there"
    if 2 * (weak := sum(span["scans"] for span in report["degeneracy"])) > scans:
        yield f"in {weak / scans:.0%} of the scans the lidar left some direction to the IMU"
    yield from _findings(report, Effect.REPAIRED)
    yield from (f"in an earlier pass, {each}" for each in _findings(report, Effect.RUIN))


def _findings(report: Mapping[str, Any], effect: Effect, of_this_pass: bool = False) -> list[str]:
    """The first sentence of each that has this effect."""
    return [
        first_sentence(each["message"])
        for each in report["findings"]
        if CATALOGUE[each["code"]].effect is effect and (each["spans_s"] or not of_this_pass)
    ]


def _is_notable(missing_s: float, report: Mapping[str, Any]) -> bool:
    return bool(missing_s > max(LONGEST_STEP_S, _NOTABLE_SHARE * report["recording_s"]))


def _unscanned_s(report: Mapping[str, Any]) -> float:
    return float(report["recording_s"] - report["scanned_s"])


def _tracked_s(report: Mapping[str, Any]) -> float:
    return float(report["scanned_s"] * report["scans_by_state"]["tracking"] / report["scans"])


def _coverage(report: Mapping[str, Any]) -> str:
    return f"only {_tracked_s(report):.0f} s of the recording's {report['recording_s']:.0f} s were tracked"


def _drift(report: Mapping[str, Any]) -> str:
    return f"the position may have drifted by {report['drift_sigma_m']:.1f} m over the {report['length_m']:.0f} m travelled"


def _all_is_well(report: Mapping[str, Any]) -> str:
    tracked, scans = report["scans_by_state"]["tracking"], report["scans"]
    share = f"all {scans:,}" if tracked == scans else f"{tracked:,} of {scans:,}"
    placed = f", the map is placed on the Earth to {datum['sigma_m']:.2f} m" if (datum := report.get("datum")) else ""
    return f"{share} scans were tracked{placed}, and nothing was found wrong with the input"
