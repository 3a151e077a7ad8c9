"""Lets a caller follow the stages of a run, for a progress bar or a profile."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def begin(stage: str, done: float) -> None:
    """Announce that `stage` starts, with about the share `done` of the run behind it."""
    if listener := _listener.get():
        listener(stage, done)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(stage, done)` whenever a stage begins."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
