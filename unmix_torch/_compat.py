"""Keeps the paths and names of earlier releases working. The package itself uses none of them.

The tables say what has moved. An import hook applies them, so no other module knows of the old names. Paths are
relative to the package, and a colon separates a name from its module.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

PACKAGE = "unmix_torch"
_READERS = ("becker_hickl", "formats", "hdf5", "matlab", "npz", "numerals", "picoquant", "text", "tiff")

# Old module -> new module.
MODULES = {
    "instrument": "physics.instrument",
    "pulse": "physics.pulse",
    "metrics": "report.metrics",
    "plots": "report.plots",
    **{f"io.{name}": f"io.readers.{name}" for name in _READERS},
    **{f"io.{name}": f"io.layouts.{name}" for name in ("events", "variables")},
    "io.histograms": "_retired.files",
    "io.layouts.histograms": "_retired.files",
    "io.ply": "io.writers.ply",
    "io.results": "report.folder",
    "learning.data": "_retired.training",
    "learning.features": "methods.learned.features",
    "learning.network": "methods.learned.network",
    "learning.likelihood": "photons.likelihood",
    "photons.pooling": "_retired.core",
    "photons.sieve": "_retired.core",
    "photons.workers": "_kernels.threads",
    "photons.candidates": "_retired.soft",
    "photons.echoes": "_retired.soft",
    **{f"methods.soft_{name}": f"methods.soft._{name}" for name in ("layers", "posterior", "refinement")},
}

# Today's module -> its old names -> where each is now. A target that starts with a colon is in the same module.
NAMES = {
    "calibration.pulse_width": {
        name: f"_retired.calibration:{name}"
        for name in ("WIDEST_IN_GATE", "MOST_RESIDUAL_BINS", "MOST_RESIDUALS", "PAIRS_AT_ONCE")
    },
    "capture": {
        **{name: f"_kernels.ragged:{name}" for name in ("ragged_range", "chunk_budget", "chunks_by_size")},
        "shortest_lag": "physics.time_axis:shortest_lag",
    },
    "cli.arguments": {name: f"_retired.cli:{name}" for name in ("MAPS", "CURVES", "FILE_KEYS")},
    "cli.commands": {
        **{name: f"cli._reconstructing:{name}" for name in ("reconstruct", "evaluate")},
        "ACTIONS": "_retired.cli:ACTIONS",
        "demo": "cli._demo:demo",
        "simulate": "cli._simulating:write_simulated",
        "train": "cli._training:train",
        "tune": "cli._tuning:tune",
    },
    "cli.usage": {"COMMON_KEYS": "_retired.cli:COMMON_KEYS"},
    "io": {"save_result": "report.folder:save_result"},
    "methods.base": {
        "as_seen_by": ":prepare_capture",
        "choose_device": "devices:choose_device",
        "gather": "methods.running:gather",
        "reconstruct": "methods.running:reconstruct",
    },
    "learning.module": {
        **{name: f"_retired.training:{name}" for name in ("scores", "RefinerModule")},
        **{name: f"learning.losses:{name}" for name in ("COVERAGE", "DEPTH_FLOOR", "SIGNAL_FLOOR")},
    },
    "learning.training": {
        **{name: f"learning.data_modules:{name}" for name in ("split_scenes", "VALIDATE_ONE_IN", "MAX_POOL_BYTES")},
        "read_checkpoint": "learning.checkpoints:read_checkpoint",
    },
    "methods.learned.features": {
        **{name: f"_retired.learn:{name}" for name in ("OWN", "CHANNELS", "Inputs", "has_log_odds", "network_inputs")},
        "RADII": "methods.learned._proposals:RADII",
    },
    "methods.learned.network": {
        **{name: f"_retired.learn:{name}" for name in ("Outputs", "Refiner", "save_weights", "load_weights")},
        **{name: f"methods.learned.outputs:{name}" for name in ("SAME_SURFACE", "MOST_NUDGE")},
        "PROOF": "methods.learned.outputs:CERTAIN_LOG_ODDS",
        "DISMISSED": "methods.learned.outputs:OVERRULE_BELOW",
        "LONG_SHOT": "methods.learned.outputs:MIN_RIVAL_PROBABILITY",
    },
    "methods.pml": {"unwrap": "physics.time_axis:unwrap"},
    "optim.message_passing": {name: f"_retired.soft:{name}" for name in ("Chains", "neighbours_belief")},
    "io.layouts.events": {"from_padded": "_retired.files:from_padded"},
    "io.recording": {"Reel": "_retired.recording:Reel"},
    "io.ticks": {"within_period": "_retired.files:within_period"},
    "optim.schemes": {
        "Model": ":QuadraticModel",
        "Splitting": ":ADMM",
        "Accelerated": ":NesterovPGD",
        "PrimalDual": "_retired.core:PrimalDual",
        "bands_of": "_retired.core:bands_of",
    },
    "photons.clusters": {"GRID_POINTS": "_retired.core:GRID_POINTS"},
    "photons.windowing": {"densest_window": "_retired.core:densest_window", "THINNING": "_kernels.windows:THINNING"},
    "photons.likelihood": {
        **{name: f"_retired.core:{name}" for name in ("background_density", "nearby_photons")},
        "LEAST_BACKGROUND": "physics.background:LEAST_BACKGROUND",
    },
    "photons.superpixels": {"Search": ":BorrowingRound"},
    "simulation.simulator": {"PROTOCOLS": "simulation.protocols:PROTOCOLS"},
    "simulation.scenes": {name: f"simulation.scene_files:{name}" for name in ("DEFAULT_DMIN", "FOCAL_BASELINE")},
    "report.folder": {
        "load_result": "io.saved_results:load_result",
        "FORMAT_VERSION": "io.saved_results:FORMAT_VERSION",
    },
}

# Today's class -> the old names of its members -> the new name, or the path of a function that takes the instance.
MEMBERS = {
    "capture:Capture": {"spread": "per_photon", "bands": "_retired.core:bands"},
    "optim.schemes:QuadraticModel": {"minimiser": "_retired.core:minimiser"},
    "photons.windowing:Windower": {name: f"_retired.core:{name}" for name in ("pool", "budget")},
    "io.recording:Recording": {"reel": "_retired.recording:reel_of"},
    "methods.base:Method": {name: f"_retired.learn:{name}" for name in ("takes_stacks", "threads_by_batch")},
    "physics.model:PhotonModel": {"is_steady": "has_uniform_background_rate"},
    "physics.pulse:GaussianPulse": {"spread": "half_width_68"},
    "physics.pulse:MeasuredPulse": {"spread": "half_width_68"},
}

# Today's class -> a function that wraps its constructor, so that it also takes the arguments that it has lost.
CONSTRUCTORS = {
    "photons.windowing:Windower": "_retired.windower:with_budget",
    "io.recording:Recording": "_retired.recording:accepting_reel",
}


def _resolve(path: str) -> Any:
    module, _, name = path.partition(":")
    found = import_module(f"{PACKAGE}.{module}")
    return getattr(found, name) if name else found


class _OldMember:
    """A class's member under its old name."""

    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: object, owner: type) -> Any:
        if ":" in self.target:
            return _resolve(self.target).__get__(instance, owner)
        if instance is None:
            return getattr(owner, self.target, self)
        return getattr(instance, self.target)


