"""What a large cluster may answer, from scripts that stand in for Slurm's commands. No job runs."""

import os
from pathlib import Path

import pytest

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def sweep(unmix, quick, tmp_path, monkeypatch):
    """Runs two jobs, with these bodies of the scripts sbatch and squeue. Each script logs its arguments."""

    def run(sbatch="echo Submitted batch job 7", squeue="", status=1):
        (tmp_path / "bin").mkdir()
        for name, body in {"sbatch": sbatch, "squeue": squeue, "scancel": "", "srun": ""}.items():
            (tmp_path / "bin" / name).write_text(f'#!/bin/sh\necho "$@" >> {name}.log\n{body}\n')
            (tmp_path / "bin" / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
        return unmix("evaluate", "-m", *quick, "seed=0,1", "hydra/launcher=slurm", status=status)

    return run


def test_jobs_on_another_cluster_are_watched_and_cancelled_there(sweep):
    squeue = """case "$*" in *--clusters=far*) ;; *) echo Invalid job id >&2; exit 1;; esac
    echo "CLUSTER: far"; echo "7_0|RUNNING|None"
    if [ -e seen ]; then echo "7_1|PENDING|QOSMinGRES"; else echo "7_1|PENDING|Priority"; touch seen; fi"""
    run = sweep("echo Submitted batch job 7 on cluster far", squeue, status=2)
    assert "1 waiting (Priority), 1 running" in run.out and "never start these jobs (QOSMinGRES)" in run.err
    assert Path("scancel.log").read_text().split() == ["--clusters=far", "--quiet", "7"]


@pytest.mark.parametrize(
    "answer", ["PENDING|JobHeldAdmin", "PENDING|launch failed requeued held", "SPECIAL_EXIT|JobHeldUser"]
)
def test_a_held_job_is_cancelled_and_reported(sweep, table, answer):
    sweep(squeue=f'echo "7_0|{answer}"; echo "7_1|TIMEOUT|None"')
    held, other = (row["error"] for row in table())
    assert "held" in held and "timeout_min" in other
    assert Path("scancel.log").read_text().split() == ["--quiet", "7_0"]


def test_a_limit_on_submitted_jobs_names_the_cure(sweep):
    refusal = "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1"
    assert "hydra.launcher.jobs_per_task=10" in sweep(refusal, status=2).err
