"""Tests of the photons against the model, whatever the method. Each warns, and returns True, if its fault is there.

A fault must be both certain and large enough to matter. Several tests multiply Bayes factors of a fault against the
model. Where the model holds, such a product has a mean of at most 1, so it reaches `ODDS` at most once in `ODDS`.
"""

import math

import numpy as np

from unmix_torch.calibration._histograms import Floats
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, warn

ODDS = 1000
MOST_SAMPLES = 1 << 14  # pixels or photons that a test looks at
PILE_UP_RATE = 0.2  # photons a pulse; a tenth of them are then lost
MAX_UNEVENNESS = 0.15
DETECTOR_CURE = (
    "Give instrument.detector=first_photon, or free_running with instrument.dead_time and instrument.period; "
    "and instrument.pulses."
)

SATURATED_SCATTER = np.array([0.05, 0.2, 0.5])  # of Poisson's variance; the alternatives that are tried
EVEN_BLOCKS = 0.8  # the share of the blocks of four pixels that are supposed to lie on one even surface
LEAST_LATE = 0.01  # of the photons, in the last quarter of the gate
FEWEST_IN_BLOCK = 24  # photons, from which their scatter is about chi-square

# Nats, of all valid pixels and of the clearest fifth. Under both, the images of random captures are often wrong.
LEAST_EVIDENCE, CLEAR_PIXEL = 400, 12
MOST_IN_LONE_TARGET = 0.2  # of the pixels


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
    blocks = blocks[:, :: blocks.shape[1] // MOST_SAMPLES + 1]
    blocks = blocks[:, (blocks.sum(0) >= FEWEST_IN_BLOCK) & blocks.all(0)]
    chi_square, ratio = 4 * blocks.var(0) / blocks.mean(0), SATURATED_SCATTER[:, None]
    bayes_factor = ratio ** (-3 / 2) * np.exp(-chi_square * (1 / ratio - 1) / 2)
    if np.log(1 - EVEN_BLOCKS + EVEN_BLOCKS * bayes_factor).sum(1).max() < math.log(ODDS * len(ratio)):
        return False
    scatter = np.median(chi_square) / 2.366  # the median of chi-square with three degrees of freedom
    # A scan may wait for so many photons in each pixel. Had they used up every pulse, hardly any would come late.
    if not scatter and (capture.tally.sample(MOST_SAMPLES)[1] > 0.75 * capture.span).float().mean() > LEAST_LATE:
        return False
    warn(
        f"The pixels' counts scatter only {scatter:.0%} as much as independent photons do, so the detector is "
        f"saturated (pile-up or dead time): depths come out too near, and the signal too low. {DETECTOR_CURE}"
        + ("" if scatter else " If the scan dwelt until each pixel had so many photons, only the signal is affected.")
    )
    return True


def check_evidence(nats: Floats, pixels: int) -> bool:
    """Is the image both faint and small? It then rests on what few neighbours share, and no test here has power.

    Args:
        nats: (valid pixels,) the log-likelihood ratio of each one's return against background.
        pixels: of the whole image. A lone target in empty sky has no other surface to be mistaken for.
    """
    is_lone_target = len(nats) < max(MOST_IN_LONE_TARGET * pixels, 3)
    is_weak = not is_lone_target and nats.sum() < LEAST_EVIDENCE and np.quantile(nats, 0.8) < CLEAR_PIXEL
    if is_weak:
        warn(
            "The returns are too faint to be clear in single pixels, and too few to check each other, so many valid "
            "pixels may be wrong. Record for longer."
        )
    return bool(is_weak)
