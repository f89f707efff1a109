"""The report in a real browser, with the network off."""

import re
import shutil

import numpy as np
import pytest
from matplotlib import colormaps
from numpy.testing import assert_allclose

import sparsescan as ss

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
PIXELS = "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def opened(browser):
    """Opens a report, and afterwards checks that it raised nothing and asked for nothing."""
    contexts, faults = [], []

    def open_(path, **options):
        desktop = {"viewport": {"width": 1300, "height": 1400}}
        contexts.append(browser.new_context(offline=True, **(desktop | options)))
        page = contexts[-1].new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda said: said.type != "error" or faults.append(said.text))
        page.on("request", lambda sent: sent.url == path.as_uri() or faults.append(sent.url))
        page.goto(path.as_uri())
        if options.get("java_script_enabled", True):
            page.locator("#viewer").wait_for()
        return page

    yield open_
    for context in contexts:
        context.close()
    assert faults == []


def panel(page, title):
    return page.locator("#layers figure", has_text=title)


def colours(page, title):
    canvas = panel(page, title).locator("canvas")
    shape = canvas.evaluate("c => [c.height, c.width, 4]")
    return np.reshape(canvas.evaluate(PIXELS), shape)[..., :3]


def place(page, title, row, column):
    """Where a pixel's middle is in its panel, as Playwright takes a position."""
    window, canvas = (panel(page, title).locator(name) for name in (".window", "canvas"))
    window.scroll_into_view_if_needed()
    outer, inner = window.bounding_box(), canvas.bounding_box()
    rows, columns = canvas.evaluate("c => [c.height, c.width]")
    x = inner["x"] - outer["x"] + inner["width"] * (column + 0.5) / columns
    y = inner["y"] - outer["y"] + inner["height"] * (row + 0.5) / rows
    return window, {"x": x, "y": y}


def act(action, *where):
    window, position = place(*where)
    getattr(window, action)(position=position)


