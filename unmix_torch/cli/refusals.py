"""Says in a line or two what Hydra, OmegaConf and the operating system say at length."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from unmix_torch.cli.usage import suggest
from unmix_torch.devices import explaining_out_of_memory
from unmix_torch.errors import InputError

# Hydra raises these with no exception type of their own.
PLAIN_ERRORS = {
    "Config group override must be": "method and hydra/launcher take a name, as in method=soft; see --help.",
}


@contextmanager
def as_refusals() -> Iterator[None]:
    """Raise `InputError` for the faults that a user can mend. Any other keeps its traceback."""
    try:
        with explaining_out_of_memory():
            yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error)) from error
    except (ValueError, RuntimeError) as error:
        cure = next((cure for start, cure in PLAIN_ERRORS.items() if str(error).startswith(start)), None)
        if cure is None:
            raise
        raise InputError(cure) from error
    except OSError as error:
        raise InputError(f"{error}; check the path, its permissions and the free space.") from error


def dotted_keys(settings: Any, prefix: str = "") -> Iterator[str]:
    """Every key of nested dictionaries, as it is typed."""
    for key, value in settings.items():
        if not key.startswith("_") and key != "hydra":
            yield prefix + key
            if isinstance(value, dict):
                yield from dotted_keys(value, f"{prefix}{key}.")


def unknown_key(key: str, settings: Any) -> str:
    if key == "experiment":
        return "Write +experiment=NAME, with the plus sign, and start that file with `# @package _global_`."
    if key == "frames_per_image":
        return "Only `unmix reconstruct` makes a movie. To work on one of its images, give frames=[start,stop]."
    return f"There is no key {key}. {suggest(key, dotted_keys(settings))}"


def _explain(error: BaseException) -> str:
    chain = [error]
    while cause := chain[-1].__cause__ or chain[-1].__context__:
        chain.append(cause)
    headline = str(error).strip().partition("\n")[0]
    typed = re.match(r"Could not override '(.+?)'", headline)
    for link in chain:
        if isinstance(link, InputError):
            return str(link)
        if isinstance(link, OmegaConfBaseException) and link.full_key:
            if isinstance(link, ConfigAttributeError | ConfigKeyError) and link.parent_node is not None:
                settings = OmegaConf.to_container(link.parent_node._get_root())
                return unknown_key(typed[1] if typed else link.full_key, settings)
            return f"{link.full_key}: {str(link).splitlines()[0]}. `--cfg job` shows the keys with their values."
    if isinstance(error, MissingConfigException):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        cure = suggest(name, error.options) if error.options else "Check the name, and give its folder as --config-dir."
        return f"There is no {group or 'config'} {name!r}. {cure}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}: {headline}.\nWrite key=value, and quote a value with special signs."
    if headline.startswith("Ambiguous value"):
        return f"{headline}: add -m to sweep over the values, or write a list as [a,b]."
    if chain[-1] is not error:
        return f"{headline}\n{' '.join(str(chain[-1]).split())}"
    return " ".join(str(error).split())
