import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import unmix_torch as ut

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def quick(monkeypatch, tmp_path):
    """Run a script's quick mode, without the data folder, and give the rows of one of its tables."""
    monkeypatch.delenv("UNMIX_DATA", raising=False)
    monkeypatch.syspath_prepend(EXPERIMENTS)

    def run(script, *arguments, table=None):
        monkeypatch.setattr(sys, "argv", [script, "--quick", "--output", str(tmp_path), *arguments])
        runpy.run_path(str(EXPERIMENTS / f"{script}.py"), run_name="__main__")
        with (tmp_path / f"{table or script}.csv").open() as file:
            return list(csv.DictReader(file))

    return run


def values(rows, key, **match):
    found = [float(row[key]) for row in rows if match.items() <= row.items()]
    assert found
    return np.array(found)


def test_cluster_theory_bounds_the_simulation(quick):
    rows = quick("cluster_probability")
    for source, side, gap in (("signal", -1, 0.06), ("noise", 1, 0.1)):
        theory, simulated = (values(rows, key, source=source) for key in ("theory", "monte_carlo"))
        error = np.sqrt(theory * (1 - theory) / 2000) + 1 / 2000
        assert (side * (theory - simulated) > -3.5 * error).all()
        assert abs(theory - simulated).max() < gap


def test_enough_signal_beats_any_sbr(quick):
    rows = quick("ml_threshold")
    assert values(rows, "depth_rmse", signal="2").min() > 1
    assert values(rows, "depth_rmse", signal="40").max() < 0.006


def test_the_panel_ranks_the_methods(quick, tmp_path):
    rows = quick("panel", table="panel_sbr0.04")
    oracle, unmixing, shin = (values(rows, "depth_rmse", method=name) for name in ("oracle", "unmixing", "shin"))
    assert oracle < unmixing < shin / 10
    assert (tmp_path / "panel_Motorcycle_sbr0.04.png").stat().st_size


def test_shin_fails_only_at_low_sbr(quick, tmp_path):
    for name in ("view1.png", "disp1.png"):  # a wall, so that no error comes from edges
        Image.new("L", (16, 16), 100).save(tmp_path / name)
    rows = quick("error_against_sbr", "--scenes", str(tmp_path), "--stride", "1")
    low, high = values(rows, "depth_rmse", method="shin")
    assert values(rows, "depth_rmse", method="unmixing").max() < 0.05
    assert low > 20 * high


def test_the_real_data_experiment_takes_any_capture(quick, tmp_path):
    from unmix_torch.io.captures import save_capture

    save_capture(
        ut.simulate(ut.simulation.load_scene().crop(*np.s_[:24, :24]), signal=12, background=1), tmp_path / "a.npz"
    )
    for rows in (quick("real_data"), quick("real_data", str(tmp_path / "a.npz"), table="real_data_a")):
        assert values(rows, "background") == pytest.approx(100)
        assert values(rows, "depth_median_error", method="unmixing") < 0.03
        assert values(rows, "depth_median_error", method="shin") > 1


def test_accuracy_covers_every_method(quick):
    rows = quick("accuracy", table="accuracy_histogram")
    assert [row["method"] for row in rows] == ["pixelwise", "shin", "unmixing", "soft", "learned", "oracle"]
    assert values(rows, "depth_rmse", method="soft") < values(rows, "depth_rmse", method="pixelwise")
    # Nominally 95%. Under 88% a user could not rely on it, and near 100% it would say nothing.
    assert 0.88 <= values(rows, "coverage", method="soft") <= 0.995


def test_accuracy_puts_its_tables_between_their_marks(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    script = runpy.run_path(str(EXPERIMENTS / "accuracy.py"))
    page, other = tmp_path / "page.md", "<!-- table b depth_rmse -->kept<!-- end -->"
    page.write_text(f"before\n<!-- table a depth_rmse -->old<!-- end -->\n{other}")
    jobs = [
        {"file": file, "method": "soft", "depth_rmse": error, "seconds": 1.0}
        for file, error in [("x", 0.1), ("y", 0.3)]
    ]
    script["_replace_marked"](page, "a", lambda metric: script["_text_of"](jobs, "file", metric))
    text = page.read_text()
    assert "| soft | **0.1000** | **0.3000** | **0.2000** |" in text and "old" not in text and text.endswith(other)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["accuracy", "--keys", "scene=Motorcycle", "level=2", "method=soft"], "2:50"),
        (["panel", "--sbr", "0"], "--sbr"),
        (["real_data", "--signal", "99"], "--signal"),
    ],
)
def test_bad_options_are_refused(quick, capsys, arguments, cause):
    with pytest.raises(SystemExit) as refusal:
        quick(*arguments)
    assert refusal.value.code == 2 and cause in capsys.readouterr().err


def test_the_baselines_reach_their_published_depth_errors(data):
    bowling = ut.simulate("Bowling1", signal=2, background=0.2)
    assert ut.score(ut.reconstruct(bowling, ut.Shin()), bowling)["depth_rmse"] < 0.08
    art = ut.simulate("Art", signal=2, background=0)
    assert ut.score(ut.reconstruct(art, ut.Oracle()), art)["depth_rmse"] <= 0.018


def test_real_captures_predict_held_out_photons(data, quick, monkeypatch):
    monkeypatch.setenv("UNMIX_DATA", str(data))
    assert 0.1 < values(quick("real_captures", table="held_out"), "near_share")[0] < 0.127  # the share that is signal


def test_the_joint_methods_are_compared_with_each_pixel_alone(quick):
    assert values(quick("more_photons", "--methods", "soft"), "more_wrong", method="soft").max() <= 0.005


def test_ideal_captures_are_searched_for_false_alarms(quick):
    assert not values(quick("instruments", table="false_alarms"), "warnings").any()
