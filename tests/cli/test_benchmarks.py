"""Comparing methods: on folders of scenes, on files with a truth, and in a table."""

import json
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from scipy import io, sparse

import unmix_torch as ut
from unmix_torch.io.captures import save_capture

pytestmark = pytest.mark.usefixtures("no_pictures")
OWN_METHOD = """
import unmix_torch

class Counting(unmix_torch.Pixelwise):
    def __init__(self):
        super().__init__()

    def forward(self, capture):
        with open("photons.txt", "a") as log:
            print(capture.photons, file=log)
        return super().forward(capture)
"""


@pytest.fixture
def rooms(tmp_path):
    """A folder of two scenes of 12 x 16 pixels, as a depth camera saves them, with a hole each."""
    depth = np.full((12, 16), 2000, np.uint16)
    depth[3:9, 4:10], depth[0, 0] = 1500, 0
    (tmp_path / "rooms/hall").mkdir(parents=True)
    Image.fromarray(depth).save(tmp_path / "rooms/hall/depth.png")
    Image.new("RGB", (16, 12), (90, 200, 40)).save(tmp_path / "rooms/hall/image.png")
    np.savez(tmp_path / "rooms/attic.npz", depth=depth / 800, intensity=np.ones((12, 16), np.uint8))
    return "scene=rooms"


def first_table(folder="outputs/evaluate"):
    lines = Path(folder, "table.md").read_text("utf-8").split("\n\n")[2].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


@pytest.mark.draws
def test_the_benchmark_gives_the_table_and_takes_one_more_method(unmix, table, rooms, monkeypatch):
    words = ["evaluate", "+experiment=benchmark", rooms, "level=10:2,5:10", "method=soft", "crop=[26,38,24,40]"]
    unmix(*words)
    Path("lab/method").mkdir(parents=True)
    Path("lab/counting.py").write_text(OWN_METHOD)
    Path("lab/method/my_own.yaml").write_text("_target_: counting.Counting")
    assert unmix(*words, "--config-dir", "lab", "+method=my_own").out.count("skipped") == 4
    rows, cells = table(), first_table()
    assert list(cells) == ["soft", "my_own"] and list(cells["soft"]) == ["10:2", "5:10", "Seconds"]
    for level in ("10:2", "5:10"):
        means = {
            name: fmean(float(row["depth_rmse"]) for row in rows if (row["method"], row["level"]) == (name, level))
            for name in cells
        }
        for name, mean in means.items():
            assert cells[name][level] == (f"**{mean:.4f}**" if mean == min(means.values()) else f"{mean:.4f}")
    assert Image.open("outputs/evaluate/comparison.png").width > 1000
    assert not list(Path("outputs").rglob("result.npz"))

    # Python, with the same keywords, meets the same photons and gives the same scores.
    keys = {"protocol": "lindell", "level": "10:2", "crop": [26, 38, 24, 40], "calibration": "estimated"}
    capture = ut.simulate(rows[0]["scene"], **keys)
    assert Path("photons.txt").read_text().split()[0] == str(capture.photons)
    scores = ut.score(ut.reconstruct(capture, ut.Soft()), capture)
    stored = json.loads(Path("outputs/evaluate", rows[0]["folder"], "metrics.json").read_text())
    assert stored | {"seconds": 0} == scores | {"seconds": 0, "format_version": 1}


def test_all_methods_share_one_simulation(unmix, quick, monkeypatch):
    from unmix_torch.simulation import simulator

    drawn, draw = [], simulator.draw_photons
    monkeypatch.setattr(simulator, "draw_photons", lambda *given, **keys: drawn.append(1) or draw(*given, **keys))
    unmix("evaluate", "-m", *quick, "method=pixelwise,count,oracle", "seed=0,1")
    assert len(drawn) == 2


def test_a_folder_of_scenes_makes_a_job_of_each_without_m(unmix, table, rooms):
    unmix("simulate", rooms, "level=1:0")
    assert [Path(row["scene"]).name for row in table("outputs/simulate")] == ["attic.npz", "hall"]
    assert len(list(Path("outputs/simulate").glob("*/capture.npz"))) == 2


def test_the_benchmark_without_its_scenes_is_refused_at_once(unmix, monkeypatch):
    monkeypatch.delenv("UNMIX_DATA", raising=False)
    run = unmix("evaluate", "+experiment=benchmark", status=2)
    assert "UNMIX_DATA" in run.err and not run.out


