"""`hydra/sweeper=optuna`: a search that Optuna steers, with the keys of Hydra's plugin.

The plugin's releases need Optuna 2, and its pre-releases need a pre-release of Hydra, so this asks Optuna itself.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from statistics import fmean
from typing import TYPE_CHECKING, Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.utils import instantiate
from omegaconf import MISSING, DictConfig

from unmix_torch.cli.sweeps._ledger import Outcome
from unmix_torch.cli.sweeps._plan import Plan, Task, values_of
from unmix_torch.cli.sweeps._summary import choose_objective
from unmix_torch.errors import InputError, check_number
from unmix_torch.report.ranking import CONDITIONS, HIGHER_IS_BETTER

if TYPE_CHECKING:
    from optuna import Study, Trial

TARGET = f"{__name__}.search"
SAMPLERS: dict[str, dict[str, Any]] = {
    "gp": {"_target_": "optuna.samplers.GPSampler", "n_startup_trials": 8},
    "tpe": {"_target_": "optuna.samplers.TPESampler", "n_startup_trials": 8},
    "random": {"_target_": "optuna.samplers.RandomSampler"},
}
MOST_REPEATS = 200
DIRECTIONS = {None: None, "minimize": False, "maximize": True}


@dataclass
class _Config:
    defaults: list[Any] = field(default_factory=lambda: [{"sampler": "tpe"}, "_self_"])
    _target_: str = TARGET
    sampler: Any = MISSING
    n_trials: int = 25
    n_jobs: int = 1  # trials that are chosen, and launched, together
    direction: str | None = None
    params: dict[str, str] | None = None
    study_name: str | None = None
    storage: str | None = None  # known, so that a config written for the plugin composes


def register() -> None:
    store = ConfigStore.instance()
    store.store(group="hydra/sweeper", name="optuna", node=_Config)
    for name, sampler in SAMPLERS.items():
        # With a fixed seed a search repeats its trials, which is how the same command goes on after a kill.
        store.store(group="hydra/sweeper/sampler", name=name, node=sampler | {"seed": 0})


def is_on(config: DictConfig) -> bool:
    return config.hydra.sweeper._target_ == TARGET


def direction(sweeper: DictConfig) -> bool | None:
    """Whether the user says that higher is better."""
    if sweeper.get("direction") not in DIRECTIONS:
        raise InputError("hydra.sweeper.direction must be minimize or maximize; by default it follows the objective.")
    return DIRECTIONS[sweeper.get("direction")]


def search(sweeper: DictConfig, plan: Plan, run: Callable[[list[Task]], list[Outcome]]) -> None:
    """Run `n_trials` settings. Each meets every file and every listed condition, and is judged by its mean."""
    try:
        import optuna
    except ImportError as error:
        raise InputError("A search needs Optuna; install the extra `sweeps`.") from error
    check_number("hydra.sweeper.n_trials", sweeper.n_trials, 1)
    check_number("hydra.sweeper.n_jobs", sweeper.n_jobs, 1)
    if sweeper.storage is not None:
        raise InputError("A search is stored in its output, and goes on from there; leave hydra.sweeper.storage out.")
    higher = direction(sweeper)
    searched = {
        key: override
        for key, override in plan.overrides.items()
        if override.is_interval_sweep() or (override.is_sweep_override() and key not in CONDITIONS)
    }
    if not searched:
        raise InputError("A search needs a key with a range, as in 'method.beta_z=tag(log,interval(1,30))'.")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        study = optuna.create_study(study_name=sweeper.study_name, sampler=instantiate(sweeper.sampler))
    usable: set[int] = set()  # the places, among a trial's tasks, where any job has finished
    proposals = islice(_new_settings(study, searched), sweeper.n_trials)
    while trials := dict(islice(proposals, sweeper.n_jobs)):
        batches = [plan.tasks(setting) for setting in trials.values()]
        outcomes = run(list({task.folder: task for batch in batches for task in batch}.values()))
        objective = choose_objective(outcomes, plan.objective)
        scores = {outcome.folder: outcome.metrics.get(objective or "") for outcome in outcomes}
        sign = -1 if (objective in HIGHER_IS_BETTER if higher is None else higher) else 1
        for trial, batch in zip(trials, batches, strict=True):
            found = {place: score for place, task in enumerate(batch) if (score := scores[task.folder]) is not None}
            usable |= found.keys()
            if found and found.keys() == usable:
                study.tell(trial, sign * fmean(found.values()))
            else:
                study.tell(trial, state=optuna.trial.TrialState.FAIL)


def _new_settings(study: "Study", searched: dict[str, Override]) -> Iterator[tuple["Trial", dict[str, str]]]:
    """Trials and their settings. A repeat would teach nothing, so a random setting replaces it while any is left."""
    import optuna

    tried: list[dict[str, str]] = []
    sampler, random = study.sampler, optuna.samplers.RandomSampler(0)
    repeats = 0
    while repeats < MOST_REPEATS:
        study.sampler = random if repeats else sampler
        trial = study.ask()
        setting = {key: _suggest(trial, key, override) for key, override in searched.items()}
        repeats = repeats + 1 if setting in tried else 0
        if repeats:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            tried.append(setting)
            yield trial, setting


def _suggest(trial: "Trial", key: str, override: Override) -> str:
    """A value for `key`, as it would be typed."""
    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        low, high, log = sweep.start, sweep.end, "log" in sweep.tags
        assert low is not None and high is not None
        if not low < high or (log and low <= 0):
            raise InputError(f"{override.input_line} must run from low to high, and above 0 if its tag is log.")
        if isinstance(low, int) and isinstance(high, int):
            return str(trial.suggest_int(key, low, high, log=log))
        rounded = float(f"{trial.suggest_float(key, low, high, log=log):.4g}")
        return repr(min(max(rounded, low), high))
    values = values_of(override)
    try:
        values.sort(key=float)
    except ValueError:
        return trial.suggest_categorical(key, values)
    return values[trial.suggest_int(key, 0, len(values) - 1)]  # numbers have an order, which a sampler can learn
