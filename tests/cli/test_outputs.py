"""Nothing is lost, and nothing is stale."""

import json
import signal
import sys
from pathlib import Path

import pytest

import unmix_torch as ut

pytestmark = pytest.mark.usefixtures("no_pictures")
TICK = "instrument.bin_width=8ps"
SHIFTED = """
import pathlib, unmix_torch, shift_helper

class Shifted(unmix_torch.Pixelwise):
    def __init__(self, named):
        super().__init__()
        files = (named, pathlib.Path(__file__).with_name("unnamed.txt"))
        self.shift = shift_helper.SHIFT + sum(float(pathlib.Path(file).read_text()) for file in files)

    def forward(self, capture):
        result = super().forward(capture)
        result.depth.add_(self.shift)
        return result
"""


def test_a_scene_given_by_name_is_part_of_a_jobs_identity(unmix, make_scene, monkeypatch):
    Path("data/scenes/mine").mkdir(parents=True)
    scene = make_scene("data/scenes/mine/Box")
    monkeypatch.setenv("UNMIX_DATA", "data")
    words = ["evaluate", "-m", "scene=Box", "method=pixelwise", "save=false"]
    assert ["skipped" in unmix(*words).out for _ in range(2)] == [False, True]
    (scene / "dmin.txt").write_text("170.0")
    assert "skipped" not in unmix(*words).out


def test_so_are_a_users_code_and_all_that_it_reads(unmix, table, quick):
    Path("lab/method").mkdir(parents=True)
    Path("lab/shifting.py").write_text(SHIFTED)
    Path("lab/method/shifted.yaml").write_text("_target_: shifting.Shifted\nnamed: named.txt")
    files = {"named.txt": "{}", "lab/unnamed.txt": "{}", "lab/shift_helper.py": "SHIFT = {}"}
    for name, text in files.items():
        Path(name).write_text(text.format(1))

    def skipped():
        for module in ("shifting", "shift_helper"):  # as in a new process
            sys.modules.pop(module, None)
        return unmix("evaluate", "-m", *quick, "--config-dir", "lab", "method=pixelwise,shifted").out.count("skipped")

    assert (skipped(), skipped()) == (0, 2)
    for changed, (name, text) in enumerate(files.items(), 1):
        Path(name).write_text(text.format(2.0))
        assert skipped() == 1
        assert float(table()[1]["depth_mae"]) == pytest.approx(3 + changed, abs=0.1)


def test_a_run_that_saves_nothing_leaves_no_older_result(unmix, quick):
    unmix("evaluate", *quick, "method=pixelwise", "save=true", "formats=[mat]", "output=out")
    Path("out/notes.txt").touch()
    unmix("evaluate", *quick, "method=pixelwise", "seed=1", "output=out")
    assert sorted(path.name for path in Path("out").iterdir()) == [".hydra", "metrics.json", "notes.txt"]


def test_another_command_leaves_a_result_its_config(unmix, quick):
    unmix("evaluate", *quick, "method=pixelwise", "output=out")
    before = Path("out/.hydra/config.yaml").read_text()
    unmix("simulate", *quick[:-1], "seed=1", "output=out")
    assert Path("out/.hydra/config.yaml").read_text() == before and Path("out/.hydra/simulate.yaml").exists()


def test_a_second_run_is_refused_and_sigterm_leaves_no_partial_file(unmix, start, probe, wait_until):
    Path("hold-1").touch()
    sweep = start(*probe, "-m", "output=out")
    wait_until(Path("began-1").exists)
    for mode in ([], ["-m"]):
        assert "Another run" in unmix(*probe, "method.x=2", "output=out", *mode, status=2).err
    (job,) = Path("out").glob("method=*")
    (job / ".partial-0123.npz").touch()  # as a worker that is killed leaves it
    sweep.send_signal(signal.SIGTERM)
    assert sweep.wait() == 130
    assert not [*Path("out").rglob(".partial-*"), *Path("out").rglob("*.lock")]


def test_sigterm_while_a_result_is_written_leaves_nothing(unmix, quick, monkeypatch):
    monkeypatch.setattr("unmix_torch.report.plots.overview", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    unmix("evaluate", *quick, "method=pixelwise", "save=true", "output=out", status=130)
    assert not Path("out").exists()


def test_a_table_that_is_open_in_a_spreadsheet_loses_no_job(unmix, table, quick, monkeypatch):
    words = ["evaluate", "-m", *quick, "method=pixelwise", "output=out"]
    unmix(*words)
    replace = Path.replace

    def as_on_windows(source, target):
        if Path(target).name == "sweep.csv":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        assert "sweep-2.csv" in unmix(*words, "seed=1,2").err
    assert len(Path("out/sweep-2.csv").read_text().splitlines()) == 3
    assert unmix(*words, "seed=1,2").out.count("skipped") == 2 and len(table("out")) == 2


def test_a_users_own_table_stays_and_an_old_sweeps_goes(unmix, quick, scan):
    Path("table.tex").write_text("mine")
    assert "table-2.tex" in unmix("evaluate", "-m", *quick, "method=pixelwise", "output=.").err
    unmix("reconstruct", "-m", scan, TICK, "method=pixelwise", "held_out=0", "save=false", "output=.")
    assert Path("table.tex").read_text() == "mine" and not Path("table.md").exists()


def test_what_cmd_exe_hands_on_is_understood(unmix, table, scan):
    Path("day [1]").mkdir()
    for name in ("b", "a"):
        Path(f"day [1]/{name}.npz").write_bytes(scan.read_bytes())
    unmix("reconstruct", "day [1]/*.npz", TICK, "'crop=[0,8,0,8]'", "method=pixelwise", "held_out=0", "save=false")
    rows = table("outputs/reconstruct")
    assert [(Path(row["file"]).name, row["crop"]) for row in rows] == [
        ("a.npz", "[0, 8, 0, 8]"),
        ("b.npz", "[0, 8, 0, 8]"),
    ]


@pytest.mark.parametrize("mode", [["hydra.run.dir=out"], ["-m", "output=out"]])
def test_with_chdir_a_job_runs_in_its_folder_and_finds_its_files(unmix, probe, scan, mode):
    ut.Pixelwise().save("none.safetensors")
    words = ["reconstruct", "scan.npz", TICK, *probe[-3:], "weights=none.safetensors", "held_out=0"]
    unmix(*words, "hydra.job.chdir=true", *mode)
    (began,) = Path().rglob("began-1")
    assert began.parts[0] == "out" and json.loads(began.with_name("metrics.json").read_text())["valid_share"] == 1


def test_the_device_is_printed(unmix, quick):
    for mode in ([], ["-m"]):
        assert "Device: cpu" in unmix("evaluate", *quick, "method=pixelwise", "device=cpu", *mode).out
