"""Sorts a command line into FILE, Hydra's options and overrides, and keeps paths away from Hydra's grammar."""

import glob
import os
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from hydra.core.override_parser.types import Quote, QuotedString

from unmix_torch.cli._hydra import get_args_parser
from unmix_torch.cli.schemas import TEXT_KEYS, path_keys
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.errors import InputError

PLAIN_VALUE = re.compile(r"null|true|false|[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
HYDRA_SYNTAX = re.compile(r"'.*'|\".*\"|(choice|range|sort|shuffle)\(.*\)")
NUMBERS = re.compile(r"\[.*\]|(interval|tag|int|float)\(.*\)|[\d.]+(, +[\d.]+)+", re.DOTALL)  # a list, or a range
MICROSECONDS = re.compile(r"(\d ?)[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]s\b")  # Hydra reads only ASCII
OVERRIDE = re.compile(r"[+~]*[\w.@/-]+=.*|~[\w.@]+", re.DOTALL)


def parse(command: str, words: list[str]) -> tuple[list[Path], Namespace]:
    """The FILEs, and Hydra's options, whose `overrides` have yet to go through `protect`."""

    def refuse(message: str) -> NoReturn:
        raise InputError(f"{message}; see `unmix {command} --help`.")

    parser = get_args_parser()
    parser.error = refuse  # type: ignore[method-assign]
    options = parser.parse_intermixed_args([_unquoted(word) for word in words])
    plain: list[str] = options.overrides
    files = [word for word in plain if not OVERRIDE.fullmatch(word) or (COMMANDS[command].file and exists(word))]
    if files and not COMMANDS[command].file:
        refuse(f"{files[0]!r} is not of the form key=value (quote a path with spaces)")
    if not files and COMMANDS[command].file == "FILE" and not (options.cfg or options.info or options.hydra_help):
        refuse(f"{command} needs a FILE" + (f", and there is no file {plain[0]!r}" if plain else ""))
    options.overrides = [word for word in plain if word not in files]
    return [Path(match) for file in files for match in _expanded(_home(file))], options


def _unquoted(word: str) -> str:
    """cmd.exe keeps the single quotes that a command written for another shell has round a word."""
    return word[1:-1] if re.fullmatch(r"'[^']+'", word) and not exists(word) else word


def _expanded(name: str) -> list[str]:
    """The files that a pattern such as *.ptu, or *.mat:variable, stands for. Windows' shells leave that to us."""
    if exists(name) or not set(name) & set("*?"):
        return [name]
    for pattern, colon, variable in ((name, "", ""), name.rpartition(":")):
        for spelling in (pattern.replace("[", "[[]"), pattern):  # a bracket is more often a part of the name
            if matches := sorted(filter(os.path.isfile, glob.glob(spelling, recursive=True))):  # noqa: PTH207
                return [match + colon + variable for match in matches]
    raise InputError(f"No file matches {name}. Check the pattern and the folder.")


def protect(override: str, sweeping: bool = False) -> str:
    """Quote the value of a key that takes a path, so that it arrives as it was typed."""
    prefixed, equals, value = override.partition("=")
    key = prefixed.lstrip("+")
    takes_values = key in path_keys() or key.endswith(".weights")
    if not takes_values and key not in TEXT_KEYS:
        return MICROSECONDS.sub(r"\1us", override)
    if not equals or (HYDRA_SYNTAX.fullmatch(value) and not exists(value)):
        return override
    if not value:
        raise InputError(f"{key}= has no value; give one, or leave the key out.")
    if takes_values and NUMBERS.fullmatch(value) and not exists(value):
        return override
    parts = _split_between_paths(value) if sweeping and key != "output" else [value]
    return f"{prefixed}=" + ",".join(
        part if takes_values and PLAIN_VALUE.fullmatch(part) else quoted(_home(part)) for part in parts
    )


def _split_between_paths(value: str) -> Iterator[str]:
    """Split at commas, except those before a space, within parentheses, or in the name of something that exists."""
    pieces = re.split(r",(?!\s|[^()]*\))", value)
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if exists(",".join(pieces[:n]))), 1)
        yield ",".join(pieces[:count])
        del pieces[:count]


def as_literal(value: Any) -> Any:
    """`value` with its text escaped: OmegaConf interpolates at ${ unless an odd number of backslashes precedes it."""
    if isinstance(value, dict):
        return {key: as_literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_literal(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def quoted(text: str) -> str:
    """`text` as the value of an override, in which none of its signs is special."""
    return QuotedString(as_literal(text), Quote.single).with_quotes()


def _home(path: str) -> str:
    """Expand ~/, which not every shell does after an equals sign."""
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def files_named(name: str | Path) -> list[Path]:
    """The file that `name` stands for, alone or as FILE:variable; none if there is no such file."""
    text = _home(str(name))
    stems = [text, *(text[: colon.start()] for colon in re.finditer(":", text))]
    return [Path(stem) for stem in stems if os.access(stem, os.F_OK) and Path(stem).is_file()]


def exists(path: str) -> bool:
    """Whether it is a file, a folder, or FILE:variable."""
    return os.access(_home(path), os.F_OK) or bool(files_named(path))  # Path.exists raises for too long a name
