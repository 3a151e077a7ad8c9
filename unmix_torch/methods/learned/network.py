"""The shipped network: a small U-Net from the features to the outputs. Any other module can take its place."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from unmix_torch._kernels.bands import in_bands
from unmix_torch.methods.learned._proposals import CANDIDATES
from unmix_torch.methods.learned.features import FEATURES
from unmix_torch.methods.learned.outputs import OUTPUTS

__all__ = ["UNet"]

SHIPPED_WEIGHTS = Path(__file__).with_name("refiner.safetensors")
# Of the files that hold only this network. `Method.save` has taken their place, but they are still read.
FORMAT = {"format": "unmix_torch.refiner", "format_version": "2"}
READABLE_VERSIONS = ("1", "2")
WIDTHS = (32, 48, 64)
STRIDE = 2 ** (len(WIDTHS) - 1)
MARGIN = 32  # pixels; no output depends on an input further away
TILE = 12 * MARGIN  # so that the margins add a third to the work at most


class Residual(nn.Module):
    """Two 3x3 convolutions, added to their input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, images: Tensor) -> Tensor:
        return self.second(self.first(images).relu_()).add_(images)


class Level(nn.Module):
    """One resolution of the U-Net, with all coarser ones inside it."""

    def __init__(self, width: int, *coarser: int) -> None:
        super().__init__()
        self.before, self.after = Residual(width), Residual(width)
        self.inner = None
        if coarser:
            down, up = nn.Conv2d(width, coarser[0], 2, stride=2), nn.ConvTranspose2d(coarser[0], width, 2, stride=2)
            self.inner = nn.Sequential(down, Level(*coarser), up)

    def forward(self, images: Tensor) -> Tensor:
        images = self.before(images)
        return self.after(images if self.inner is None else images + self.inner(images))


class UNet(nn.Module):
    """(B, `Learned.IN_CHANNELS`, H, W) -> (B, `Learned.OUT_CHANNELS`, H, W). Untrained, it returns zeros."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(FEATURES, 48, 1), nn.ReLU(inplace=True), nn.Conv2d(48, WIDTHS[0], 1))
        self.body = Level(*WIDTHS)
        self.head = nn.Conv2d(WIDTHS[0], OUTPUTS, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        """A large image goes through in overlapping tiles, which changes nothing but the memory needed."""
        height, width = features.shape[-2:]

        def in_tiles(work: Callable[[slice], Tensor], length: int, dim: int) -> Tensor:
            device, cost = features.device, FEATURES * TILE
            return in_bands(work, length, cost=cost, device=device, dim=dim, margin=MARGIN, multiple=STRIDE, least=TILE)

        return in_tiles(
            lambda rows: in_tiles(lambda cols: self._whole(features[..., rows, cols]), width, -1), height, -2
        )

    def _whole(self, features: Tensor) -> Tensor:
        batch, channels, height, width = features.shape
        padded = self.head.weight.new_zeros(batch, height + -height % STRIDE, width + -width % STRIDE, channels)
        padded = padded.permute(0, 3, 1, 2)  # convolutions are fastest with the channels last in memory
        padded[..., :height, :width] = features
        return self.head(self.body(self.stem(padded)))[..., :height, :width]


def from_version_1(name: str, tensor: Tensor, no_vote: float = -10.0) -> Tensor:
    """A parameter of the network that had 37 features and 8 candidates, grown so that it ignores the later ones."""
    if name == "stem.0.weight" and tensor.shape[1:2] == (37,):
        return torch.cat([tensor, tensor.new_zeros(len(tensor), FEATURES - 37, *tensor.shape[2:])], 1)
    if name.startswith("head.") and tensor.shape[:1] == (12,):
        later = tensor.new_full((CANDIDATES - 8, *tensor.shape[1:]), no_vote if name == "head.bias" else 0)
        return torch.cat([tensor[8:], tensor[:8], later])
    return tensor
