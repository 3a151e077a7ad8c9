"""Every format with frames gives each image the photons that NumPy deals out to it."""

import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch

import unmix_torch as ut
from unmix_torch._kernels import columns
from unmix_torch.io import stored
from unmix_torch.io.layouts import frame_streams

FRAMES, SHAPE, BINS, TICK = 12, (5, 7), 40, 1e-10
KNOWN = {"bin_width": TICK, "gate": (0, BINS * TICK), "pulse_sigma": 2e-10, "background": 1, "mask": np.zeros(SHAPE)}
KNOWN |= {"background_shape": "flat", "tick_widths": "even"}
CUBES = np.random.default_rng(0).poisson(0.1, (FRAMES, *SHAPE, BINS)).astype(np.uint8)
CUBES[[1, 6, 7]] = 0
FRAME, ROW, COL, TIME = (index.repeat(CUBES[CUBES > 0]) for index in CUBES.nonzero())
TABLE = {"frame": FRAME, "row": ROW, "col": COL, "time": TIME}
SHUFFLED = {name: column[np.random.default_rng(0).permutation(len(TIME))] for name, column in TABLE.items()}
AXES = ["frame", "row", "col", "bin"]


@pytest.fixture(autouse=True)
def in_small_pieces(monkeypatch):
    """The method is one that hands back each pixel's histogram as its layers."""

    def histograms(captures, method, device):
        for capture in captures:
            cube = torch.zeros(*capture.shape, BINS).index_put(capture.events(), torch.tensor(1.0), accumulate=True)
            yield ut.Result(*[capture.counts.float()] * 3, capture.live, layer_signal=cube)

    monkeypatch.setattr("unmix_torch.methods.batches.reconstruct_batch", lambda *given: list(histograms(*given)))
    monkeypatch.setattr(stored, "PIECE", 300)
    monkeypatch.setattr(columns, "SORTED_EVENTS", 200)
    monkeypatch.setattr(frame_streams, "SAMPLE_EVENTS", 50)


def images(source, **keys):
    return np.stack([result.layer_signal for result in ut.reconstruct_movie(source, **KNOWN | keys)])


def runs(cubes, size):
    return cubes.reshape(-1, size, *cubes.shape[1:]).sum(1)


