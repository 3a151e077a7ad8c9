"""A movie

A ball flies towards a small array. The frames come from a generator, as they would from a camera; a file with a frame
axis serves as well. The instrument is calibrated once, and `movie.gif` and `viewer.html` show the flight.
"""

import torch

import unmix_torch as ut
from unmix_torch.io import load_result

distances = torch.linspace(3.5, 1.5, 24)
rows, columns = torch.meshgrid(torch.arange(32.0), torch.arange(32.0), indexing="ij")


def camera():
    for frame, distance in enumerate(distances):
        on_ball = torch.hypot(rows - 16, columns - 4 - frame) < 14 / distance
        scene = ut.Scene(torch.where(on_ball, distance, 4 + rows / 100), 1.0 + on_ball)
        yield ut.simulate(scene, signal=10, background=20, protocol="histogram", seed=frame).events()


movie = ut.reconstruct_movie(camera(), ut.Soft(), shape=(32, 32), bin_width="80ps")
movie.save("outputs/gallery/movie", formats=["html"])

depth = load_result("outputs/gallery/movie").depth  # (images, rows, columns)
error = float((depth[:, 16, 4:28].diagonal() - distances).abs().max())
print(f"The ball's centre is found to within {error:.4f} m in all {len(depth)} images")
