"""Gathers a movie's captures into batches. A fault of the source comes only after the captures before it."""

from collections.abc import Generator
from contextlib import closing
from contextvars import copy_context
from queue import Queue
from threading import Event, Thread

from unmix_torch.capture import Capture

MOST_ENTRIES = 1 << 23  # in a batch, however bright its images are

Captures = Generator[Capture, None, None]
Batches = Generator[list[Capture], None, None]


def in_full_batches(captures: Captures, size: int) -> Batches:
    batch, entries = list[Capture](), 0
    with closing(captures):
        try:
            for capture in captures:
                batch.append(capture)
                entries += len(capture.tally.ticks)
                if len(batch) == size or entries >= MOST_ENTRIES:
                    yield batch
                    batch, entries = [], 0
        except Exception:
            if batch:
                yield batch
            raise
    if batch:
        yield batch


def as_they_come(captures: Captures, size: int) -> Batches:
    """Whatever has arrived, so that a slow source is not waited for, and a fast one is caught up with."""
    arrived, is_unwanted = Queue[Capture | BaseException](size), Event()

    def read() -> None:
        with closing(captures):
            while not is_unwanted.is_set():
                try:
                    arrived.put(next(captures))
                except BaseException as end:
                    arrived.put(end)
                    return

    Thread(target=copy_context().run, args=[read], daemon=True).start()
    try:
        while True:
            items = [arrived.get()]
            while len(items) < size and not arrived.empty():
                items.append(arrived.get())
            if batch := [item for item in items if isinstance(item, Capture)]:
                yield batch
            if isinstance(items[-1], StopIteration):
                return
            if isinstance(items[-1], BaseException):
                raise items[-1]
    finally:
        is_unwanted.set()
        while not arrived.empty():  # the thread may be waiting for room
            arrived.get()