def hdf5(path, cubes, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", data=cubes, **options)


def csv(path):
    np.savetxt(path, np.c_[FRAME, ROW + 1, COL + 1, TIME], "%d", ",", header="frame,row,col,time", comments="")


def sparse_cells(path):
    cells = np.empty(FRAMES, object)
    cells[:] = [scipy.sparse.csc_array(cube.reshape(-1, BINS).astype(float)) for cube in CUBES]
    scipy.io.savemat(path, {"frames": cells})


def tags(path, order=slice(None)):
    np.save(path, (((FRAME * 5 + ROW) * 7 + COL) * 4 * BINS + TIME)[order])


TAGS = {"shape": SHAPE, "dwell": 4 * BINS * TICK, "period": BINS * TICK, "frames": (0, FRAMES)}
FILES = {
    "cubes.npy": (lambda path: np.save(path, CUBES), {"axes": AXES}),
    "cubes.npz": (lambda path: np.savez_compressed(path, counts=CUBES), {"axes": AXES}),
    "thirds.npy": (lambda path: np.save(path, CUBES / 3), {"axes": AXES}),
    "last.npz": (
        lambda path: np.savez_compressed(path, c=np.moveaxis(CUBES, 0, 3).copy()),
        {"axes": np.roll(AXES, -1)},
    ),
    "channels.npy": (lambda path: np.save(path, [CUBES + 1, CUBES]), {"axes": ["channel", *AXES], "channel": 1}),
    "chunks.h5": (lambda path: hdf5(path, CUBES, chunks=(5, 3, 4, 20), compression="gzip"), {"axes": AXES}),
    "cubes.mat": (lambda path: scipy.io.savemat(path, {"counts": CUBES}), {"axes": AXES}),
    "cells.mat": (sparse_cells, {"axes": ["frame", "pixel", "bin"], "shape": SHAPE}),
    "cubes.tif": (lambda path: tifffile.imwrite(path, CUBES, photometric="minisblack"), {"axes": AXES}),
    "table.npz": (lambda path: np.savez(path, **TABLE), {}),
    "shuffled.npz": (lambda path: np.savez_compressed(path, **SHUFFLED), {}),
    "records.npy": (lambda path: np.save(path, np.rec.fromarrays(list(SHUFFLED.values()), names=list(TABLE))), {}),
    "pixels.npz": (lambda path: np.savez(path, frame=FRAME, pixel=ROW * 7 + COL, time=TIME), {"shape": SHAPE}),
    "bins.npz": (
        lambda path: np.savez(path, **dict(zip(TABLE, CUBES.nonzero(), strict=True)), count=CUBES[CUBES > 0]),
        {},
    ),
    "from_one.csv": (csv, {}),
    "tags.npy": (tags, TAGS),
    "unsorted_tags.npy": (lambda path: tags(path, slice(None, None, -1)), TAGS),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_each_image_its_own_photons(name, tmp_path):
    write, keys = FILES[name]
    write(path := tmp_path / name)
    np.testing.assert_array_equal(images(path, **keys), CUBES)
    part = images(path, **keys | {"frames": (6, 12), "frames_per_image": 2, "crop": (1, 4, 2, 7)})
    np.testing.assert_array_equal(part, runs(CUBES[6:, 1:4, 2:], 2))


@pytest.mark.parametrize("pad", [255, None])
@pytest.mark.parametrize("is_live", [False, True])
def test_a_stack_of_times_is_unpadded_alike_in_every_image(pad, is_live):
    times = np.random.default_rng(0).integers(5, BINS, (FRAMES, *SHAPE))
    times[np.random.default_rng(1).random(times.shape) < 0.6] = times[5] = pad or 0
    cubes = (times[..., None] == np.arange(BINS)) & (times[..., None] > 0)
    found = images(iter(times) if is_live else times, axes=AXES[:3], pad=pad)
    np.testing.assert_array_equal(found, cubes)


def test_frames_come_as_arrays_tensors_events_or_captures():
    def camera():
        buffer = np.empty_like(CUBES[0])
        for cube in CUBES:
            buffer[:] = cube
            yield buffer

    def events():
        return ((ROW[at], COL[at], TIME[at]) for at in (frame == FRAME for frame in range(FRAMES)))

    captures = [ut.load(each, shape=SHAPE, bin_width=TICK) for each in events()]
    sources = [(camera(), {"axes": AXES[1:]}), (list(torch.tensor(CUBES)), {"axes": AXES}), (captures, {})]
    for source, keys in [*sources, (events(), {"shape": SHAPE}), (CUBES, {"axes": AXES})]:
        np.testing.assert_array_equal(images(source, frames_per_image=3, frames=(3, 12), **keys), runs(CUBES[3:], 3))


def test_reversed_and_serpentine_apply_to_every_image():
    turned = CUBES[..., ::-1].copy()
    turned[:, 1::2] = turned[:, 1::2, ::-1]
    np.testing.assert_array_equal(images(turned, axes=AXES, reversed=True, scan="serpentine"), CUBES)


@pytest.mark.parametrize("source", [CUBES, list(CUBES)])
def test_frames_that_do_not_fill_an_image_are_left_out(source):
    axes = AXES[isinstance(source, list) :]
    with pytest.warns(ut.UnmixWarning, match="last 2 of 12 frames"):
        np.testing.assert_array_equal(images(source, axes=axes, frames_per_image=5), runs(CUBES[:10], 5))
    with pytest.raises(ut.InputError, match="12 frames, too few"):
        images(source, axes=axes, frames_per_image=13)


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        (CUBES, {"axes": AXES, "frames_per_image": 0}, "frames_per_image must"),
        (CUBES, {"axes": AXES, "frames_per_image": 1.5}, "frames_per_image must"),
        (CUBES, {"axes": AXES, "frames": (4, 20)}, "12 frames"),
        ([], {}, "no frame"),
        ([CUBES[2], CUBES[3, :4]], {"axes": AXES[1:]}, "Frame 1"),
        ([CUBES[2], CUBES[3, ..., :30]], {"axes": AXES[1:]}, "Frame 1"),
        (TABLE | {"frame": FRAME / 2}, {}, "whole numbers"),
        (TABLE | {"row": ROW[1:]}, {}, "unequal"),
        (np.stack([CUBES[2] * 1.0, CUBES[3] / 3]), {"axes": AXES}, "scaled differently"),
        (ut.load(CUBES, axes=AXES, bin_width=TICK), {}, "summed"),
    ],
)
def test_bad_input_is_refused(source, keys, message):
    with pytest.raises(ut.InputError, match=message):
        images(source, **keys)


@pytest.mark.parametrize("name", ["cubes.npz", "last.npz", "shuffled.npz"])
def test_a_compressed_file_is_not_read_again_for_each_image(name, tmp_path, monkeypatch):
    write, keys = FILES[name]
    write(path := tmp_path / name)
    sizes, read = [], zipfile.ZipExtFile.read
    monkeypatch.setattr(zipfile.ZipExtFile, "read", lambda *given: sizes.append(len(data := read(*given))) or data)
    images(path, **keys)
    assert sum(sizes) <= 3.1 * sum(each.file_size for each in zipfile.ZipFile(path).filelist)


@pytest.mark.parametrize("form", ["cubes", "table"])
def test_memory_does_not_grow_with_the_length(form, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix_torch.movie.MOST_IMAGES", 2)
    monkeypatch.setattr(stored, "PIECE", 20_000)

    def peak(frames):
        cubes = np.full((frames, *SHAPE, BINS), 5, np.int64)
        table = dict(zip(TABLE, (index.repeat(5) for index in cubes.nonzero()), strict=True))
        np.savez(path := tmp_path / "long.npz", **{"cubes": {"counts": cubes}, "table": table}[form])
        tracemalloc.start()
        count = sum(1 for _ in ut.reconstruct_movie(path, axes=AXES if form == "cubes" else None, **KNOWN))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == frames
        return most

    short = peak(20)
    assert peak(80) - short < 60 * 35 * BINS * 8 / 2  # half of what the further cubes take
