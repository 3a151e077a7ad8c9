"""One explanation of the histograms: a pulse, a background and a scene, each refined against the others.

count(p, t) = exposure(p, t) * [flat(p) + shaped(p) * shape(t) + signal(p) * pulse(t - time(p))]
"""

import math
from dataclasses import dataclass

import numpy as np

from unmix_torch.calibration._background_shape import TOLERANCE, is_shaped, narrow_peaks, windowed
from unmix_torch.calibration._histograms import Flags, Floats, Histograms
from unmix_torch.calibration._scene import Scene, detect, expected_returns, fit_scene, fit_width
from unmix_torch.calibration.denoising import smooth_counts
from unmix_torch.physics.background import LEAST_BACKGROUND

ROUNDS = 3
RUNG = 2.5  # the ratio of neighbouring widths that are tried where the pulse is unknown
MOST_GROWTH = 2.2  # of the width from its rung; a wider window takes in lobes and slopes, and so widens without end
LONGEST_TRAIL = 24  # pulse widths
DIMMEST = 0.02  # of the mean level of a part of the background
WEAKEST_ECHO = 0.5  # of its mean level; the optics return light in every pixel, and a fence does not


@dataclass(frozen=True)
class Rival:
    """What is supposed of the instrument. Times are in bins.

    Attributes:
        sigma: the pulse's width; where `fits_width`, the widest to start from.
        shape: (bins,) of the background; None to fit it.
        widest: a peak that all pixels share is a surface if a pulse of this width could make it, and else background.
        echo: the time of a peak that is background however narrow it is, as is all before it.
        zero: the time at which the laser fires. A pulse's trail is shorter than the way to the surface.
    """

    sigma: float
    fits_width: bool = False
    shape: Floats | None = None
    widest: float = 0.0
    echo: int | None = None
    zero: float = 0.0


@dataclass(frozen=True)
class Fit:
    """A rival, refined.

    Attributes:
        shape: (bins,) of the background; None if it is flat.
        background, returns: (pixels, bins) the mean counts of each.
        evidence: nats by which the returns exceed the most that noise reaches in all the pixels.
    """

    sigma: float
    shape: Floats | None
    scene: Scene
    background: Floats
    returns: Floats
    evidence: float


def refine(rival: Rival, data: Histograms) -> Fit:
    """Fit the scene, the pulse and the background in turn."""
    sigma = rung = _best_rung(rival, data) if rival.fits_width else rival.sigma
    shape, background = _first_background(rival, data, sigma)
    for _ in range(ROUNDS):
        found = detect(data, background, sigma, _beyond_echo(rival, data, sigma))
        if rival.fits_width:
            sigma = min(fit_width(found, sigma), MOST_GROWTH * rung)
        scene = fit_scene(found, sigma)
        way = np.median(scene.time[scene.signal > 0]) - rival.zero if scene.signal.any() else 0
        returns = expected_returns(data, background, scene, sigma, max(min(LONGEST_TRAIL * sigma, way), sigma))
        # A cell tells of the background as far as no return, and so no error of the pulse, outshines it.
        weight = (background / (background + returns)) ** 2
        shape, background = _fit_background(rival, data, sigma, returns, weight, background)
    return Fit(sigma, shape, scene, background, returns, found.evidence)


def _best_rung(rival: Rival, data: Histograms) -> float:
    """Of a ladder of widths, that at which most returns stand out."""

    def evidence(sigma: float) -> float:
        background = _first_background(rival, data, sigma)[1]
        return detect(data, background, sigma, _beyond_echo(rival, data, sigma)).evidence

    rungs = max(math.floor(math.log(rival.sigma / 0.4, RUNG)), 0) + 1
    return max(rival.sigma / RUNG ** np.arange(rungs), key=evidence) if rungs > 1 else rival.sigma


def _beyond_echo(rival: Rival, data: Histograms, sigma: float) -> Flags | None:
    return None if rival.echo is None else abs(np.arange(data.bins) - rival.echo) > 2 * max(sigma, 0.5)


