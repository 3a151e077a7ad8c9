"""The viewer in a real browser. What it shows is compared with the saved result and with the photons."""

import json
import re
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import plyfile
import pytest
import torch
from scipy.stats import norm

import unmix_torch as ut
from unmix_torch.report import _viewer

TICK, SIGMA, PERIOD, BACKGROUND = 8e-12, 80e-12, 64e-9, 30
HOSTILE = '</script><script>window.hacked = 1</script><img src=x onerror="window.hacked = 1"> $data é.mat'


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs Playwright, of the extra `test`")
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    with playwright.sync_playwright() as driver:
        try:
            chromium = driver.chromium.launch(executable_path=path, args=["--enable-unsafe-swiftshader"])
        except playwright.Error:
            if path:
                raise
            pytest.skip("needs Chromium on PATH, or `playwright install chromium`")
        yield chromium


class Viewer:
    def __init__(self, browser, folder):
        self.page, self.faults = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True), []
        self.page.set_default_timeout(180_000)
        self.page.on("pageerror", lambda error: self.faults.append(error))
        self.page.on("request", lambda asked: asked.url.startswith("http") and self.faults.append(asked.url))
        self.page.goto((folder / "viewer.html").as_uri())
        self.saved = dict(np.load(folder / "result.npz"))
        self.settle()

    def settle(self):
        self.page.wait_for_selector("body[aria-busy=false]")
        assert not self.faults and not self.page.text_content("#status")

    def open(self, tab):
        self.page.get_by_role("button", name=tab, exact=True).click()
        self.settle()

    def enter(self, **values):
        for name, value in values.items():
            self.page.fill(f"#{name}", str(value))
            self.page.dispatch_event(f"#{name}", "change")
        self.settle()

    def point_at(self, row, col):
        area, (height, width) = self.page.locator("#picture .nsewdrag").bounding_box(), self.saved["depth"].shape[-2:]
        return area["x"] + (col + 0.5) / width * area["width"], area["y"] + (row + 0.5) / height * area["height"]

    def wait_for_choice(self, row, col):
        self.page.wait_for_function(f"() => row.value == {row} && col.value == {col}")
        self.settle()

    def click(self, row, col):
        self.page.mouse.click(*self.point_at(row, col))
        self.wait_for_choice(row, col)

    def drag(self, first, last):
        self.page.mouse.move(*self.point_at(*first))
        self.page.mouse.down()
        self.page.mouse.move(*self.point_at(*last), steps=3)
        self.page.mouse.up()
        self.wait_for_choice(*first)

    def number(self, name):
        text = self.page.locator(f"dt:text-is('{name}') + dd").inner_text()
        return float(text.split()[0].replace(",", ""))

    def drawn(self, plot, value):
        return self.page.evaluate(f"() => document.getElementById('{plot}').{value}")

    def histogram(self, plot):
        """Edges in seconds; and the photons, the fit and the background, as counts of each bin."""
        bars, fit, background = self.drawn(plot, "data")
        middle, width = np.array(bars["x"]), np.array(bars["width"])
        size, unit = re.fullmatch(r"photons / ([\d.]+)(ps|ns)", self.drawn(plot, "layout.yaxis.title.text")).groups()
        scale = np.maximum(width / (float(size) * {"ps": 1e-3, "ns": 1}[unit]), 1)
        edges = np.append(middle - width / 2, middle[-1] + width[-1] / 2) * 1e-9
        return edges, *(scale * trace["y"] for trace in (bars, fit, background))


def simulated(**options):
    depth = 2 + 0.004 * torch.arange(20.0).expand(14, 20).clone()
    depth[3:9, 5:12] = 1.5
    scene = ut.Scene(depth, 1 + torch.arange(14.0)[:, None].expand(14, 20) / 7)
    lidar = {"bin_width": TICK, "period": PERIOD, "pulse": ut.GaussianPulse(SIGMA)}
    return ut.simulate(scene, **{"signal": 12, "background": BACKGROUND} | lidar | options)


def counted(capture, edges, rows, cols):
    row, col, tick = (each.numpy() for each in capture.events())
    return np.histogram((tick[np.isin(row, rows) & np.isin(col, cols)] + 0.5) * TICK, edges)[0]


def expected(edges, depth, signal):
    return (signal.reshape(-1, 1) * np.diff(norm.cdf(edges, 2 * depth.reshape(-1, 1) / 299_792_458, SIGMA))).sum(0)


