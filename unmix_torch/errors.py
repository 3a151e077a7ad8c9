"""The one exception and the one warning that the package raises on purpose."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

_heard: ContextVar[tuple[list[str], ...]] = ContextVar("heard", default=())
_kinds: ContextVar[dict[str, str] | None] = ContextVar("kinds", default=None)
_held: ContextVar[bool] = ContextVar("held", default=False)


class InputError(ValueError):
    """A file, array or parameter cannot be used. The message names the cause and the cure."""


class UnmixWarning(UserWarning):
    """The run goes on, but the data do not fit the model, or hold no signal."""


def warn(message: str) -> None:
    """Raise an `UnmixWarning`, and add it to the lists of `noting_warnings`."""
    lists = _heard.get()
    is_new = not lists or message not in lists[-1]
    for messages in lists:
        if message not in messages:
            messages.append(message)
    if (kinds := _kinds.get()) is not None:
        kind = re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?", "", message)
        is_new = kind not in kinds
        kinds.setdefault(kind, message)
    if is_new and not _held.get():
        warnings.warn(message, UnmixWarning, stacklevel=3)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each message of `warn` once, whatever the filters show."""
    messages: list[str] = []
    token = _heard.set((*_heard.get(), messages))
    try:
        yield messages
    finally:
        _heard.reset(token)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each message of `warn`. None is raised or noted outside, unless the caller repeats it."""
    messages: list[str] = []
    heard, kinds, held = _heard.set((messages,)), _kinds.set(None), _held.set(True)
    try:
        yield messages
    finally:
        _heard.reset(heard)
        _kinds.reset(kinds)
        _held.reset(held)


@contextmanager
def warning_once(kinds: dict[str, str]) -> Iterator[None]:
    """Of the messages that differ in their numbers alone, raise only the first, and keep it in `kinds`."""
    token = _kinds.set(kinds)
    try:
        yield
    finally:
        _kinds.reset(token)


def plain(value: Any) -> Any:
    """The number in a tensor or array that holds just one; anything else as it is."""
    return value.item() if hasattr(value, "shape") and math.prod(value.shape) == 1 else value


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, exclusive: bool = False, whole: bool = False
) -> None:
    """Refuse, by name, a value that is not a finite number from `low` to `high`."""
    if isinstance(value, Integral if whole else Real) and not isinstance(value, bool):
        number = float(value)  # type: ignore[arg-type]
        if math.isfinite(number) and (low < number < high if exclusive else low <= number <= high):
            return
    if math.isinf(high):
        bounds = "" if math.isinf(low) else f" above {low:g}" if exclusive else f" of at least {low:g}"
    else:
        bounds = f" strictly between {low:g} and {high:g}" if exclusive else f" from {low:g} to {high:g}"
    raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number{bounds}, not {value!r}.")
