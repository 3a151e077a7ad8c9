"""Shares independent batches of work among a CPU's cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Batch = TypeVar("Batch")
Outcome = TypeVar("Outcome")
MOST_WORKERS = 4  # beyond this they queue for the interpreter


def map_batches(work: Callable[[Batch], Outcome], batches: Sequence[Batch], device: torch.device) -> list[Outcome]:
    """`work` of each batch, in order. It must need no autograd.

    Many indexing operations use one core only, so on a CPU a thread a batch beats threads within each operation.
    """
    threads = torch.get_num_threads()
    workers = min(threads, len(batches), MOST_WORKERS)
    if device.type != "cpu" or workers < 2:
        return [work(batch) for batch in batches]
    try:
        with ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads // workers,)) as pool:
            return list(pool.map(torch.no_grad()(work), batches))
    finally:
        torch.set_num_threads(threads)
