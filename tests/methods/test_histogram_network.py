import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import unmix_torch as ut
from unmix_torch.methods.histogram_network import _overlapping

LIDAR = {"protocol": "histogram", "period": 128 * 80e-12}


class Peak(nn.Module):
    """The soft argmax of the counts, summed over 3 bins of 3 x 3 pixels."""

    def __init__(self):
        super().__init__()
        self.dropout, self.shapes = nn.Dropout(0.9), set()

    def forward(self, counts):
        self.shapes.add(tuple(counts.shape))
        sums = nn.functional.conv3d(self.dropout(counts), counts.new_ones(1, 1, 3, 3, 3), padding=1)
        return (sums.softmax(2) * torch.arange(counts.shape[2], device=counts.device)[:, None, None]).sum(2)


@pytest.fixture(scope="module")
def capture():
    rows, cols = torch.meshgrid(torch.arange(21.0), torch.arange(30.0), indexing="ij")
    return ut.simulate(
        ut.Scene(0.7 + 0.004 * rows + 0.003 * cols, torch.ones(21, 30)), signal=20, background=5, **LIDAR
    )


def test_tiles_give_the_whole_images_unbiased_depth_and_no_reflectivity(capture, device):
    network = Peak()
    tiled = ut.reconstruct(capture, ut.HistogramNetwork(network, tile=8, margin=1), device=device)
    assert network.shapes == {(1, 1, 128, 8, 8)} and network.training
    torch.testing.assert_close(tiled.depth, ut.reconstruct(capture, ut.HistogramNetwork(Peak())).depth)
    assert (tiled.depth - capture.truth.depth).mean().abs() < 0.1 * capture.metres_per_tick
    assert tiled.valid.all() and not tiled.has_reflectivity and "reflectivity_mse_db" not in ut.score(tiled, capture)


@given(st.integers(1, 200), st.integers(1, 40), st.integers(0, 10))
def test_every_pixel_is_kept_once_and_far_from_its_tiles_inner_borders(length, core, margin):
    kept = []
    for tile, inner in _overlapping(length, core + 2 * margin, margin):
        assert tile.stop - tile.start == min(core + 2 * margin, length)
        assert tile.start == 0 or inner.start >= margin
        assert tile.stop == length or tile.start + inner.stop <= tile.stop - margin
        kept += range(length)[tile][inner]
    assert kept == list(range(length))


def test_a_wrong_number_of_bins_is_refused(capture):
    fixed = nn.Sequential(nn.Flatten(1, 2), nn.Conv2d(1024, 1, 1))
    for method in ut.HistogramNetwork(Peak(), bins=1024), ut.HistogramNetwork(fixed):
        with pytest.raises(ut.InputError, match="(?s)1024.*has 128 bins"):
            ut.reconstruct(capture, method)
    with pytest.raises(ut.InputError, match="has 100000 bins"):
        ut.reconstruct(ut.simulate(ut.Scene(torch.ones(4, 4), torch.ones(4, 4))), ut.HistogramNetwork(Peak()))
    with pytest.raises(ut.InputError, match=r"\(B, 1, H, W\)"):
        ut.reconstruct(capture, ut.HistogramNetwork(nn.Identity()))


@pytest.mark.filterwarnings("ignore::unmix_torch.UnmixWarning")
@pytest.mark.parametrize("answer", [10.0, 500.0, torch.nan])
def test_a_wrong_depth_is_not_valid(capture, answer):
    class Guess(nn.Module):
        def forward(self, counts):
            return torch.full_like(counts[:, :, 0], answer)

    result = ut.reconstruct(capture, ut.HistogramNetwork(Guess()))
    assert not result.valid.any() and result.depth.isfinite().all() and result.warnings