@pytest.fixture(scope="module")
def capture():
    return simulated(gate=(4e-9, PERIOD))


@pytest.fixture(scope="module")
def viewer(browser, capture, tmp_path_factory):
    folder, result = tmp_path_factory.mktemp("viewer"), ut.reconstruct(capture, ut.Soft())
    result.depth_std[0, :7] = 0.5
    result.valid[13, 19] = False
    result = replace(result, warnings=(HOSTILE,), method={"name": HOSTILE})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_viewer, "BAND_CELLS", 4000)  # several bands, whose ends are not those of the rows
        patch.setattr("unmix_torch.report._histograms.FEW_BINS", 0)  # bins of two widths
        noted = capture.changed(notes=(HOSTILE,))
        result.save(folder, formats=["html"], capture=noted, command=HOSTILE, crop=[30, 44, 7, 27])
    return Viewer(browser, folder)


def test_a_click_shows_the_pixels_numbers_and_photons(viewer, capture):
    viewer.open("Depth")
    viewer.click(4, 11)
    saved = {name: image[4, 11] for name, image in viewer.saved.items()}
    assert viewer.number("Depth") == pytest.approx(saved["depth"], abs=5e-5)
    for label in ("Reflectivity", "depth_std", "misfit"):
        assert viewer.number(label) == pytest.approx(saved[label.lower()], rel=6e-3)
    assert viewer.number("Photons seen") == capture.counts[4, 11]
    for plot in ("gate", "close-up"):
        edges, seen, fit, background = viewer.histogram(plot)
        assert (edges[0], edges[-1]) == pytest.approx((4e-9, PERIOD), abs=1e-14)
        np.testing.assert_allclose(seen, counted(capture, edges, [4], [11]), atol=1e-6)
        np.testing.assert_allclose(background, BACKGROUND * np.diff(edges) / (PERIOD - 4e-9), rtol=1e-3)
        pulse = expected(edges, saved["depth"], saved["signal"])
        np.testing.assert_allclose(fit - background, pulse, atol=0.01 * pulse.max())
    assert np.diff(edges).max() > 5 * np.diff(edges).min()
    start, stop = viewer.drawn("close-up", "layout.xaxis.range")
    assert 9 < start < 10.007 < stop < 11  # nanoseconds to 1.5 m and back


def test_a_box_adds_up_its_pixels(viewer, capture):
    viewer.open("Depth")
    viewer.drag((2, 3), (10, 8))
    edges, seen, fit, background = viewer.histogram("close-up")
    np.testing.assert_allclose(seen, counted(capture, edges, range(2, 11), range(3, 9)), atol=1e-6)
    depth, signal = (viewer.saved[name][2:11, 3:9] for name in ("depth", "signal"))
    pulses = expected(edges, depth, signal)
    np.testing.assert_allclose(fit - background, pulses, atol=0.01 * pulses.max())
    assert viewer.number("Depth") == pytest.approx(np.median(depth), abs=6e-5)


def test_each_picture_holds_its_image_and_takes_limits(viewer):
    for tab in ("misfit", "depth_std", "Reflectivity", "Depth"):
        viewer.open(tab)
        image = np.array(viewer.drawn("picture", "data[0].z.map(row => [...row])"), float)
        saved = viewer.saved[tab.lower()]
        saved = np.where(viewer.saved["valid"], saved, np.nan) if "epth" in tab else saved
        np.testing.assert_allclose(10**image if tab == "depth_std" else image, saved, rtol=3e-4 * (tab != "Depth"))
    viewer.enter(low=1.7, high=2.5)
    trace = viewer.drawn("picture", "data[0]")
    assert (trace["zmin"], trace["zmax"], trace["colorbar"]["title"]["text"]) == (1.7, 2.5, "m")


def test_the_slider_hides_uncertain_points(viewer):
    viewer.open("Point cloud")
    depth, spread = (viewer.saved[name][viewer.saved["valid"]] for name in ("depth", "depth_std"))

    def distances():
        return np.linalg.norm([viewer.drawn("cloud", f"data[0].{axis}") for axis in "xyz"], axis=0)

    np.testing.assert_allclose(distances(), depth[spread < SIGMA * 299_792_458], rtol=1e-6)
    viewer.enter(certainty=200)
    np.testing.assert_allclose(distances(), depth, rtol=1e-6)


