"""The likelihood of each pixel's photons, for a return at each of its tile's candidate times."""

import math

from torch import Tensor

from unmix_torch._kernels.tiles import from_tiles, numbered, outer_product, sum_over_events, to_tiles
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates


def log_likelihood(capture: Capture, candidates: Candidates, signal: Tensor, tile_rows: slice) -> Tensor:
    """The log-likelihood ratio of a return at the time z against background alone, as in `PhotonModel.log_odds`.

        L(z) = sum_i log(1 + signal * pulse(t_i - z) / background(t_i)) - signal * detectable(z)

    Args:
        signal: (H, W) photons.
        tile_rows: the rows of tiles that are wanted.

    Returns:
        (tile rows, tile columns, TILE, TILE, candidates).
    """
    model, grid, times = capture.model, candidates.grid, candidates.times[..., tile_rows, :, :]
    photons = candidates.photons.of_rows(tile_rows.start * c.TILE, tile_rows.stop * c.TILE)

    def photon_terms(run: slice, offset: Tensor) -> Tensor:
        part = photons.part(run)
        odds = model.odds(offset, part.at(signal), model.background.rate(part.pixel, part.time))
        return (1 + odds).log_() * part.count

    def in_tiles(image: Tensor) -> Tensor:
        return to_tiles(image, c.TILE)[..., tile_rows, :, :, :, None]

    arrival = times[..., None, None, :]
    if model.detector is None and not isinstance(model.skew, Tensor):  # then all pixels detect the same share
        detectable = model.detectable(model.pixels.flatten()[0], arrival)
    else:
        detectable = model.detectable(in_tiles(model.pixels), arrival + in_tiles(model.image(model.skew)))

    places = from_tiles(numbered((*candidates.times.shape[:-1], c.TILE, c.TILE), capture.device), capture.shape)
    early, late = (c.ODDS_REACH * end for end in model.pulse.reach)
    return sum_over_events(
        photon_terms,
        outer_product(in_tiles(-signal * capture.live), detectable),
        times,
        place=photons.at(places) - tile_rows.start * times.shape[-2] * c.TILE**2,
        value=grid.time_of(capture, photons.time, photons.skew(capture)),
        latest=late,
        taps=math.ceil((late - early) / grid.step),
        lattice=grid.lattice,
    )
