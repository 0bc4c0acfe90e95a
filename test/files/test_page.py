"""The parts of report.html that need no browser."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import pipe, until_s

from slict2_ros.files.page.charts import chart, scale_of
from slict2_ros.files.page.course import Axis, Course
from slict2_ros.files.page.timeline import findings_list


@pytest.mark.parametrize("scans", [5, 40, 600])
@pytest.mark.parametrize("outlier", [5000.0, -5000.0])
def test_an_outlier_does_not_flatten_a_chart_and_is_still_shown(scans, outlier):
    values = np.linspace(1, 2, scans)
    values[2] = outlier
    low, high = scale_of(values[None])
    assert -1.1 < low <= 0 and 2 <= high < 3.1
    assert f"out to {outlier:.3g} ms" in chart(Axis(np.arange(scans), "scans"), {"time": values}, "ms")


def test_a_chart_without_one_shows_every_value():
    assert scale_of(np.array([np.linspace(-1, 2, 100)])) == (-1, 2) and scale_of(np.eye(1, 100, 7)) == (0, 1)
    assert "nan" not in chart(Axis(np.arange(9), "s"), {"x": np.zeros(9), "y": np.full(9, np.nan)}, "m")


def test_a_jump_of_years_leaves_room_for_the_scans_on_both_sides():
    axis = Axis(np.r_[np.arange(0, 20, 0.1), 2e8 + np.arange(0, 20, 0.1)], "s")
    np.testing.assert_allclose(axis.percent(np.array([19.9, 2e8])), (40, 60), atol=1)
    assert re.findall(r">(\d+) s<", axis.labels()) == ["0", "10", "200000000", "200000010"]


def test_thinning_a_long_run_hides_no_lost_scan():
    times_s, states = np.arange(10_000.0), 2 * (np.arange(10_000) == 4321)
    thinned = Course(times_s, times_s, states, times_s, times_s, times_s).thinned(100)
    assert len(thinned.times_s) == 100 and 4200 < thinned.times_s[thinned.states == 2].item() <= 4321


def test_a_finding_says_what_was_counted():
    def shown(code, count, *spans_s):
        return re.sub("<.*?>", "", findings_list([{"code": code, "message": "x.", "count": count, "spans_s": spans_s}]))

    assert shown("accel_in_g", 1, (0, 0)) == "X. Found at 0.0 s."
    assert shown("haze", 153, (2, 17.2), (30, 30)) == "X. 153 scans, from 2.0 s to 17.2 s, at 30.0 s."


def test_a_run_of_one_scan_has_a_page(messages, tmp_path):
    (snapshot := pipe(until_s(messages, 0.2)).snapshot()).write(tmp_path, ThreadPoolExecutor(1))
    assert snapshot.report["scans"] == 1 and "too few scans" in (tmp_path / "report.html").read_text()
