import json
import threading
import warnings

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.stats import norm

import unmix_torch as ut
from unmix_torch.io import load_result

TICK, SIGMA, BINS, METRES = 1e-10, 1.5, 128, 1e-10 * 299_792_458 / 2
KEYS = {"axes": ["frame", "row", "col", "bin"], "bin_width": TICK}
PATIENCE = 30  # seconds; only so that a fault cannot hang the tests


def film(positions, background=15, shape=(12, 16), signal=15):
    """Counts of a slanted wall whose left edge lies at each of `positions`, in ticks; and the depths in metres."""
    time = np.reshape(positions, (-1, 1, 1)) + 0.2 * np.indices(shape)[1]
    pulse = np.diff(norm.cdf(np.arange(BINS + 1), time[..., None], SIGMA))
    rate = signal * pulse + np.asarray(background)[..., None] / BINS
    return np.random.default_rng(0).poisson(rate).astype(np.uint8), time * METRES


@pytest.fixture(autouse=True)
def no_overview(monkeypatch):
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())


def test_each_image_is_what_its_frames_give_alone_with_the_saved_calibration(tmp_path):
    counts, _ = film([30, 30, 50, 50, 70, 70], signal=5)
    movie = ut.reconstruct_movie(counts, ut.Soft(), frames_per_image=2, **KEYS)
    assert movie.images == 3 and movie.instrument.background == pytest.approx(30, rel=0.05)
    movie.save(tmp_path, formats=["tiff"])
    instrument, stack = ut.load(tmp_path / "calibration.npz").instrument, np.load(tmp_path / "result.npz")
    assert instrument.summary() == movie.instrument.summary() == load_result(tmp_path).instrument
    alone = ut.reconstruct(ut.load(counts[2:4], **KEYS).with_instrument(**vars(instrument)), ut.Soft())
    for name, image in alone.images().items():
        np.testing.assert_allclose(stack[name][1], image, rtol=1e-3, atol=1e-4)
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"{name}.tif"), stack[name])
        np.testing.assert_array_equal(getattr(load_result(tmp_path), name), stack[name])
        np.testing.assert_array_equal(getattr(load_result(tmp_path, image=2), name), stack[name][2])
    run = json.loads((tmp_path / "run.json").read_text())
    assert run["movie"] == {"frames_per_image": 2, "first_frame": 0, "images": 3, "finished": True}
    assert sorted(run["files"]) == sorted(path.name for path in tmp_path.iterdir())
    with pytest.raises(ut.InputError, match="whole movie"):
        load_result(tmp_path).plot()
    with pytest.raises(ut.InputError, match="image must"):
        load_result(tmp_path, image=3)
    with pytest.raises(ut.InputError, match="no images left"):
        movie.save(tmp_path)
    alone.save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["overview.png", "result.npz", "run.json"]
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 1 < run["format_version"]


def test_photons_before_the_gate_still_blind_a_detector():
    scene = ut.Scene(torch.full((8, 8), 1.0), torch.ones(8, 8))
    lidar = {"bin_width": TICK, "detector": "first_photon", "pulses": 100}
    capture = ut.simulate(scene, signal=60, background=150, period=BINS * TICK, **lidar)
    events, keys = capture.events(), lidar | {"gate": (40 * TICK, BINS * TICK), "shape": (8, 8)}
    movie = ut.reconstruct_movie([events] * 2, ut.Pixelwise(), **keys)
    alone = ut.reconstruct(ut.load(events, **keys).with_instrument(**vars(movie.instrument)), ut.Pixelwise())
    torch.testing.assert_close(next(movie).images(), alone.images())
    assert alone.signal.mean() == pytest.approx(60, rel=0.2)


def test_motion_does_not_pass_for_a_wide_pulse_or_for_background():
    background = np.linspace(8, 24, 12)[:, None].repeat(16, 1)
    background[2, 5] = 400
    counts, _ = film(30 + 3 * np.arange(8), background)
    counts = np.concatenate([0 * counts, counts])
    found = ut.reconstruct_movie(counts, **KEYS).instrument
    assert found.pulse.sigma == pytest.approx(SIGMA * TICK, rel=0.1)
    assert found.mask.nonzero().tolist() == [[2, 5]]
    np.testing.assert_allclose(found.background[:, 8:].mean(1), background[:, 0], rtol=0.2)


def test_without_background_the_scene_may_leave_the_first_images_range():
    counts, depth = film([30, 30, 100], background=0)
    *_, last = ut.reconstruct_movie(counts, ut.Pixelwise(), calibration_images=2, **KEYS)
    assert np.median(abs(last.depth.numpy() - depth[2])) < SIGMA * METRES


def test_warnings_come_once_each_and_empty_images_keep_their_place():
    counts, _ = film([30, 30, 100, 90, 30, 30, 30])
    counts[:2, ..., 64:] = counts[4:6] = 0
    with warnings.catch_warnings(record=True, action="always") as heard:
        movie = ut.reconstruct_movie(counts, ut.Soft(), calibration_images=2, **KEYS)
        results = list(movie)
    assert [bool(result.valid.float().mean() > 0.5) for result in results] == [1, 1, 0, 0, 0, 0, 1]
    assert all(result.depth.isfinite().all() for result in results)
    assert sorted(str(each.message) for each in heard) == sorted(movie.warnings)
    assert [sum(words in message for message in movie.warnings) for words in ("outside the gate", "No signal")] == [
        1,
        1,
    ]
    assert any(message.startswith("Images 2 to 5: No signal") for message in movie.warnings)
    assert f"Read {counts[..., :64].sum():,} of {counts.sum():,} photons" in movie.notes[-1]


