"""Keeps the paths of earlier releases importable. This is the one table of what has moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "unmix_torch"
_READERS = ("becker_hickl", "formats", "hdf5", "matlab", "npz", "numerals", "picoquant", "text", "tiff")

# Old path -> new path, within the package. A colon sets a name apart from its module.
MOVED = {
    "instrument": "physics.instrument",
    "pulse": "physics.pulse",
    "metrics": "report.metrics",
    "plots": "report.plots",
    "capture:ragged_range": "_ragged:ragged_range",
    "capture:shortest_lag": "physics.time_axis:shortest_lag",
    **{f"io.{name}": f"io.readers.{name}" for name in _READERS},
    **{f"io.{name}": f"io.layouts.{name}" for name in ("events", "histograms", "variables")},
    "io.ply": "io.writers.ply",
    "io.results": "report.folder",
    "io:save_result": "report.folder:save_result",
    "report.folder:load_result": "io.saved_results:load_result",
    "report.folder:FORMAT_VERSION": "io.saved_results:FORMAT_VERSION",
    "learning.features": "methods.learned.features",
    "learning.network": "methods.learned.network",
    "learning.likelihood": "photons.likelihood",
    "photons.likelihood:LEAST_BACKGROUND": "physics.background:LEAST_BACKGROUND",
    "photons.workers": "_workers",
    "photons.candidates": "methods.soft._candidates",
    "photons.echoes": "methods.soft._echoes",
    "methods.pml:unwrap": "physics.time_axis:unwrap",
    **{f"methods.soft_{name}": f"methods.soft._{name}" for name in ("layers", "posterior", "refinement")},
}


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module from which names or submodules have moved."""
    here = module.removeprefix(PACKAGE).lstrip(".")

    def find(name: str) -> Any:
        path = MOVED.get(f"{here}:{name}") or MOVED.get(f"{here}.{name}".lstrip("."))
        if path is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, member = path.partition(":")
        found = import_module(f"{PACKAGE}.{home}")
        return getattr(found, member) if member else found

    return find


class _Forwarder(MetaPathFinder, Loader):
    """Answers an old path with the very module that has the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        return ModuleSpec(name, self) if package == PACKAGE and inner in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"{PACKAGE}.{MOVED[module.__name__.partition('.')[2]]}")


sys.meta_path.append(_Forwarder())
