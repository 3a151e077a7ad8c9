import html
import inspect
import io
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from omegaconf import OmegaConf

import unmix_torch as ut
from unmix_torch.cli.refusals import dotted_keys
from unmix_torch.cli.schemas import METHODS
from unmix_torch.cli.usage import COMMANDS

TICK = "instrument.bin_width=8ps"
OWN_CODE = """
import torch
from unmix_torch import Pixelwise

class Constant(Pixelwise):
    def __init__(self, metres):
        super().__init__()
        self.metres = metres

    def estimate(self, capture):
        result = super().estimate(capture)
        result.depth.fill_(self.metres)
        return result

class Ridge(torch.nn.Module):
    def __init__(self, strength):
        super().__init__()
        self.strength = strength

    def forward(self, image):
        return self.strength * image.square().sum()
"""


def read(path):
    return json.loads(Path(path).read_text())


def test_help_imports_neither_torch_nor_hydra():
    code = (
        "import sys; from unmix_torch.cli.main import main; main(['--help']); main(['reconstruct', '--help']);"
        "sys.exit(bool({'torch', 'hydra', 'numpy'} & set(sys.modules)))"
    )
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert all(word in text for word in [*COMMANDS, "instrument.bin_width"])


def test_hydras_help_lists_its_options(unmix):
    assert "--config-dir" in unmix("evaluate", "--hydra-help").out


def test_one_module_uses_the_internals_of_hydra():
    package = Path(ut.__file__).parent
    assert [path.name for path in package.rglob("*.py") if "hydra._internal" in path.read_text()] == ["_hydra.py"]


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "unmix_torch.cli", "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_in_the_help_exists(unmix, command):
    config = yaml.safe_load(unmix(command, "--cfg", "job").out)
    assert set(COMMANDS[command].keys) | {"output", "seed"} <= set(dotted_keys(config))


@pytest.mark.parametrize("name", METHODS)
def test_defaults_are_those_of_python(unmix, name):
    config = yaml.safe_load(unmix("evaluate", f"method={name.lower()}", "seed=7", "--cfg", "job", "--resolve").out)
    expected = {key: value.default for key, value in inspect.signature(getattr(ut, name)).parameters.items()}
    if "seed" in expected:
        expected["seed"] = 7
    assert config["method"] == {"_target_": f"unmix_torch.{name}", **expected}


def test_demo_writes_the_outputs_of_reconstruct(unmix):
    run = unmix("demo", "crop=[200,216,300,324]")
    assert f"{read('outputs/demo/metrics.json')['depth_rmse']:.4f} m" in run.out
    assert np.load("outputs/demo/result.npz")["depth"].shape == (16, 24)
    assert all(Path(f"outputs/demo/{name}.png").read_bytes().startswith(b"\x89PNG") for name in ("overview", "demo"))
    assert read("outputs/demo/run.json")["method"]["name"] == "learned"
    page = html.unescape(Path("outputs/demo/viewer.html").read_text("utf-8"))
    assert ">unmix demo 'crop=[200,216,300,324]'<" in page and '"bands"' in page
    assert "unmix reconstruct FILE" in run.out.splitlines()[-1]


def test_demo_keeps_the_method_whose_key_is_typed(unmix, no_pictures):
    unmix("demo", "crop=[200,216,300,324]", "method.dsp_max=2", "formats=[]")
    assert read("outputs/demo/run.json")["method"]["dsp_max"] == 2


def test_a_viewer_in_a_sweep_names_its_own_job(unmix, scan, no_pictures):
    name = scan.rename("<script>.npz")
    unmix("reconstruct", "-m", name, TICK, "method=pixelwise", "seed=3,4", "formats=[html]", "held_out=0")
    pages = sorted(path.read_text("utf-8") for path in Path("outputs").rglob("viewer.html"))
    for seed, page in zip((3, 4), pages, strict=True):
        assert f"&lt;script&gt;.npz&#x27; {TICK} method=pixelwise seed={seed} " in page


def test_reconstruct_equals_python_and_says_what_it_estimated(unmix, scan):
    run = unmix("reconstruct", TICK, scan, "method.window=640ps", "formats=[tiff,ply]", "output=out", "device=cpu")
    expected = ut.reconstruct(ut.load(scan, bin_width=8e-12), ut.Unmixing(window=640e-12), device="cpu")
    depth = np.load("out/result.npz")["depth"]
    np.testing.assert_array_equal(depth, expected.depth)
    assert np.median(depth) == pytest.approx(3, abs=0.005)
    assert "background" in read("out/run.json")["estimated"]
    assert "(estimated)" in next(line for line in run.out.splitlines() if "background" in line)
    assert Path("out/depth.tif").exists() and Path("out/points.ply").exists()


