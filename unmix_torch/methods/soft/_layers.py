"""Several returns a pixel: find a surface, take its photons away, and look again."""

from collections.abc import Callable
from dataclasses import fields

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
        found.append(find(capture, [each.time.masked_fill(~each.valid, torch.nan) for each in found]))
    images = {field.name: torch.stack([getattr(each, field.name) for each in found]) for field in fields(Surface)[:-1]}
    time, valid = images["time"], images["valid"]
    strength = torch.stack([box_mean(each.photons, c.LAYER_RADIUS) for each in found]) * valid
    # A return matters by its photons, times its distance from the nearest stronger one.
    apart = torch.where(strength[None] > strength[:, None], (time[None] - time[:, None]).abs(), capture.span).amin(1)
    kept = torch.where(valid, strength * apart, -1).argsort(dim=0, descending=True, stable=True)[:count]
    order = kept.gather(0, time.masked_fill(~valid, torch.inf).gather(0, kept).argsort(dim=0, stable=True))
    return [Surface(*layer) for layer in zip(*(image.gather(0, order) for image in images.values()), strict=True)]


def _without(capture: Capture, surface: Surface) -> Capture:
    """The photons that neither `surface` nor its tail explains."""
    model, tally, (early, late) = capture.model, capture.tally, capture.pulse.reach
    time = surface.time.detach() + model.skew
    offset = model.axis.lag(tally.ticks - tally.per_photon(time))

    def within(start: float, stop: float) -> tuple[Tensor, Tensor]:
        inside = (offset > start) & (offset <= stop)
        excess = tally.select(inside).counts - model.expected_background(model.pixels, time + start, time + stop)
        return inside, box_mean(excess, c.LAYER_RADIUS)

    explained, signal = within(early, late)
    for start, stop, share in c.TAILS:
        inside, excess = within(start * late, stop * late)
        explained |= inside & tally.per_photon((excess < share * signal) & (share * signal > 1))
    return capture.select_entries(~(explained & tally.per_photon(surface.valid)))
