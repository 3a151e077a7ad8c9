"""Counts, on a CPU, what would make a GPU slow: the operations that launch a kernel, and the waits for the host."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch
from common import Row
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GPU_BUDGET = 1 << 25  # the `chunk_budget` with 8 GB free
DATA_DEPENDENT = {"_local_scalar_dense", "nonzero", "bincount", "masked_select", "_unique2", "unique_consecutive"}
ALLOCATING = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}


class Operations(TorchDispatchMode):
    launches = waits = 0

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name, keywords = operation.overloadpacket.__name__, keywords or {}
        self.launches += not operation.is_view and name not in ALLOCATING
        is_masked = name == "index" and any(getattr(each, "dtype", None) == torch.bool for each in arguments[1])
        is_unsized = name == "repeat_interleave" and keywords.get("output_size") is None
        self.waits += name in DATA_DEPENDENT or is_masked or is_unsized
        return operation(*arguments, **keywords)


class Copies(TorchFunctionMode):
    waits = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.waits += function in (torch.Tensor.tolist, torch.Tensor.numpy)
        return function(*arguments, **(keywords or {}))


def count_costs(work: Callable[[], Any], images: int = 1) -> Row:
    """The costs an image of `work`, in a GPU's chunks. It leaves the process with one thread."""
    torch.set_num_threads(1)  # the counters see only their own thread
    work()  # for the late imports
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("unmix_torch.") and "chunk_budget" in vars(module):
                stack.enter_context(patch.object(module, "chunk_budget", lambda device: GPU_BUDGET))
        # Only a CPU cuts an image in two for its second core.
        stack.enter_context(patch("unmix_torch._kernels.tiles.BAND_TILES", 1 << 20))
        copies, operations = stack.enter_context(Copies()), stack.enter_context(Operations())
        work()
    return {"launches": operations.launches / images, "host_waits": (operations.waits + copies.waits) / images}
