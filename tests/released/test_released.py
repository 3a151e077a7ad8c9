"""What each release promised, as scripts/record_release.py wrote it down. These records never change."""

import csv
import importlib
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import unmix_torch as ut
from unmix_torch.cli.main import main
from unmix_torch.cli.refusals import dotted_keys
from unmix_torch.io import load_result

RELEASES = [record.parent for record in sorted(Path(__file__).parent.glob("*/signatures.json"))]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def recorded(name):
    """Run a test on each release's file of this name. The first release had no movies, rigs or records of results."""
    paths = [release / name for release in RELEASES if (release / name).exists()]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.parent.name)


# A function that took **keywords -> the released function to which it handed them.
HANDED_ON_TO = {
    "Result.save": "save_result",
    "reconstruct_movie": "load",
    "simulate": "Instrument",
    "Capture.changed": "Capture",
    "Capture.with_instrument": "Instrument",
    "Instrument.changed": "Instrument",
}


def keywords_behind_stars(name, record):
    """The keywords that the released function `name` took through its **; None where that is not known."""
    found = [entries for path, entries in record.items() if path.partition(":")[2] == HANDED_ON_TO.get(name)]
    return {entry.split()[0] for entry in found[0]} - {"result", "source"} if found else None


def faults_of_signature(released, function, behind_stars):
    now = inspect.signature(function).parameters
    for position, (name, kind, *optional) in enumerate(map(str.split, released)):
        if kind.startswith("VAR_"):
            kept = any(each.kind.name == kind for each in now.values())
            kept = kept or (kind == "VAR_KEYWORD" and behind_stars is not None and behind_stars <= now.keys())
        else:
            kept = name in now and (kind == "KEYWORD_ONLY" or list(now).index(name) == position)
            kept = kept and now[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
            kept = kept and not (optional and now[name].default is inspect.Parameter.empty)
        if not kept:
            yield f"{name} is gone, moved or required"
    names = {entry.split()[0] for entry in released}
    for name, each in now.items():
        if name not in names and each.default is each.empty and not each.kind.name.startswith("VAR_"):
            yield f"{name} is new and required"


def test_every_call_that_worked_still_binds(release):
    faults, record = [], json.loads((release / "signatures.json").read_text())
    for path, released in record.items():
        module, name = path.split(":")
        try:
            value = reduce(getattr, name.split("."), importlib.import_module(module))
        except (ImportError, AttributeError):
            faults.append(f"{path} is gone")
            continue
        if released:
            found = faults_of_signature(released, value, keywords_behind_stars(name, record))
            faults += [f"{path}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


def test_the_imports_of_its_docs_and_experiments_work(release):
    for line in (release / "imports.txt").read_text().splitlines():
        module, names = line.removeprefix("from ").split(" import ")
        assert all(hasattr(importlib.import_module(module), name) for name in names.split(", ")), line


def test_every_config_key_remains(release, capsys):
    for call, keys in json.loads((release / "keys.json").read_text()).items():
        assert main([*call.split(), "--cfg", "job"]) == 0
        assert set(keys) <= set(dotted_keys(yaml.safe_load(capsys.readouterr().out))), call


def test_its_capture_opens_whole(release):
    capture, stored = ut.load(release / "capture.npz"), np.load(release / "capture.npz")
    instrument = capture.instrument
    assert instrument.background_shape == "flat"
    read = dict(zip(("row", "col", "time"), capture.events(), strict=True)) | vars(instrument)
    read |= {"pulse_shape": instrument.pulse.samples, "pulse_spacing": instrument.pulse.spacing}
    read |= {"pulse_zero": instrument.pulse.zero, "shape": capture.shape, "is_signal": capture.is_signal}
    read |= {f"truth_{name}": image for name, image in vars(capture.truth).items()}
    for name in stored.keys() - {"format_version"}:
        if stored[name].dtype.kind == "U":
            assert read[name] == stored[name].item()
            continue
        np.testing.assert_allclose(np.asarray(read[name], float), stored[name], rtol=1e-12, err_msg=name)


def test_its_result_opens_whole(release):
    result, run = load_result(release / "result"), json.loads((release / "result/run.json").read_text())
    for name, image in np.load(release / "result/result.npz").items():
        np.testing.assert_array_equal(getattr(result, name), image)
    assert (result.instrument, result.method, result.seconds) == (run["instrument"], run["method"], run["seconds"])


def test_its_tuned_config_still_sets_the_method(release, tmp_path):
    words = ["reconstruct", release / "capture.npz", f"output={tmp_path}", "--config-dir", release]
    assert main([*map(str, words), "--config-name", "tuned"]) == 0
    tuned = yaml.safe_load((release / "tuned.yaml").read_text())["method"]
    used = json.loads((tmp_path / "run.json").read_text())["method"]
    assert all(used[name] == pytest.approx(tuned[name]) for name in ("beta_alpha", "beta_z", "roughness", "jump"))


def test_its_weights_do_no_harm(release):
    capture = ut.simulate(signal=4, background=20).crop(slice(200, 264), slice(300, 364))
    methods = ut.Soft(), ut.Learned(weights=release / "weights.safetensors")
    soft, learned = (ut.score(ut.reconstruct(capture, method), capture) for method in methods)
    assert learned["depth_rmse"] < 1.1 * soft["depth_rmse"] and learned["coverage"] > 0.85
    assert learned["reflectivity_mse_db"] < soft["reflectivity_mse_db"] + 0.5


def test_training_goes_on_from_its_checkpoint(release, tmp_path):
    from unmix_torch.learning.training import read_checkpoint, train

    shutil.copy(release / "last.ckpt", tmp_path)
    sizes = {"tiles": 48, "validation_tiles": 2, "tile_size": 32, "crop_size": 24}
    train(tmp_path, scenes="procedural", epochs=3, precision="32-true", resume=True, **sizes)
    before, after = (read_checkpoint(folder / "last.ckpt") for folder in (release, tmp_path))
    assert after["global_step"] == before["global_step"] * 3 // 2
    kernels = [each["state_dict"]["network.stem.0.weight"].flatten() for each in (before, after)]
    assert 0.9 < torch.cosine_similarity(*kernels, dim=0) < 1


@recorded("methods.npz")
@pytest.mark.parametrize("name", ["Unmixing", "Soft", "Learned", "Shin", "Pixelwise", "Oracle"])
def test_a_method_is_no_less_accurate_than_it_was(path, name):
    """A result may be corrected, so the errors are compared. Those of 575 pixels have a standard error of about 5%."""
    capture, released = ut.load(path.parent / "capture.npz"), np.load(path)
    result = ut.reconstruct(capture, getattr(ut, name)())
    for image in ("depth", "signal"):
        truth, before = getattr(capture.truth, image), torch.from_numpy(released[f"{name}.{image}"])
        errors = [(found - truth)[capture.live].abs().mean() for found in (getattr(result, image), before)]
        assert errors[0] < 1.1 * errors[1], image


@recorded("movie")
def test_its_movie_opens_whole(path):
    movie, stored = load_result(path), np.load(path / "result.npz")
    for name, images in stored.items():
        np.testing.assert_array_equal(getattr(movie, name), images)
    np.testing.assert_array_equal(load_result(path, image=2).depth, stored["depth"][2])
    instrument = ut.load(path / "calibration.npz").instrument
    for key, value in json.loads((path / "run.json").read_text())["instrument"].items():
        assert instrument.summary()[key] == pytest.approx(value, abs=0), key


@recorded("rig")
def test_its_rig_still_removes_the_pixels_delays(path, tmp_path):
    words = ["reconstruct", path.parent / "rig_scan.npz", "method=soft", f"output={tmp_path}", "--config-dir", path]
    assert main([*map(str, words), "--config-name", "rig"]) == 0
    truth = ut.load(path.parent / "capture.npz").truth.depth  # the scan is of the same scene
    assert (load_result(tmp_path).depth - truth).abs().median() < 0.01  # the delays alone give 0.3 m


@recorded("sweep")
def test_its_sweep_opens_and_can_be_carried_on(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(path.parent / "capture.npz", ".")
    jobs = [folder.parent for folder in shutil.copytree(path, Path("sweep")).glob("*/result.npz")]
    assert main(["reconstruct", "capture.npz", "-m", "method=soft", "method.beta_z=1,4,9", "output=sweep"]) == 0
    assert sorted(load_result(job).method["beta_z"] for job in jobs) == [1, 4]
    with Path("sweep/sweep.csv").open(encoding="utf-8-sig") as table:
        assert {float(row["method.beta_z"]) for row in csv.DictReader(table)} == {1, 4, 9}