def test_each_method_takes_the_keys_that_are_its_own(unmix, table, quick):
    keys = ["method.dsp_max=1,2", "method.beta_z=5", "method.soft.beta_z=7", "method.learned.weights=none"]
    unmix("evaluate", "-m", *quick, "method=unmixing,soft,pixelwise", *keys)
    configs = [
        yaml.safe_load(Path("outputs/evaluate", row["folder"], ".hydra/config.yaml").read_text()) for row in table()
    ]
    used = [(each["method"].get("dsp_max"), each["method"].get("beta_z")) for each in configs]
    assert used == [(1, 5), (2, 5), (None, 7), (None, None)]
    assert list(first_table())[1:] == ["unmixing, dsp_max=2, beta_z=5", "soft, beta_z=7", "pixelwise"]
    assert "Did you mean" in unmix("evaluate", "-m", "method=unmixing,soft", "method.beta_alfa=1", status=2).err


def test_a_level_that_yaml_took_for_a_number_is_refused(unmix):
    Path("night.yaml").write_text("defaults: [command, _self_]\nlevel: 10:2")
    assert "quotes" in unmix("evaluate", "--config-dir", ".", "--config-name", "night", status=2).err


def test_files_are_scored_against_their_own_truth(unmix, table):
    """Stored as the published files are: sparse, column after column, with another zero of time."""
    rng = np.random.default_rng(0)
    depth = np.where(np.arange(8) < 4, 1.0, 1.4) * np.ones((6, 1))
    centre = (depth + 0.05) * 2 / 299_792_458 / 80e-12 - 0.5
    for name in ("a.mat", "b.mat"):
        counts = rng.poisson(0.01 + 20 * np.exp(-((np.arange(256) - centre[..., None]) ** 2) / 8))
        spad = sparse.csc_array(counts.reshape(48, 256, order="F").astype(float))
        io.savemat(name, {"spad": spad, "depth": np.where(np.eye(6, 8), 0, depth)})
    Path("c.mat").write_bytes(Path("a.mat").read_bytes()[:300])
    np.savez("other.npz", z=depth + 0.05)
    keys = ["instrument.bin_width=80ps", "axes=[pixel,bin]", "shape=[6,8]", "scan=columns", "method=pixelwise"]
    unmix("evaluate", "*.mat", "truth=depth", "align=median", "+experiment=benchmark", *keys, status=1)
    rows = table()
    assert [row["status"] for row in rows] == ["done", "done", "failed"] and "reflectivity_mse_db" not in rows[0]
    mean = fmean(float(row["depth_rmse"]) for row in rows[:2])
    assert mean < 0.004 and first_table()["pixelwise"]["Mean"] == f"**{mean:.4f}**"  # 24 mm over 100 photons
    assert "Reflectivity" not in Path("outputs/evaluate/table.tex").read_text()
    for truth, error in {"depth": 0.05, "other.npz:z": 0}.items():
        unmix("evaluate", "a.mat", f"truth={truth}", *keys, "crop=[1,5,2,7]", "output=one")
        assert json.loads(Path("one/metrics.json").read_text())["depth_mae"] == pytest.approx(error, abs=0.004)


def test_the_published_files_are_scored(unmix, table, data):
    keys = ["truth=depth", "align=median", "instrument.bin_width=80ps", "scan=columns", "method=soft", "save=false"]
    unmix("evaluate", data / "published/LR_Books_2_100.mat", *keys)
    assert json.loads(Path("outputs/evaluate/metrics.json").read_text())["depth_rmse"] < 0.0246  # PRS-Net's mean


def test_the_held_out_score_names_two_surfaces_for_a_scene_with_two_layers(unmix):
    scene = ut.Scene(3 + torch.linspace(0, 1, 24).expand(24, 24), torch.ones(24, 24))
    save_capture(ut.simulate(scene, level="16:8", veil=1.5, protocol="histogram", calibration="estimated"), "two.npz")
    run = unmix("reconstruct", "two.npz", "-m", "method=soft", "method.surfaces=1,2", "save=false")
    assert "Best held_out_score: method.surfaces=2 " in run.out


def test_weights_fill_whichever_method_is_chosen(unmix, quick):
    ut.Soft(beta_z=40).save("soft.safetensors")
    run = unmix("evaluate", *quick, "save=true", "method=soft", "weights=soft.safetensors", "method.beta_z=3")
    assert json.loads(Path("outputs/evaluate/run.json").read_text())["method"]["beta_z"] == 40
    assert "method.beta_z has no effect" in run.err
    unmix("evaluate", "-m", *quick, "save=true", "method=pixelwise,soft", "method.soft.weights=soft.safetensors")
    (run,) = Path("outputs/evaluate").glob("method=soft*/run.json")
    assert json.loads(run.read_text())["method"]["beta_z"] == 40
    assert "Soft" in unmix("evaluate", *quick, "weights=soft.safetensors", status=2).err
