import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import unmix_torch as ut
from unmix_torch.learning.held_out import split_photons

pytestmark = pytest.mark.usefixtures("no_pictures")
TICK = "instrument.bin_width=8ps"


@pytest.mark.draws
def test_a_sweep_gives_folders_a_table_a_plot_and_the_best(unmix, table, quick):
    run = unmix("evaluate", "method.beta_z=1,300", "-m", "method.dsp_max=0,1", *quick)
    rows = table()
    assert len(rows) == 4 and Path("outputs/evaluate/sweep.png").read_bytes().startswith(b"\x89PNG")
    for row in rows:
        folder = Path("outputs/evaluate", row["folder"])
        assert json.loads((folder / "metrics.json").read_text())["depth_rmse"] == float(row["depth_rmse"])
        method = yaml.safe_load((folder / ".hydra/config.yaml").read_text())["method"]
        assert (method["beta_z"], method["seed"]) == (float(row["method.beta_z"]), 0)
    best = min(rows, key=lambda row: float(row["depth_rmse"]))
    assert f"depth_rmse: method.beta_z={best['method.beta_z']} method.dsp_max={best['method.dsp_max']} " in run.out


def test_only_a_job_with_the_same_config_and_inputs_is_skipped(unmix, table, quick):
    def skipped(*words):
        return unmix("evaluate", "-m", *quick, "method=pixelwise", *words).out.count("skipped")

    assert skipped("seed=0,1") == 0
    first = table()
    assert skipped("seed=2,1,0") == 2
    assert table()[1:] == first[::-1]
    assert skipped("seed=0", "signal=9") == 0
    Path("box/dmin.txt").write_text("170.0")
    assert skipped("seed=0") == 0


def test_a_failed_job_loses_no_other(unmix, table, quick):
    run = unmix("evaluate", "-m", *quick, "method.tau_fa=7,0.01", status=1)
    failed, done = table()
    assert (failed["status"], done["status"]) == ("failed", "done")
    assert "method.tau_fa" in failed["error"] and "method.tau_fa must" in run.err
    assert "Best depth_rmse: method.tau_fa=0.01" in run.out
    assert "Every job" in unmix("evaluate", "-m", *quick, "method.tau_fa=7,8", status=2).err


def test_a_misspelt_key_is_refused_before_any_job(unmix):
    run = unmix("evaluate", "-m", "method.beta_alfa=1,2", status=2)
    assert "Did you mean method.beta_alpha?" in run.err and not run.out


def test_a_crash_is_kept_with_its_traceback_and_tried_again(unmix, table, quick, monkeypatch):
    words = ["evaluate", "-m", *quick, "method=pixelwise,oracle"]
    with monkeypatch.context() as patch:
        patch.setattr("unmix_torch.methods.pixelwise.Pixelwise.forward", lambda *_: 1 / 0)
        assert "ZeroDivisionError" in unmix(*words, status=1).err
    report = Path("outputs/evaluate", table()[0]["folder"], "error.txt")
    assert "Traceback" in report.read_text()
    assert unmix(*words).out.count("skipped") == 1 and not report.exists()


def test_reconstruct_sweeps_and_notices_a_changed_file(unmix, table, scan):
    words = ["reconstruct", scan, "instrument.bin_width=8ps", "-m", "method.beta_z=1", "output=out"]
    assert "held-out score" in unmix(*words).out
    assert Path("out", table("out")[0]["folder"], "result.npz").exists()
    os.utime(scan, (0, 0))
    assert "skipped" not in unmix(*words).out


@pytest.mark.draws
def test_odd_names_stay_text(unmix, table, make_scene):
    names = ["=1+1", "a,b ${x} $_^$"]
    for name in names:
        make_scene(name)
    unmix("evaluate", "-m", f"scene={','.join(names)}", "method=pixelwise", "save=false", "output=é,[o] ${x")
    assert [row["scene"] for row in table("é,[o] ${x")] == ["'=1+1", names[1]]


