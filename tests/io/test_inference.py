"""Without keys a layout is inferred and noted, or refused with keys that work when pasted."""

from itertools import permutations

import numpy as np
import pytest

from unmix_torch import InputError, UnmixWarning
from unmix_torch.cli.main import main
from unmix_torch.io import load
from unmix_torch.io.layouts.picture import doubt_arrangement


def padded_times(cube, pad, order):
    rng = np.random.default_rng(0)
    times = np.full((*cube.shape[:2], cube.sum(2).max()), pad, float)
    for at in np.ndindex(cube.shape[:2]):
        own = np.arange(cube.shape[2]).repeat(cube[at])
        times[at][: len(own)] = own if order == "sorted" else rng.permutation(own)
    return rng.permuted(times, axis=2) if order == "scattered" else times


@pytest.mark.parametrize("shape", [(24, 32, 32), (32, 32, 24), (32, 32, 32), (24, 32, 100)])
@pytest.mark.parametrize("first", [False, True])
def test_the_returns_show_the_time_axis(draw_cube, cube_of, shape, first):
    cube = draw_cube(shape[:2], shape[2], sigma=1)
    capture = load(np.moveaxis(cube, 2, 0) if first else cube, bin_width="8ps")
    np.testing.assert_array_equal(cube_of(capture, shape[2]), cube)
    assert capture.notes[0].endswith("axes=[bin,row,col]" if first else "axes=[row,col,bin]")


def test_a_cube_of_noise_is_not_guessed(draw_cube, offers):
    with pytest.raises(InputError, match="ambiguous") as refusal:
        load(draw_cube((24, 32), 32, signal=0), bin_width="8ps")
    assert offers(refusal.value) == [{"axes": ["row", "col", "bin"]}, {"axes": ["bin", "row", "col"]}]


def test_a_thin_bright_pole_is_not_taken_for_a_return():
    rate = np.full((32, 32, 16), 0.2)
    rate[:, 11, 5:11] = 50
    try:
        assert load(np.random.default_rng(0).poisson(rate).T, bin_width="8ps").shape == (32, 32)
    except InputError as refusal:
        assert "ambiguous" in str(refusal)