def numbers(element):
    text = element.inner_text().replace("90%", "")
    return [float(one) for one in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", text)]


def assert_reads(page, fit, *index):
    *shown, value, low, high = numbers(page.locator("#reading"))
    assert shown == list(index)
    bounds = [bound[index] for bound in fit.interval(0.9)]
    expected = abs(fit.mmse[index]) if np.iscomplexobj(fit.mmse) else fit.mmse[index]
    assert_allclose([value, low, high], [expected, *bounds], atol=0.08 * np.ptp(bounds), rtol=0)


def assert_shows(page, title, image, top):
    assert_allclose(colours(page, title)[..., 0], np.clip(255 * abs(image) / top, 0, 255), atol=2)


def test_a_pixel_gives_its_value_and_interval(opened, head_report, head_fit):
    page = opened(head_report)
    act("click", page, "MMSE", 9, 20)
    assert_reads(page, head_fit, 9, 20)
    sd = numbers(panel(page, "standard deviation").locator("output"))
    assert_allclose(sd, head_fit.sd[9, 20], rtol=0.05)

    page.keyboard.press("ArrowDown")
    assert_reads(page, head_fit, 10, 20)
    act("hover", page, "Zero-filled", 22, 11)
    assert_reads(page, head_fit, 22, 11)
    page.locator("h1").hover()
    assert_reads(page, head_fit, 10, 20)


def test_the_slider_and_the_player_show_the_draws_that_they_name(opened, head_report, head_fit):
    page = opened(head_report)
    top = np.quantile(abs(head_fit.scan.truth), 0.998)
    kept = head_fit.idata["image_draws/draw"].values.tolist()
    caption, named = panel(page, "Posterior draw").locator("figcaption"), set()
    for step in (0, 1, 23):
        page.locator("#draw").fill(str(step))
        chain, draw = map(int, numbers(caption))
        assert_shows(page, "Posterior draw", head_fit.draws()[chain, kept.index(draw)], top)
        named.add(chain)
    assert len(named) == 3
    assert_shows(page, "MMSE", head_fit.mmse, top)

    page.clock.install()
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
    page.get_by_role("button", name="Play").click()
    page.clock.run_for(800)
    page.get_by_role("button", name="Pause").click()
    page.clock.run_for(800)
    assert page.locator("#draw").input_value() == "2"


def test_the_phase_is_shown(opened, head_report, head_fit):
    expected = colormaps["twilight"](np.angle(head_fit.mmse) / (2 * np.pi) + 0.5, bytes=True)
    assert_allclose(colours(opened(head_report), "Phase"), expected[..., :3], atol=6)


def test_zooming_and_dragging_one_panel_moves_them_all(opened, head_report, head_fit):
    page = opened(head_report)

    def view():
        """The zoom, and the left and top edges in pixels of the image."""
        views = page.locator(".window").evaluate_all(
            """windows => windows.map(one => {
                const a = one.getBoundingClientRect();
                const b = one.querySelector('canvas').getBoundingClientRect();
                return [b.width / a.width, 32 * (a.x - b.x) / b.width, 32 * (a.y - b.y) / b.height];
            })"""
        )
        assert len(views) == 8
        assert_allclose(views, [views[0]] * 8, atol=0.02)
        return views[0]

    act("dblclick", page, "MMSE", 8, 20)
    assert_allclose(view(), [2, 10.25, 4.25], atol=0.25)
    page.mouse.down()
    box = panel(page, "MMSE").locator(".window").bounding_box()
    start = place(page, "MMSE", 8, 20)[1]
    page.mouse.move(box["x"] + start["x"] - box["width"] / 4, box["y"] + start["y"], steps=3)
    page.mouse.up()
    assert_allclose(view(), [2, 14.25, 4.25], atol=0.25)
    act("click", page, "Truth", 12, 22)
    assert_reads(page, head_fit, 12, 22)

    page.get_by_label("Zoom in").click()
    assert_allclose(view(), [4, 18.5, 8.5], atol=0.25)
    page.get_by_role("button", name="Whole").click()
    assert_allclose(view(), [1, 0, 0], atol=0.01)
    act("hover", page, "Phase", 16, 16)
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.locator("#viewer.zoomed").wait_for()
    assert view()[0] > 1.2


def test_a_phone_shows_r_hat_and_reads_a_tap(opened, head_report, head_fit):
    page = opened(head_report, **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    cells = page.locator('td[data-column="r_hat"]').all()
    assert_allclose([numbers(cell)[0] for cell in cells], head_fit.summary()["r_hat"], atol=1e-3)
    for box in (cell.bounding_box() for cell in cells):
        assert 0 <= box["x"] < box["x"] + box["width"] <= 360
    act("tap", page, "Phase", 20, 14)
    assert_reads(page, head_fit, 20, 14)


def test_without_scripts_the_stills_stand_in(opened, head_report):
    still = 'img[alt="Posterior mean (MMSE)"]'
    page = opened(head_report, java_script_enabled=False)
    assert page.locator(still).is_visible() and not page.locator("#viewer").is_visible()

    page = opened(head_report)
    assert not page.locator(still).is_visible()
    assert page.evaluate("[...document.images].filter(one => one.naturalWidth).length") > 20
    assert page.title().startswith("<script>") and page.locator("h1 *").count() == 0


def test_tall_rf_in_tiny_units(opened, tmp_path):
    rf = 1e-9 * ss.scans.simulate_vessel(64, 16, scatterers=400).data
    matrix = ss.scans.projection_matrix(64, 0.5)
    fit = ss.fit(ss.RFProjections(matrix @ rf, matrix), "msbl", method="map", progress=False)
    page = opened(fit.report(tmp_path / "report.html"))
    act("click", page, "Signed value", 50, 3)
    assert_reads(page, fit, 50, 3)


def test_a_point_estimate_has_no_draws_or_interval(opened, head, tmp_path):
    fit = ss.fit(head, "lorentzian-columns", method="map", progress=False)
    page = opened(fit.report(tmp_path / "report.html"))
    act("click", page, "MAP", 9, 20)
    assert numbers(page.locator("#reading")) == [9, 20]
    assert_allclose(numbers(panel(page, "MAP").locator("output")), abs(fit.map[9, 20]), atol=0.01)
    assert not page.locator("#draw").is_visible()


def test_a_series_has_a_slider_and_a_time_course(opened, tmp_path):
    """The frames are fitted alone, by a model that is quick to fit."""
    rf = ss.scans.simulate_vessel_series(64, 16, 3).data.copy()
    rf[2, 8:20] *= 6
    matrix = ss.scans.projection_matrix(64, 0.5)
    series = ss.Series(ss.RFProjections(matrix @ one, matrix, truth=one) for one in rf)
    fit = ss.fit(series, "msbl", method="map", progress=False)
    page = opened(fit.report(tmp_path / "report.html"), **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert 8 <= numbers(page.locator("#reading"))[1] < 20  # it opens where most changes

    act("tap", page, "Signed value", 14, 0)
    bands = []
    for frame in range(3):
        page.locator("#frame").fill(str(frame))
        assert_reads(page, fit, frame, 14, 0)
        expected = series.picture(rf, rf)[0][frame]
        assert_allclose(numbers(panel(page, "Truth").locator("output")), expected[14, 0], atol=0.7)
        assert np.corrcoef(colours(page, "Truth")[..., 0].ravel(), expected.ravel())[0, 1] > 0.99

        region = fit.region(np.s_[frame, 13:16, :2])
        bands.append([region.mean, region.low, region.high])
        shown = numbers(page.locator("#course output"))
        assert shown[:5] == [frame, 13, 15, 0, 1]
        assert_allclose(shown[5:], bands[-1], atol=0.08 * (region.high - region.low))

    heights = "shape => [...shape.points].map(point => point.y)"
    line, band = (
        page.locator(f"#course {name}").evaluate(heights) for name in ("polyline", "polygon")
    )
    means, lows, highs = np.transpose(bands)
    assert np.corrcoef([*line, *band], [*means, *lows, *highs[::-1]])[0, 1] < -0.999
