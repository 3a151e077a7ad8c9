"""Gathers the items of a generator into batches. A fault of the generator comes only after the items before it."""

from collections.abc import Callable, Generator
from contextlib import closing
from contextvars import copy_context
from queue import Queue
from threading import Event, Thread
from typing import TypeVar

Item = TypeVar("Item")

MOST_ELEMENTS = 1 << 23  # in a batch, however few items that makes


def in_full_batches(
    items: Generator[Item, None, None], size: int, elements_of: Callable[[Item], int]
) -> Generator[list[Item], None, None]:
    """Batches of `size` items, or of fewer where those are large."""
    batch: list[Item] = []
    elements = 0
    with closing(items):
        try:
            for item in items:
                batch.append(item)
                elements += elements_of(item)
                if len(batch) == size or elements >= MOST_ELEMENTS:
                    yield batch
                    batch, elements = [], 0
        except Exception:
            if batch:
                yield batch
            raise
    if batch:
        yield batch


def as_they_come(items: Generator[Item, None, None], size: int) -> Generator[list[Item], None, None]:
    """Batches of whatever has arrived, up to `size` items, while a thread reads ahead.

    So a slow source is not waited for, and a fast one is caught up with.
    """
    arrived: Queue[Item | BaseException] = Queue(size)
    is_unwanted = Event()

    def read() -> None:
        with closing(items):
            while not is_unwanted.is_set():
                try:
                    arrived.put(next(items))
                except BaseException as end:
                    arrived.put(end)
                    return

    Thread(target=copy_context().run, args=[read], daemon=True).start()
    try:
        while True:
            taken = [arrived.get()]
            while len(taken) < size and not arrived.empty():
                taken.append(arrived.get())
            if batch := [item for item in taken if not isinstance(item, BaseException)]:
                yield batch
            if isinstance(taken[-1], StopIteration):
                return
            if isinstance(taken[-1], BaseException):
                raise taken[-1]
    finally:
        is_unwanted.set()
        while not arrived.empty():  # the thread may be waiting for room
            arrived.get()
