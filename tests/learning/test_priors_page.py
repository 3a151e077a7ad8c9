import csv
import importlib.util
import re
import shlex
import sys
from pathlib import Path

import unmix_torch as ut
from unmix_torch.cli.main import main

PAGE = Path(__file__).parents[2] / "docs/priors.md"
SMALL = {"train": "scenes=procedural tiles=2 tile_size=16 epochs=1", "evaluate": "crop=[200,216,300,316] save=false"}


def test_the_page_runs_from_a_network_to_a_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    names = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                _, command, *words = shlex.split(line)
                small = [] if "crop=" in line else SMALL[command].split()
                assert main([command, *words, *small]) == 0
        elif code.startswith("# "):
            assert len(code.splitlines()) <= 20
            file = Path(code.splitlines()[0][2:])
            file.parent.mkdir(exist_ok=True)
            file.write_text(code)
        elif "deepinv" not in code or importlib.util.find_spec("deepinv"):
            exec(code, names)
    capture = ut.simulate(signal=4, background=10).crop(slice(200, 248), slice(300, 348))
    start, learned = (
        ut.score(ut.Soft(reflectivity_penalty=prior)(capture).cpu(), capture)["reflectivity_mse_db"]
        for prior in (names["Bending"](mix=0.7), names["prior"])
    )
    assert learned < start
    rows = list(csv.DictReader(Path("against_tv/sweep.csv").read_text("utf-8").splitlines()))
    errors = {float(row["reflectivity_mse_db"]) for row in rows}
    assert len(errors) == 4 and max(errors) - min(errors) < 3
