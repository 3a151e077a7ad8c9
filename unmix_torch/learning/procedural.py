"""Random scenes of overlapping shapes, and random changes to any scene, for training."""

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
    paint = ((_smooth_noise(scene, (3, 25), rng) - rng.uniform(0.6, 1.4)) * 8).sigmoid() * rng.uniform(0.75, 1)
    return Scene(scene.depth, scene.intensity * (1 - paint), scene.known)


def as_small_target(scene: Scene, rng: np.random.Generator) -> Scene:
    """A few blots of `scene`, with 1 to 10% of its pixels, in empty sky."""
    noise = _smooth_noise(scene, (3, 15), rng)
    return Scene(scene.depth, scene.intensity * (noise >= noise.quantile(rng.uniform(0.9, 0.99))), scene.known)


def behind_foliage(scene: Scene, rng: np.random.Generator) -> Scene:
    """`scene` behind leaves of a few pixels, at depths of their own, which hide a tenth to a half of it."""
    cover, scatter, shade = (_smooth_noise(scene, (1, 4), rng) for _ in range(3))
    is_leaf = cover > rng.uniform(0, 1.2)
    leaves = scene.depth.min() * (0.85 + rng.uniform(0.01, 0.1) * scatter.tanh())
    intensity = scene.intensity.mean() * (0.4 * shade).exp()
    known = None if scene.known is None else scene.known | is_leaf
    return Scene(leaves.where(is_leaf, scene.depth), intensity.where(is_leaf, scene.intensity), known)


def with_strong_contrast(scene: Scene, rng: np.random.Generator) -> Scene:
    """`scene` with sharp patches that are 10 to 100 times as bright as the rest."""
    is_bright = _smooth_noise(scene, (4, 25), rng) > rng.uniform(0, 1.5)
    return Scene(scene.depth, scene.intensity * (1 + is_bright * 10 ** rng.uniform(1, 2)), scene.known)


def as_tiny_image(scene: Scene, rng: np.random.Generator) -> Scene:
    """Evenly spaced pixels of `scene`, 3 to 16 along each side, as a sensor with a few zones sees it."""
    rows, cols = (slice(None, None, -(-length // int(rng.integers(3, 17)))) for length in scene.depth.shape)
    return scene.crop(rows, cols)


def _smooth_noise(scene: Scene, grains: tuple[float, float], rng: np.random.Generator) -> torch.Tensor:
    """An image of the scene's shape and about unit variance, whose grain in pixels lies between `grains`."""
    grain = np.exp(rng.uniform(np.log(grains[0]), np.log(grains[1]), 2))
    coarse = torch.from_numpy(rng.normal(size=np.ceil(scene.depth.shape / grain).astype(int) + 1)).float()
    return torch.nn.functional.interpolate(coarse[None, None], scene.depth.shape, mode="bicubic")[0, 0]


def _texture(side: int, rng: np.random.Generator) -> NDArray[np.float64]:
    noise = gaussian_filter(rng.normal(size=(side, side)), np.exp(rng.uniform(0, 2.3, 2)))
    pattern = np.tanh(noise / noise.std() * np.exp(rng.uniform(-1, 2)))  # from soft shading to hard print
    return rng.uniform(0.1, 1) * np.exp(rng.uniform(0, 0.8) ** 2 * pattern)
