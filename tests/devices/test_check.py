"""`unmix check` passes a device that agrees with the CPU, and names one that does not."""

import pytest
import torch

import unmix_torch as ut
from unmix_torch.cli import _check
from unmix_torch.cli.main import main


def test_a_device_agrees_in_reconstruction_tuning_and_training(device, capsys):
    assert main(["check", f"device={device}"]) == 0
    report = capsys.readouterr().out
    assert torch.__version__.partition("+")[0] in report and ut.__version__ in report
    assert sum(f"| {device} |" in line and line.endswith("| ok |") for line in report.splitlines()) == 4


def differs(capture, device):
    return torch.full(capture.shape, 1.0 if device.type == "cpu" else 1.002)


def fails(capture, device):
    return torch.ones(1, device=device).cpu()


@pytest.mark.parametrize("task, complaint", [(differs, "on meta differs"), (fails, "on meta: NotImplementedError")])
def test_a_device_that_differs_or_fails_is_named(task, complaint, monkeypatch):
    monkeypatch.setattr(_check, "available_devices", lambda: [torch.device("cpu"), torch.device("meta")])
    monkeypatch.setattr(_check, "TASKS", {"a task": (task, _check._compare_depths)})
    with pytest.raises(ut.InputError, match=complaint):
        _check.check()
