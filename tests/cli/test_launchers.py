import math
import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from unmix_torch.cli.sweeps._base import thread_limits
from unmix_torch.cli.sweeps._plan import Shares
from unmix_torch.cli.sweeps._processes import Processes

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


def test_workers_share_out_the_gpus(unmix, probe, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert "GPUs: 3; 5" in unmix(*probe, "-m", "method.x=1,2", *JOBLIB).out
    assert {Path(f"began-{x}").read_text().split()[2] for x in (1, 2)} == {"3", "5"}


@pytest.mark.parametrize(
    ("gpus", "asked", "shares"),
    [
        (None, "auto", ["0", "1", "2", "3", "0"]),
        (2, "cuda", ["0,1", "2,3"]),
        (None, "cuda:1", [None]),
        (0, "auto", [""]),
    ],
)
def test_each_workers_gpus(monkeypatch, gpus, asked, shares):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    pool = Processes(None, len(shares), threads=None, gpus=gpus, seconds=None)
    assert [pool._gpus_of(place, [SimpleNamespace(device=asked)]) for place in range(len(shares))] == shares


def test_a_worker_keeps_to_its_capture_and_leaves_the_others_theirs():
    pool = Processes(None, 2, threads=None, gpus=None, seconds=None)
    tasks = [SimpleNamespace(shares=Shares(scene, scene + method)) for scene in "ab" for method in "xy"]
    first, second = pool._slots
    first.shares = tasks[0].shares
    assert pool._next_for(second, tasks[1:]) is tasks[2] and pool._next_for(first, tasks[::-1][:3]) is tasks[1]


@pytest.mark.parametrize(
    ("launcher", "key"),
    [("joblib", "backend=threading"), ("submitit_local", "mem_gb=4"), ("submitit_local", "gpus_per_node=99")],
)
def test_a_key_that_cannot_be_heeded_is_refused(unmix, launcher, key):
    run = unmix("evaluate", "-m", f"hydra/launcher={launcher}", f"hydra.launcher.{key}", status=2)
    assert f"hydra.launcher.{key.partition('=')[0]} " in run.err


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


def test_no_worker_outlives_a_killed_sweep(start, table, probe, wait_until, monkeypatch):
    Path("sitecustomize.py").write_text("import os\nos.getppid = lambda first=os.getppid(): first")  # as on Windows
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()), prepend=os.pathsep)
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
