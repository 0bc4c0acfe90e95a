"""report.html in a real browser."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import during, pipe
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

from slict2_ros.common.catalogue import CATALOGUE
from slict2_ros.common.scenery import STATE_COLOURS
from slict2_ros.core.maps.interface import SURFEL
from slict2_ros.files.page.course import Course
from slict2_ros.files.page.layout import render_page
from slict2_ros.files.page.scene import MOST_SURFELS
from slict2_ros.runner.results import SurfelSample
from slict2_ros.sensors.messages import IMU, POINT_CLOUD

TOPIC = "</script><b>"
# The browser itself is kept off the network. Without a graphics card, it draws in software only if it is told to.
FLAGS = [
    *(f"--disable-{name}" for name in ("background-networking", "component-update", "sync", "quic")),
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--enable-unsafe-swiftshader",
]
NO_WEBGL = """const real = HTMLCanvasElement.prototype.getContext;
HTMLCanvasElement.prototype.getContext = function (kind) { return kind === "2d" ? real.call(this, kind) : null }"""


@pytest.fixture(scope="module")
def browser():
    debians = shutil.which("chromium", path="/usr/bin")  # Without it, Playwright takes its own.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=debians, args=FLAGS)


@pytest.fixture(scope="module")
def snapshot(messages):
    """Of a walk whose IMU has a gap at 6 s, and whose lidar's topic also appears in a finding."""
    spoilt = [
        each._replace(topic=TOPIC, data=each.data[:40] if during(each, 8, 8.1) else each.data)
        if each.type == POINT_CLOUD
        else each
        for each in messages
        if not (each.type == IMU and during(each, 6, 6.3))
    ]
    return pipe(spoilt).snapshot()


@pytest.fixture(scope="module")
def report(snapshot, tmp_path_factory):
    snapshot.write(folder := tmp_path_factory.mktemp("report"), ThreadPoolExecutor(1))
    return folder / "report.html"


