"""Rejects the accepted clusters that are noise after all; Section IV-D of the paper suggests this step."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.photons.returns import signed_poisson_llr
from unmix_torch.photons.windowing import Clusters, Windower
from unmix_torch.physics.time_axis import shortest_lag

ROM_RADIUS = 2
ROM_ROUNDS = 2  # overlapping superpixels share noise clusters, and so confirm each other in the first
AGREEMENT = 7.0  # pulse widths
IMAGE_FALSE_ALARM = 1e-4  # the nominal chance that noise anywhere in an image passes for certain signal
SHORTFALL = 3.0  # a log-likelihood ratio that under 1% of the pixels on their lenders' surface reach
FEWEST_ROUGH_PAIRS = 8  # fewer could all lie along one edge


def censor(windower: Windower, clusters: Clusters, accepted: Tensor) -> Tensor:
    """The (H, W) `accepted` pixels whose cluster is certain, or agrees with its neighbours in a certain group."""
    capture = windower.capture
    tolerance = AGREEMENT * capture.pulse.sigma
    model, period = capture.model, capture.model.axis.period
    own = windower.count_between(clusters.start, clusters.start + windower.width)
    # A pixel with more stray photons than its calibration says, such as a hot one, is judged by those.
    background = torch.maximum(capture.background, capture.counts - own) * capture.live
    if not model.has_uniform_background_rate:
        expected = model.expected_background(model.pixels, clusters.start, clusters.start + windower.width)
        background = background * expected / (windower.window_share * capture.background + 1e-9)

    def is_certain(photons: Tensor, noise: Tensor) -> Tensor:
        return beats_noise(photons, noise, windower.window_share, IMAGE_FALSE_ALARM / math.prod(capture.shape))

    # A pixel that has far fewer photons in the window than its lenders have does not lie on their surface.
    mean_of_members = clusters.size / clusters.members.clamp(min=1) * capture.live
    accepted = accepted & (signed_poisson_llr(own.float(), mean_of_members) > -SHORTFALL)
    certain = accepted & is_certain(own, background)
    for _ in range(ROM_ROUNDS):
        accepted = certain | agrees_with_median(clusters.centre, accepted, tolerance, period)
    group = connected_groups(clusters.centre, accepted, tolerance, period)[accepted]
    photons, noise = (
        image.new_zeros(accepted.numel()).index_add_(0, group, image[accepted])[group] for image in (own, background)
    )
    accepted = certain | accepted.masked_scatter(accepted, is_certain(photons, noise))
    return without_borrowed_fringe(accepted, clusters.members > 1, own, background * windower.window_share)


def without_borrowed_fringe(accepted: Tensor, has_borrowed: Tensor, own: Tensor, noise: Tensor) -> Tensor:
    """Take back the pixels of empty space that borrowing has added round a surface. All images are (H, W).

    A pixel that has borrowed is unsupported if its 3 x 3 pixels hold no more photons than noise does, within one
    standard deviation. It is removed if it lies in a square of 3 x 3 pixels of which none is accepted and supported.

    Args:
        own, noise: each pixel's own photons in its window, and their mean under background alone.
    """
    photons, mean = (_sums_of_nine(pad(image * accepted, (1,) * 4)) for image in (own.float(), noise))
    is_supported = accepted & ~(has_borrowed & (photons <= mean + mean.sqrt()))
    is_empty_square = _sums_of_nine(pad(is_supported.to(torch.uint8), (2,) * 4)) == 0  # also across the border
    return accepted & (_sums_of_nine(is_empty_square.to(torch.uint8)) == 0)


def _sums_of_nine(image: Tensor) -> Tensor:
    """(..., H - 2, W - 2) the sum over each 3 x 3 pixels."""
    rows = image[..., :-2, :] + image[..., 1:-1, :] + image[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def is_too_rough_to_borrow(capture: Capture, clusters: Clusters, accepted: Tensor, tau_fa: float) -> Tensor:
    """Whether most adjacent pixels that each have a cluster of their own see different depths, as in foliage.

    Borrowing and censoring both assume the opposite. The answer is one value, or one for each frame of a batch.
    """

    def count(flags: Tensor) -> Tensor:
        return flags.sum((-2, -1), keepdim=flags.ndim > 2)

    def pairs_along(dim: int) -> Tensor:
        steps = accepted.shape[dim] - 1
        is_pair = accepted.narrow(dim, 0, steps) & accepted.narrow(dim, 1, steps)
        is_apart = capture.model.axis.lag(clusters.centre.diff(dim=dim)).abs() > AGREEMENT * capture.pulse.sigma
        return torch.stack([count(is_pair & ~is_apart), count(is_pair & is_apart)])

    alike, unlike = pairs_along(-2) + pairs_along(-1)
    unlike = unlike - 4 * tau_fa * count(accepted)  # each of a pixel's four neighbours may have accepted noise
    return (unlike >= FEWEST_ROUGH_PAIRS) & (unlike > alike)


def agrees_with_median(time: Tensor, known: Tensor, tolerance: float, period: int | None = None) -> Tensor:
    """Rank-ordered mean (ROM) censoring of an (H, W) image of times, of which some are `known`.

    A known pixel stays if at least a quarter of its 5x5 neighbours are known (6, away from the border), and their
    median is within `tolerance` of it. That is so when fewer than half lie beyond either side, which needs no sort.
    """

    def of_rows(rows: slice) -> Tensor:
        return _agrees_with_median(time[..., rows, :], known[..., rows, :], tolerance, period)

    return in_bands(of_rows, time.shape[-2], cost=8 * time.shape[-1], device=time.device, margin=ROM_RADIUS)


def _agrees_with_median(time: Tensor, known: Tensor, tolerance: float, period: int | None) -> Tensor:
    height, width = time.shape[-2:]
    margins = (ROM_RADIUS,) * 4
    times = pad(time, margins)
    knowns, insides = pad(known.to(torch.uint8), margins), pad(torch.ones_like(known, dtype=torch.uint8), margins)
    neighbours, voters, early, late = insides.new_zeros(4, *time.shape)
    for top, left in itertools.product(range(2 * ROM_RADIUS + 1), repeat=2):
        if top == left == ROM_RADIUS:
            continue
        there = ..., slice(top, top + height), slice(left, left + width)
        lag = shortest_lag(times[there] - time, period)
        neighbours += insides[there]
        voters += knowns[there]
        early += knowns[there] * (lag < -tolerance)
        late += knowns[there] * (lag > tolerance)
    return known & (4 * voters >= neighbours) & (2 * torch.maximum(early, late) < voters)


def connected_groups(time: Tensor, known: Tensor, tolerance: float, period: int | None = None) -> Tensor:
    """(H, W) labels, equal for `known` pixels that a path of steps within `tolerance` joins."""
    from scipy.ndimage import generate_binary_structure, label

    # A grid twice as fine, with the pixels at its even places and the steps between them.
    height, width = time.shape[-2:]
    grid = known.new_zeros(*time.shape[:-2], 2 * height - 1, 2 * width - 1)
    is_near_below, is_near_right = (shortest_lag(time.diff(dim=dim), period).abs() <= tolerance for dim in (-2, -1))
    grid[..., ::2, ::2] = True
    grid[..., 1::2, ::2] = known[..., 1:, :] & known[..., :-1, :] & is_near_below
    grid[..., ::2, 1::2] = known[..., 1:] & known[..., :-1] & is_near_right
    within_a_frame = np.pad(generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
    labels = label(grid.cpu().numpy(), within_a_frame if time.ndim > 2 else None)[0][..., ::2, ::2]
    return torch.as_tensor(labels - 1, dtype=torch.int64, device=time.device)
