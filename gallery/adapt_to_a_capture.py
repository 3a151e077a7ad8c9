"""Adapting to a capture

A real capture has no truth, but some of its photons can be held out, and a good result predicts them. Here that teaches
a one-layer network, which starts as `soft`, what this scene looks like. The truth serves only to check the outcome.
"""

import torch
from torch import nn

import unmix_torch as ut
from unmix_torch.learning import train

stripes = (torch.arange(96) // 2 % 2).expand(64, 96)  # too fine for total variation, which smooths them away
scene = ut.Scene(depth=2 + 0.001 * torch.arange(96.0).expand(64, 96), intensity=1 + 2.0 * stripes)
capture = ut.simulate(scene, signal=6, background=10)

network = nn.Conv2d(ut.Learned.IN_CHANNELS, ut.Learned.OUT_CHANNELS, (7, 1), padding="same")
for parameter in network.parameters():
    nn.init.zeros_(parameter)
method = ut.Learned(network=network)
sizes = {"tiles": 8, "tile_size": 32, "batch_size": 1, "epochs": 3, "learning_rate": 0.02}
train("outputs/gallery/adapt_to_a_capture/training", method=method, captures=[capture.changed(truth=None)], **sizes)

errors = {}
for name, each in {"soft": ut.Soft(), "adapted": method}.items():
    result = ut.reconstruct(capture, each)
    errors[name] = ut.score(result, capture)["reflectivity_mse_db"]
    print(f"{name}: reflectivity MSE {errors[name]:.1f} dB")
result.save("outputs/gallery/adapt_to_a_capture")
