import numpy as np
import pytest
import torch
from scipy import ndimage

from unmix_torch import Capture, GaussianPulse, Instrument
from unmix_torch.photons.censoring import agrees_with_median, censor, connected_groups
from unmix_torch.photons.superpixels import square_around
from unmix_torch.photons.windowing import Clusters, Windower


@pytest.mark.parametrize("period", [None, 100])
def test_rom_equals_a_sorted_median(device, period):
    rng = np.random.default_rng(0)
    time = np.where(rng.random((20, 20)) < 0.7, rng.normal(0, 4, (20, 20)), rng.uniform(0, 100, (20, 20))) % 100
    known = rng.random((20, 20)) < 0.4
    kept = agrees_with_median(torch.tensor(time).float().to(device), torch.tensor(known).to(device), 7, period).cpu()
    for row, col in np.ndindex(16, 16):
        around = known[row : row + 5, col : col + 5].copy()
        around[2, 2] = False
        lags = time[row : row + 5, col : col + 5][around] - time[row + 2, col + 2]
        lags = np.sort((lags + 50) % 100 - 50 if period else lags)
        agrees = len(lags) >= 6 and np.abs(lags[[(len(lags) - 1) // 2, len(lags) // 2]]).max() <= 7
        assert kept[row + 2, col + 2] == (known[row + 2, col + 2] and agrees)
    assert 0 < kept.sum() < known.sum()


def test_groups_end_at_gaps_and_at_jumps_but_not_at_the_periods_end(device):
    known = torch.rand(20, 20, generator=torch.Generator().manual_seed(0)) < 0.6
    time = torch.zeros(20, 20)
    time[::2], time[:, 10:] = 99, 50
    found = connected_groups(time.to(device), known.to(device), 7, 100).cpu()[known].tolist()
    halves = np.hstack([ndimage.label(known[:, :10])[0], 1000 + ndimage.label(known[:, 10:])[0]])[known].tolist()
    assert len(set(found)) == len(set(halves)) == len(set(zip(found, halves, strict=True)))


def test_a_pixel_without_photons_in_a_bright_surfaces_window_is_not_on_it():
    pixel = np.delete(np.arange(81), 40).repeat(12)
    lidar = Instrument(1.0, None, (0.0, 200.0), GaussianPulse(1.0), background=1.0)
    windower, pixels = Windower(Capture.from_pixels(pixel, np.full(len(pixel), 50), (9, 9), lidar), 4), torch.arange(81)
    clusters = Clusters(*(field.view(9, 9) for field in windower(pixels, *square_around(pixels, (9, 9), 1))))
    valid = censor(windower, clusters, windower.accepts(clusters, 0.01))
    assert (~valid).flatten().nonzero().tolist() == [[40]]
