"""Rows of unequal length, and how much of them to work on at once."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

PAD = torch.iinfo(torch.int32).max  # sorts after every tick
HUGE_BYTES = 1 << 22  # from which NumPy asks for huge pages
CACHE_ELEMENTS = 1 << 20  # about what a CPU's cache holds
# Memory that is set aside for each element of a chunk, as the work on it makes many temporary tensors; and the most
# elements, beyond which larger chunks are no faster.
CUDA_BYTES, CUDA_ELEMENTS = 256, 1 << 28
MPS_BYTES, MPS_ELEMENTS = 512, 1 << 26


def chunk_budget(device: torch.device) -> int:
    """How many elements to work on at once: what the cache holds on a CPU, a share of the free memory on a GPU.

    It is never less than on a CPU: a GPU that is too full for that should say so, and not crawl.
    """
    affordable = 0
    if device.type == "cuda":
        # The driver counts what torch keeps for reuse as taken.
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        affordable = min((torch.cuda.mem_get_info(device)[0] + reusable) // CUDA_BYTES, CUDA_ELEMENTS)
    elif device.type == "mps":
        affordable = min(torch.mps.recommended_max_memory() // MPS_BYTES, MPS_ELEMENTS)
    return max(affordable, CACHE_ELEMENTS)


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """As `like.new_empty`. NumPy asks the system for huge pages, which are several times faster to touch first."""
    if like.device.type != "cpu" or (size := math.prod(shape) * like.element_size()) < HUGE_BYTES:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(shape)


def chunks_by_size(sizes: Tensor, budget: int) -> Iterator[tuple[Tensor, int]]:
    """Group rows of like size, so that each group, padded to its longest row, has about `budget` elements.

    Yields:
        The indices of a group's rows, and its longest size (at least 1).
    """
    ordered, order = sizes.clamp(min=1).sort(stable=True)
    lengths = ordered.cpu().numpy()
    stop = len(lengths)
    while stop:
        longest = int(lengths[stop - 1])
        start = max(stop - max(budget // longest, 1), 0)
        halves = int(lengths.searchsorted(longest // 2, side="right"))
        if (halves - start) * longest > budget // 4:  # their padding would cost more than a group of their own
            start = halves
        yield order[start:stop], longest
        stop = start


def ragged_range(starts: Tensor, lengths: Tensor, total: int | None = None) -> Tensor:
    """The ranges [start, start + length), joined. Giving their `total` length spares a GPU a wait."""
    # A running sum of ones that jumps where a range opens: several times faster than `repeat_interleave`.
    opens = pad(lengths, (1, 0)).cumsum(0)
    steps = opens.new_ones((int(opens[-1]) if total is None else total) + 1)
    jumps = pad(starts - opens[:-1], (1, 0), value=1).diff()
    return steps.scatter_add_(0, opens[:-1], jumps).cumsum_(0)[:-1]


def rows_from(ticks: Tensor, starts: Tensor, lengths: Tensor, slots: int) -> Tensor:
    """(n, slots) the flat `ticks` from each of (n,) `starts`, and `PAD` beyond `lengths`.

    The ticks must not be negative, and must go on for `slots` after every start.
    """
    # A row and its mask are copied whole, which is several times faster than indexing and comparing.
    masks = pad(ticks.new_zeros(slots), (0, slots), value=PAD).unfold(0, slots, 1)
    return ticks.unfold(0, slots, 1).index_select(0, starts).bitwise_or_(masks.index_select(0, slots - lengths))


def pick(values: Tensor, index: Tensor) -> Tensor:
    """The flattened `values` at an `index` of any shape. `Tensor.take` does the same, but has no MPS kernel."""
    picked = values.flatten().index_select(0, index.flatten())
    return picked if index.ndim == 1 else picked.view(index.shape)


def interpolate(table: Tensor, position: Tensor) -> Tensor:
    """The (n,) `table` at fractional positions, linearly; beyond its ends, their values."""
    position = position.clamp(0, len(table) - 1)
    left = position.detach().long().clamp_(max=len(table) - 2)
    return torch.lerp(pick(table, left), pick(table[1:], left), position - left)


def merge_runs(row: Tensor, tick: Tensor, count: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Join consecutive entries of an int64 `row` that share a run of `width` ticks: their row, mean tick and count."""
    run = tick if width == 1 else tick // width
    is_last = torch.ones_like(row, dtype=torch.bool)
    is_last[:-1] = row.diff().bool() | run.diff().bool()
    ends, whole = true_indices(is_last), count.long()

    def total(terms: Tensor) -> Tensor:
        return pick(terms.cumsum(0), ends).diff(prepend=ends.new_zeros(1))

    count = total(whole)
    mean_tick = pick(tick, ends).float() if width == 1 else total(whole * tick) / count
    return pick(row, ends), mean_tick, count.float()


def true_indices(flags: Tensor) -> Tensor:
    """`flags.nonzero()[:, 0]`. On a CPU, NumPy's is four times as fast."""
    return torch.from_numpy(np.flatnonzero(flags.numpy())) if flags.device.type == "cpu" else flags.nonzero()[:, 0]
