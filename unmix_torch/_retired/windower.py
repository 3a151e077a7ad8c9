"""The released constructor of `Windower`. It is applied while that loads, so it imports nothing of the package."""

from collections.abc import Callable
from typing import Any


def with_budget(constructor: Callable[..., None]) -> Callable[..., None]:
    """`Windower` took a chunk size, which never changed a result."""

    def construct(self: Any, capture: Any, width: int, seed: int = 0, budget: int | None = None) -> None:
        constructor(self, capture, width, seed)

    return construct
