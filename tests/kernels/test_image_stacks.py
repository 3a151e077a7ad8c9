import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from unmix_torch._kernels.gaussian import gaussian_density
from unmix_torch._kernels.image_stacks import convolve, neighbour_sum

SHAPES = st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 4))


@given(SHAPES, st.integers(0, 7), st.integers(0, 7))
def test_convolve_equals_scipys(shape, above, before):
    rng = np.random.default_rng(0)
    images, kernel = rng.random(shape, np.float32), rng.random((2 * above + 1, 2 * before + 1), np.float32)
    expected = ndimage.convolve(images, kernel[..., None], mode="constant")
    assert np.allclose(convolve(torch.from_numpy(images), torch.from_numpy(kernel)), expected, atol=1e-4)


@given(SHAPES, st.integers(1, 5))
def test_neighbour_sum_equals_indexing(shape, count):
    rng = np.random.default_rng(0)
    images, weights = rng.random(shape, np.float32), rng.random((*shape[:2], count), np.float32)
    neighbours = rng.integers(0, shape[0] * shape[1], weights.shape)
    expected = (images.reshape(-1, shape[2])[neighbours] * weights[..., None]).sum(2)
    assert np.allclose(neighbour_sum(*map(torch.from_numpy, (images, neighbours, weights))), expected, atol=1e-5)


@given(st.floats(0.05, 500))
def test_the_gaussian_equals_scipys(sigma):
    offset = torch.linspace(-20, 20, 81) * sigma
    assert np.allclose(gaussian_density(offset, sigma), stats.norm.pdf(offset, scale=sigma), rtol=1e-4, atol=1e-20)
