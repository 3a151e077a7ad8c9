"""What the photons say against the model, whatever the method."""

import math

import numpy as np
import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, warn

PILE_UP_RATE = 0.2  # photons a pulse; a tenth of them are then lost
MAX_UNEVENNESS = 0.15
LEAST_SCATTER = 0.7  # of a Poisson count's variance
SKEW_SAMPLE = 1 << 15  # photons
DETECTOR_CURE = (
    "Give instrument.detector=first_photon, or free_running with instrument.dead_time and instrument.period; "
    "and instrument.pulses."
)


def check_count_rate(capture: Capture) -> bool:
    """Refuse more photons than the detector allows, and warn of a rate that piles up. True if it warned."""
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
    rate = capture.photons / float((model.pulses * capture.live).sum() + 1e-9)
    if capture.instrument.pulses is None or rate <= PILE_UP_RATE:
        return False
    warn(
        f"The count rate is {rate:.2g} photons a pulse, so pile-up may make depths too near and bright surfaces "
        f"too dark. {DETECTOR_CURE}"
    )
    return True


def check_flatness(uneven: float) -> None:
    if uneven > MAX_UNEVENNESS:
        warn(
            f"The background is not flat in time, nor as given (it strays {uneven:.0%} from that), which can make "
            "false surfaces. Fog, pile-up or too wide a gate do this; give instrument.background_shape=estimate."
        )


def check_scatter(capture: Capture) -> bool:
    """Warn if neighbouring pixels' counts differ less than Poisson's law allows. True if it warned."""
    counts, live = capture.counts.float(), capture.live
    pairs = live[..., 1:] & live[..., :-1] & (counts[..., 1:] + counts[..., :-1] >= 40)
    if capture.model.detector is not None or pairs.sum() < max(300, int(live.sum()) / 2):
        return False
    squares = (counts.diff().square() / (counts[..., 1:] + counts[..., :-1])).numpy()[pairs.numpy()]
    # Trimmed, as edges and texture only add. The lower three quarters of chi-square(1) have the mean 0.368.
    scatter = np.sort(squares)[: len(squares) * 3 // 4].mean() / 0.368
    if scatter >= LEAST_SCATTER:
        return False
    warn(
        f"The pixels' counts scatter only {scatter:.0%} as much as independent photons do, so the detector is "
        f"saturated (pile-up or dead time): depths come out too near, and the signal too low. {DETECTOR_CURE}"
    )
    return True


def check_skew(capture: Capture) -> None:
    """Warn if a pixel's photons keep time with each other, and no better with the next pixel's than with far ones'.

    On a surface, however steep, near pixels agree better than those further off.
    """
    (height, width), tally = capture.shape, capture.tally
    if min(height, width) < 8 or capture.photons < 1000 or isinstance(capture.model.skew, Tensor):
        return
    entry, tick = tally.sample(SKEW_SAMPLE)
    pixel = torch.searchsorted(tally.starts, entry, right=True) - 1
    inner = (pixel // width % height < height - 4) & (pixel % width < width - 4)
    pixel, tick = pixel[inner], tick[inner]
    anywhere = pixel[torch.randperm(len(pixel), generator=torch.Generator().manual_seed(0), device="cpu")]

    def share(other: Tensor, reach: float, itself: int = 0) -> Tensor:
        """For each photon, the share of another pixel's photons that lie within `reach` pulse widths of it."""
        ticks = round(reach * capture.pulse.sigma)
        near = tally.photons_before_entry(tally.search(other, tick + ticks + 1)) - tally.photons_before_entry(
            tally.search(other, tick - ticks)
        )
        return (near - itself) / (pick(capture.counts, other) - itself).clamp(min=1)

    chance = share(anywhere, 2.5)
    own = share(pixel, 2.5, itself=1) - chance
    if not own.mean() > 10 * own.std() / len(own) ** 0.5:
        return
    for step in (1, width):
        if (share(pixel + step, 2.5) - chance).mean() < own.mean() / 2:
            gain = max((share(pixel + step, reach) - share(pixel + 4 * step, reach)).mean() for reach in (2.5, 10, 40))
            if gain < own.mean() / 6:
                warn(
                    "Neighbouring pixels disagree in time by more than the pulse's width, as no surface does. If each "
                    "pixel has its own delay, give their map as instrument.time_offset; `unmix calibrate` measures it."
                )
                return
