import csv
import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback
from safetensors.torch import load_file

import unmix_torch as ut
from unmix_torch.learning import SimulatedCaptures, train
from unmix_torch.learning.checkpoints import read_checkpoint
from unmix_torch.learning.data_modules import split_scenes
from unmix_torch.learning.module import TrainingModule
from unmix_torch.learning.pool import NetworkExamples, NetworkPool
from unmix_torch.learning.procedural import procedural_scene
from unmix_torch.methods.base import Method

SMALL = {"tiles": 4, "validation_tiles": 2, "tile_size": 32, "crop_size": 24, "batch_size": 4}
SMALL |= {"accelerator": "cpu", "precision": "32-true"}


def load_weights(path=None):
    return ut.Learned(weights=path).network


def logged(folder, key):
    rows = [
        row for path in sorted(folder.glob("logs/*/metrics.csv")) for row in csv.DictReader(path.read_text().split())
    ]
    return [float(row[key]) for row in rows if row[key]]


def test_it_learns_and_resumes_with_no_data_folder(tmp_path, monkeypatch, scene):
    monkeypatch.delenv("UNMIX_DATA", raising=False)
    before = load_weights(train(tmp_path, epochs=2, **SMALL))
    simulated = (tmp_path / "pool/training.safetensors").stat().st_mtime_ns
    weights = train(tmp_path, epochs=8, resume=True, **SMALL)
    assert (tmp_path / "pool/training.safetensors").stat().st_mtime_ns == simulated
    assert read_checkpoint(tmp_path / "last.ckpt")["global_step"] == 8 * 4
    losses = logged(tmp_path, "training_loss")
    assert len(losses) == len(logged(tmp_path, "validation_loss")) == 8
    assert losses[-1] < losses[0]
    assert not torch.equal(before.head.weight, load_weights(weights).head.weight)
    assert ut.reconstruct(ut.simulate(scene), ut.Learned(weights=weights)).method["weights"] == str(weights)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_the_batches(tmp_path):
    script = tmp_path / "run.py"
    options = SMALL | {"scenes": "procedural", "epochs": 2, "devices": 2, "strategy": "ddp"}
    script.write_text(f"from unmix_torch.learning.training import train\ntrain('out', **{options})\n")
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, check=True, timeout=600)
    checkpoint = read_checkpoint(tmp_path / "out/last.ckpt")
    assert checkpoint["global_step"] == 2 * 2  # one process would take 2 * 4
    saved = load_weights(tmp_path / "out/weights.safetensors").head.weight
    assert saved.any() and torch.equal(saved, checkpoint["state_dict"]["network.head.weight"])


def test_a_resumed_run_takes_its_new_rate_whatever_its_batches(tmp_path):
    train(tmp_path, scenes="procedural", epochs=1, **SMALL | {"batch_size": 1})
    train(tmp_path, scenes="procedural", epochs=2, resume=True, learning_rate=0.008, **SMALL | {"batch_size": 8})
    # The last of the second epoch's two steps is centred seven eighths into the run.
    assert read_checkpoint(tmp_path / "last.ckpt")["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(
        1e-3
    )


@pytest.mark.parametrize(("number", "error"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)])
@pytest.mark.skipif(sys.platform == "win32", reason="has no such signals")
def test_a_signal_keeps_the_weights_and_is_no_success(tmp_path, monkeypatch, number, error):
    def interrupt(module, *_):
        if module.global_step == 2:
            signal.raise_signal(number)

    monkeypatch.setattr(TrainingModule, "on_train_batch_end", interrupt)
    handlers = {each: signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error) as stop:
            train(tmp_path, scenes="procedural", epochs=3, **SMALL)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
    assert getattr(stop.value, "code", 143) == 143 and load_weights(tmp_path / "weights.safetensors").head.weight.any()


