import math
import os
import signal
from pathlib import Path

import pytest
import yaml

from unmix_torch.cli.sweeps._base import thread_limits

pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
pytest.importorskip("hydra_plugins.hydra_submitit_launcher")

pytestmark = pytest.mark.usefixtures("no_pictures")
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


def statuses(rows):
    return {row["method.x"]: row["status"] for row in rows}


def test_two_workers_give_the_numbers_of_a_series(unmix, table, quick):
    words = ["evaluate", "-m", *quick, "method.tau_fa=7,0.01", "method.beta_z=1,9,30"]
    unmix(*words, "output=series", status=1)
    unmix(*words, "output=a,b é ${", *JOBLIB, status=1)
    series, parallel = ([row | {"seconds": 0} for row in table(folder)] for folder in ("series", "a,b é ${"))
    assert series == parallel


def test_a_killed_worker_costs_one_job_and_the_gpus_stay_visible(unmix, table, probe, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    Path("die-2").touch()
    words = [*probe, "-m", "method.x=1,2,3,4"]
    run = unmix(*words, "hydra/launcher=submitit_local", "hydra.launcher.n_jobs=1", status=1)
    assert statuses(table()) == {"1": "done", "2": "failed", "3": "done", "4": "done"} and "killed" in run.err
    third, fourth = (Path(f"began-{x}").read_text().split() for x in (3, 4))
    assert third == fourth and third[2] == "3"  # one process, so one job at a time
    Path("die-2").unlink()
    assert unmix(*words).out.count("skipped") == 3


def test_a_job_is_stopped_at_the_time_limit(unmix, table, probe):
    Path("hold-1").touch()
    unmix(*probe, "-m", *JOBLIB, "hydra.launcher.timeout=0.1", status=1)
    assert "time limit" in table()[0]["error"]


def test_a_killed_sweep_keeps_its_table_and_the_next_run_does_the_killer_last(start, table, probe):
    Path("die-2").touch()
    for finished in (["1"], ["1", "3"]):
        assert start(*probe, "-m", "method.x=1,2,3").wait() == -signal.SIGKILL
        assert statuses(table()) == dict.fromkeys(finished, "done")
    assert len(Path("began-1").read_text().splitlines()) == 1


def test_no_worker_outlives_a_killed_sweep(start, table, probe, wait_until):
    Path("hold-2").touch()
    sweep = start(*probe, "-m", "method.x=1,2", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
    wait_until(Path("began-2").exists)
    os.kill(sweep.pid, signal.SIGKILL)
    sweep.communicate(timeout=180)  # the pipes close with the last process that holds them
    assert statuses(table()) == {"1": "done"}


def test_any_other_launcher_of_hydras_is_handed_the_jobs(unmix, table, probe, monkeypatch):
    from unmix_torch.cli.sweeps import _launchers

    monkeypatch.setattr(_launchers, "choose", lambda config, worker: _launchers.Plugin(worker, config))
    unmix(*probe, "-m", "method.x=3")
    unmix(*probe, "-m", "method.x=3,1")
    near, far = (float(row["depth_mae"]) for row in table())
    assert far - near == pytest.approx(math.log(3) ** 2, abs=0.01)


@pytest.mark.parametrize(("asked", "threads"), [("", "4"), ("1", "1"), ("64", "4")])
def test_threads_follow_the_cores_or_a_lower_wish(monkeypatch, asked, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert set(thread_limits(4).values()) == {threads}


def test_the_slurm_config_composes(unmix):
    run = unmix("evaluate", "hydra/launcher=slurm", "hydra.launcher.partition=gpu", "--cfg", "hydra")
    launcher = yaml.safe_load(run.out)["hydra"]["launcher"]
    assert launcher["_target_"].endswith("SlurmLauncher")
    assert (launcher["partition"], launcher["mem_gb"]) == ("gpu", 8)


def test_slurm_is_refused_where_there_is_none(unmix, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "no Slurm" in unmix("evaluate", "-m", "hydra/launcher=slurm", status=2).err