def test_no_signal_is_a_warning(unmix, quick):
    run = unmix("evaluate", *quick, "signal=0", "calibration=true", "method.tau_fa=1e-6")
    assert run.err.startswith("warning: No signal") and len(run.err.splitlines()) == 1


def test_simulate_then_reconstruct_equals_evaluate(unmix, quick):
    unmix("simulate", *quick[:-1], "seed=3", "output=made")
    unmix("reconstruct", "made/capture.npz", "seed=3", "output=first")
    unmix("evaluate", *quick, "seed=3", "calibration=true", "output=second")
    assert read("first/metrics.json")["depth_rmse"] == read("second/metrics.json")["depth_rmse"] < 0.2
    assert not Path("second/result.npz").exists()


def test_simulate_takes_a_veil_and_an_instrument(unmix, quick):
    unmix("simulate", *quick[:-1], "veil=1.5", "instrument.period=25ns", "instrument.pulse_sigma=40ps")
    capture = ut.load("outputs/simulate/capture.npz")
    assert (capture.instrument.period, capture.instrument.pulse.sigma) == (25e-9, 40e-12)
    assert (capture.truth.layer_depth[0] == 1.5).all()


@pytest.mark.parametrize(("words", "forgotten"), [([], True), (["calibration=true"], False)])
def test_a_method_is_told_the_true_calibration_only_on_request(unmix, quick, words, forgotten):
    unmix("evaluate", *quick, "save=true", *words)
    assert ({"pulse_sigma", "background"} <= set(read("outputs/evaluate/run.json")["estimated"])) == forgotten


def test_a_simulation_takes_the_files_of_an_instrument_and_crops_its_maps(unmix, quick):
    background = np.arange(12 * 16.0).reshape(12, 16) / 10
    np.save("map.npy", background)
    np.save("pulse.npy", np.exp(-(np.arange(-40, 41) ** 2) / 200))
    files = ["instrument.background=map.npy", "instrument.pulse_shape=pulse.npy"]
    unmix("simulate", *quick[:-1], *files, "protocol=histogram", "crop=[2,8,1,9]")
    instrument = ut.load("outputs/simulate/capture.npz").instrument
    np.testing.assert_allclose(instrument.background, background[2:8, 1:9], rtol=1e-6)
    assert instrument.pulse.sigma == pytest.approx(10 * 80e-12, rel=0.02)


def test_sbr_and_stride_set_the_background_and_the_size(unmix, quick):
    unmix("simulate", *quick[:-1], "sbr=0.1", "stride=2")
    capture = ut.load("outputs/simulate/capture.npz")
    assert capture.shape == (6, 8) and capture.photons / 48 == pytest.approx(8 + 80, rel=0.05)


def test_a_pulse_to_be_estimated_is_simulated_and_then_forgotten(unmix, quick):
    unmix("evaluate", *quick, "save=true", "calibration=true", "instrument.pulse_shape=estimate")
    run = read("outputs/evaluate/run.json")
    assert run["instrument"]["pulse_sigma"] == pytest.approx(135e-12, rel=0.2)
    assert any(key.startswith("pulse") for key in run["estimated"]) and "background" not in run["estimated"]


@pytest.mark.parametrize("name", ["Zählrate (Kanal 1), #2", "a=(b,c) ${x} it's", "1e3"])
@pytest.mark.parametrize("mode", [[], ["-m"]])
def test_a_pasted_name_works_and_comes_back_from_the_saved_config(unmix, name, mode):
    cube = np.random.default_rng(0).poisson(0.1 + 5 * (np.arange(64) == 20), (6, 8, 64))
    np.savez("cubes.npz", **{name: cube, "other": np.roll(cube, 20, -1)})
    words = ["instrument.bin_width=100ps", "instrument.pulse_sigma=50ps", "method=pixelwise", "time_axis=last"]
    unmix("reconstruct", "cubes.npz", f"variable={name}", *words, "output=${a} (b)", *mode)
    (saved,) = Path("${a} (b)").rglob("config.yaml")
    config = OmegaConf.load(saved)
    assert (config.variable, Path(config.output)) == (name, saved.parents[1])
    assert np.median(np.load(saved.parents[1] / "result.npz")["depth"]) == pytest.approx(20.5 * 0.015, abs=0.01)


def test_inspect(unmix, scan):
    run = unmix("inspect", scan, TICK)
    assert "12 rows x 16 columns, 4,000 photons" in run.out
    sigma = next(line.split()[1] for line in run.out.splitlines() if "pulse_sigma" in line)
    assert float(sigma.removesuffix("ps")) == pytest.approx(160, rel=0.15)
    assert Path("outputs/inspect/inspection.png").exists()


