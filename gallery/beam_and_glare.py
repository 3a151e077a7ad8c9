"""A wide beam, and glare

The beam is wider than the scan's step, which closes the gaps of a fence. The optics also spread 3% of the light into a
halo, which puts a phantom surface round a retroreflector. One kernel describes both.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import unmix_torch as ut

row, column = torch.meshgrid(torch.arange(64.0), torch.arange(80.0), indexing="ij")
is_fence = (row > 36) & ((column % 6 < 3) | ((row - 44).abs() < 2))
is_reflector = (row - 16).hypot(column - 50) < 3.5
depth = torch.where(is_reflector, 1.0, torch.where(is_fence, 1.5, 2.2 + 0.002 * column))
intensity = torch.where(is_reflector, 400.0, torch.where(is_fence, 1.0, 0.3))

distance = (row[:25, :25] - 12).hypot(column[:25, :25] - 12)
core, halo = ((-0.5 * (distance / sigma) ** 2).exp() / sigma**2 for sigma in (1.2, 4.5))
capture = ut.simulate(
    ut.Scene(depth, intensity), signal=400, background=20, bin_width="80ps", beam=0.97 * core + 0.03 * halo
)
results = {
    "before": ut.reconstruct(capture.with_instrument(beam=None), ut.Learned()),
    "after": ut.reconstruct(capture, ut.Learned()),
}
wrong = {name: float(((each.depth - depth).abs() > 0.1).float().mean()) for name, each in results.items()}
print(f"pixels on a wrong surface: {wrong['before']:.1%} without the kernel, {wrong['after']:.1%} with it")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
depths = {name: result.depth for name, result in results.items()} | {"truth": depth}
for axis, (name, image) in zip(axes, depths.items(), strict=True):
    axis.imshow(image, vmin=depth.min(), vmax=depth.max())
    axis.set(title=name, xticks=[], yticks=[])
figure.colorbar(axes[-1].images[0], label="depth (m)")
folder = Path("outputs/gallery/beam_and_glare")
results["after"].save(folder)
figure.savefig(folder / "before_and_after.png", dpi=80)
plt.close(figure)