def _add_old_names(module: ModuleType) -> None:
    here = module.__name__.removeprefix(PACKAGE).lstrip(".")
    own_lookup = vars(module).get("__getattr__")

    def lookup(name: str) -> Any:
        path = NAMES.get(here, {}).get(name) or MODULES.get(f"{here}.{name}")
        if path is not None:
            return _resolve(here + path if path.startswith(":") else path)
        if own_lookup is not None:
            return own_lookup(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = lookup
    for path, members in MEMBERS.items():
        home, _, class_name = path.partition(":")
        if home == here:
            for old_name, target in members.items():
                setattr(getattr(module, class_name), old_name, _OldMember(target))
    for path, wrapper in CONSTRUCTORS.items():
        home, _, class_name = path.partition(":")
        if home == here:
            owner = getattr(module, class_name)
            owner.__init__ = _resolve(wrapper)(owner.__init__)


class _LoaderWithOldNames(Loader):
    """Loads a module as usual, and then adds its old names."""

    def __init__(self, loader: Loader) -> None:
        self.loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        _add_old_names(module)


class _OldPaths(MetaPathFinder, Loader):
    """Answers an old path with the very module that has the new one, and finds the modules that have old names."""

    WITH_OLD_NAMES = {
        *NAMES,
        *(path.partition(":")[0] for path in [*MEMBERS, *CONSTRUCTORS]),
        *(path.rpartition(".")[0] for path in MODULES),
    }

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != PACKAGE or not inner:
            return None
        if inner in MODULES:
            return ModuleSpec(name, self)
        spec = PathFinder.find_spec(name, path) if inner in self.WITH_OLD_NAMES else None
        if spec is not None and spec.loader is not None:
            spec.loader = _LoaderWithOldNames(spec.loader)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _resolve(MODULES[module.__name__.partition(".")[2]])


sys.meta_path.insert(0, _OldPaths())