@pytest.mark.parametrize("name", ["é a,b=c [1] (2) ${x} it's", "2024"])
def test_paths_work_as_typed(unmix, scan, make_scene, name):
    unmix("evaluate", f"scene={make_scene(name).name}", "method=pixelwise", "save=false", f"output={name}")
    assert Path(name, "metrics.json").exists()
    shutil.copy(scan, f"{name}.npz")
    np.save(f"{name}.npy", np.full((12, 16), 10.0))
    unmix("reconstruct", f"{name}.npz", TICK, f"instrument.background={name}.npy", f"output={name}/{name}")
    assert read(Path(name, name, "run.json"))["instrument"]["background"] == 10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstrct", "Did you mean reconstruct?"),
        ("reconstruct", "needs a FILE"),
        ("reconstruct absent.npz", "absent.npz"),
        ("reconstruct a=b.npz", "no file 'a=b.npz'"),
        ("reconstruct scan.npz", "bin_width"),
        ("simulate scan.npz", "key=value"),
        ("evaluate scan.npz instrument.bin_width=8ps", "truth=depth"),
        ("evaluate scan.npz level=2:50", "no effect on a FILE"),
        ("evaluate truth=depth", "none is given"),
        ("evaluate level=2", "2:50"),
        ("evaluate level=2:50 signal=3", "Leave out signal"),
        ("evaluate align=mean", "align"),
        ("evaluate weights=absent.safetensors", "absent.safetensors"),
        ("reconstruct *.ptu", "No file matches"),
        ("reconstruct scan.npz held_out=1", "held_out"),
        ("evaluate objective=depth_rsme", "Did you mean depth_rmse?"),
        ("evaluate sbr=0", "sbr"),
        ("evaluate stride=0", "stride"),
        ("evaluate +experiment=beats", "Did you mean betas?"),
        ("evaluate +experiment=betas method=pixelwise", "method.beta_alpha"),
        ("evaluate -m method.beta_z=interval(1,2)", "hydra/sweeper=optuna"),
        ("evaluate -m seed=range(0)", "no value"),
        ("evaluate hydra/sweeper=optuna", "a key with a range"),
        ("evaluate hydra/sweeper=optuna method.beta_z=tag(log,interval(0,2))", "above 0"),
        ("reconstruct scan.npz bin_width=8ps", "Did you mean instrument.bin_width?"),
        ("reconstruct scan.npz instrumnt.period=1", "Did you mean instrument.period?"),
        ("reconstruct scan.npz +instrument.binwidth=8ps", "Did you mean instrument.bin_width?"),
        ("reconstruct scan.npz instrument.bin_width=8px", "instrument.bin_width must be a time"),
        ("reconstruct scan.npz instrument=3", "instrument"),
        ("evaluate method.beta_alfa=1", "Did you mean method.beta_alpha?"),
        ("evaluate +beta_z=1", "Did you mean method.beta_z?"),
        ("evaluate +method.colour=1", "colour"),
        ("evaluate method=unmixng", "Did you mean unmixing?"),
        ("evaluate method=3", "method=soft"),
        ("evaluate ~method", "method"),
        ("evaluate method.beta_z=-1", "method.beta_z"),
        ("evaluate method.dsp_max=1.5", "method.dsp_max"),
        ("evaluate method.beta_z=1,2", "add -m"),
        ("evaluate method.beta_z=[1", "method.beta_z=[1"),
        ("evaluate method.beta_z=${nothing}", "nothing"),
        ("evaluate method._target_=absent.Method", "absent"),
        ("evaluate method.depth_penalty={_target_:absent.Prior}", "absent"),
        ("evaluate device=cuda:99", "cuda:99"),
        ("evaluate seed=-1", "seed"),
        ("evaluate scene=Nowhere", "Nowhere"),
        ("evaluate crop=[0,9999,0,5]", "crop"),
        ("evaluate calibration=maybe", "calibration"),
        ("evaluate formats=[jpeg]", "jpeg"),
        ("evaluate output=", "output"),
        ("evaluate --config-name absent", "absent"),
        ("evaluate --config-dir absent", "absent"),
        ("evaluate --fast", "--fast"),
    ],
)
def test_refusals_name_the_cause(unmix, scan, line, message):
    assert message in unmix(*line.split(), status=2).err
    assert list(Path().iterdir()) == [Path("scan.npz")]


@pytest.mark.parametrize("command", ["reconstruct", "inspect", "tune"])
@pytest.mark.parametrize("mode", [[], ["-m"]])
def test_an_unwritable_output_is_found_before_the_file_is_read(unmix, command, mode):
    Path("empty.npz").touch()
    assert "Cannot write" in unmix(command, "empty.npz", "output=empty.npz/out", *mode, status=2).err


