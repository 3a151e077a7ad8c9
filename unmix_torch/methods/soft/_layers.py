"""Several returns a pixel: find a surface, take its photons away, and look again."""

from collections.abc import Callable

import torch
from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._posterior import Surface
from unmix_torch.optim.filters import box_mean


def find_layers(capture: Capture, count: int, find: Callable[[Capture, list[Tensor]], Surface]) -> list[Surface]:
    """`count` surfaces, in each pixel the valid ones first and of those the nearest."""
    found = [find(capture, [])]
    while len(found) <= count:  # one to spare, as the strongest returns need not be the most distinct
        capture = _without(capture, found[-1])
        found.append(find(capture, [each.time.detach().masked_fill(~each.valid, torch.nan) for each in found]))
    names = [name for name in Surface._fields if name != "rivals"]
    images = {name: torch.stack([getattr(each, name) for each in found]) for name in names}
    time, valid = images["time"].detach(), images["valid"]
    strength = torch.stack([box_mean(each.photons, c.LAYER_RADIUS) for each in found]) * valid
    # Each return is scored by its photons times its distance to the nearest stronger return. The lowest is dropped,
    # as a weak return beside a strong one is usually its tail.
    apart = torch.where(strength[None] > strength[:, None], (time[None] - time[:, None]).abs(), capture.span).amin(1)
    kept = torch.where(valid, strength * apart, -1).argsort(dim=0, descending=True, stable=True)[:count]
    order = kept.gather(0, time.masked_fill(~valid, torch.inf).gather(0, kept).argsort(dim=0, stable=True))
    ordered = {name: image.gather(0, order) for name, image in images.items()}
    return [Surface(**{name: image[layer] for name, image in ordered.items()}) for layer in range(count)]


def _without(capture: Capture, surface: Surface) -> Capture:
    """The photons that neither `surface` nor its tail explains."""
    model, tally, (early, late) = capture.model, capture.tally, capture.pulse.reach
    time = surface.time.detach() + model.skew
    offset = model.axis.lag(tally.ticks - tally.per_photon(time))

    def within(start: float, stop: float) -> tuple[Tensor, Tensor]:
        """Which entries lie between two offsets, and the (H, W) local mean of their photons over the background."""
        inside = (offset > start) & (offset <= stop)
        excess = tally.select(inside).counts - model.expected_background(model.pixels, time + start, time + stop)
        return inside, box_mean(excess, c.LAYER_RADIUS)

    explained, signal = within(early, late)
    for start, stop, share in c.TAILS:
        inside, excess = within(start * late, stop * late)
        explained |= inside & tally.per_photon((excess < share * signal) & (share * signal > 1))
    return capture.select_entries(~(explained & tally.per_photon(surface.valid)))