def test_a_live_source_is_not_waited_for():
    counts, depth = film([30, 50, 70])
    instrument, answered = ut.reconstruct_movie(counts, **KEYS).instrument, threading.Semaphore(0)

    def camera():
        for frame in counts:
            yield frame
            assert answered.acquire(timeout=PATIENCE)

    movie = ut.reconstruct_movie(camera(), ut.Pixelwise(), instrument=instrument, axes=KEYS["axes"][1:])
    for result, truth in zip(movie, depth, strict=True):
        assert np.median(abs(result.depth.numpy() - truth)) < SIGMA * METRES
        answered.release()


def test_closing_stops_an_endless_source():
    counts, stopped = film([30])[0], threading.Event()

    def camera():
        try:
            while True:
                yield counts[0]
        finally:
            stopped.set()

    movie = ut.reconstruct_movie(camera(), ut.Pixelwise(), calibration_images=1, **KEYS)
    next(movie)
    movie.close()
    assert stopped.wait(PATIENCE) and not list(movie)


@pytest.mark.parametrize("form", [np.asarray, iter])
def test_a_bad_frame_keeps_the_images_before_it(form, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix_torch.io.layouts.frame_streams.SAMPLE_EVENTS", 1)
    counts = film([30, 40, 50, 60, 70])[0].astype(np.int8)
    counts[3, 0, 0, 0] = -1
    with pytest.raises(ut.InputError, match="negative"):
        ut.reconstruct_movie(form(counts), ut.Pixelwise(), calibration_images=1, **KEYS).save(tmp_path)
    assert load_result(tmp_path).depth.shape == (3, 12, 16)
    assert not json.loads((tmp_path / "run.json").read_text())["movie"]["finished"]


def test_the_folder_opens_at_every_moment(tmp_path, monkeypatch):
    """What is on the disk while the movie grows is what a kill would leave."""
    monkeypatch.setattr("unmix_torch.movie.MOST_IMAGES", 1)
    counts, seen = film([30, 40, 50])[0], []

    def look(result):
        seen.append(load_result(tmp_path).depth)
        assert torch.equal(seen[-1][-1], result.depth)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ut.reconstruct_movie(counts, ut.Pixelwise(), **KEYS).save(tmp_path, on_image=look)
    assert torch.equal(load_result(tmp_path).depth, seen[1]) and not list(tmp_path.glob("unfinished*"))
    with pytest.warns(ut.UnmixWarning, match="result before it"):
        movie = ut.reconstruct_movie(counts[2:], ut.Pixelwise(), **KEYS)
        movie.save(tmp_path, on_image=lambda _: seen.append(load_result(tmp_path).depth))
    assert torch.equal(seen[2], seen[1])


def test_a_colour_of_the_animation_means_one_depth_throughout(tmp_path):
    from matplotlib import colormaps

    counts, depth = film([30, 60, 90, 30])
    ut.reconstruct_movie(counts, ut.Soft(), **KEYS).save(tmp_path)
    with Image.open(tmp_path / "movie.gif") as animation:
        assert animation.n_frames == 4
        for index, metres in enumerate(depth[:, 6, 8]):
            animation.seek(index)
            colour = animation.convert("RGB").getpixel((8 + 85, 24 + 65))
            level = abs(colormaps["turbo"](np.arange(256), bytes=True)[:, :3].astype(int) - colour).sum(1).argmin()
            assert level / 255 == pytest.approx((metres - depth.min()) / np.ptp(depth), abs=0.03)


def test_what_a_movie_cannot_be_saved_as_is_refused(tmp_path):
    np.savez(path := tmp_path / "result.npz", counts=film([30])[0])
    movie = ut.reconstruct_movie(path, **KEYS)
    with pytest.raises(ut.InputError, match="cannot be written as ply"):
        movie.save(tmp_path / "cloud", formats=["ply"])
    with pytest.raises(ut.InputError, match="overwrite the input"):
        movie.save(tmp_path)
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_movie_is_kept_beside_a_finished_one(tmp_path, monkeypatch):
    monkeypatch.setattr("unmix_torch.movie.MOST_IMAGES", 1)
    counts, depth = film([30, 50, 70])
    ut.reconstruct_movie(counts, ut.Pixelwise(), **KEYS).save(tmp_path)
    finished = (tmp_path / "result.npz").read_bytes()

    def interrupt(result):
        raise KeyboardInterrupt

    movie = ut.reconstruct_movie(counts[::-1], ut.Pixelwise(), **KEYS)
    with pytest.raises(KeyboardInterrupt):
        movie.save(tmp_path, on_image=interrupt)
    assert (tmp_path / "result.npz").read_bytes() == finished and movie.saved_in.parent == tmp_path
    [image] = load_result(movie.saved_in).depth
    assert np.median(abs(image.numpy() - depth[2])) < SIGMA * METRES


def test_a_movie_follows_a_moving_edge_more_finely_than_its_pixels(tmp_path):
    is_near = np.arange(32) < np.array([9, 14, 19])[:, None, None] + np.zeros((24, 1))
    pulse = np.diff(norm.cdf(np.arange(BINS + 1), np.where(is_near, 40, 70)[..., None], SIGMA))
    rate = 200 * pulse.reshape(3, 6, 4, 8, 4, BINS).mean((2, 4)) + 20 / BINS
    counts, guides = np.random.default_rng(0).poisson(rate), np.where(is_near, 0.9, 0.3)
    keys = {"guide": guides, "upsample": 4, "pulse_sigma": SIGMA * TICK, **KEYS}
    with warnings.catch_warnings(action="ignore"):  # so few pixels cannot show that the guide is aligned
        ut.reconstruct_movie(counts, ut.Soft(), **keys).save(tmp_path)
    np.testing.assert_array_equal(load_result(tmp_path).depth < 55 * METRES, is_near)
