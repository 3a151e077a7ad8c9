"""Faults that lay where two features meet: a table, an image or a movie, a gate, a detector, and saving."""

import inspect
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unmix_torch as ut
from unmix_torch._kernels import columns
from unmix_torch.io import save_capture
from unmix_torch.io.frames import FrameSource
from unmix_torch.io.limits import LIMITS

pytestmark = pytest.mark.filterwarnings("error")

TICK = 1e-10
CUBES = np.random.default_rng(0).poisson(0.3, (4, 3, 5, 16))
CUBES[2] *= 3  # alone, this frame's thirds would look whole
BINS = dict(zip(("frame", "row", "col", "time"), CUBES.nonzero(), strict=True)) | {"count": CUBES[CUBES > 0]}


def movie_captures(source, **keys):
    opened = FrameSource(source, 1, {"bin_width": TICK, **keys})
    return [opened.capture(image, opened.blank) for image in opened.images]


def test_a_movie_takes_every_keyword_of_load():
    of_load, of_movie = (dict(inspect.signature(each).parameters) for each in (ut.load, ut.reconstruct_movie))
    assert [name for name in of_load if of_load[name] != of_movie.get(name)] == ["truth"]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    source=st.sampled_from([BINS, BINS | {"count": BINS["count"] / 3}, {"cubes": CUBES}]),
    keys=st.fixed_dictionaries(
        {},
        optional={
            "crop": st.just((1, 3, 1, 4)),
            "scan": st.just("serpentine"),
            "reversed": st.just(True),
            "gate": st.just((3 * TICK, 12 * TICK)),
            "mask": st.just(np.eye(3, 5)),
        },
    ),
)
def test_an_image_and_a_movie_hold_the_photons_that_numpy_finds(source, keys, cube_of):
    expected = CUBES[..., ::-1].copy() if "reversed" in keys else CUBES.copy()
    if "scan" in keys:
        expected[:, 1::2] = expected[:, 1::2, ::-1]
    if "gate" in keys:
        expected[..., :3] = expected[..., 12:] = 0
    expected[:, keys.get("mask", np.zeros((3, 5))) > 0] = 0
    expected = expected[:, 1:3, 1:4] if "crop" in keys else expected
    keys |= {"period": 16 * TICK, "axes": ["frame", "row", "col", "bin"] if "cubes" in source else None}
    np.testing.assert_array_equal([cube_of(each, 16) for each in movie_captures(source, **keys)], expected)
    np.testing.assert_array_equal(cube_of(ut.load(source, frames=(2, 3), bin_width=TICK, **keys), 16), expected[2])


@pytest.mark.parametrize("number", [-1, 0.5, np.nan])
def test_a_frame_number_that_is_no_frame_is_refused_for_an_image_and_a_movie(number):
    table = BINS | {"frame": np.r_[number, BINS["frame"][1:]]}
    for read in (ut.load, ut.reconstruct_movie):
        with pytest.raises(ut.InputError, match="whole numbers from 0"):
            read(table, frames=(0, 2), bin_width=TICK)


@pytest.mark.parametrize("pulses", [100, 3000])  # the brighter one is held as bins
def test_a_saved_capture_keeps_the_photons_that_blind_its_detector(pulses, tmp_path):
    lidar = {"bin_width": TICK, "detector": "first_photon", "pulses": pulses}
    scene = ut.Scene(torch.full((8, 8), 1.0), torch.ones(8, 8))
    simulated = ut.simulate(scene, signal=0.6 * pulses, background=1.5 * pulses, period=128 * TICK, **lidar)
    cube = simulated.histogram().permute(1, 2, 0)
    gated = ut.load(cube, axes=["row", "col", "bin"], gate=(40 * TICK, 128 * TICK), pulse_sigma=135e-12, **lidar)
    save_capture(gated, tmp_path / "a.npz")
    before, after = (ut.reconstruct(each, ut.Pixelwise()) for each in (gated, ut.load(tmp_path / "a.npz")))
    torch.testing.assert_close(after.images(), before.images())
    assert after.signal.mean() == pytest.approx(0.6 * pulses, rel=0.2)
    cropped = ut.load(tmp_path / "a.npz", crop=(2, 5, 1, 8))
    for capture, part in [(cropped, cube[2:5, 1:]), (movie_captures([gated])[0], cube)]:
        assert torch.equal(capture.blinding.counts, part.sum(2).long())
        assert int(capture.blinding.ticks.min()) == -40


def test_billions_of_photons_cost_no_more_than_their_bins(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "photons", 10_000)
    cubes = np.random.default_rng(0).integers(10**8, 5 * 10**8, (4, 3, 5, 16), np.int32)
    keys = {"axes": ["frame", "row", "col", "bin"], "bin_width": TICK}
    save_capture(ut.load(cubes, **keys), tmp_path / "a.npz")
    assert (tmp_path / "a.npz").stat().st_size < 10_000
    np.testing.assert_array_equal(ut.load(tmp_path / "a.npz").counts, cubes.sum((0, 3), np.int64))
    sparse = [scipy.sparse.csr_array(cube.reshape(15, 16)) for cube in cubes] * 2
    with pytest.raises(ut.InputError, match="photons in one bin are past the limit"):
        ut.load(sparse, axes=["frame", "pixel", "bin"], shape=(3, 5), bin_width=TICK)


