import csv
import json
import shlex
import sys
from pathlib import Path

import pytest
from safetensors.torch import load_file

import unmix_torch as ut
from unmix_torch.cli.main import main
from unmix_torch.io import save_capture

MODULES = """
import lightning
import torch

class Net(torch.nn.Conv2d):
    def __init__(self):
        super().__init__(52, 15, 1)

class Peak(torch.nn.Conv3d):
    bins = 64

    def __init__(self):
        super().__init__(1, 1, 3, padding=1)

    def forward(self, counts):
        return (super().forward(counts).softmax(2) * torch.arange(64)[:, None, None]).sum(2)

class Mark(lightning.Callback):
    def on_train_end(self, trainer, module):
        open(f"stopped at {trainer.global_step}", "w").close()
"""
SIZES = "tiles=2 validation_tiles=2 tile_size=16 batch_size=2 accelerator=cpu"
SIMULATED = f"{SIZES} scenes=procedural levels=4:10"


@pytest.fixture
def unmix(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine").mkdir()
    Path("mine/trainable.py").write_text(MODULES)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


def test_a_users_network_trains_with_a_logger_and_a_callback_and_is_used_as_the_command_says(unmix, monkeypatch):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    monkeypatch.setattr("shutil.which", lambda name: "/usr/bin/srun")
    said = unmix(
        f"train {SIMULATED} --config-dir mine method.network={{_target_:trainable.Net}} trainer.max_steps=3 "
        "trainer.logger={_target_:lightning.pytorch.loggers.TensorBoardLogger,save_dir:board} "
        "trainer.callbacks=[{_target_:trainable.Mark}]"
    )
    log = events.EventAccumulator("board/lightning_logs/version_0").Reload()
    assert Path("stopped at 3").exists() and log.Scalars("training_loss") and "srun" not in said.err
    unmix("evaluate crop=[200,216,300,316] " + said.out.partition("Use it with: ")[2])
    assert json.loads(Path("outputs/evaluate/run.json").read_text())["method"]["network"]["name"] == "net"


def test_it_adapts_the_betas_to_files(unmix, scene):
    for seed in range(2):
        save_capture(ut.simulate(scene, signal=8, background=5, seed=seed).changed(truth=None), f"{seed}.npz")
    unmix(f"train 0.npz 1.npz method=soft method.beta_alpha=0.03 epochs=3 learning_rate=0.05 {SIZES}")
    assert load_file("outputs/train/weights.safetensors")["beta_alpha"] > 0.05
    assert "overwrite" in unmix("train method=soft weights=outputs/train/weights.safetensors", status=2).err


def test_a_network_on_histograms_trains_on_its_own_number_of_bins(unmix):
    method = "--config-dir mine method=histogram_network method.module={_target_:trainable.Peak}"
    unmix(f"train {SIMULATED} {method} epochs=5 learning_rate=0.3")
    rows = csv.DictReader(Path("outputs/train/logs/version_0/metrics.csv").read_text().splitlines())
    errors = [float(row["training_depth_mae"]) for row in rows if row["training_depth_mae"]]
    assert errors[-1] < errors[0] / 2


def test_the_recipe_of_the_shipped_model_runs_and_resumes_at_a_toy_size(unmix):
    line = f"train +experiment=shipped scenes=procedural {SIZES} average_epochs=1"
    unmix(f"{line} epochs=1")
    unmix(f"{line} epochs=2 resume=true")
    method = ut.Learned(weights="outputs/train/weights.safetensors")
    assert method.std_scale != 1 and 0 < method.network.head.weight.abs().max() < 0.01