def test_it_adapts_the_shipped_model_in_true_bfloat16_within_a_slurm_job(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    lidar = ut.Instrument(2e-10, 4e-8, pulse=ut.GaussianPulse(3e-10), detector="first_photon", pulses=300)
    options = SMALL | {"precision": "bf16-true", "crop_size": 8, "learning_rate": 1e-5}
    weights = train(tmp_path, scenes="procedural", epochs=1, start="shipped", instrument=lidar, **options)
    torch.testing.assert_close(load_weights(weights).head.weight, load_weights().head.weight, atol=0.01, rtol=0.01)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_runs_no_code(tmp_path):
    torch.save({"state_dict": Toucher(tmp_path / "touched")}, tmp_path / "last.ckpt")
    with pytest.raises(ut.InputError, match="more than tensors"):
        train(tmp_path, resume=True, **SMALL)
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize(
    "change",
    [{"epochs": 0}, {"crop_size": 33}, {"tiles": 10**9}, {"scenes": "nowhere"}, {"resume": True}, {"resume": 3}]
    + [{"accelerator": "abacus"}, {"strategy": "luck"}, {"precision": "7"}, {"devices": 0}]
    + [{"loss": "luck"}, {"trainer": {"max_luck": 1}}, {"method": ut.Pixelwise()}, {"learning_rate": 0}],
    ids=lambda change: next(iter(change)),
)
def test_bad_settings_are_refused_by_name_before_any_work(tmp_path, change):
    with pytest.raises(ut.InputError, match=next(iter(change))):
        train(tmp_path / "out", **SMALL | change)
    assert not (tmp_path / "out").exists()


def test_validation_scenes_and_their_kin_are_set_apart(tmp_path):
    for name in ["Baby1", "Baby2", "Wood1", "Wood2"]:
        np.savez(tmp_path / name, depth=np.ones((4, 4)), intensity=np.ones((4, 4)))
    names = [[Path(folder).stem for folder in part] for part in split_scenes(str(tmp_path))]
    assert names == [["Wood1", "Wood2"], ["Baby1", "Baby2"]]


def test_no_benchmark_scene_is_trained_on(data):
    training, validation = split_scenes(None)
    assert training and validation and not set(training) & set(validation)
    assert {Path(folder).parent.name for folder in training + validation} == {"training"}


def test_procedural_scenes_repeat_with_their_seed_and_have_edges():
    one, same, other = (procedural_scene(64, np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert torch.equal(one.depth, same.depth) and not torch.equal(one.depth, other.depth)
    assert (one.depth.diff().abs() > 0.1).any()


def small_network():
    torch.manual_seed(0)
    return torch.nn.Conv2d(ut.Learned.IN_CHANNELS, ut.Learned.OUT_CHANNELS, 1)


TINY = SMALL | {"scenes": "procedural", "tile_size": 16, "crop_size": 16, "levels": "4:10"}


@pytest.mark.parametrize("rate", [30.0, 1e38])
def test_a_run_that_diverges_fails_and_offers_no_weights(tmp_path, rate):
    with pytest.raises(ut.InputError, match="diverged"):
        train(tmp_path, method=ut.Learned(network=small_network()), epochs=1, learning_rate=rate, **TINY)
    assert not (tmp_path / "weights.safetensors").exists()


def test_the_weights_are_the_mean_over_the_last_epochs_and_depth_std_covers_95_percent(tmp_path):
    class Recorder(Callback):
        biases = []

        def on_train_batch_end(self, trainer, module, *others):
            self.biases.append(module.method.network.bias.detach().clone())

    method = ut.Learned(network=small_network())
    options = {"epochs": 3, "average_epochs": 2, "fit_depth_std": True, "trainer": {"callbacks": [Recorder()]}}
    saved = ut.Learned(network=small_network(), weights=train(tmp_path, method=method, **options, **TINY))
    torch.testing.assert_close(saved.network.bias, torch.stack(Recorder.biases[4:]).mean(0))
    errors = NetworkExamples.unpack(load_file(tmp_path / "pool/validation.safetensors")["examples"]).errors_of(
        saved.eval()
    )
    assert (errors.depth.abs() <= 2 * errors.depth_std)[errors.has_depth].float().mean() == pytest.approx(
        0.954, abs=0.005
    )


def test_a_pool_is_made_anew_when_soft_has_changed(tmp_path):
    method, path = ut.Learned(network=small_network()), tmp_path / "pool"
    pools = []
    for beta in (2, 200):
        method.soft.beta_z = beta
        NetworkPool(SimulatedCaptures("procedural", size=16, length=1, levels="4:10", seed=0), method, path).write()
        pools.append(path.read_bytes())
    assert pools[0] != pools[1]


class Offset(Method):
    """A user's method with one parameter, which is best at 0."""

    def __init__(self, metres):
        super().__init__()
        self.metres, self.inner = torch.nn.Parameter(torch.tensor(metres)), ut.Pixelwise()

    def estimate(self, capture):
        result = self.inner(capture)
        return replace(result, depth=result.depth + self.metres)


@pytest.mark.parametrize(("metres", "is_kept"), [(0.02, False), (0.0, True)])
def test_adapting_without_truth_keeps_the_starting_weights_unless_others_are_better(tmp_path, scene, metres, is_kept):
    capture = ut.simulate(scene, signal=30, background=5).changed(truth=None, is_signal=None)
    options = {"tiles": 4, "tile_size": 16, "batch_size": 1, "epochs": 12, "patience": 2, "accelerator": "cpu"}
    with pytest.warns(ut.UnmixWarning, match="did not improve") if is_kept else nullcontext():
        weights = train(tmp_path, method=Offset(metres), captures=[capture], **options)
    found = Offset(1.0).load(weights).metres.item()
    assert found == 0 if is_kept else abs(found) < 0.005
    assert len(logged(tmp_path, "validation_loss")) < 12


def test_a_checkpoint_of_another_method_is_refused(tmp_path):
    train(tmp_path, method=Offset(0.01), epochs=1, **TINY)
    with pytest.raises(ut.InputError, match="another method"):
        train(tmp_path, resume=True, **TINY)


def test_cuda_is_not_started_before_lightning_may_fork(tmp_path, monkeypatch):
    class Forks(Exception):
        pass

    def fork(*arguments, **keywords):
        raise Forks

    for name in ("_lazy_init", "is_available", "is_bf16_supported"):
        monkeypatch.setattr(torch.cuda, name, lambda *given, **named: pytest.fail("CUDA was asked"))
    monkeypatch.setattr("unmix_torch.learning.training._make_trainer", fork)
    with pytest.raises(Forks):
        train(tmp_path, scenes="procedural")
