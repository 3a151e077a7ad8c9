import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from unmix_torch.optim.filters import box_mean, box_sum, fill_from_nearest


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 5))
def test_box_filters_equal_scipys(device, height, width, radius):
    image = np.random.default_rng(0).random((height, width), dtype=np.float32)
    sums, sizes = (ndimage.convolve(x, np.ones((2 * radius + 1,) * 2), mode="constant") for x in (image, image * 0 + 1))
    np.testing.assert_allclose(box_sum(torch.tensor(image, device=device), radius).cpu(), sums, rtol=1e-5)
    np.testing.assert_allclose(box_mean(torch.tensor(image, device=device), radius).cpu(), sums / sizes, rtol=1e-5)


def test_holes_take_the_nearest_value(device):
    image = torch.tensor([[1.0, 0, 0, 0, 0, 7]], device=device)
    assert fill_from_nearest(image, image > 0).tolist() == [[1, 1, 1, 7, 7, 7]]
