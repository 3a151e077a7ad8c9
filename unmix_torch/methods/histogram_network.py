"""Makes a method of a network on dense histograms, such as most published ones."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.devices import OUT_OF_MEMORY
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.methods.base import Method, make_result
from unmix_torch.methods.scheduling import full_precision
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.photons.matched_filter import signal_at
from unmix_torch.result import Result

TILE_VALUES = 64 * 64 * 1024  # as the published networks are run. A layer of 32 channels then takes 0.5 GB
MOST_BINS = 16_384
VALIDITY_RADIUS = 2  # pixels, whose photons together must bear out their depths
MOST_OUTSIDE = 0.05  # the share of the depths that may miss the histogram before it is worth a warning


class HistogramNetwork(Method):
    """Runs a network from (B, 1, bins, H, W) photon counts to (B, 1, H, W) depths in bins.

    A bin is a tick of the capture's gate, and the depth i means the middle of bin i, counted from 0. The network gives
    no reflectivity, so that image is NaN. The result's `signal` is each pixel's likeliest photon count at the network's
    depth, and a pixel is `valid` where the photons around it bear those depths out.

    Args:
        module: the network.
        bins: how many bins it needs; by default its own attribute `bins`, or any number if it has none.
        tile: the side of the squares of pixels that it is given; by default 64, or less for over 1,024 bins. An image
            that is no larger goes through whole.
        margin: how many pixels at each inner border of a tile are left to the next one. If the network sees no
            further than this, the tiles give exactly what the whole image would.
    """

    def __init__(self, module: nn.Module, *, bins: int | None = None, tile: int | None = None, margin: int = 8) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"method.module must be a torch module, or {{_target_: its class}}, not {module!r}.")
        if bins is None and isinstance(own_bins := getattr(module, "bins", None), int):
            bins = own_bins
        if bins is not None:
            check_number("method.bins", bins, 1, MOST_BINS, whole=True)
        check_number("method.margin", margin, whole=True)
        if tile is not None:
            check_number("method.tile", tile, 2 * margin + 1, whole=True)
        self.module, self.bins, self.tile, self.margin = module, bins, tile, margin

    def estimate(self, capture: Capture) -> Result:
        self._check_bins(capture)
        time = self._in_tiles(capture)
        is_inside = (time >= -0.5) & (time <= capture.span - 0.5)
        if not self.module.training and (outside := 1 - float(is_inside.float().mean())) > MOST_OUTSIDE:
            warn(
                f"{outside:.0%} of the network's depths are not among the capture's {capture.span:,} bins, and are not "
                "valid. It must give depths in bins; was it made for another number of them?"
            )
        # The gradient passes the limits, so that training can bring a depth back from beyond them.
        time = time + (time.clamp(-0.5, capture.span - 0.5) - time).detach()
        time = time if self.module.training else time.nan_to_num(0.0)
        signal, is_borne_out = _photons_at(capture, time.detach().nan_to_num(0.0))
        result = make_result(capture, time, signal, is_inside & is_borne_out)
        return replace(result, reflectivity=torch.full_like(signal, torch.nan))

    def _check_bins(self, capture: Capture) -> None:
        if capture.span > MOST_BINS or self.bins not in (None, capture.span):
            needed = f"at most {MOST_BINS:,}" if self.bins is None else f"{self.bins}"
            raise InputError(f"The network takes {needed} bins. {_about_bins(capture)}")

    def _in_tiles(self, capture: Capture) -> Tensor:
        """(H, W) the network's depths in bins."""
        # Networks that halve their images need a side that is a multiple of 8 or 16.
        affordable = min(math.isqrt(TILE_VALUES // capture.span), 64) // 16 * 16
        side, (height, width) = self.tile or max(affordable, 4 * self.margin), capture.shape
        bands = []
        for rows, kept_rows in _overlapping(height, side, self.margin):
            stages.begin("network", 0.05 + 0.85 * rows.start / height)
            band = capture.crop(rows, slice(None))
            tiles = [
                self._run(band.crop(slice(None), cols))[kept_rows, kept_cols]
                for cols, kept_cols in _overlapping(width, side, self.margin)
            ]
            bands.append(torch.cat(tiles, 1))
        return torch.cat(bands)

    def _run(self, tile: Capture) -> Tensor:
        counts = tile.histogram()[None, None]
        try:
            depth = self.module(counts)
        except (RuntimeError, ValueError, AssertionError, IndexError) as error:
            if isinstance(error, torch.OutOfMemoryError) or OUT_OF_MEMORY.search(str(error)):
                raise
            raise InputError(
                f"The network fails on counts of the shape {tuple(counts.shape)}: {error}\n"
                f"It may need another number of bins, or another method.tile. {_about_bins(tile)}"
            ) from error
        if not isinstance(depth, Tensor) or depth.shape != (1, 1, *tile.shape):
            found = tuple(depth.shape) if isinstance(depth, Tensor) else f"a {type(depth).__name__}"
            raise InputError(
                f"method.module must map (B, 1, bins, H, W) counts to (B, 1, H, W) depths in bins, but for "
                f"{tuple(counts.shape)} it gave {found}. Wrap it in a module that returns only the depth."
            )
        return depth[0, 0].float()


def _overlapping(length: int, side: int, margin: int) -> Iterator[tuple[slice, slice]]:
    """Runs of `side` pixels that cover `length`, each with the part of it that is kept. Those parts meet exactly."""
    done = 0
    while done < length:
        start = max(min(done - margin, length - side), 0)
        stop = min(start + side, length)
        kept_until = stop if stop == length else stop - margin
        yield slice(start, stop), slice(done - start, kept_until - start)
        done = kept_until


@torch.no_grad()
def _photons_at(capture: Capture, time: Tensor) -> tuple[Tensor, Tensor]:
    """(H, W) the signal at each pixel's `time`, and whether its neighbourhood has more than noise would give.

    Among all bins, noise reaches a log-likelihood ratio of about log(bins). Twice that is asked for.
    """
    with full_precision(capture.device):
        signal = signal_at(capture, time)
        ratio = log_likelihood_ratio(capture, time[None], box_mean(signal, VALIDITY_RADIUS)[None])
        return signal, box_sum(ratio, VALIDITY_RADIUS) > 2 * math.log(capture.span)


def _about_bins(capture: Capture) -> str:
    return (
        f"The capture has {capture.span} bins of {capture.instrument.bin_width * 1e12:g} ps in its gate. Give "
        "instrument.gate to cut it, or simulate 1024 bins with protocol=histogram or protocol=lindell."
    )
