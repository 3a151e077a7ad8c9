"""The viewer in a real browser. What it shows is compared with the saved result and with the photons."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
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
        result.save(folder, formats=["html"], capture=capture.changed(notes=(HOSTILE,)), command=HOSTILE)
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
    mouse = viewer.page.mouse
    mouse.move(*viewer.point_at(2, 3))
    mouse.down()
    mouse.move(*viewer.point_at(10, 8), steps=3)
    mouse.up()
    viewer.wait_for_choice(2, 3)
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


def test_a_long_movie_is_thinned_evenly_to_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(_viewer, "MOST_DATA", 12_000)
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())
    ut.reconstruct_movie([simulated()] * 12, ut.Pixelwise()).save(tmp_path, formats=["html"])
    page = (tmp_path / "viewer.html").read_text("utf-8")
    frames = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["frames"]
    stride = int(re.search(r"holds one image in (\d+)", page)[1])
    assert [frame["image"] for frame in frames] == list(range(0, 12, stride)) and len(json.dumps(frames)) < 12_100
