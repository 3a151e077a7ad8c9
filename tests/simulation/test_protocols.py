"""The published protocol, against its definition and against files that another group made with it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import io, ndimage, stats

import unmix_torch as ut
from unmix_torch.simulation import parse_level
from unmix_torch.simulation._lindell import fill_harmonically


def ramp(height, width):
    return ut.Scene(torch.linspace(1.5, 2.5, height * width).view(height, width), torch.ones(height, width))


@pytest.mark.parametrize("name", ["Art", "Books", "Bowling1", "Dolls"])
def test_shrunk_bilinearly_the_depths_are_the_published_ones(data, name):
    def triangle(old, new):
        """Antialiased linear interpolation as a matrix, with mirrored edges."""
        scale, source = old / new, np.arange(-16, old + 16)
        weights = (1 - abs(source + 0.5 - scale * (np.arange(new)[:, None] + 0.5)) / scale).clip(0)
        return (weights / weights.sum(1, keepdims=True)) @ np.eye(old)[np.pad(np.arange(old), 16, "symmetric")]

    depth = ut.simulate(name, protocol="lindell", level="0:0").truth.depth.numpy()
    assert depth.shape == (576, 640 if name == "Bowling1" else 704)
    published = io.loadmat(data / f"published/LR_{name}_2_100.mat")["depth"]
    np.testing.assert_allclose(triangle(576, 72) @ depth @ triangle(depth.shape[1], 88).T, published, atol=1e-6, rtol=0)


@given(st.integers(0, 1000), st.floats(0.05, 0.9))
def test_each_hole_is_the_mean_of_its_neighbours(seed, share):
    rng = np.random.default_rng(seed)
    depth, holes = rng.uniform(1, 3, (6, 7)), rng.random((6, 7)) < share
    holes[3, 3] = False
    filled, ring = fill_harmonically(depth, holes), 1 - np.pad([[1]], 1)
    sums, counts = (ndimage.convolve(image, ring, mode="constant") for image in (filled, np.ones((6, 7))))
    np.testing.assert_allclose(filled, np.where(holes, sums / counts, depth))


def test_the_edges_are_repeated_and_a_multiple_of_64_grows_too():
    scene = ramp(61, 64)
    padded = ut.simulate(scene, protocol="lindell", level="0:0").truth.depth
    np.testing.assert_array_equal(padded, np.pad(scene.depth, [(1, 2), (32, 32)], "edge"))


def test_the_small_protocol_shrinks_bicubically():
    rough = ut.Scene(2 + torch.rand(120, 100, generator=torch.Generator().manual_seed(0)), torch.ones(120, 100))
    full, small = (ut.simulate(rough, protocol=name, level="0:0").truth.depth for name in ("lindell", "lindell_small"))
    expected = np.array(Image.fromarray(full.numpy()).resize((16, 16), Image.Resampling.BICUBIC))
    np.testing.assert_allclose(small[2:-2, 2:-2], expected[2:-2, 2:-2], rtol=1e-6)  # Pillow has other edges


def test_photons_follow_the_point_sampled_pulse_about_the_rounded_bin():
    capture = ut.simulate(ramp(60, 60), protocol="lindell", level="200:0")
    row, col, tick = capture.events()
    centre = (2 * capture.truth.depth.double() / 3e8 / 80e-12).round() - 1
    offsets = np.arange(-6, 7)
    counts = np.array([(tick - centre[row, col] == offset).sum() for offset in offsets])
    pulse = stats.norm.pdf(offsets * 80, scale=135)
    assert capture.span == 1024 and stats.chisquare(counts, counts.sum() * pulse / pulse.sum()).pvalue > 0.001
    # The middle of the right bin is off by the rounding alone, which is uniform over a bin of 12 mm.
    error = (capture.depth_at(centre.float()) - capture.truth.depth)[2:-2, 2:-2]
    assert abs(error.mean()) < 1e-4 and error.std() == pytest.approx(0.012 / 12**0.5, rel=0.01)


def test_reindeers_black_is_lifted():
    intensity = torch.tensor([[0.002, 0.004]])
    for name, ratio in {"Reindeer": 2.5, "Other": 0.5}.items():
        signal = ut.simulate(ut.Scene(torch.ones(1, 2), intensity, name=name), protocol="lindell").truth.signal
        assert signal[0, 0] / signal[0, -1] == pytest.approx(ratio)


def test_a_level_is_a_pair_and_yamls_reading_of_it_is_explained():
    assert parse_level("0.5:1e2") == parse_level([0.5, 100]) == (0.5, 100)
    for level, cause in [(602, "YAML reads 10:2"), ("2", "2:50"), ("2:-1", "2:50"), ("1:2:3", "2:50")]:
        with pytest.raises(ut.InputError, match=cause):
            parse_level(level)
    with pytest.raises(ut.InputError, match="Leave out signal"):
        ut.simulate(ramp(2, 2), level="2:50", signal=3)
