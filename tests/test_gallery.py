"""Each script of the gallery runs with no outside data, and shows what it says that it shows."""

import runpy
from pathlib import Path

import pytest

GALLERY = Path(__file__).parents[1] / "gallery"
CLAIMS = {
    "own_file": lambda error, folder, **_: error < 0.003 and (folder / "viewer.html").exists(),
    "fog": lambda errors, **_: errors["estimated"] < 0.01 and errors["flat"] > 1,
    "saturated_detector": lambda errors, **_: abs(errors["first_photon"]) < 0.001 and errors["linear"] < -0.005,
    "calibrate_a_rig": lambda error, **_: error < 0.01,
    "movie": lambda error, **_: error < 0.02,
    "sweep": lambda best, **_: float(best["method.beta_alpha"]) == 1,
    "tune_without_truth": lambda errors, **_: errors["tuned"] < errors["start"] - 3,
    "own_prior": lambda errors, **_: errors["curvature"] < errors["tv"] - 3,
    "own_network": lambda errors, **_: errors["own"] < 0.9 * errors["soft"],
    "adapt_to_a_capture": lambda errors, **_: errors["adapted"] < errors["soft"] - 3,
    "design_an_instrument": lambda errors, **_: errors["designed"] < min(errors["short"], errors["long"]) / 2,
    "histogram_network": lambda errors, **_: errors["network"] < errors["pixelwise"] / 3,
    "camera_guide": lambda errors, **_: errors["after"] < 0.6 * errors["before"],
    "beam_and_glare": lambda wrong, **_: wrong["before"] > 0.1 and wrong["after"] < 0.02,
    "own_detector": lambda errors, **_: abs(errors["rearmed"]) < 0.1 and errors["linear"] < -0.3,
}


@pytest.mark.filterwarnings("ignore::unmix_torch.UnmixWarning")  # some show a wrong model first
@pytest.mark.parametrize("script", sorted(GALLERY.glob("*.py")), ids=lambda path: path.stem)
def test_a_script_shows_what_it_says(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("UNMIX_DATA", raising=False)
    # The overview takes as long as the rest of a script, and has tests of its own.
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())
    assert CLAIMS[script.stem](**runpy.run_path(str(script)))
    assert f"(../gallery/{script.name})" in (GALLERY.parent / "docs/gallery.md").read_text("utf-8")
