"""Designing an instrument by gradient

Is the shortest pulse the best? Not if the timer's bins are wide: a pulse that fits in one bin does not tell where in
the bin it lies. The photon model is differentiable in the pulse's width, so gradient descent on the Cramér-Rao bound
finds the best width. A simulation then checks it.
"""

import torch

import unmix_torch as ut
from unmix_torch.physics import PhotonModel

BIN, SIGNAL, BACKGROUND = 500e-12, 100.0, 50.0
lidar = {"bin_width": BIN, "period": 64 * BIN, "gate": (0, 64 * BIN)}
times = 20 + torch.linspace(0, 1, 33)[None, :-1]  # returns all over one bin

log_width = torch.tensor(50e-12).log().requires_grad_()
optimizer = torch.optim.Rprop([log_width], lr=0.2)
for _ in range(25):
    model = PhotonModel(ut.Instrument(pulse=ut.GaussianPulse(log_width.exp()), background=BACKGROUND, **lidar), (1, 32))
    variance = 1 / (SIGNAL * model.moments(model.pixels, times, torch.tensor(SIGNAL)).information)
    optimizer.zero_grad()
    variance.mean().log().backward()
    optimizer.step()
best = log_width.exp().item()

ramp = ut.Scene(depth=torch.linspace(2, 2.6, 32 * 32).view(32, 32), intensity=torch.ones(32, 32))
errors = {}
for name, width in {"short": 50e-12, "long": 500e-12, "designed": best}.items():
    capture = ut.simulate(ramp, signal=SIGNAL, background=BACKGROUND, pulse=ut.GaussianPulse(width), **lidar)
    result = ut.reconstruct(capture, ut.Pixelwise())
    errors[name] = ut.score(result, capture)["depth_rmse"]
    print(f"{name}, {1e12 * width:.0f} ps: depth RMSE {1000 * errors[name]:.1f} mm")
result.save("outputs/gallery/design_an_instrument")