def test_an_input_is_never_overwritten(unmix, scan):
    before = scan.rename("result.npz").read_bytes()
    assert "overwrite" in unmix("reconstruct", "result.npz", TICK, "output=.", status=2).err
    assert Path("result.npz").read_bytes() == before


def test_a_config_of_ones_own(unmix):
    Path("rig.yaml").write_text("defaults: [command, _self_]\ninstrument: {bin_width: 8ps}")
    Path("bare.yaml").write_text("instrument: {bin_width: 8ps}")
    words = ["inspect", "instrument.period=10µs", "--cfg", "job", "--config-dir", ".", "--config-name"]
    instrument = yaml.safe_load(unmix(*words, "rig").out)["instrument"]
    assert (instrument["bin_width"], instrument["period"]) == ("8ps", "10us")
    assert "defaults: [command" in unmix(*words, "bare", status=2).err


def test_a_terminal_shows_the_stages(unmix, quick, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    unmix("evaluate", *quick)
    assert "calibration" in terminal.getvalue() and "100%" in terminal.getvalue()


def test_own_method_and_penalty_plug_in(unmix, quick):
    for group in ("method", "penalty"):
        Path("mine", group).mkdir(parents=True)
    Path("mine/own_code.py").write_text(OWN_CODE)
    Path("mine/method/constant.yaml").write_text("_target_: own_code.Constant\nmetres: 1.0")
    Path("mine/penalty/ridge.yaml").write_text("_target_: own_code.Ridge\nstrength: 1.0")
    common = ["evaluate", *quick, "save=true", "--config-dir", "mine"]
    unmix(*common, "method=constant", "method.metres=5")
    assert (np.load("outputs/evaluate/result.npz")["depth"] == 5).all()
    for penalty in [
        ["+penalty@method.reflectivity_penalty=ridge", "method.reflectivity_penalty.strength=9"],
        ["method.reflectivity_penalty={_target_:own_code.Ridge,strength:9}"],
    ]:
        unmix(*common, *penalty)
        assert read("outputs/evaluate/run.json")["method"]["reflectivity_penalty"] == {"name": "ridge", "strength": 9}
        assert np.load("outputs/evaluate/result.npz")["signal"].mean() < 2


@pytest.mark.parametrize("method", ["unmixing", "soft"])
def test_tuned_weights_pass_back_in(unmix, scan, method):
    run = unmix("tune", scan, TICK, f"method={method}", "method.beta_alpha=40", "steps=2", "output=a b")
    tuned = yaml.safe_load(Path("a b/tuned.yaml").read_text())["method"]
    assert tuned["beta_alpha"] != 40 and Path("a b/tuning.png").exists()
    unmix(*shlex.split(run.out.splitlines()[-1])[1:])
    assert read("outputs/reconstruct/run.json")["method"]["beta_alpha"] == tuned["beta_alpha"]
    np.testing.assert_array_equal(*(np.load(f"{out}/result.npz")["depth"] for out in ("a b", "outputs/reconstruct")))


def test_tune_without_a_file_uses_the_truth_of_every_scene(unmix, quick, make_scene, monkeypatch):
    from unmix_torch.learning import tuning

    seen = []
    original = tuning.Objective.__init__
    monkeypatch.setattr(tuning.Objective, "__init__", lambda *a, **k: seen.append(k["supervised"]) or original(*a, **k))
    run = unmix("tune", *quick[1:-1], f"scenes=[box,{make_scene('other').name}]", "steps=1")
    assert seen == [True, True]
    unmix(*shlex.split(run.out.splitlines()[-1])[1:])
    assert read("outputs/evaluate/metrics.json")["depth_rmse"] == read("outputs/tune/metrics.json")["depth_rmse"]


def test_train_in_two_processes_then_reconstruct_with_the_weights(unmix, quick):
    sizes = "tiles=4 validation_tiles=2 tile_size=16 crop_size=16 batch_size=1 epochs=1 precision=32"
    words = f"train scenes=procedural accelerator=cpu devices=2 strategy=ddp {sizes}".split()
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1"}
    program = [sys.executable, "-m", "unmix_torch.cli", *words, "output=a, b"]
    done = subprocess.run(program, capture_output=True, text=True, env=loopback, timeout=500)
    assert done.returncode == 0, done.stderr
    assert "MEMBER: 2/2" in done.stdout + done.stderr and done.stdout.count("Wrote") == 1
    unmix("evaluate", *quick, "method=learned", "method.weights=a, b/weights.safetensors")
    assert read("outputs/evaluate/metrics.json")["depth_rmse"] < 0.2


def test_a_sweep_refuses_distributed_training(unmix):
    assert "devices=1" in unmix("train", "-m", "devices=2", "seed=0,1", status=2).err
