"""Depth at a camera's resolution

A small array of 24 x 32 pixels sits beside a colour camera. Each pixel's histogram tells which depths lie in its patch,
and the camera's image tells where they lie.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import unmix_torch as ut

capture = ut.simulate(
    crop=[60, 348, 200, 584], stride=3, protocol="histogram", level="100:100", guide="scene", upsample=4
)
before = ut.reconstruct(capture.without_footprint(), ut.Learned())
after = ut.reconstruct(capture, ut.Learned())

depths = {"before": capture.footprint.repeat(before.depth), "after": after.depth}
errors = {name: float((depth - capture.truth.depth).abs().mean()) for name, depth in depths.items()}
print(f"mean depth error: {errors['before'] * 1000:.0f} mm without the guide, {errors['after'] * 1000:.0f} mm with it")

figure, (camera, *axes) = plt.subplots(1, 4, figsize=(12, 2.6), layout="constrained")
camera.imshow(capture.guide.permute(1, 2, 0))
camera.set(title="guide", xticks=[], yticks=[])
for axis, (name, depth) in zip(axes, (depths | {"truth": capture.truth.depth}).items(), strict=True):
    axis.imshow(depth, vmin=capture.truth.depth.min(), vmax=capture.truth.depth.max())
    axis.set(title=name, xticks=[], yticks=[])
figure.colorbar(axes[-1].images[0], label="depth (m)")
folder = Path("outputs/gallery/camera_guide")
after.save(folder)
figure.savefig(folder / "before_and_after.png", dpi=80)
plt.close(figure)
