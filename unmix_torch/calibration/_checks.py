"""Tests of the photons against the model, whatever the method. Each warns, and returns True, if its fault is there.

A fault must be both certain and large enough to matter. Several tests multiply Bayes factors of a fault against the
model. Where the model holds, such a product has a mean of at most 1, so it reaches `ODDS` at most once in `ODDS`.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtrc, logsumexp

from unmix_torch.calibration._histograms import Flags, Floats
from unmix_torch.calibration._scene import MODEL_ERROR, poisson_llr
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, warn

ODDS = 1000
PILE_UP_RATE = 0.2  # photons a pulse; a tenth of them are then lost
MAX_UNEVENNESS = 0.15
DETECTOR_CURE = (
    "Give instrument.detector=first_photon, or free_running with instrument.dead_time and instrument.period; "
    "and instrument.pulses."
)
SKEW = (
    "Neighbouring pixels disagree in time by more than the pulse's width, as no smooth surface does. If each pixel has "
    "its own delay, give their map as instrument.time_offset; `unmix calibrate` measures it."
)

SATURATED_SCATTER = np.array([0.05, 0.2, 0.5])  # of Poisson's variance; the alternatives that are tried
EVEN_BLOCKS = 0.8  # the share of the blocks of four pixels that are supposed to lie on one even surface
LEAST_LATE = 0.01  # of the photons, in the last quarter of the gate
FEWEST_IN_BLOCK = 24  # photons, from which their scatter is about chi-square

# Nats, of all valid pixels and of the clearest fifth. Under both, the images of random captures are often wrong.
LEAST_EVIDENCE, CLEAR_PIXEL = 400, 12

ROUGH = 2.0  # pulse widths, by which a second difference of the delays is rough
ROUGH_CHANCE = 0.01  # that an image in which half of them are rough is taken for a rougher one
PEAK_WINDOW = 3.5  # pulse widths
MOST_ASIDE = 0.05  # of the pixels, whose own peak may lie on either side of their return, as at a scene's edges
MOST_TRIPLES = 1 << 14

OTHER_STRENGTHS = np.array([0.15, 1.0])  # of a return that the fit has missed, beside the fitted one
OTHER_SHARES = np.array([0.02, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 0.9])  # of the valid pixels that may have one
MOST_OTHERS, FEWEST_OTHERS = 0.1, 2.5  # the share of them, and the pixels, from which that matters
LEVEL_TRUST = 50  # photons' worth; a pixel's background is known to about 15%


def check_count_rate(capture: Capture) -> bool:
    """Refuse more photons than the detector allows, and warn of a rate that piles up."""
    model = capture.model
    if model.detector is not None:
        most = model.detector.most_photons(model.pulses, model.timing)
        worst = int((capture.counts - most).argmax())
        if (photons := int(capture.counts.flatten()[worst])) > (allowed := float(most.flatten()[worst])):
            where = divmod(worst % math.prod(capture.shape), capture.shape[1])
            raise InputError(
                f"Pixel {where} holds {photons:,} photons, and a {model.detector.name} "
                f"detector records at most {allowed:,.0f} there. Check instrument.pulses (the laser pulses a pixel) "
                "and instrument.detector, or leave hot pixels out with instrument.mask."
            )
        return False
    if capture.instrument.pulses is None:
        return False
    rate = capture.photons / float((model.pulses * capture.live).sum() + 1e-9)
    if rate > PILE_UP_RATE:
        warn(
            f"The count rate is {rate:.2g} photons a pulse, so pile-up may make depths too near and bright surfaces "
            f"too dark. {DETECTOR_CURE}"
        )
    return rate > PILE_UP_RATE


def check_flatness(uneven: float) -> bool:
    if uneven > MAX_UNEVENNESS:
        warn(
            f"The background is not flat in time, nor as given (it strays {uneven:.0%} from that), which can make "
            "false surfaces. Fog, pile-up or too wide a gate do this; give instrument.background_shape=estimate."
        )
    return uneven > MAX_UNEVENNESS


def check_scatter(capture: Capture) -> bool:
    """Do the counts in blocks of four pixels differ less than Poisson's law allows? Edges and texture only add."""
    if capture.model.detector is not None:
        return False
    counts, (height, width) = capture.counts.numpy(), capture.shape
    if min(height, width) > 1:
        even = counts[..., : height // 2 * 2, : width // 2 * 2]
        blocks = np.stack([even[..., row::2, column::2].ravel() for row in (0, 1) for column in (0, 1)])
    else:
        blocks = counts.ravel()[: counts.size // 4 * 4].reshape(-1, 4).T
    blocks = blocks[:, :: blocks.shape[1] // MOST_TRIPLES + 1]
    blocks = blocks[:, (blocks.sum(0) >= FEWEST_IN_BLOCK) & blocks.all(0)]
    chi_square, ratio = 4 * blocks.var(0) / blocks.mean(0), SATURATED_SCATTER[:, None]
    bayes_factor = ratio ** (-3 / 2) * np.exp(-chi_square * (1 / ratio - 1) / 2)
    if np.log(1 - EVEN_BLOCKS + EVEN_BLOCKS * bayes_factor).sum(1).max() < math.log(ODDS * len(ratio)):
        return False
    scatter = np.median(chi_square) / 2.366  # the median of chi-square with three degrees of freedom
    # A scan may wait for so many photons in each pixel. Had they used up every pulse, hardly any would come late.
    if not scatter and (capture.tally.sample(MOST_TRIPLES)[1] > 0.75 * capture.span).float().mean() > LEAST_LATE:
        return False
    warn(
        f"The pixels' counts scatter only {scatter:.0%} as much as independent photons do, so the detector is "
        f"saturated (pile-up or dead time): depths come out too near, and the signal too low. {DETECTOR_CURE}"
        + ("" if scatter else " If the scan dwelt until each pixel had so many photons, only the signal is affected.")
    )
    return True


def check_evidence(nats: Floats) -> bool:
    """Is the image both faint and small? It then rests on what few neighbours share, and no test here has power.

    Args:
        nats: (valid pixels,) the log-likelihood ratio of each one's return against background.
    """
    is_weak = len(nats) > 2 and nats.sum() < LEAST_EVIDENCE and np.quantile(nats, 0.8) < CLEAR_PIXEL
    if is_weak:
        warn(
            "The returns are too faint to be clear in single pixels, and too few to check each other, so many valid "
            "pixels may be wrong. Record for longer."
        )
    return bool(is_weak)


def check_skew(time: Floats, is_clear: Flags) -> bool:
    """Is the image rough nearly everywhere? On a surface, however steep, a delay is about the mean of its neighbours'.

    Args:
        time: (..., H, W) delays in pulse widths.
        is_clear: where a pixel's own photons bear its delay out.
    """
    along_rows = _bends(time, is_clear)
    along_columns = _bends(time.swapaxes(-1, -2), is_clear.swapaxes(-1, -2))
    # A sensor's delays often differ by column alone, so each direction is also judged by itself.
    is_skewed = any(map(_is_rough, (along_rows, along_columns, np.append(along_rows, along_columns))))
    if is_skewed:
        warn(SKEW)
    return is_skewed


def check_scattered_peaks(seen: Floats, background: Floats, edges: Floats) -> bool:
    """Do the pixels' own peaks lie on both sides of the fitted returns? A method that smooths skew away leaves that.

    Args:
        seen, background: (bins, pixels) photons about each fitted return, and the fitted background.
        edges: (bins + 1,) in pulse widths from it.
    """
    width = int(np.searchsorted(edges, edges[0] + PEAK_WINDOW))
    seen, background = (sliding_window_view(each, width, 0).sum(-1) for each in (seen, background.clip(min=1e-3)))
    llr = poisson_llr(seen, background)
    is_clear = llr.max(0) > math.log(ODDS)
    # Of equally full windows, the mean: a faint pixel's few photons fit into several.
    is_fullest = (llr >= llr.max(0) - 1)[:, is_clear]
    offset = (edges[:-width] + edges[width:]) / 2 @ is_fullest / is_fullest.sum(0)
    fewer = min((offset < -ROUGH).sum(), (offset > ROUGH).sum())
    is_skewed = bool(fewer and bdtrc(fewer - 1, len(offset), MOST_ASIDE) < 1 / ODDS)
    if is_skewed:
        warn(SKEW)
    return is_skewed


def _bends(time: Floats, is_clear: Flags) -> Floats:
    """The sizes of second differences along some of the rows; 0 where delays alternate, as those of a fence do."""
    rows = np.s_[..., :: time.size // MOST_TRIPLES + 1, :]
    time, is_clear = time[rows], is_clear[rows]
    left, middle, right = time[..., :-2], time[..., 1:-1], time[..., 2:]
    bends = abs(left - 2 * middle + right) * (abs(left - right) > ROUGH / 4)
    return bends[is_clear[..., :-2] & is_clear[..., 1:-1] & is_clear[..., 2:]]


def _is_rough(bends: Floats) -> bool:
    """Whether most `bends` are rough, and they do not crowd at 0 as those of a scene with many edges still do."""

    def is_most(count: int, total: int) -> bool:
        return bool(count and bdtrc(count - 1, total, 0.5) < ROUGH_CHANCE)

    smooth = int((bends <= ROUGH).sum())
    return is_most(len(bends) - smooth, len(bends)) and not is_most(smooth, int((bends <= 3 * ROUGH).sum()))


def share_with_other_returns(seen: Floats, background: Floats, is_free: Flags, signal: Floats) -> float:
    """The share of some pixels that hold a return apart from the fitted ones; 0 unless that is certain and matters.

    Args:
        seen, background, is_free: (bins, pixels) photons, the fitted background, and the bins without a fitted return.
            Two bins hold a return.
        signal: (pixels,) the fitted signal.
    """
    level = ((seen * is_free).sum(0) + LEVEL_TRUST) / ((background * is_free).sum(0) + LEVEL_TRUST)
    seen, background = (
        seen[1:] + seen[:-1],
        (background[1:] + background[:-1]) * np.maximum(level, 1 + MODEL_ERROR) + 1e-4,
    )
    is_free = is_free[1:] & is_free[:-1]
    other = (OTHER_STRENGTHS[:, None, None] * signal).astype(np.float32)
    log_factor = np.where(is_free, seen * np.log1p(other / background) - other, 0)
    log_factor = logsumexp(log_factor, (0, 1)) - math.log(len(other) * len(seen))
    share = OTHER_SHARES[:, None]
    likelihood = np.logaddexp(np.log(1 - share), np.log(share) + log_factor).sum(1)
    best = float(OTHER_SHARES[likelihood.argmax()])
    matters = best >= MOST_OTHERS and best * len(signal) >= FEWEST_OTHERS
    return best if matters and likelihood.max() > math.log(ODDS * len(share)) else 0.0