@pytest.mark.parametrize("decimals", [1, 2, 15])
@pytest.mark.parametrize("crop", [None, (2, 3, 0, 2)])
def test_photons_that_were_shared_between_bins_go_to_the_bin_of_their_larger_part(decimals, crop, cube_of):
    rng = np.random.default_rng(0)
    row, col, pair = (rng.random((6, 8, 20)) < 0.2).nonzero()
    share = rng.uniform(0.1, 0.44, len(row)).round(decimals)
    later = rng.integers(0, 2, len(row))
    shared, whole = np.zeros((2, 6, 8, 40))
    shared[row, col, 2 * pair + later], shared[row, col, 2 * pair + 1 - later] = 1 - share, share
    whole[row, col, 2 * pair + later] = 1
    capture = ut.load(shared, axes=["row", "col", "bin"], bin_width=TICK, crop=crop)
    np.testing.assert_array_equal(cube_of(capture, 40), whole[2:3, :2] if crop else whole)
    assert "running sum" in capture.notes[0]


@pytest.mark.parametrize("total", [1, 100])
def test_normalised_histograms_are_not_taken_for_shared_photons(total):
    rates = np.random.default_rng(0).random((6, 8, 40))
    with pytest.raises(ut.InputError, match="fractional counts"):
        ut.load(total * rates / rates.sum(2, keepdims=True), axes=["row", "col", "bin"], bin_width=TICK)


def test_a_photograph_is_not_taken_for_the_photons(draw_cube, tmp_path):
    cube, photo = draw_cube((4, 4), 100), np.random.default_rng(0).integers(0, 256, (60, 50, 3), np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"photo": photo, "histogram": cube})
    for keys in ({}, {"axes": ["row", "col", "bin"]}):
        capture = ut.load(tmp_path / "a.mat", bin_width=TICK, **keys)
        assert capture.photons == cube.sum() and capture.notes[0] == "Found the photons in variable=histogram"
    with pytest.raises(ut.InputError, match=r"Took the variable grey .* also holds histogram \(4x4x100\)"):
        ut.load({"grey": photo.reshape(-1), "histogram": cube}, bin_width=TICK)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((26, 16, 16, 64), "frame,row,col,bin"),
        ((500, 8, 8, 64), "frame,row,col,bin"),
        ((10, 24, 32, 256), "frame,row,col,bin"),
        ((3, 64, 48, 16), "channel,row,col,bin"),
        ((128, 24, 32, 2), "bin,row,col,channel"),
    ],
)
def test_the_usual_readings_of_four_axes_are_offered(shape, axes):
    with pytest.raises(ut.InputError, match=rf"axes=\[{axes}\]"):
        ut.load(np.broadcast_to(1, shape), bin_width=TICK)


def test_a_structured_array_in_memory_is_a_table(photons):
    records = np.rec.fromarrays([photons.time, photons.row, photons.col], names=["t", "y", "x"])
    for source in (records, records.view(np.ndarray), {"events": records}):
        photons.check(ut.load(source, bin_width=TICK))


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_table_that_was_cut_off_within_a_line_is_refused_or_warned_of(order, draw_cube, tmp_path):
    cube = draw_cube((6, 14), 128, signal=10)
    events = np.repeat(np.argwhere(cube), cube[cube > 0], 0)
    lines = [",".join(map(str, line)) for line in [np.array(["row", "col", "time"])[order], *events[:, order]]]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    assert ut.load(path, bin_width=TICK).photons == len(events)
    for last in np.flatnonzero((events[:, 0] == 3) & (events[:, 1] < 13))[::40] + 1:
        for length in range(1, len(lines[last]) + 1):
            path.write_text("\n".join([*lines[:last], lines[last][:length]]))
            with pytest.raises((ut.InputError, ut.UnmixWarning), match="cut off|unequal length"):
                ut.load(path, bin_width=TICK)


def test_a_compression_filter_is_loaded_or_named(draw_cube, tmp_path, monkeypatch):
    cube, keys = draw_cube((4, 6), 64), {"axes": ["row", "col", "bin"], "bin_width": TICK}
    with h5py.File(tmp_path / "blosc.h5", "w") as file:
        file.create_dataset("counts", data=cube, **pytest.importorskip("hdf5plugin").Blosc())
    assert ut.load(tmp_path / "blosc.h5", **keys).photons == cube.sum()
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda number: False)
    with pytest.raises(ut.InputError, match="filter blosc, which HDF5 lacks. Run pip install hdf5plugin"):
        ut.load(tmp_path / "blosc.h5", **keys)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 5), max_size=9), min_size=1, max_size=5))