def test_the_users_text_stays_text(viewer):
    for place in ("#command", "#warnings li", "#notes li:last-child"):
        assert viewer.page.text_content(place) == HOSTILE
    assert viewer.page.evaluate("() => window.hacked") is None
    assert "80ps" in viewer.page.text_content("#calibration")


def test_a_redraw_leaves_what_is_being_typed(viewer, capture):
    viewer.open("Depth")
    viewer.page.click("#row", click_count=3)
    for key in ("3", "Tab", "1"):
        viewer.page.keyboard.press(key)
    viewer.settle()  # the redraw for the row has come and gone
    viewer.page.keyboard.type("7\n")
    viewer.wait_for_choice(3, 17)
    assert viewer.number("Photons seen") == capture.counts[3, 17]
    assert viewer.number("Depth") == pytest.approx(viewer.saved["depth"][3, 17], abs=5e-5)
    viewer.enter(row=99)
    assert viewer.page.input_value("#row") == "13"


def test_a_double_click_restores_the_axes_of_the_chosen_pixel(viewer):
    viewer.enter(row=12, col=1)  # 2 m away; the page's first pixel is at 1.5 m
    axes, mouse = [viewer.drawn("close-up", f"layout.{axis}axis.range") for axis in "xy"], viewer.page.mouse
    area = viewer.page.locator("#close-up .nsewdrag").bounding_box()
    x, y = area["x"] + area["width"] / 3, area["y"] + area["height"] / 3
    mouse.move(x, y)
    mouse.down()
    mouse.move(x + 60, y + 40, steps=3)
    mouse.up()
    start = "document.getElementById('close-up').layout.xaxis.range[0]"
    viewer.page.wait_for_function(f"() => {start} > {axes[0][0]}")
    mouse.dblclick(x, y)
    viewer.page.wait_for_function(f"() => {start} <= {axes[0][0]}")
    viewer.settle()
    assert [viewer.drawn("close-up", f"layout.{axis}axis.range") for axis in "xy"] == axes
    assert axes[0][0] < 13.37 < axes[0][1]


def test_the_page_says_what_blank_means_and_where_rows_count_from(viewer):
    for tab, has_blanks in [("Reflectivity", False), ("misfit", False), ("Depth", True)]:
        viewer.open(tab)
        assert ("Blank pixels are not valid" in viewer.page.inner_text("#picture-pane")) == has_blanks
    assert "crop, which starts at row 30, column 7" in viewer.page.inner_text("#origin")


def test_a_blank_pixel_can_be_clicked_and_shows_no_nan(viewer):
    viewer.open("Depth")
    viewer.page.mouse.move(*viewer.point_at(12, 19))
    assert "row 12, column 19" in viewer.page.text_content("#picture .hovertext")
    viewer.page.mouse.move(*viewer.point_at(13, 19))
    viewer.page.wait_for_function("() => !picture.querySelector('.hoverlayer').textContent.includes('row 12')")
    assert "NaN" not in viewer.page.text_content("#picture .hoverlayer")
    viewer.click(13, 19)
    assert viewer.page.inner_text("dt:text-is('Valid') + dd") == "no"


def test_the_last_bin_of_a_flat_background_is_as_high_as_the_others(viewer):
    for plot in ("gate", "close-up"):
        background = np.array(viewer.drawn(plot, "data[2].y"))
        np.testing.assert_allclose(background, background[0], rtol=2e-3)


def test_unusable_colour_limits_are_named(viewer):
    for tab, limits, message in [("Depth", (2.5, 1.7), "below the second"), ("depth_std", (0, 1), "above 0")]:
        viewer.open(tab)
        viewer.enter(low=limits[0], high=limits[1])
        assert message in viewer.page.inner_text("#limit-fault")
        viewer.enter(low=0.5)
        assert viewer.page.is_hidden("#limit-fault")
        viewer.open("Reset")


