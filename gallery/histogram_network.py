"""A network on histograms

Most published networks map a cube of photon counts to a depth image. `HistogramNetwork` makes a method of one, so that
it is trained, run in tiles and scored like any other. This tiny one has two 3D convolutions and a soft argmax.
"""

import torch
from torch import nn

import unmix_torch as ut
from unmix_torch.learning import train


class Tiny(nn.Module):
    bins = 64

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv3d(1, 4, (5, 3, 3), padding="same"), nn.ReLU(), nn.Conv3d(4, 1, 3, padding=1)
        )

    def forward(self, counts: torch.Tensor) -> torch.Tensor:
        bins = torch.arange(self.bins, device=counts.device)[:, None, None]
        return (self.layers(counts).softmax(2) * bins).sum(2)


torch.manual_seed(0)
method = ut.HistogramNetwork(Tiny())
sizes = {"tiles": 12, "tile_size": 16, "batch_size": 2, "epochs": 8, "learning_rate": 0.15}
train("outputs/gallery/histogram_network/training", method=method, scenes="procedural", levels="2:10", **sizes)

rows, cols = torch.meshgrid(torch.arange(48.0), torch.arange(80.0), indexing="ij")
scene = ut.Scene(torch.where((rows - 24).hypot(cols - 30) < 14, 0.3, 0.45 + 0.001 * cols), torch.ones(48, 80))
capture = ut.simulate(scene, level="2:10", bin_width=80e-12, period=64 * 80e-12)
errors = {}
for name, each in {"pixelwise": ut.Pixelwise(), "network": method}.items():
    result = ut.reconstruct(capture, each)
    errors[name] = ut.score(result, capture)["depth_rmse"]
    print(f"{name}: depth RMSE {1000 * errors[name]:.0f} mm")
result.save("outputs/gallery/histogram_network")
