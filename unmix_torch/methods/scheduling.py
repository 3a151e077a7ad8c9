"""How a method's work is laid out over cores and captures. None of this changes a result."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from unmix_torch._capture_batch import CaptureBatch, FramesDiverge
from unmix_torch._kernels.threads import threads_by_batch
from unmix_torch.capture import Capture
from unmix_torch.result import Result

__all__ = ["Scheduling"]

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Scheduling:
    """What a method may return from a `scheduling()` of its own, to run faster.

    Attributes:
        own_threads: it shares bands of the image among the cores itself, so torch's threads should stand back.
        batches: it also takes many captures as one, whose images have a first axis, and keeps them independent.
            A subclass that adds or replaces any function but `__init__` does not inherit this.
    """

    own_threads: bool = False
    batches: bool = False


def scheduling_of(method: nn.Module) -> Scheduling:
    """What `method` allows, with the attributes that it has now."""
    own_threads, batches = None, None
    is_unchanged = True
    # From the instance up through its classes. Earlier releases made these promises by two flags.
    for members in map(vars, (method, *type(method).__mro__)):
        declared = members["scheduling"](method) if isinstance(members.get("scheduling"), FunctionType) else None
        if not isinstance(declared, Scheduling):
            declared = None
        threads_flag = declared.own_threads if declared else members.get("threads_by_batch")
        batches_flag = declared.batches if declared else members.get("takes_stacks")
        if own_threads is None and isinstance(threads_flag, bool):
            own_threads = threads_flag
        if batches is None and isinstance(batches_flag, bool):
            batches = batches_flag and is_unchanged
        if declared:
            break
        is_unchanged = is_unchanged and not any(_is_code(name, member) for name, member in members.items())
    return Scheduling(bool(own_threads), bool(batches))


def _is_code(name: str, member: object) -> bool:
    return not name.startswith("__") and (callable(member) or hasattr(member, "__get__"))


def threads_for(method: nn.Module) -> AbstractContextManager[None]:
    """The context in which to run `method`."""
    return threads_by_batch() if scheduling_of(method).own_threads else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[None]:
    """A context that suspends mixed precision, which is for networks alone: times need all digits of float32."""
    is_mixed = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_mixed else nullcontext()


def in_batches(
    run: Callable[[Capture], Outcome], captures: Sequence[Capture], frame_of: Callable[[Outcome, int], Outcome]
) -> list[Outcome]:
    """`run` of each calibrated capture, in order. Those of one shape and one instrument go in as one batch.

    Args:
        frame_of: takes the outcome of one capture out of that of a batch.
    """
    groups: list[list[int]] = []
    for index, capture in enumerate(captures):
        group = next((group for group in groups if _can_join(captures[group[0]], capture)), None)
        if group is None:
            groups.append([index])
        else:
            group.append(index)
    results: dict[int, Outcome] = {}
    while groups:
        group = groups.pop(0)
        if len(group) == 1:
            results[group[0]] = run(captures[group[0]])
            continue
        try:
            joined = run(CaptureBatch.of([captures[index] for index in group]))
        except FramesDiverge as divergence:
            choices = dict(zip(group, divergence.choices, strict=True))
            groups += [[index for index in group if choices[index] == way] for way in sorted(set(choices.values()))]
        else:
            results.update((index, frame_of(joined, place)) for place, index in enumerate(group))
    return [results[index] for index in range(len(captures))]


def _can_join(first: Capture, second: Capture) -> bool:
    if any(capture.blinding or capture.footprint_keys for capture in (first, second)):
        return False
    is_alike = (first.shape, first.origin, first.device) == (second.shape, second.origin, second.device)
    return is_alike and _are_equal(first.instrument, second.instrument)


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two instruments, or two of their parts, hold the same values. Each learnable tensor is its own."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Tensor):
        return not (first.requires_grad or second.requires_grad) and torch.equal(first, second.to(first.device))
    if hasattr(first, "__dict__"):
        shared = vars(first).keys() & vars(second).keys()  # a cached value may be in one alone
        return all(_are_equal(vars(first)[name], vars(second)[name]) for name in shared)
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    if hasattr(first, "shape"):
        return first.shape == second.shape and bool((first == second).all())
    return isinstance(first, int | float | str) and first == second


def result_of_frame(joined: Result, index: int) -> Result:
    """The result of one capture of a batch."""
    images: dict[str, Any] = {name: image[index].clone() for name, image in joined.images().items()}
    return replace(joined, **images, seconds=joined.seconds / len(joined.depth))
