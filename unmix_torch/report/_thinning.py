"""Keeps an evenly spaced part of a sequence of unknown length."""

from typing import Generic, TypeVar

Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """The `items` at every `stride`-th index from 0. The stride doubles whenever they outgrow the `room`."""

    def __init__(self, room: float, stride: int = 1) -> None:
        self.room, self.stride, self.size = room, stride, 0.0
        self.items: dict[int, Item] = {}
        self._sizes: dict[int, float] = {}

    def wants(self, index: int) -> bool:
        return index % self.stride == 0

    def add(self, index: int, item: Item, size: float) -> None:
        if not self.wants(index):
            return
        self.items[index], self._sizes[index] = item, size
        self.size += size
        while self.size > self.room and len(self.items) > 1:
            self.stride *= 2
            for unwanted in [index for index in self.items if not self.wants(index)]:
                del self.items[unwanted]
                self.size -= self._sizes.pop(unwanted)
