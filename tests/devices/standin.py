"""A second device for the tests. It computes on the CPU, and refuses whatever CUDA or MPS would refuse.

`pytest --standin` registers it. That changes torch for the whole process, and rests on a private hook, so it happens
only in a process of its own. It shows that code is device-agnostic; it says nothing of a real GPU's rounding or speed.
"""

from functools import cache, partial
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "standin"
CPU = torch.device("cpu")
COPIES = {"copy_", "_to_copy"}
TAKE_INDICES_FROM_THE_HOST = {"index", "index_put", "index_put_", "_index_put_impl_"}
FACTORIES = ["empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "linspace", "eye"]
FACTORIES += ["full", "zeros", "ones", "scalar_tensor", "rand", "randn", "rand.generator", "randn.generator"]
NO_INTEGERS_ON_CUDA = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "convolution", "avg_pool2d", "_embedding_bag"}
NO_INTEGERS_ON_CUDA |= {"max_pool2d_with_indices", "upsample_bilinear2d"}
INT32_ON_MPS = {"unique_consecutive", "_unique", "_unique2", "unique_dim"}  # up to torch 2.13, in silence


class StandinTensor(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in `on_host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, on_host):
        layout = {"strides": on_host.stride(), "storage_offset": on_host.storage_offset(), "dtype": on_host.dtype}
        tensor = cls._make_wrapper_subclass(cls, on_host.shape, device=torch.device(NAME, 0), **layout)
        tensor.on_host = on_host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))

    def __repr__(self):
        return f"{NAME}:{self.on_host!r}"

    def __format__(self, spec):
        return format(self.on_host, spec)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if isinstance(self, torch.nn.Parameter) else twin

    def tolist(self):
        return self.on_host.tolist()

    def data_ptr(self):
        return self.on_host.data_ptr()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()


def run(operation, /, *args, **kwargs):
    name = operation.overloadpacket.__name__
    refuse_mixed_devices(name, args, kwargs)
    host_args, host_kwargs = tree_map_only(StandinTensor, lambda tensor: tensor.on_host, (args, kwargs))
    refuse_missing_kernels(operation, name, host_args)
    target = kwargs.get("device")
    outcome = operation(*host_args, **host_kwargs | ({} if target is None else {"device": CPU}))
    if target is not None and torch.device(target) == CPU:
        return outcome
    if name == "copy_":
        return args[0]
    if any(isinstance(leaf, torch.Tensor) and leaf.dtype == torch.float64 for leaf in tree_leaves(outcome)):
        raise TypeError(f"MPS has no float64, which {name} gives")
    if "empty" in name:  # a GPU's allocator hands out used memory
        outcome.fill_(torch.nan if outcome.is_floating_point() else 1)
    outcome = tree_map_only(torch.Tensor, StandinTensor, outcome)
    return return_and_correct_aliasing(operation, args, kwargs, outcome) if operation._schema.is_mutable else outcome


def refuse_mixed_devices(name, args, kwargs):
    """As on CUDA, only a copy, a single number or an index may come from the host."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got a CPU generator for a tensor on {NAME}")
    if name in COPIES:
        return
    if name in TAKE_INDICES_FROM_THE_HOST and isinstance(args[0], StandinTensor):
        args = (args[0], *args[2:])
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    for tensor in tensors:
        is_written = name.endswith("_") and tensor is args[0]
        if not isinstance(tensor, StandinTensor) and (tensor.ndim or is_written):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {NAME} and cpu")


def refuse_missing_kernels(operation, name, args):
    if devices := devices_without_kernel(operation):
        raise NotImplementedError(f"{operation} has no kernel for {' or '.join(devices)}")
    first = args[0] if args else None
    if not isinstance(first, torch.Tensor) or first.is_floating_point() or first.is_complex():
        return
    if name in NO_INTEGERS_ON_CUDA:
        raise NotImplementedError(f"CUDA has no {name} for {first.dtype}")
    if name.startswith(("scatter_reduce", "index_reduce")) and args[4] in ("amin", "amax"):
        raise NotImplementedError(f"MPS before macOS 15 has no {name} with {args[4]} for {first.dtype}")
    if name in INT32_ON_MPS and not torch.equal(first.int().to(first.dtype), first):
        raise OverflowError(f"MPS cuts the values of {name} to int32")


@cache
def devices_without_kernel(operation):
    """Of CUDA and MPS, those for which torch's own table lists no kernel of an operation."""
    entry = table_of_operations().get(operation.name().removeprefix("aten::"), {})
    entries = [entry, table_of_operations().get(entry.get("structured_delegate"), {})]
    backends = {key.strip() for each in entries for keys in each.get("dispatch", ()) for key in keys.split(",")}
    backends |= {"CUDA"} if any("ufunc_inner_loop" in each for each in entries) else set()
    if not backends or any(key.startswith("Composite") and "Nested" not in key for key in backends):
        return []
    return [device for device in ("CUDA", "MPS") if device not in backends]


@cache
def table_of_operations():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def copy_between(source, target, non_blocking=False):
    """What `torch.tensor(..., device=)` calls, past the subclass."""
    into, values = tree_map_only(StandinTensor, lambda tensor: tensor.on_host, (target, source))
    into.copy_(values)
    return target


@cache
def register():
    """Make the device known to torch. The kernels stay registered for as long as the returned library lives."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    library = torch.library.Library("aten", "IMPL")
    for factory in FACTORIES:
        packet, _, overload = factory.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(factory, partial(run, operation), "PrivateUse1")
    library.impl("_copy_from", copy_between, "PrivateUse1")
    return library