def test_the_clouds_toolbar_and_labels_cover_nothing(viewer):
    viewer.open("Point cloud")
    places = ["#tabs", "#cloud .modebar", "#cloud .colorbar", "#cloud-pane .controls"]
    boxes = [viewer.page.locator(place).bounding_box() for place in places]
    assert all(above["y"] + above["height"] <= below["y"] for above, below in pairwise(boxes))
    assert viewer.page.is_visible("#certainty") and viewer.page.is_hidden("#no-certainty")
    sides = viewer.drawn("cloud", "layout.scene.aspectratio")
    lengths = [np.ptp(viewer.drawn("cloud", f"layout.scene.{axis}axis.range")) / sides[axis] for axis in "xyz"]
    assert (
        lengths == pytest.approx(3 * lengths[:1]) and min(sides.values()) > 1 / 3
    )  # true to scale, with room for labels


def test_a_finer_result_without_reflectivity_along_given_rays(browser, tmp_path):
    capture = simulated()
    coarse = ut.reconstruct(capture, ut.Soft())
    fine = {name: image.repeat_interleave(3, 0).repeat_interleave(3, 1) for name, image in coarse.images().items()}
    result = replace(coarse, **fine | {"reflectivity": fine["signal"] * torch.nan, "depth_std": None})
    row, col = np.indices((14, 20))
    result.save(tmp_path, formats=["html", "ply"], capture=capture, rays=np.stack([4 * col - 10, -2 * row], -1))
    viewer = Viewer(browser, tmp_path)
    viewer.click(14, 35)
    assert "row 4, column 11 of the capture" in viewer.page.inner_text("#selection")
    edges, seen, fit, background = viewer.histogram("close-up")
    np.testing.assert_allclose(seen, counted(capture, edges, [4], [11]), atol=1e-6)
    pulse = expected(edges, coarse.depth[4, 11].numpy(), coarse.signal[4, 11].numpy())
    np.testing.assert_allclose(fit - background, pulse, atol=0.01 * pulse.max())
    viewer.drag((4, 4), (10, 13))
    assert viewer.number("Photons seen") == capture.counts[1:4, 1:5].sum()

    assert not re.search("Reflectivity|NaN", viewer.page.inner_text("main"))
    viewer.open("Signal")
    viewer.open("Point cloud")
    points = plyfile.PlyData.read(tmp_path / "points.ply")["vertex"]
    drawn = [viewer.drawn("cloud", f"data[0].{axis}") for axis in "xyz"]
    np.testing.assert_allclose(drawn, [points["x"], points["z"], -points["y"]], atol=1e-5)
    assert viewer.page.is_hidden("#certainty") and "gives no depth_std" in viewer.page.inner_text("#cloud-pane")
    viewer.page.close()


def test_a_page_that_would_be_too_large_leaves_pixels_out_and_says_so(browser, tmp_path, monkeypatch):
    capture = simulated(veil=0.8, signal=60)
    result = ut.reconstruct(capture, ut.Soft(surfaces=2))
    monkeypatch.setattr(_viewer, "MOST_DATA", 9000)
    result.save(tmp_path, formats=["html"], capture=capture)
    viewer = Viewer(browser, tmp_path)
    assert "one row and column in 2" in viewer.page.text_content("#notes")
    viewer.enter(row=6, col=10)
    edges, seen, fit, background = viewer.histogram("close-up")
    np.testing.assert_allclose(seen, counted(capture, edges, [6], [10]), atol=1e-6)
    depths, signals = (viewer.saved[name][:, 6, 10] for name in ("layer_depth", "layer_signal"))
    assert [viewer.number(f"Surface {index}: depth") for index in (1, 2)] == pytest.approx(depths, abs=5e-5)
    pulses = expected(edges, depths, signals)
    np.testing.assert_allclose(fit - background, pulses, atol=0.01 * pulses.max())

    viewer.page.set_viewport_size({"width": 390, "height": 800})
    viewer.page.wait_for_function("() => document.documentElement.scrollWidth <= 390")


def test_the_tables_follow_a_saturated_detector():
    capture = simulated(signal=150, background=100, detector="first_photon", pulses=100)
    tables = _viewer.Histograms(capture, ut.reconstruct(capture, ut.Soft()))
    pixels, bins = torch.arange(280), list(tables.choices())[1]
    seen, *parts = (table(pixels, bins).sum(0) for table in (tables.seen, tables.background, tables.signal))
    assert ((seen - sum(parts)).abs() < 5 * (sum(parts) + 1).sqrt()).all()


