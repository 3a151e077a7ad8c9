"""Choosing a device, with imitated CUDA cards, and running out of memory for real."""

import numpy as np
import pytest
import torch

import unmix_torch as ut
from unmix_torch.devices import choose_device, explaining_out_of_memory


@pytest.fixture
def install(monkeypatch):
    def install(cards, builds):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(cards))
        monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
        monkeypatch.setattr(torch.cuda, "get_device_capability", cards.__getitem__)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Some card")
        monkeypatch.setattr(torch.cuda, "get_arch_list", builds.split)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)

    return install


@pytest.mark.parametrize(
    "cards, builds, chosen",
    [
        ([(8, 9)], "sm_75 sm_86 sm_90a", "cuda"),
        ([(6, 1), (8, 0)], "sm_75 sm_80", "cuda:1"),
        ([(12, 0)], "sm_80 compute_90", "cuda"),
        ([(10, 3)], "sm_90 sm_100", "cuda"),
        ([(9, 4)], "gfx90a gfx942", "cuda"),
    ],
)
def test_auto_takes_a_card_that_has_kernels(install, cards, builds, chosen):
    install(cards, builds)
    assert choose_device() == torch.device(chosen)


@pytest.mark.parametrize("card, builds", [((6, 1), "sm_75 compute_75"), ((12, 0), "sm_90"), ((8, 0), "sm_86")])
def test_a_card_without_kernels_is_passed_over_or_refused(install, card, builds):
    install([card], builds)
    with pytest.warns(ut.UnmixWarning, match="no kernels for Some card"):
        assert choose_device() == torch.device("cpu")
    with pytest.raises(ut.InputError, match="no kernels"):
        choose_device("cuda")


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta", "xla", "", None])
def test_a_device_that_cannot_compute_is_refused(name):
    with pytest.raises(ut.InputError, match="is not there; choose auto, cpu"):
        choose_device(name)


def on_mps():
    raise RuntimeError("MPS backend out of memory (MPS allocated: 8.00 GB, max allowed: 9.07 GB).")


@pytest.mark.parametrize("allocate", [lambda: torch.empty(1 << 58), lambda: np.empty(1 << 58), on_mps])
def test_running_out_of_memory_says_what_to_reduce(allocate):
    with pytest.raises(ut.InputError, match="ran out.*crop=") as caught, explaining_out_of_memory(torch.device("mps")):
        allocate()
    assert ("device=cpu" in str(caught.value)) == (allocate is on_mps)


def test_another_fault_is_left_as_it_is():
    with pytest.raises(RuntimeError, match="must match"), explaining_out_of_memory():
        torch.ones(2) + torch.ones(3)
