"""The file that holds a method's tensors: safetensors, so that reading it imports nothing and runs nothing."""

import os
from collections.abc import Mapping
from pathlib import Path

from torch import Tensor, nn

from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName, atomic_path

FORMAT, VERSION = "unmix_torch.method", "1"
CURE = "Give a file that `unmix train` or `method.save` wrote for this method."


def save_method(method: nn.Module, path: PathName) -> None:
    """Write all parameters and buffers of `method`."""
    from safetensors.torch import save

    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in _tensors_of(method).items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(tensors, {"format": FORMAT, "format_version": VERSION, "method": _kind(method)}))


def load_method(method: nn.Module, path: PathName) -> None:
    """Fill `method` with what `save_method` wrote. A file that does not fit changes nothing."""
    tensors, header = read_tensors(path)
    check_format(path, header, FORMAT, (VERSION,))
    if header.get("method") != _kind(method):
        raise InputError(f"weights: {path} is for {header.get('method')}, but the method is {_kind(method)}.\n{CURE}")
    fill(method, tensors, path)


def read_tensors(path: PathName) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the header of a safetensors file."""
    from safetensors import SafetensorError, safe_open

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"weights must be the path of a .safetensors file, not {path!r}.")
    try:
        with safe_open(os.fspath(Path(path).expanduser()), "pt") as file:
            return {name: file.get_tensor(name) for name in file.keys()}, file.metadata() or {}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise InputError(f"weights: cannot read {path}: {error}\n{CURE}") from error


def check_format(path: PathName, header: Mapping[str, str], name: str, versions: tuple[str, ...]) -> None:
    """Refuse a file whose header names another format, or a version that is not among `versions`."""
    if header.get("format") != name:
        raise InputError(f"weights: {path} holds another program's network, or another method's.\n{CURE}")
    if header.get("format_version") not in versions:
        raise InputError(
            f"weights: {path} has format version {header.get('format_version')}, and this release reads "
            f"{' and '.join(versions)}; train again, or use the release that wrote it."
        )


def fill(module: nn.Module, tensors: Mapping[str, Tensor], path: PathName) -> None:
    """Copy `tensors`, which came from `path`, into `module`, if they are exactly those that it has."""
    expected = _tensors_of(module)
    for name in sorted(expected.keys() ^ tensors.keys()):
        fault = f"lacks the method's {name}" if name in expected else f"holds {name}, which the method lacks"
        raise InputError(f"weights: {path} {fault}. Build the method with the arguments that it was trained with.")
    for name, own in expected.items():
        if nn.parameter.is_lazy(own):
            continue
        if tensors[name].shape != own.shape:
            shapes = f"the shape {tuple(tensors[name].shape)}, and the method's has {tuple(own.shape)}"
            raise InputError(f"weights: {path} is damaged in {name}, or for another network: it has {shapes}.")
        if own.isfinite().all() and not tensors[name].isfinite().all():
            raise InputError(f"weights: {path} is damaged in {name}, which is not finite.\n{CURE}")
    module.load_state_dict(tensors, strict=False)  # a module's extra state, which is no tensor, stays


def _tensors_of(module: nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in module.state_dict(keep_vars=True).items() if isinstance(value, Tensor)}


def _kind(method: nn.Module) -> str:
    """The nearest of our classes. `beta_z` has another scale in each, so their files must not be mixed."""
    ours = (kind.__name__ for kind in type(method).__mro__ if kind.__module__.startswith("unmix_torch."))
    return next(ours, "Method")