@contextmanager
def opened(browser, path, before="", width=900, **options):
    """Whatever is done with the page, it must log no error, and ask for nothing but itself."""
    errors, requests = [], []
    with browser.new_context(viewport={"width": width, "height": 700}, **options) as context:
        context.set_default_timeout(120_000)
        page = context.new_page()
        page.on(
            "console",
            lambda line: errors.append(line.text) if line.type == "error" or "GL_INVALID" in line.text else None,
        )
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.add_init_script(before)
        page.goto(path.as_uri())
        yield page
    assert errors == [] and [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def picture(page):
    """(rows, columns, 3) of the map, from 0 to 255, as it is on the screen."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return 255 * imread(io.BytesIO(page.locator("#viewer canvas").screenshot()))[..., :3]


def changed_share(one, other):
    return (np.abs(one - other).max(axis=2) > 20).mean()


def pixels_of(image, colour):
    return int((np.abs(image - colour).max(axis=2) < 12).sum())


def drag(page, button="left"):
    page.locator("#viewer canvas").hover()
    page.mouse.down(button=button)
    page.mouse.move(600, 420, steps=2)
    page.mouse.up(button=button)


def test_the_map_is_drawn_and_each_gesture_changes_it(browser, report):
    with opened(browser, report) as page:
        first = now = picture(page)
        assert changed_share(first, first[10, 10]) > 0.15 and pixels_of(first, STATE_COLOURS["tracking"]) > 100
        assert page.locator("#plan").is_hidden() and changed_share(picture(page), first) == 0
        for gesture in (drag, lambda page: drag(page, "right"), lambda page: page.mouse.wheel(0, -200)):
            gesture(page)
            before, now = now, picture(page)
            assert changed_share(now, before) > 0.05
        page.get_by_role("button", name="Oblique").click()
        assert changed_share(picture(page), first) < 0.001


def test_the_ceiling_is_cut_off_until_the_slider_puts_it_back(browser, report):
    with opened(browser, report) as page:
        page.get_by_role("button", name="Top").click()
        floor = picture(page)
        page.get_by_role("slider").press("End")
        ceiling = picture(page)
        assert page.locator("output").text_content() == "nothing"
        assert (ceiling.mean(axis=2) > 170).mean() > 0.1 > 2 * (floor.mean(axis=2) > 170).mean()


def test_it_opens_with_the_verdict_and_a_topics_name_stays_text(browser, report):
    with opened(browser, report, width=360) as page:
        verdict = json.loads(report.with_suffix(".json").read_text())["verdict_line"]
        assert page.locator("#verdict").inner_text() == verdict and TOPIC in verdict
        assert TOPIC in page.locator(".findings").inner_text() and page.get_by_role("cell", name=TOPIC).count() == 1
        assert page.locator("b:not(.beyond)").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_finding_says_when_and_its_link_shows_the_place(browser, report):
    with opened(browser, report) as page:
        before, link = picture(page), page.locator(".findings li", has_text="IMU has a gap").get_by_role("link")
        assert abs(float(link.inner_text().removeprefix("at ").removesuffix(" s")) - 6.1) < 0.4
        link.click()
        after = picture(page)
        row, column = np.array(after.shape[:2]) // 2
        ring = np.s_[row - 16 : row + 16, column - 16 : column + 16]
        assert pixels_of(after[ring], 255) > 50 + pixels_of(before[ring], 255)


def test_a_chart_shows_its_values_on_hover(browser, report, snapshot):
    with opened(browser, report) as page:
        (plot := page.locator(".plot").first).hover()
        at, value = plot.locator(".reading").inner_text().splitlines()
        scan = np.abs(snapshot.course().times_s - float(at.removesuffix(" s"))).argmin()
        assert 4 < float(at[:-2]) < 6 and value == f"fit: {100 * snapshot.result.rows['inlier_share'][scan]:.3g} %"


def test_without_webgl_or_scripts_it_shows_the_map_from_above(browser, report):
    with opened(browser, report, NO_WEBGL) as page:
        assert page.locator("#plan image").is_visible() and page.locator("#viewer").is_hidden()
        assert page.locator("#plan .place").is_hidden()
        page.locator(".findings a").first.click()
        assert page.locator("#plan .place").is_visible()
    with opened(browser, report, java_script_enabled=False) as page:
        assert page.locator("#plan image").is_visible() and page.locator("#viewer").is_hidden()


def test_the_worst_of_long_runs_stays_under_15_mb_and_is_drawn(browser, report, tmp_path):
    """Ten hours at a surveyed map's coordinates, with everything wrong all the time."""
    random, scans, many = np.random.default_rng(0), 360_000, range(20_000)
    sample, far_m = SurfelSample(MOST_SURFELS // 2), np.array([5e5, 4e6, 300])
    for _ in range(4):
        piece = np.ones(MOST_SURFELS // 2, SURFEL)
        piece["position"] = far_m + random.uniform(-1, 1, (len(piece), 3)) * (900, 600, 9)
        sample.take(piece)
    walk = far_m + random.normal(size=(scans, 3)).cumsum(axis=0)
    noise = random.random((scans, 8))
    course = Course(np.arange(scans) / 10, walk, random.integers(0, 3, scans), noise[:, :6], *noise[:, 6:].T)
    spans = [[300.0 * k, 300.0 * k + 9] for k in range(100)]
    ends = {"from_position": walk[0].tolist(), "to_position": walk[-1].tolist()}
    content = json.loads(report.with_suffix(".json").read_text()) | {
        "findings": [{"code": code, "message": '"' * 10**5, "count": 9, "spans_s": spans} for code in 3 * [*CATALOGUE]],
        "loops": [{"from_s": 0, "to_s": k, "drift_m": 1, "joins_segments": False, **ends} for k in many],
        "degeneracy": [{"from_s": k, "to_s": k + 0.5, "direction": [0.577] * 3} for k in many],
        "parameters": {"loop_closure": True, "lidar_topic": "<" * 10**6},
    }
    (path := tmp_path / "report.html").write_text(render_page(content, course, noise[:, :7], sample.widened()))
    assert len(sample.surfels()) == MOST_SURFELS and path.stat().st_size < 15e6
    with opened(browser, path, width=400) as page:
        image = picture(page)
        assert changed_share(image, image[10, 10]) > 0.1 and pixels_of(image, STATE_COLOURS["lost"]) > 100
