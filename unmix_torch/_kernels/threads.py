"""Shares independent batches of work among a CPU's cores.

Torch's own threads meet, spinning, after every operation. That wastes a quiet machine where operations are small, and
stalls a busy one. A thread a batch meets the others once, and sleeps while it waits.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch

Batch = TypeVar("Batch")
Outcome = TypeVar("Outcome")
MOST_WORKERS = 4  # beyond this they queue for the interpreter
_cores: ContextVar[int | None] = ContextVar("cores", default=None)


@contextmanager
def threads_by_batch() -> Iterator[None]:
    """Leave torch's threads to `map_batches`; an operation outside it gets the share of one worker."""
    threads = torch.get_num_threads()
    cores = _cores.get() or threads
    token = _cores.set(cores)
    torch.set_num_threads(max(min(cores // MOST_WORKERS, threads), 1))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _cores.reset(token)


def map_batches(work: Callable[[Batch], Outcome], batches: Sequence[Batch], device: torch.device) -> list[Outcome]:
    """`work` of each batch, in order; on a CPU, a thread a batch. The batches must write to no shared element."""
    threads = torch.get_num_threads()
    cores = _cores.get() or threads
    workers = min(cores, len(batches), MOST_WORKERS)
    if device.type != "cpu" or workers < 2:
        return [work(batch) for batch in batches]
    context, gradients, inference = copy_context(), torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    context.run(_cores.set, cores // workers)

    def work_as_the_caller(batch: Batch) -> Outcome:
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            return context.copy().run(work, batch)

    def take_share() -> None:
        torch.get_num_threads()  # a new thread's first call would undo an earlier setting
        torch.set_num_threads(cores // workers)

    pool = ThreadPoolExecutor(workers, initializer=take_share)
    try:
        return list(pool.map(work_as_the_caller, batches))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def even_slices(length: int, most: int) -> list[slice]:
    """Cut a range into runs of `most` at most: one, or an even number, so that two workers finish together."""
    count = 1 if length <= most else min(2 * -(-length // (2 * most)), length)
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]
