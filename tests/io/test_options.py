import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from unmix_torch import InputError
from unmix_torch.io import load
from unmix_torch.io.options import instrument_fields
from unmix_torch.io.units import parse_time


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("8ps", 8e-12), ("100 ns", 1e-7), ("1.5µs", 1.5e-6), ("10us", 1e-5), ("8e-12", 8e-12), ("-2NS", -2e-9)],
)
def test_times_with_units(text, seconds):
    assert parse_time("t", text) == seconds


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "tif", "csv", "txt", "png"])
def test_maps_from_files(photons, tmp_path, suffix):
    image, path = (np.arange(35, dtype=np.uint8).reshape(5, 7) % 9 == 1) * np.uint8(7), tmp_path / f"map.{suffix}"
    {
        "npy": lambda: np.save(path, image),
        "npz": lambda: np.savez(path, mask=image, background=image),
        "mat": lambda: scipy.io.savemat(path, {"B": image, "n": 3}),
        "tif": lambda: tifffile.imwrite(path, image),
        "csv": lambda: np.savetxt(path, image, delimiter=",", header="a map"),
        "txt": lambda: np.savetxt(path, image),
        "png": lambda: Image.fromarray(image).save(path),
    }[suffix]()
    capture = load(photons.cube, bin_width="8ps", background=str(path), mask=path)
    np.testing.assert_array_equal(capture.background, image)
    np.testing.assert_array_equal(capture.counts, photons.cube.sum(2) * (image == 0))


def test_a_measured_pulse_loses_its_floor(tmp_path):
    tick = np.arange(400)
    counts = 20 + 1000 * np.exp(-0.5 * ((tick - 150) / 10) ** 2)
    np.savetxt(tmp_path / "irf.csv", np.c_[tick, counts], delimiter=",", header="bin,counts", comments="")
    pulse = instrument_fields(bin_width="8ps", pulse_shape=tmp_path / "irf.csv")["pulse"]
    assert pulse.sigma / 80e-12 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gate": "10ns"}, "start,stop"),
        ({"gate": ["1ns"]}, "start,stop"),
        ({"background": "none.npy"}, "instrument.background: none.npy: there is no such file"),
        ({"background": -1}, "instrument.background"),
        ({"background": np.ones((7, 5))}, "has the shape"),
        ({"mask": [1, 2]}, "must be an image"),
        ({"pulse_sigma": "1ns", "pulse_shape": [1, 2, 1]}, "Give one"),
    ],
)
def test_bad_values(photons, options, message):
    with pytest.raises(InputError, match=message):
        load(photons.cube, bin_width="8ps", **options)