def _first_background(rival: Rival, data: Histograms, sigma: float) -> tuple[Floats | None, Floats]:
    """From all photons, and no higher than the emptiest part of the gate allows, as the scene is still among them."""
    nothing = np.zeros(data.counts.shape)
    shape, background = _fit_background(rival, data, sigma, nothing, nothing + 1, None)
    seen, expected = (windowed(each.sum(0), max(sigma, 0.5), data.mode) for each in (data.counts, background))
    most = ((np.sqrt(seen) + 2) ** 2 / expected).min()  # 4 standard errors above
    return shape, background * min(most, 1)


def _fit_background(
    rival: Rival,
    data: Histograms,
    sigma: float,
    returns: Floats,
    weight: Floats,
    last: Floats | None,
) -> tuple[Floats | None, Floats]:
    """The (bins,) shape and the (pixels, bins) mean counts of the background, from the photons beside `returns`."""
    counts, exposure = weight * (data.counts - returns), weight * data.exposure
    shape = rival.shape
    if shape is None:
        # Each pixel counts at its own level, as the pixels that a return leaves free differ from bin to bin.
        rate = 1 if last is None else last / data.exposure
        levels = 1 if last is None else rate / np.mean(rate, 0)
        shape = _fit_shape(rival, data, sigma, counts.sum(0).clip(min=0), (exposure * levels).sum(0), returns.sum())
    rate = _fit_levels(counts, exposure, shape, WEAKEST_ECHO if rival.echo is not None else DIMMEST)
    return shape, data.exposure * rate.clip(min=LEAST_BACKGROUND / data.bins)


def _fit_shape(
    rival: Rival, data: Histograms, sigma: float, counts: Floats, exposure: Floats, signal: float
) -> Floats | None:
    """The rate behind the pooled (bins,) `counts`, without its narrow peaks; None where flat will do."""
    is_free = np.ones(data.bins, bool)
    for width in {sigma, max(sigma, rival.widest)}:
        is_free &= ~narrow_peaks(counts, exposure, width, data.mode)
    if rival.echo is not None:
        rate = windowed(counts, sigma, data.mode) / windowed(exposure, sigma, data.mode)
        falls = np.append(np.diff(rate[rival.echo + 1 :]) < 0, False)
        is_free[: rival.echo + 2 + falls.argmin()] = True
    counts, exposure = counts * is_free, exposure * is_free
    if counts.sum() <= 0:
        return None
    if rival.echo is None and not is_shaped(counts, exposure, signal):
        return None
    shape = smooth_counts(counts, exposure, "wrap" if data.cyclic else "reflect")
    return np.maximum(shape, shape.mean() / 1000)


def _fit_levels(counts: Floats, exposure: Floats, shape: Floats | None, least_shaped: float) -> Floats:
    """(pixels, bins) the background's rate: each pixel's level of the shape's floor, and of what stands on that.

    The levels are weighted least squares, drawn towards their mean as far as noise explains their scatter.
    """
    bins = counts.shape[1]
    is_flat = shape is None or np.ptp(shape) <= TOLERANCE * shape.min()
    shape = np.ones(bins) if shape is None else shape
    shape = shape * (max(counts.sum(), LEAST_BACKGROUND) / (exposure.sum(0) @ shape))
    floor = np.minimum(shape, np.quantile(shape, 0.05))
    parts = shape[None] if is_flat else np.stack([floor, shape - floor])
    identity = np.eye(len(parts))
    information = (exposure @ (parts[:, None] * parts / shape).reshape(-1, bins).T).reshape(-1, *identity.shape)
    score = (counts @ (parts / shape).T - information.sum(2))[..., None]  # at the levels 1
    noise = np.linalg.inv(information + 1e-3 * identity)
    scatter, error = (noise @ score)[..., 0] ** 2, noise.diagonal(axis1=1, axis2=2)
    trust = 1 / (error + np.median(error, 0)) ** 2
    variance = ((trust * (scatter - error)).sum(0) / trust.sum(0)).clip(min=1e-6)
    levels = 1 + np.linalg.solve(information + identity / variance, score)[..., 0]
    return np.maximum(levels, [DIMMEST, least_shaped][: len(parts)]) @ parts
