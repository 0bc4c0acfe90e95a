"""The time line under the verdict, and the list of findings. Each mark and each time links to its place on the map."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.catalogue import CATALOGUE, Effect
from ...common.text import first_sentence
from .course import STATE_WORDS, STATES, Axis, Course
from .markup import bullets, legend, place_link, sentence, spread, text, when

_MOST_MARKS = 500  # in a lane
_MOST_FINDINGS, _MOST_TIMES = 100, 6
_GAP_S = 1.0


class _Mark(NamedTuple):
    from_s: float
    to_s: float
    kind: str  # its class in the style sheet
    about: str


def timeline(report: Mapping[str, Any], course: Course, axis: Axis) -> str:
    if axis.is_empty:
        return ""
    found = list(_finding_marks(report["findings"]))
    lanes = {
        "State": list(_state_marks(course.thinned(_MOST_MARKS))),
        "Degeneracy": [
            _Mark(each["from_s"], each["to_s"], "weak", f"the lidar held little along {each['direction']}")
            for each in report["degeneracy"]
        ],
        "Repairs": [mark for mark in found if mark.kind == "repaired"],
        "Other findings": [mark for mark in found if mark.kind != "repaired"],
        "Loops": [
            _Mark(each["to_s"], each["to_s"], "loop", f"a loop to {each['from_s']:.1f} s") for each in report["loops"]
        ],
    }
    drawn = {name: _drawn(marks, axis) or "<em>none</em>" for name, marks in lanes.items()}
    if report["parameters"].get("loop_closure") is False and not report["loops"]:
        drawn["Loops"] = "<em>loop closure is off</em>"
    rows = (f'<span>{name}</span><div class="lane">{lane}</div>' for name, lane in drawn.items())
    key = legend(zip(STATES, STATE_WORDS, strict=True))
    return f'<div class="timeline">{"".join(rows)}<span></span>{axis.labels()}</div>{key}'


def findings_list(findings: Sequence[Mapping[str, Any]]) -> str:
    items = [
        f'<i class="{_kind(each)}"></i>{sentence(each["message"])} <span class="when">{_occasions(each)}</span>'
        for each in findings[:_MOST_FINDINGS]
    ]
    return f'<div class="findings">{bullets(items, len(findings), "Nothing was found wrong with the input.")}</div>'


def _occasions(finding: Mapping[str, Any]) -> str:
    spans, unit, count = finding["spans_s"], CATALOGUE[finding["code"]].counts, finding["count"]
    if not spans:
        return "It is from an earlier pass."
    times = ", ".join(place_link(from_s, to_s, when(from_s, to_s)) for from_s, to_s in spans[:_MOST_TIMES])
    times += f", and {len(spans) - _MOST_TIMES} more times" * (len(spans) > _MOST_TIMES)
    return f"{count:,} {unit}s, {times}." if count > 1 else f"Found {times}."


def _kind(finding: Mapping[str, Any]) -> str:
    return {Effect.REPAIRED: "repaired", Effect.REMARK: "remark", Effect.RUIN: "ruin"}[
        CATALOGUE[finding["code"]].effect
    ]


def _finding_marks(findings: Sequence[Mapping[str, Any]]) -> Iterator[_Mark]:
    for each in findings:
        about = first_sentence(each["message"])[:150]
        yield from (_Mark(from_s, to_s, _kind(each), about) for from_s, to_s in each["spans_s"])


def _state_marks(course: Course) -> Iterator[_Mark]:
    """Where no scans came, the lane stays blank."""
    times_s, steps_s = course.times_s, np.diff(course.times_s)
    is_gap = np.append(steps_s > max(_GAP_S, 3 * np.median(steps_s)), True)
    lasts = np.flatnonzero(is_gap | np.append(np.diff(course.states) != 0, True))
    for first, last in zip(np.append(0, lasts[:-1] + 1), lasts, strict=True):
        state = course.states[first]
        yield _Mark(times_s[first], times_s[last + (not is_gap[last])], STATES[state], STATE_WORDS[state])


def _drawn(marks: Sequence[_Mark], axis: Axis) -> str:
    links = []
    for mark in spread(marks, _MOST_MARKS):
        left, right = axis.percent(np.array(mark[:2]))
        style = f"left:{left:.2f}%;width:{right - left:.2f}%"
        title = text(f"{when(mark.from_s, mark.to_s).capitalize()}: {mark.about}")
        links.append(place_link(mark.from_s, mark.to_s, "", f' class="{mark.kind}" style="{style}" title="{title}"'))
    return "".join(links)