def test_the_kernels_of_columns_equal_their_plain_forms(pieces):
    group = np.concatenate(pieces).astype(int)
    edges = np.cumsum([len(piece) for piece in pieces])[:-1]
    parts = list(zip(np.split(group, edges), np.split(np.arange(len(group)), edges), strict=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "SORTED_EVENTS", 4)
        patch.setattr(columns, "CACHED_EVENTS", 4)
        found = [events.tolist() for (events,) in columns.by_group(lambda: iter(parts), 7)]
        np.testing.assert_array_equal(columns.flat_pixels(group + 1, group[::-1] + 1, 6, 1), group * 6 + group[::-1])
    assert found == [np.flatnonzero(group == each).tolist() for each in range(7)]


GUIDES = np.random.default_rng(0).integers(1, 256, (4, 6, 10), np.uint8)
GUIDES[:, 0, 0] = 255
AXES = ["frame", "row", "col", "bin"]


@pytest.mark.parametrize("form", [np.asarray, list, iter])
def test_each_image_of_a_movie_gets_its_own_guide(form):
    def guides_of(size, guide):
        keys = {"axes": AXES[form is not np.asarray :], "crop": (1, 3, 0, 4), "upsample": 2, "bin_width": TICK}
        opened = FrameSource(form(CUBES), size, keys | {"guide": guide})
        return [255 * opened.capture(image, opened.blank).guide[0] for image in opened.images]

    cases = [(1, GUIDES, [0, 1, 2, 3]), (2, GUIDES, [1, 3]), (2, GUIDES[2], [2, 2])]
    for size, guide, expected in cases + [(2, GUIDES[:2], [0, 1])] * (form is not iter):
        np.testing.assert_allclose(guides_of(size, guide), GUIDES[expected, 2:, :8], rtol=1e-6)
    with pytest.raises(ut.InputError, match="guide holds 2 images"):
        guides_of(1, GUIDES[:2])


def test_a_guide_and_a_beam_are_saved_and_cropped_with_the_capture(tmp_path):
    np.savez(path := tmp_path / "a.npz", counts=CUBES.reshape(4, -1), camera=GUIDES[1].repeat(9, 0).repeat(9, 1))
    keys = {"axes": ["frame", "pixel"], "shape": (15, 16), "pad": 0, "bin_width": TICK}
    with pytest.raises(ut.InputError, match="aspect ratios"):  # so the larger array was not taken for the photons
        ut.load(path, guide=f"{path}:camera", **keys)
    kernel = np.arange(9.0).reshape(3, 3)
    keys = {"axes": AXES, "frames": (1, 2), "bin_width": TICK, "beam": kernel, "refractive_index": 1.33}
    save_capture(ut.load(CUBES, guide=GUIDES, upsample=2, **keys), path)
    for capture in (ut.load(path, crop=(1, 3, 0, 4)), movie_captures([ut.load(path)], crop=(1, 3, 0, 4))[0]):
        np.testing.assert_allclose(255 * capture.guide[0], GUIDES[1, 2:, :8], rtol=1e-6)
        np.testing.assert_array_equal(capture.instrument.beam, kernel)
        assert (capture.upsample, capture.instrument.refractive_index) == (2, 1.33)


def test_the_truth_gives_the_shape_and_is_cropped_with_the_image(tmp_path, cube_of):
    depth = np.arange(15.0).reshape(3, 5)
    np.savez(path := tmp_path / "a.npz", counts=CUBES[0].reshape(15, 16), range=depth)
    capture = ut.load(path, truth="range", axes=["pixel", "bin"], crop=(0, 2, 0, 4), bin_width=TICK)
    np.testing.assert_array_equal(cube_of(capture, 16), CUBES[0, :2, :4])
    save_capture(capture, path)
    truth = ut.load(path).truth
    np.testing.assert_array_equal(truth.depth * truth.known, depth[:2, :4])


def test_numbered_columns_are_read_in_the_order_of_their_numbers(tmp_path, cube_of):
    order = sorted(range(16), key=str)
    header = ",".join(f"bin{at}" for at in order)
    np.savetxt(tmp_path / "a.csv", CUBES[0].reshape(15, 16)[:, order], "%d", ",", header=header, comments="")
    capture = ut.load(tmp_path / "a.csv", axes=["pixel", "bin"], shape=(3, 5), bin_width=TICK)
    np.testing.assert_array_equal(cube_of(capture, 16), CUBES[0])


@pytest.mark.parametrize("source", [BINS, CUBES[0]])
def test_the_keys_of_a_stream_are_refused_for_other_sources(source):
    with pytest.raises(ut.InputError, match="sync_channel is for a stream"):
        ut.load(source, sync_channel=0, bin_width=TICK)


def test_gzipped_text_is_read_and_other_gzipped_formats_are_named(photons, tmp_path):
    table = np.c_[photons.row, photons.col, photons.time]
    np.savetxt(tmp_path / "a.csv.gz", table, "%d", ",", header="row,col,time", comments="")
    photons.check(ut.load(tmp_path / "a.csv.gz", bin_width=TICK))
    with pytest.raises(ut.InputError, match="Unpack it first"):
        ut.load((tmp_path / "a.csv.gz").rename(tmp_path / "a.npy.gz"), bin_width=TICK)
