"""`unmix check`: compares each device with the CPU, and prints a report to paste into a bug report."""

import platform
import time
import warnings
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version

import torch
from torch import Tensor, nn

import unmix_torch as ut
from unmix_torch.capture import Capture
from unmix_torch.devices import available_devices, choose_device, describe_device
from unmix_torch.errors import InputError
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.simulation import load_scene

LIBRARIES = ("torch", "numpy", "scipy", "lightning", "hydra-core")
CPU = torch.device("cpu")
# Another order of sums may tip a pixel to another surface, so depths are compared at a quantile and not at the worst.
DEPTH_QUANTILE = 0.98
DEPTH_TOLERANCE = 1e-3  # metres, a twentieth of the pulse's width
GRADIENT_TOLERANCE = 0.05  # relative; CUDA's convolutions keep 10 bits by default, and tipped pixels add to that


def check(device: str = "all", seed: int = 0) -> None:
    """Run each task on the CPU and on `device` (or on all), and refuse if one fails or disagrees."""
    devices = available_devices() if device == "all" else list(dict.fromkeys([CPU, choose_device(device)]))
    print(f"unmix_torch {ut.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in LIBRARIES) + f"; {torch.get_num_threads()} CPU threads")
    print(f"Devices: {', '.join(map(describe_device, devices))}\n")
    print("| Task | Device | Seconds | Difference from the CPU | Verdict |\n| --- | --- | --- | --- | --- |")
    capture = ut.simulate(load_scene().crop(slice(180, 276), slice(280, 376)), seed=seed)
    faults = []
    for name, (task, compare) in TASKS.items():
        expected = None
        for each in devices:
            try:
                values, seconds = _timed(task, capture, each)
            except Exception as error:  # whatever a device raises belongs in the report
                print(f"| {name} | {each} | | | FAILED |", flush=True)
                faults.append(f"{name} on {each}: {type(error).__name__}: {error}")
                continue
            if each == CPU:
                expected = values
            difference, agrees = ("", True) if each == CPU or expected is None else compare(values, expected)
            agrees = agrees and bool(values.isfinite().all())
            print(f"| {name} | {each} | {seconds:.2f} | {difference} | {'ok' if agrees else 'DIFFERS'} |", flush=True)
            faults += [] if agrees else [f"{name} on {each} differs from the CPU's, or is not finite."]
    if faults:
        raise InputError("\n".join(["The check failed. Please report all of the above, and this:", *faults]))
    print(
        "\nEvery device agrees with the CPU." if len(devices) > 1 else "\nThe CPU works. No other device was compared."
    )


def _timed(
    task: Callable[[Capture, torch.device], Tensor], capture: Capture, device: torch.device
) -> tuple[Tensor, float]:
    """A task's values and seconds. A small run comes first, as a device compiles its kernels on their first use."""
    with warnings.catch_warnings(action="ignore", category=ut.UnmixWarning):
        task(capture.crop(slice(16), slice(16)), device)
        started = time.perf_counter()
        return task(capture, device).cpu(), time.perf_counter() - started


def _reconstruction(make_method: Callable[[], nn.Module]) -> Callable[[Capture, torch.device], Tensor]:
    return lambda capture, device: ut.reconstruct(capture, make_method(), device=device).depth


def _tuning_step(capture: Capture, device: torch.device) -> Tensor:
    """The gradient of the held-out likelihood by the two regularisation weights."""
    fitting, held_out = (part.to(device) for part in split_photons(capture))
    betas = [torch.tensor(beta, device=device, requires_grad=True) for beta in (2.0, 6.0)]
    result = ut.Soft(beta_alpha=betas[0], beta_z=betas[1]).to(device)(fitting)
    return torch.stack(torch.autograd.grad(held_out_likelihood(result, held_out), betas))


def _training_step(capture: Capture, device: torch.device) -> Tensor:
    """How one step of gradient descent on the depth's error moves the shipped network's parameters."""
    method, there = ut.Learned().to(device).requires_grad_(), capture.to(device)
    assert there.truth is not None
    before = nn.utils.parameters_to_vector(method.parameters()).detach()
    (method(there).depth - there.truth.depth).square().mean().sqrt().backward()
    torch.optim.SGD(method.parameters(), lr=1.0).step()
    return nn.utils.parameters_to_vector(method.parameters()).detach() - before


def _compare_depths(depth: Tensor, expected: Tensor) -> tuple[str, bool]:
    difference = float((depth - expected).abs().quantile(DEPTH_QUANTILE))
    return f"{difference * 1e3:.2g} mm in {DEPTH_QUANTILE:.0%} of the pixels", difference <= DEPTH_TOLERANCE


def _compare_gradients(gradient: Tensor, expected: Tensor) -> tuple[str, bool]:
    difference = float((gradient - expected).norm() / expected.norm())
    return f"{difference:.2%} of the gradient", difference <= GRADIENT_TOLERANCE


def _version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return "missing"


TASKS = {
    "reconstruction, unmixing": (_reconstruction(lambda: ut.Unmixing()), _compare_depths),
    "reconstruction, learned": (_reconstruction(lambda: ut.Learned()), _compare_depths),
    "a step of tuning": (_tuning_step, _compare_gradients),
    "a step of training": (_training_step, _compare_gradients),
}