def test_a_grid_of_weights_gathers_once_and_gives_the_numbers_of_separate_runs(unmix, table, quick, monkeypatch):
    gathered, gather = [], ut.Unmixing.gather
    monkeypatch.setattr(ut.Unmixing, "gather", lambda *given: gathered.append(given[1].photons) or gather(*given))
    words = [*quick, "signal=1", "objective=held_out_score"]
    unmix("evaluate", "-m", *words, "method.beta_alpha=1,9", "method.beta_z=1,9", "method.tau_fa=1e-4,0.1")
    assert len(gathered) == 4 and len(set(gathered)) == 2  # for each tau_fa: all photons, and the one split
    rows = table()
    assert len({row["held_out_score"] for row in rows}) == 8
    for row in rows[1::3]:
        unmix(
            "evaluate",
            *words,
            *(f"{key}={value}" for key, value in row.items() if key.startswith("method.")),
            "output=alone",
        )
        alone = json.loads(Path("alone/metrics.json").read_text())
        for metric in ("depth_rmse", "depth_mae", "reflectivity_mse_db", "held_out_score"):
            assert float(row[metric]) == alone[metric]


def test_a_subclass_with_its_own_estimate_is_not_bypassed(unmix, table, quick):
    Path("farther.py").write_text(
        "import unmix_torch\nclass Farther(unmix_torch.Unmixing):\n    def estimate(self, capture):\n"
        "        result = super().estimate(capture)\n        result.depth.add_(5)\n        return result\n"
    )
    unmix("evaluate", "-m", *quick, "--config-dir", ".", "method._target_=farther.Farther")
    assert float(table()[0]["depth_mae"]) == pytest.approx(5, abs=0.1)


def test_a_warning_of_shared_work_is_printed_once_and_kept_by_every_job(unmix, table, quick):
    run = unmix("evaluate", "-m", *quick, "signal=0", "method.beta_z=1,2")
    assert run.err.count("show no pulse") == 1
    assert all("show no pulse" in row["warnings"] for row in table())


def test_the_held_out_score_is_the_poisson_likelihood_and_the_images_use_every_photon(unmix, table, scan):
    known = {"bin_width": 8e-12, "pulse_sigma": 160e-12, "background": 10.4, "gate": [0, 50e-9]}
    words = [f"instrument.{key}={value}" for key, value in known.items()]
    run = unmix("reconstruct", scan, *words, "-m", "method.beta_alpha=0,30", "held_out=0.5", "output=out")
    assert "Best held_out_score: method.beta_alpha=30.0 " in run.out  # the wall is of one brightness
    capture = ut.calibrate(ut.load(scan, **known))
    fitted, held_out = split_photons(capture, 0.5, 0)
    row, col, tick = (np.asarray(column) for column in held_out.events())
    for job in table("out"):
        method = ut.Unmixing(beta_alpha=float(job["method.beta_alpha"]))
        saved = np.load(Path("out", job["folder"], "result.npz"))
        np.testing.assert_array_equal(saved["depth"], ut.reconstruct(capture, method).depth)
        result = ut.reconstruct(fitted, method)
        signal, echo = result.signal.numpy(), result.depth.numpy() * 2 / 299_792_458 / 8e-12
        pulse = np.exp(-(((tick + 0.5 - echo[row, col]) / 20) ** 2) / 2) / (20 * np.sqrt(2 * np.pi))
        nats = np.log1p(signal[row, col] * pulse / (5.2 / 6250)).sum() - signal.sum()
        assert float(job["held_out_score"]) == pytest.approx(nats / signal.size, rel=1e-3)


def test_each_file_is_a_job_and_a_bad_one_stops_no_other(unmix, table, scan):
    Path("other").mkdir()
    events = dict(np.load(scan))
    np.savez("other/scan.npz", **events | {"time": events["time"] + 1000})
    Path("broken.npz").write_text("no archive")
    files = ["scan.npz", "broken.npz", "absent.mat", "other/scan.npz"]
    run = unmix("reconstruct", *files, "./scan.npz", TICK, "method=pixelwise", "output=out", status=1)
    rows = table("out")
    assert [(row["file"], row["status"]) for row in rows] == list(
        zip(files, ["done", "failed", "failed", "done"], strict=True)
    )
    assert "Best" not in run.out and "absent.mat" in rows[2]["error"]
    near, far = (np.median(np.load(Path("out", rows[place]["folder"], "result.npz"))["depth"]) for place in (0, 3))
    assert (near, far) == pytest.approx((3, 4.2), abs=0.01)
    run = unmix("reconstruct", *files, TICK, "method.beta_alpha=0,30", "save=false", "output=out", status=1)
    assert len(table("out")) == 8 and run.err.count("and 1 more failed") == 2
    assert "Best held_out_score: method.beta_alpha=30.0 " in run.out and "for other/scan.npz" in run.out


