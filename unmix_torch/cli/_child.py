"""The entry points of a sweep's worker process. They import nothing heavy, so that they take effect at once."""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_workers: list[Callable[[Any], None]] = []


def follow(pipe: Any) -> None:
    """Leave Ctrl-C to the parent, and end when that ends, however it does.

    Args:
        pipe: the reading end of a pipe to which the parent never writes. Every system closes it with the parent,
            whereas on Windows the parent's process number stays as it was.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run(worker: Callable[[Any], None], task: Any) -> None:
    """Run `task` with the first worker that this process was sent, since that one holds the shared work."""
    if not _workers:
        _workers.append(worker)
    _workers[0](task)
