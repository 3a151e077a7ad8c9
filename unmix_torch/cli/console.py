"""What a person at a terminal sees: progress, warnings and summaries."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from unmix_torch import stages
from unmix_torch.errors import UnmixWarning

_printed: ContextVar[list[str]] = ContextVar("printed")

METRIC_FORMATS = {
    "depth_rmse": "depth RMSE {:.4f} m",
    "reflectivity_mse_db": "reflectivity MSE {:.2f} dB",
    "coverage": "{:.1%} within 2 depth_std",
    "held_out_score": "held-out score {:.4f} nats a pixel",
}


@contextmanager
def progress(quiet: bool) -> Iterator[None]:
    """Show the stages of a run as a bar, on a terminal only."""
    if quiet:  # even a disabled bar makes a semaphore, which a killed worker would leak
        yield
        return
    with tqdm(total=1.0, disable=None, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:

        def advance(stage: str, done: float) -> None:
            bar.n = done
            bar.set_description(stage)

        with stages.listening(advance):
            yield


@contextmanager
def counting(images: int | None, quiet: bool) -> Iterator[Callable[[], object]]:
    """Yield a function to call for each finished image, which moves a bar on a terminal."""
    if quiet:
        yield lambda: None
        return
    with tqdm(total=images, disable=None, leave=False, unit=" images") as bar:
        yield bar.update


@contextmanager
def interruptible() -> Iterator[None]:
    """Treat a request to terminate as Ctrl-C, so that no temporary file stays, and a sweep stops its jobs."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def plain_warnings(silent: bool = False) -> Iterator[None]:
    """Note each warning once, and unless `silent` print it, without the line of code that raised it."""
    seen: list[str] = []
    token = _printed.set(seen)

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            if not silent:
                tqdm.write(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UnmixWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            _printed.reset(token)


def warnings_so_far() -> tuple[str, ...]:
    """The warnings that the innermost `plain_warnings` has noted."""
    return tuple(_printed.get(()))


def repeat_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, UnmixWarning, stacklevel=2)


def describe_errors(metrics: Mapping[str, Any]) -> str:
    """The errors against the truth, and the score of the held-out photons, as far as there are any."""
    return ", ".join(form.format(metrics[key]) for key, form in METRIC_FORMATS.items() if metrics.get(key) is not None)