def test_another_capture_is_refused_and_none_is_said(capture, tmp_path):
    result = ut.reconstruct(capture, ut.Pixelwise())
    with pytest.raises(ut.InputError, match="capture must be"):
        result.save(tmp_path, formats=["html"], capture=capture.crop(slice(5), slice(5)))
    assert not list(tmp_path.iterdir())
    result.save(tmp_path, formats=["html"])
    assert "The photons are left out" in (tmp_path / "viewer.html").read_text("utf-8")


def test_a_movies_slider_shows_each_image_and_says_what_is_left_out(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix_torch.report.movie_folder.KEPT_CAPTURES", 3)
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())
    captures = [simulated(seed=seed) for seed in range(5)]
    ut.reconstruct_movie(captures, ut.Pixelwise()).save(tmp_path, formats=["html"])
    viewer = Viewer(browser, tmp_path)
    assert "photons of one image in 2" in viewer.page.text_content("#notes")
    assert viewer.drawn("picture", "_fullLayout.height") <= viewer.page.locator("#picture").bounding_box()["height"] + 1
    viewer.click(4, 11)
    viewer.page.fill("#frame", "3")
    viewer.settle()
    assert viewer.page.text_content("#moment") == "Image 3: frame 3" and viewer.page.is_hidden("#gate")
    image = np.array(viewer.drawn("picture", "data[0].z.map(row => [...row])"), np.float32)
    np.testing.assert_array_equal(image, np.where(viewer.saved["valid"][3], viewer.saved["depth"][3], np.nan))
    viewer.open("Go to image 2")
    assert viewer.number("Depth") == pytest.approx(viewer.saved["depth"][2, 4, 11], abs=5e-5)
    edges, seen, *_ = viewer.histogram("close-up")
    np.testing.assert_allclose(seen, counted(captures[2], edges, [4], [11]), atol=1e-6)
    viewer.page.click("#play")
    viewer.page.wait_for_function("() => moment.value.startsWith('Image 4')")
    viewer.page.close()


def test_a_playing_movie_takes_keys_and_clicks_and_keeps_its_axes(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())
    depths = torch.full((4, 14, 20), 3.0)
    depths[1, 4:9, 5:12], depths[2, 4:9, 5:12] = 2.5, 1.0  # something comes nearer before a still wall
    lidar = {"bin_width": TICK, "period": PERIOD, "pulse": ut.GaussianPulse(SIGMA), "background": 5}
    captures = [ut.simulate(ut.Scene(depth, torch.ones(14, 20)), signal=20, **lidar) for depth in depths]
    captures[3] = captures[3].select(~captures[3].is_signal)
    with pytest.warns(ut.UnmixWarning):
        ut.reconstruct_movie(captures, ut.Soft()).save(tmp_path, formats=["html"])
    viewer = Viewer(browser, tmp_path)
    page = viewer.page
    assert page.inner_text("#warnings").startswith("Image 3:") and "over all images" in page.inner_text("header")

    def let_images_pass():
        for image in (1, 2):
            page.wait_for_function(f"() => moment.value.startsWith('Image {image}')")

    page.click("#play")
    for field, text in [("#col", "12"), ("#low", "0.25")]:
        page.click(field, click_count=3)
        for letter in text:
            page.keyboard.type(letter)
            let_images_pass()
        assert page.input_value(field) == text
    for row, col in [(2, 3), (11, 17), (6, 8), (0, 19)]:
        page.mouse.click(*viewer.point_at(row, col), delay=120)
        assert (page.input_value("#row"), page.input_value("#col")) == (str(row), str(col))
    page.click("#play")

    viewer.open("Point cloud")
    scenes = []
    for image in range(4):
        page.fill("#frame", str(image))
        viewer.settle()
        scenes.append([viewer.drawn("cloud", f"layout.scene.{axis}axis.range") for axis in "xyz"])
    assert scenes == 4 * scenes[:1] and scenes[0][1][0] < 1 and scenes[0][1][1] > 2.99
    page.close()


def test_a_long_movie_is_thinned_evenly_to_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(_viewer, "MOST_DATA", 12_000)
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())
    ut.reconstruct_movie([simulated()] * 12, ut.Pixelwise()).save(tmp_path, formats=["html"])
    page = (tmp_path / "viewer.html").read_text("utf-8")
    frames = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["frames"]
    stride = int(re.search(r"holds one image in (\d+)", page)[1])
    assert [frame["image"] for frame in frames] == list(range(0, 12, stride)) and len(json.dumps(frames)) < 12_100
