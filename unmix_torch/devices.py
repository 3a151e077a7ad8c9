"""Chooses the device to compute on, and explains what to do when its memory runs out."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from unmix_torch.errors import InputError, warn

# The CPU's and MPS's allocators raise a plain RuntimeError, so only their words tell it from another fault.
OUT_OF_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|Invalid buffer size|bad_alloc")


class OutOfMemory(InputError, MemoryError, torch.OutOfMemoryError):
    """The job is too large for the device. The message says what to reduce.

    It is also what Python and torch raise for this, so that a program which catches those still does.
    """


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device called `name`, such as `cpu`, `cuda:1` or `mps`; any that torch can compute on serves.

    `auto` takes the first CUDA card for which the installed torch has kernels, or else MPS, or else the CPU.

    Raises:
        InputError: if torch cannot compute on the device.
    """
    if name == "auto":
        cards = [index for index in range(_card_count()) if _has_kernels(index)]
        if _card_count() and not cards:
            warn(f"{_no_kernels(0)} The CPU is used instead; device=cpu silences this.")
        if cards:
            return torch.device("cuda") if torch.cuda.current_device() in cards else torch.device("cuda", cards[0])
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise _not_there(name) from None
    if device.type == "cuda":
        if (device.index or 0) >= _card_count():
            raise _not_there(name)
        if not _has_kernels(device.index or 0):
            raise InputError(f"{_no_kernels(device.index or 0)} Or give device=cpu.")
    elif device.type != "cpu" and not _computes(device):
        raise _not_there(name)
    return device


def available_devices() -> list[torch.device]:
    """The CPU, and every accelerator that torch sees."""
    devices = [torch.device("cpu"), *(torch.device("cuda", index) for index in range(_card_count()))]
    if torch.backends.mps.is_available():
        devices.append(torch.device("mps"))
    if torch.xpu.is_available():
        devices += [torch.device("xpu", index) for index in range(torch.xpu.device_count())]
    return devices


def describe_device(device: torch.device) -> str:
    """The device, with the model of a CUDA card."""
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


@contextmanager
def explaining_out_of_memory(device: torch.device | None = None) -> Iterator[None]:
    """Turn an allocator's failure, on any device, into an `OutOfMemory` that says what to reduce."""
    try:
        yield
    except OutOfMemory:
        raise
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and not OUT_OF_MEMORY.search(str(error)):
            raise
        is_host = device is None or device.type == "cpu" or isinstance(error, MemoryError) or "CPU" in str(error)
        raise OutOfMemory(
            f"The memory{'' if is_host else f' of {device}'} ran out. Work on a part of the image with "
            "crop=[top,bottom,left,right], narrow instrument.gate, or take fewer frames; in training, lower batch_size."
            + ("" if is_host else " device=cpu can use all of the computer's memory.")
        ) from error


def _card_count() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _has_kernels(index: int) -> bool:
    """Whether torch was built for a card.

    A binary (`sm_80`) runs on its own major version from its minor one on. Intermediate code (`compute_80`) is
    compiled by the driver for any later card. A build that lists neither, such as one for ROCm, is trusted.
    """
    builds = [found for name in torch.cuda.get_arch_list() if (found := re.match(r"(sm|compute)_(\d+)(\d)", name))]
    card = tuple(torch.cuda.get_device_capability(index))
    for kind, major, minor in (build.groups() for build in builds):
        if (int(major), int(minor)) <= card and (kind == "compute" or int(major) == card[0]):
            return True
    return not builds


def _no_kernels(index: int) -> str:
    major, minor = torch.cuda.get_device_capability(index)
    return (
        f"torch {torch.__version__} has no kernels for {torch.cuda.get_device_name(index)} (sm_{major}{minor}); "
        "install a build of torch that has."
    )


def _computes(device: torch.device) -> bool:
    try:
        return torch.ones(1, device=device).item() == 1
    except (RuntimeError, AssertionError, ImportError):  # each backend has its own way to be absent
        return False


def _not_there(name: object) -> InputError:
    return InputError(f"device {str(name)!r} is not there; choose auto, {', '.join(map(str, available_devices()))}.")
