import csv
import json
import os
from pathlib import Path

import pytest
import yaml

from unmix_torch.cli.sweeps import best_setting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:hydra")


def table(folder="outputs/evaluate"):
    with Path(folder, "sweep.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_sweep_gives_folders_a_table_a_plot_and_the_best(unmix, quick):
    run = unmix("evaluate", "method.beta_z=1,300", "-m", "method.dsp_max=0,1", *quick)
    rows = table()
    assert len(rows) == 4 and Path("outputs/evaluate/sweep.png").exists()
    for row in rows:
        folder = Path("outputs/evaluate", row["folder"])
        assert json.loads((folder / "metrics.json").read_text())["depth_rmse"] == float(row["depth_rmse"])
        method = yaml.safe_load((folder / ".hydra/config.yaml").read_text())["method"]
        assert (method["beta_z"], method["seed"]) == (float(row["method.beta_z"]), 0)
    best = min(rows, key=lambda row: float(row["depth_rmse"]))
    assert f"depth_rmse: method.beta_z={best['method.beta_z']} method.dsp_max={best['method.dsp_max']} " in run.out


def test_only_a_job_with_the_same_config_and_inputs_is_skipped(unmix, quick):
    def skipped(*words):
        return unmix("evaluate", "-m", *quick, "method=pixelwise", *words).out.count("skipped")

    assert skipped("seed=0,1") == 0
    first = table()
    assert skipped("seed=2,1,0") == 2
    assert table()[1:] == first[::-1]
    assert skipped("seed=0", "signal=9") == 0
    Path("box/dmin.txt").write_text("170.0")
    assert skipped("seed=0") == 0


def test_a_failed_job_loses_no_other(unmix, quick):
    run = unmix("evaluate", "-m", *quick, "method.tau_fa=7,0.01", status=1)
    failed, done = table()
    assert (failed["status"], done["status"]) == ("failed", "done")
    assert "method.tau_fa" in failed["error"] and "method.tau_fa must" in run.err
    assert "Best depth_rmse: method.tau_fa=0.01" in run.out
    assert "Every job" in unmix("evaluate", "-m", *quick, "method.tau_fa=7,8", status=2).err


def test_a_misspelt_key_is_refused_before_any_job(unmix):
    run = unmix("evaluate", "-m", "method.beta_alfa=1,2", status=2)
    assert "Did you mean method.beta_alpha?" in run.err and not run.out


def test_a_crash_is_kept_with_its_traceback_and_tried_again(unmix, quick, monkeypatch):
    words = ["evaluate", "-m", *quick, "method=pixelwise,oracle"]
    with monkeypatch.context() as patch:
        patch.setattr("unmix_torch.methods.pixelwise.Pixelwise.estimate", lambda *_: 1 / 0)
        assert "ZeroDivisionError" in unmix(*words, status=1).err
    report = Path("outputs/evaluate", table()[0]["folder"], "error.txt")
    assert "Traceback" in report.read_text()
    assert unmix(*words).out.count("skipped") == 1 and not report.exists()


def test_reconstruct_sweeps_and_notices_a_changed_file(unmix, scan):
    words = ["reconstruct", scan, "instrument.bin_width=8ps", "-m", "method.beta_z=1", "output=out"]
    assert "no setting is best" in unmix(*words).out
    assert Path("out", table("out")[0]["folder"], "result.npz").exists()
    os.utime(scan, (0, 0))
    assert "skipped" not in unmix(*words).out


def test_odd_names_stay_text(unmix, make_scene):
    names = ["=1+1", "a,b ${x} $_^$"]
    for name in names:
        make_scene(name)
    unmix("evaluate", "-m", f"scene={','.join(names)}", "method=pixelwise", "save=false", "output=é,[o] ${x}")
    assert [row["scene"] for row in table("é,[o] ${x}")] == ["'=1+1", names[1]]


@pytest.mark.parametrize("launcher", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]], ids=lambda w: w[0])
def test_launchers_give_the_numbers_of_a_series(unmix, quick, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher[0].removesuffix('_local')}_launcher")
    words = ["evaluate", "-m", *quick, "method.tau_fa=7,0.01"]
    unmix(*words, "output=series", status=1)
    unmix(*words, "output=a,b é", f"hydra/launcher={launcher[0]}", *launcher[1:], status=1)
    series, parallel = ([row | {"seconds": 0} for row in table(folder)] for folder in ("series", "a,b é"))
    assert series == parallel


def test_the_slurm_config_composes(unmix):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    run = unmix("evaluate", "hydra/launcher=slurm", "hydra.launcher.partition=gpu", "--cfg", "hydra")
    launcher = yaml.safe_load(run.out)["hydra"]["launcher"]
    assert launcher["_target_"].endswith("SlurmLauncher")
    assert (launcher["partition"], launcher["mem_gb"]) == ("gpu", 8)


def test_slurm_is_refused_where_there_is_none(unmix, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    monkeypatch.setenv("PATH", "")
    assert "no Slurm" in unmix("evaluate", "-m", "hydra/launcher=slurm", status=2).err


def test_the_best_is_a_setting_not_a_lucky_seed_or_an_unfinished_one():
    errors = {1: [0.1, 0.9], 2: [0.3, 0.4], 3: [0.01, None]}
    rows = [{"method.x": x, "seed": seed, "depth_rmse": errors[x][seed]} for x in errors for seed in (0, 1)]
    assert "method.x=2 (depth RMSE 0.3500 m" in best_setting(rows, ["method.x", "seed"], "depth_rmse")
