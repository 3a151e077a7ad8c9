"""Random scenes of overlapping shapes, for training with no data folder."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from unmix_torch.simulation import Scene


def procedural_scene(side: int, rng: np.random.Generator) -> Scene:
    """Textured, slanted and curved shapes, some thin, from 1 to 2 m before a wall; `side` pixels square."""
    grid = np.mgrid[:side, :side] / 128
    depth = 2.2 + np.tensordot(rng.normal(0, 0.05, 2), grid - grid.mean(), 1) * min(128 / side, 1)
    intensity = _texture(side, rng)
    for distance in np.sort(rng.uniform(1, 2, rng.integers(2, 5 + side // 12)))[::-1]:
        angle = rng.uniform(0, np.pi)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        local = np.tensordot(turn, grid - rng.uniform(0, side / 128, (2, 1, 1)), 1)
        radii = np.exp(rng.uniform(np.log([0.01, 0.08]), np.log([0.3, 0.6])))
        radius = np.linalg.norm(local / radii[:, None, None], ord=rng.choice([1, 2, 2, 8]), axis=0)
        inside = radius < 1
        bulge = rng.uniform(0, 0.3) * radii.min() * np.sqrt(np.clip(1 - radius**2, 0, 1))
        surface = distance + np.tensordot(rng.normal(0, 0.1, 2), local, 1) - bulge
        depth, intensity = np.where(inside, surface, depth), np.where(inside, _texture(side, rng), intensity)
    return Scene(torch.tensor(depth, dtype=torch.float32), torch.tensor(intensity, dtype=torch.float32))


def _texture(side: int, rng: np.random.Generator) -> NDArray[np.float64]:
    noise = gaussian_filter(rng.normal(size=(side, side)), np.exp(rng.uniform(0, 2.3, 2)))
    pattern = np.tanh(noise / noise.std() * np.exp(rng.uniform(-1, 2)))  # from soft shading to hard print
    return rng.uniform(0.1, 1) * np.exp(rng.uniform(0, 0.8) ** 2 * pattern)
