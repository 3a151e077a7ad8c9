"""Record what a release promises, for tests/released.

Run it with that release installed, and name an empty folder and the release's checkout. It writes the names and
signatures, the imports of the guides and the gallery, the config keys, one small file of each stored format, and what
each method makes of the stored capture. The scene is procedural.
"""

import ast
import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import yaml

import unmix_torch as ut
from unmix_torch.cli.main import main
from unmix_torch.cli.refusals import dotted_keys
from unmix_torch.cli.schemas import METHODS
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.io import save_capture
from unmix_torch.learning.procedural import procedural_scene

SIDE = 24


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name}" + " optional" * (each.default is not each.empty) for each in found]


def defined_names(module):
    """The names without an underscore that a module assigns or defines, and does not merely import."""
    for node in ast.parse(inspect.getsource(module)).body if Path(module.__file__).stat().st_size else ():
        targets = node.targets if isinstance(node, ast.Assign) else [getattr(node, "target", node)]
        leaves = (leaf for target in targets for leaf in getattr(target, "elts", [target]))
        names = (getattr(leaf, "id", getattr(leaf, "name", "_")) for leaf in leaves)
        yield from (name for name in names if not name.startswith("_") and name in vars(module))


def signatures():
    """Each name's parameters; None for one that need only be there. The command line promises its words and keys."""
    found = {}
    for entry in pkgutil.walk_packages(ut.__path__, "unmix_torch."):
        if "._" in entry.name:
            continue
        module = importlib.import_module(entry.name)
        is_internal = entry.name.startswith("unmix_torch.cli.") and entry.name != "unmix_torch.cli.main"
        for name in defined_names(module):
            value, path = getattr(module, name), f"{entry.name}:{name}"
            is_own = getattr(value, "__module__", None) == entry.name and not is_internal
            is_class = is_own and inspect.isclass(value) and not issubclass(value, Exception)
            found[path] = parameters(value) if is_class or (is_own and inspect.isfunction(value)) else None
            for member, part in vars(value).items() if is_class else ():
                if not member.startswith("_") and hasattr(part, "__get__") and hasattr(value, member):
                    part = getattr(value, member)
                    found[f"{path}.{member}"] = parameters(part) if callable(part) else None
    return found


def imports(checkout):
    """What the API reference lists, and what the guides, the gallery and the experiments import."""
    listed = re.findall(r"^::: (\S+)\.(\w+)$", (checkout / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    lines = {f"from {module} import {name}" for module, name in listed}
    for pattern in ("README.md", "docs/*.md", "gallery/*.py", "experiments/*.py"):
        for path in checkout.glob(pattern):
            found = re.findall(r"from unmix_torch[\w.]* import \w+(?:, \w+)*", path.read_text("utf-8"))
            lines.update(line for line in found if not re.search(r"[. ]_", line))
    return sorted(lines)


def unmix(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(word) for word in words]) == 0
    return printed.getvalue()


def config_keys():
    calls = [*COMMANDS, *(f"evaluate method={name.lower()}" for name in METHODS)]
    return {call: list(dotted_keys(yaml.safe_load(unmix(*call.split(), "--cfg", "job")))) for call in calls}


def capture_and_results(folder, scene):
    pulse = ut.MeasuredPulse(np.convolve(np.hanning(9), 0.6 ** np.arange(8)), 80e-12)
    mask = torch.zeros(SIDE, SIDE, dtype=torch.bool)
    mask[3, 5] = True
    capture = ut.simulate(scene, signal=8, background=4, protocol="histogram", pulse=pulse, mask=mask, gain=0.5)
    save_capture(capture, folder / "capture.npz")
    ut.reconstruct(capture, ut.Soft(surfaces=2)).save(folder / "result")
    results = {name: ut.reconstruct(capture, getattr(ut, name)()) for name in METHODS}
    images = {f"{name}.{key}": getattr(each, key) for name, each in results.items() for key in ("depth", "signal")}
    np.savez_compressed(folder / "methods.npz", **images)


def movie(folder, scene):
    frames = [ut.simulate(scene, signal=8, background=4, protocol="histogram", seed=seed).events() for seed in range(3)]
    ut.reconstruct_movie(frames, ut.Soft(), shape=(SIDE, SIDE), bin_width="80ps").save(folder / "movie")


def rig(folder, scene):
    """A rig, and a scan that is right only with it."""
    wall = ut.Scene(torch.full_like(scene.depth, 2.5), torch.ones_like(scene.depth))
    delays = 2e-9 + 0.3e-9 * torch.randn(SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    for name, target, signal in [("wall", wall, 100), ("rig_scan", scene, 10)]:
        capture = ut.simulate(target, signal=signal, background=5, bin_width=50e-12, time_offset=delays)
        row, col, time = capture.events()
        np.savez_compressed(name, row=row, col=col, time=time, shape=capture.shape)
    unmix("calibrate", "wall.npz", "instrument.bin_width=50ps", "distance=2.5", "output=rig")
    shutil.copytree("rig", folder / "rig", ignore=shutil.ignore_patterns(".hydra"))
    shutil.copy("rig_scan.npz", folder)


def sweep(folder):
    shutil.copy(folder / "capture.npz", ".")
    unmix("reconstruct", "capture.npz", "-m", "method=soft", "method.beta_z=1,4", "output=sweep")
    shutil.copytree("sweep", folder / "sweep")


def tuning_and_training(folder):
    unmix("tune", folder / "capture.npz", "method=soft", "steps=2", "output=.")
    sizes = ["tiles=48", "validation_tiles=2", "tile_size=32", "crop_size=24", "epochs=2", "precision=32-true"]
    unmix("train", "scenes=procedural", *sizes, "output=.")
    for name in ("tuned.yaml", "weights.safetensors", "last.ckpt"):
        shutil.copy(name, folder)


if __name__ == "__main__":
    folder, checkout = (Path(argument).resolve() for argument in sys.argv[1:])
    for name, record in {"signatures": signatures(), "keys": config_keys()}.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    (folder / "imports.txt").write_text("\n".join(imports(checkout)) + "\n")
    scene = procedural_scene(SIDE, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        capture_and_results(folder, scene)
        movie(folder, scene)
        rig(folder, scene)
        sweep(folder)
        tuning_and_training(folder)
    for picture in [*folder.rglob("*.png"), *folder.rglob("*.gif")]:
        picture.unlink()
