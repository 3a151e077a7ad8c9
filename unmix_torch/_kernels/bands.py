"""The one loop over bands: it cuts a range of rows (or pixels, or photons) to fit the cache, and shares it among cores.

A caller states only its `cost`: about how many tensor elements its work holds at once for each index of the range.
"""

from collections.abc import Callable
from itertools import pairwise
from threading import Lock
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget, large_empty
from unmix_torch._kernels.threads import even_slices, map_batches

Outcome = TypeVar("Outcome")
Images = TypeVar("Images", bound=Tensor | tuple[Tensor, ...])


def cut_into_bands(
    length: int, cost: float | Tensor, device: torch.device, multiple: int = 1, least: int = 1
) -> list[slice]:
    """Consecutive slices that cover `range(length)`; see `map_bands`. An empty range gives one empty slice."""
    steps, budget = -(-length // multiple), chunk_budget(device)
    if not isinstance(cost, Tensor):
        most = max(int(budget // max(cost * multiple, 1)), -(-least // multiple), 1)
        edges = [0, *(run.stop * multiple for run in even_slices(steps, most))]
    else:
        spent, edges = np.concatenate([[0], cost.cpu().numpy().cumsum()]), [0]
        while edges[-1] < length or len(edges) == 1:
            affordable = int(spent.searchsorted(spent[edges[-1]] + budget, side="right")) - 1
            stop = length if affordable == length else affordable // multiple * multiple
            edges.append(max(stop, edges[-1] + -(-least // multiple) * multiple))
    return [slice(start, min(stop, length)) for start, stop in pairwise(edges)]


def map_bands(
    work: Callable[[slice], Outcome],
    length: int,
    *,
    cost: float | Tensor,
    device: torch.device,
    multiple: int = 1,
    least: int = 1,
) -> list[Outcome]:
    """`work(band)` for consecutive bands that cover `range(length)`, in order.

    Bands may run at the same time, so they must write to no shared element. Plain twin: `[work(slice(0, length))]`.

    Args:
        cost: tensor elements that `work` holds at once for one index; a (length,) tensor where that varies.
        multiple: every band starts at a multiple of this.
        least: a band of this many indices is never too large, whatever its cost.
    """
    return map_batches(work, cut_into_bands(length, cost, device, multiple, least), device)


def in_bands(
    work: Callable[[slice], Images],
    length: int,
    *,
    cost: float | Tensor,
    device: torch.device,
    dim: int = -2,
    margin: int = 0,
    multiple: int = 1,
    least: int = 1,
) -> Images:
    """`work(slice(0, length))`, computed band by band. Gradients pass through. Other arguments are as in `map_bands`.

    Args:
        work: gives a tensor, or a (named) tuple of them, with one element along `dim` for each index of its slice.
        margin: how far an element depends on its neighbours. `work` is given that many more indices on both sides,
            and what it returns for them is dropped.
    """
    bands = cut_into_bands(length, cost, device, multiple, least)
    if len(bands) == 1:
        return work(bands[0])
    joined: list[Tensor] = []
    allocating = Lock()

    def store(band: slice, parts: list[Tensor]) -> None:
        for whole, part in zip(joined, parts, strict=True):
            whole.narrow(dim, band.start, band.stop - band.start).copy_(part)

    def run(band: slice) -> tuple[type, list[Tensor] | None]:
        start = max(band.start - margin, 0)
        outcome = work(slice(start, min(band.stop + margin, length)))
        parts = [
            part.narrow(dim, band.start - start, band.stop - band.start)
            for part in (outcome if isinstance(outcome, tuple) else [outcome])
        ]
        with allocating:
            if not joined:
                joined.extend(_with_length(part, dim, length) for part in parts)
        if any(part.requires_grad for part in parts):
            return type(outcome), parts  # two threads must not extend one graph, so the caller's thread stores these
        store(band, parts)
        return type(outcome), None

    outcomes = map_batches(run, bands, device)
    for band, (_, parts) in zip(bands, outcomes, strict=True):
        if parts is not None:
            store(band, parts)
    kind: Any = outcomes[0][0]
    result: Any = getattr(kind, "_make", tuple)(joined) if issubclass(kind, tuple) else joined[0]
    return result


def _with_length(part: Tensor, dim: int, length: int) -> Tensor:
    shape = list(part.shape)
    shape[dim] = length
    return large_empty(shape, part)
