"""How the published benchmark prepares a scene (Lindell, O'Toole and Wetzstein 2018, as in the script of PRS-Net)."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from unmix_torch.simulation.scenes import Scene

GREY = (0.2989, 0.5870, 0.1140)
PADDED_MULTIPLE = 64
SHRINK_FACTOR = 8
# The published script mends two scenes by hand.
BOWLING_WALL = 1.962  # metres, for the large holes of Bowling1
REINDEER_BLACK, REINDEER_LIFTED = 0.003, 0.01  # intensities of Reindeer under the first become the second


def full_size(scene: Scene) -> Scene:
    """The scene with its holes filled smoothly, and its edges repeated up to the next multiple of 64 pixels."""
    intensity = scene.intensity if scene.colour is None else scene.colour @ scene.colour.new_tensor(GREY)
    if scene.name.lower() == "reindeer":
        intensity = intensity.masked_fill(intensity < REINDEER_BLACK, REINDEER_LIFTED)
    depth = scene.depth.double().numpy().copy()
    holes = np.zeros(depth.shape, bool) if scene.known is None else ~scene.known.numpy()
    if scene.unmatched is not None:
        holes |= scene.unmatched.numpy()
    if scene.name.lower() == "bowling1":
        large = holes & _near_large_holes(holes)
        depth[large], holes = BOWLING_WALL, holes & ~large
    filled = torch.from_numpy(fill_harmonically(depth, holes)).float()
    rows, cols = (_padded_indices(side) for side in depth.shape)
    return replace(scene, depth=filled, intensity=intensity, unmatched=None).map_images(
        lambda each: each[rows][:, cols]
    )


def small(scene: Scene) -> Scene:
    """The scene of `full_size`, shrunk 8 times. A pixel is known if most of those that it covers are."""
    scene = full_size(scene)
    known = None if scene.known is None else functional.avg_pool2d(scene.known[None].float(), SHRINK_FACTOR)[0] > 0.5
    shrunk = replace(scene, known=None).map_images(_shrink)
    # The bicubic kernel overshoots at an edge, and next to a far wall could take a near depth down to nothing.
    return replace(shrunk, known=known, depth=shrunk.depth.clamp(min=float(scene.depth.min()) / 2))


def fill_harmonically(depth: NDArray[np.float64], holes: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Make each hole the mean of its eight neighbours, or of as many as lie in the image.

    For hole p that is n_p z_p - (sum of z_q over the neighbouring holes) = (sum over the other neighbours).
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import spsolve

    count = int(holes.sum())
    if count in (0, holes.size):
        return depth
    unknown = np.full(depth.shape, -1)
    unknown[holes] = np.arange(count)
    row, col = np.nonzero(holes)
    entries, known_sum = [], np.zeros(count)
    for down, right in set(product((-1, 0, 1), repeat=2)) - {(0, 0)}:
        inside = (row + down >= 0) & (row + down < depth.shape[0]) & (col + right >= 0) & (col + right < depth.shape[1])
        equation, neighbour = np.flatnonzero(inside), (row[inside] + down, col[inside] + right)
        is_hole = holes[neighbour]
        entries.append((np.ones(len(equation)), equation, equation))
        entries.append((-np.ones(is_hole.sum()), equation[is_hole], unknown[neighbour][is_hole]))
        known_sum[equation[~is_hole]] += depth[neighbour][~is_hole]
    values, rows, cols = map(np.concatenate, zip(*entries, strict=True))
    filled = depth.copy()
    filled[holes] = spsolve(coo_array((values, (rows, cols)), shape=(count, count)).tocsc(), known_sum)
    return filled


def _near_large_holes(holes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """An erosion by a disk of radius 3, and then a dilation by one of radius 20, with the disks that MATLAB has.

    The first is a square of 5 pixels. The second is an octagon: a square of 19, grown by a diamond of radius 10.
    """
    from scipy import ndimage

    cores = ndimage.minimum_filter(holes, size=5, mode="constant", cval=True)
    return ndimage.binary_dilation(ndimage.maximum_filter(cores, size=19, mode="constant"), iterations=10)


def _padded_indices(side: int) -> Tensor:
    """For each padded row or column, the one that it repeats. A multiple of 64 grows too, as in the script."""
    extra = PADDED_MULTIPLE - side % PADDED_MULTIPLE
    return (torch.arange(side + extra) - extra // 2).clamp(0, side - 1)


def _shrink(image: Tensor) -> Tensor:
    """Antialiased bicubic interpolation of (H, W, ...) values, which mirrors the image at its edges as MATLAB does."""
    reach = 2  # small pixels that the kernel covers on each side
    planes = np.atleast_3d(image.double().numpy()).transpose(2, 0, 1)
    mirrored = np.pad(planes, [(0, 0), *[(reach * SHRINK_FACTOR,) * 2] * 2], "symmetric")
    shrunk = functional.interpolate(
        torch.from_numpy(mirrored)[None], scale_factor=1 / SHRINK_FACTOR, mode="bicubic", antialias=True
    )[0, :, reach:-reach, reach:-reach]
    return (shrunk[0] if image.ndim == 2 else shrunk.permute(1, 2, 0)).clamp(min=0).float()