def test_the_table_never_replaces_an_input(unmix, scan):
    shutil.copy(scan, "sweep.csv")
    assert "overwrite" in unmix("reconstruct", scan, "sweep.csv", TICK, "output=.", status=2).err
    assert Path("sweep.csv").read_bytes() == scan.read_bytes()


@pytest.mark.parametrize(
    ("name", "words", "jobs"),
    [
        ("betas", ["method.beta_z=3"], 5),
        ("tau_fa", [], 6),
        ("dsp_max", [], 6),
        ("methods", [], 6),
        ("sbr", ["seed=0", "sbr=1,10", "stride=1"], 6),
        ("search", ["hydra.sweeper.n_trials=3"], 3),
    ],
)
def test_the_shipped_experiments_need_no_m(unmix, table, quick, name, words, jobs):
    if name == "search":
        pytest.importorskip("optuna")
    unmix("evaluate", f"+experiment={name}", *quick[:-1], *words)
    assert [row["status"] for row in table()] == ["done"] * jobs


def test_an_experiment_on_a_file_leaves_the_oracle_out_and_saves_images(unmix, table, scan):
    unmix("reconstruct", scan, TICK, "+experiment=methods", "output=out")
    assert [row["method"] for row in table("out")] == ["count", "unmixing", "soft", "learned"]
    assert len(list(Path("out").glob("*/result.npz"))) == 4


def test_an_experiment_of_ones_own(unmix, table, quick, make_scene):
    Path("lab/experiment").mkdir(parents=True)
    text = "method: {beta_z: 2}\nhydra: {sweeper: {params: {method.tau_fa: '0.01,0.02'}}}"
    Path("lab/experiment/mine.yaml").write_text(f"# @package _global_\n{text}")
    Path("lab/experiment/bare.yaml").write_text(text)
    words = ["evaluate", *quick, f"scene=box,{make_scene('two').name}", "--config-dir", "lab"]
    unmix(*words, "+experiment=mine")
    assert [(row["method.tau_fa"], row["scene"]) for row in table()] == [
        (tau, scene) for tau in ("0.01", "0.02") for scene in ("box", "two")
    ]
    assert "@package _global_" in unmix(*words, "+experiment=bare", status=2).err


def test_a_best_value_at_the_edge_is_a_warning(unmix, probe):
    assert "edge of the range, at method.x=2.0; try higher" in unmix(*probe, "-m", "method.x=0.5,1.0,2.0").err
    assert "edge" not in unmix(*probe, "-m", "method.x=1,3,9").err


def test_a_search_finds_the_optimum_and_goes_on_where_it_stopped(unmix, table, probe):
    pytest.importorskip("optuna")
    words = [*probe, "hydra/sweeper=optuna", "method.x=tag(log,interval(0.1,1000))", "seed=0,1"]
    words.append("hydra/sweeper/sampler=gp")  # it closes in on a smooth optimum in a few trials
    unmix(*words, "hydra.sweeper.n_trials=4")
    run = unmix(*words, "hydra.sweeper.n_trials=13")
    rows = table()
    assert run.out.count("skipped") == 8 and len(rows) == 26
    assert float(min(rows, key=lambda row: float(row["depth_rmse"]))["method.x"]) == pytest.approx(3, rel=0.1)


def test_a_search_maximises_the_held_out_score_and_outlives_a_failed_trial(unmix, table, scan):
    pytest.importorskip("optuna")
    words = ["reconstruct", scan, TICK, "save=false", "output=out", "hydra/sweeper=optuna"]
    run = unmix(*words, "method.beta_alpha=-1,0,30", "hydra.sweeper.n_jobs=2", status=1)
    assert len(table("out")) == 3 and "Best held_out_score: method.beta_alpha=30.0 " in run.out
    assert "not measured" in unmix(*words, "method.beta_alpha=0,30", "objective=depth_rmse", status=2).err