@pytest.mark.parametrize("layout", ["pixels by bins", "bins by pixels", "flat", "frames", "serpentine", "two names"])
def test_a_refusal_offers_keys_that_work(draw_cube, cube_of, offers, layout):
    cube = draw_cube(bins=256)  # 256 is a square number, as pixels might be
    snake = cube.copy()
    snake[1::2] = cube[1::2, ::-1]
    source = {
        "pixels by bins": cube.reshape(-1, 256),
        "bins by pixels": cube.T.reshape(256, -1),
        "flat": cube.ravel(),
        "frames": np.stack([cube // 2, cube - cube // 2]),
        "serpentine": snake.reshape(-1, 256),
        "two names": {"Zählrate (1), #2": cube, "laser=off": cube // 2},
    }[layout]
    with pytest.raises(InputError) as refusal:
        load(source, bin_width="8ps")
    results = (cube_of(load(source, bin_width="8ps", **keys), 256) for keys in offers(refusal.value)[:2])
    assert any(np.array_equal(result, cube) for result in results)


def test_a_square_sensor_stored_as_pixels_by_bins(draw_cube, cube_of):
    cube = draw_cube((4, 4), signal=5000)
    others = np.random.default_rng(0).normal(size=(1000, 3))
    capture = load({"hists": cube.reshape(16, -1).astype(float), "particles": others}, bin_width="8ps")
    np.testing.assert_array_equal(cube_of(capture, 128), cube)
    assert all(keys in " ".join(capture.notes) for keys in ("variable=hists", "axes=[pixel,bin]", "shape=[4,4]"))


def test_a_square_number_of_pixels_need_not_be_a_square(draw_cube):
    with pytest.raises(InputError, match=r"shape=\[16,64\] scan=rows"):
        load(draw_cube((16, 64)).reshape(1024, -1), bin_width="8ps")


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
@pytest.mark.parametrize("pad", [0, -1, np.nan, 128])
@pytest.mark.parametrize("axis", [0, 2])
def test_padded_times_are_told_from_counts(draw_cube, cube_of, pad, order, axis):
    cube = draw_cube()
    capture = load(np.moveaxis(padded_times(cube, pad, order), 2, axis), bin_width="8ps")
    cube[..., 0] *= pad != 0
    np.testing.assert_array_equal(cube_of(capture, 128), cube)
    assert f"pad={pad}" in capture.notes[0]


@pytest.mark.parametrize(("pad", "order", "keys"), [(0, "shuffled", {"time_axis": "first"}), (128, "scattered", {})])
def test_times_in_doubt_get_both_readings(draw_cube, offers, pad, order, keys):
    times = np.moveaxis(padded_times(draw_cube(), pad, order), 2, 0)
    with pytest.raises(InputError, match="may hold times") as refusal:
        load(times, bin_width="8ps", **keys)
    assert offers(refusal.value) == [{"axes": ["frame", "row", "col"], "pad": pad}, {"axes": ["bin", "row", "col"]}]
    assert load(times, pad=pad, bin_width="8ps").shape == (24, 32)
    if not keys:
        with pytest.warns(UnmixWarning, match="may hold times"):
            load(times, time_axis="first", bin_width="8ps")


@pytest.mark.parametrize(("signal", "background"), [(300, 0), (3e4, 0), (300, 6000), (3e4, 3e4)])
def test_bright_counts_are_not_taken_for_times(draw_cube, signal, background):
    cube = draw_cube((16, 16), 64, signal, background)
    assert load(cube, bin_width="8ps").photons == cube.sum()


def test_shifted_histograms_are_not_taken_for_padded_times(draw_cube):
    cube = draw_cube((16, 16), 128, 3e4, 6000, sigma=8)
    cube[np.arange(128) > np.random.default_rng(0).integers(100, 128, (16, 16, 1))] = 0
    assert load(cube, bin_width="8ps").photons == cube.sum()


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_shape_decides_the_bins(photons, order):
    if order.index(0) < order.index(1):
        photons.check(load(photons.cube.transpose(order), shape=(5, 7), bin_width="8ps"))
    else:
        with pytest.raises(InputError, match="holds no image"):
            load(photons.cube.transpose(order), shape=(5, 7), bin_width="8ps")


@pytest.mark.parametrize(("signal", "background"), [(20, 10), (4, 20)])
def test_the_picture_shows_a_wrong_scan_or_shape(draw_cube, offers, signal, background):
    cube = draw_cube((48, 64), signal=signal, background=background)

    def doubt(shape, scan=None):
        capture = load(cube.reshape(-1, 128), axes=["pixel", "bin"], shape=shape, scan=scan, bin_width="8ps")
        return doubt_arrangement(capture, scan)

    assert doubt((48, 64)) is None and doubt((64, 48), "columns") is None
    assert offers(doubt((48, 64), "serpentine")) == [{"scan": "rows"}]
    for shape in [(64, 48), (96, 32)] + [(24, 128)] * (signal > background):  # two copies differ little from one
        assert {"shape": [48, 64], "scan": "rows"} in offers(doubt(shape))


@pytest.mark.parametrize("scene", ["noise", "wall", "stripes"])
def test_no_false_alarm(scene):
    rng = np.random.default_rng(0)
    rate = np.full((24, 32, 64), 0.1)
    if scene != "noise":
        rate[np.arange(24), :, rng.integers(0, 64, 24) if scene == "stripes" else 20] = 20
    assert doubt_arrangement(load(rng.poisson(rate), time_axis="last", bin_width="8ps"), None) is None


def test_inspect_prints_the_notes_and_warns_of_a_serpentine(draw_cube, tmp_path, capsys):
    cube = draw_cube()
    cube[1::2] = cube[1::2, ::-1]
    np.save(tmp_path / "a.npy", cube / 3)
    words = ["inspect", str(tmp_path / "a.npy"), "instrument.bin_width=100ps", f"output={tmp_path}"]
    assert main(words) == 0
    printed = capsys.readouterr()
    assert "average of 3" in printed.out and f"Read all {cube.sum():,} photons" in printed.out
    assert "Try scan=serpentine" in printed.err
