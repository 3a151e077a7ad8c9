import pytest
import torch

from unmix_torch.simulation import Scene


@pytest.fixture(scope="session")
def scene():
    """A bright disc and a dark bar before a slanted wall, 40 x 44."""
    rows, cols = torch.meshgrid(torch.arange(40.0), torch.arange(44.0), indexing="ij")
    disc, bar = (rows - 18) ** 2 + (cols - 16) ** 2 < 100, (cols > 32) & (cols < 39)
    depth = torch.where(disc, 2.0, torch.where(bar, 2.2, 2.4 + 0.002 * rows))
    return Scene(depth, torch.where(disc, 1.0, torch.where(bar, 0.3, 0.55)))
