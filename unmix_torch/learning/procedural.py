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


def with_dark_paint(scene: Scene, rng: np.random.Generator) -> Scene:
    """`scene` with blots and streaks that ignore its shapes. Without them, a network takes dark paint for an object."""
    grain = np.exp(rng.uniform(np.log(3), np.log(25), 2))
    coarse = torch.from_numpy(rng.normal(size=np.ceil(scene.depth.shape / grain).astype(int) + 1)).float()
    noise = torch.nn.functional.interpolate(coarse[None, None], scene.depth.shape, mode="bicubic")[0, 0]
    paint = ((noise - rng.uniform(0.6, 1.4)) * 8).sigmoid() * rng.uniform(0.75, 1)
    return Scene(scene.depth, scene.intensity * (1 - paint))


def _texture(side: int, rng: np.random.Generator) -> NDArray[np.float64]:
    noise = gaussian_filter(rng.normal(size=(side, side)), np.exp(rng.uniform(0, 2.3, 2)))
    pattern = np.tanh(noise / noise.std() * np.exp(rng.uniform(-1, 2)))  # from soft shading to hard print
    return rng.uniform(0.1, 1) * np.exp(rng.uniform(0, 0.8) ** 2 * pattern)
