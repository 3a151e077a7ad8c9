"""Attributes of a method that are more than a stored value."""

from collections.abc import Callable
from typing import Any

from unmix_torch.errors import InputError


class derived:  # noqa: N801  (a decorator, like `property`)
    """A property that is worked out whenever it is read, unless a subclass has assigned a value to it."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type) -> Any:
        return () if instance is None else self.compute(instance)


class EstimateArgument:
    """The argument `estimate` of a method: `mean` or `mode`.

    `Method.estimate(capture)` has the same name. So the attribute is a string that can also be called, and the plain
    string lies in `estimate_`, where a subclass that overrides the function does not hide it.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner

    def __get__(self, method: Any, owner: type) -> Any:
        if method is None:
            return super(self.owner, owner).estimate  # type: ignore[arg-type,misc]
        choice = _CallableChoice(method.estimate_)
        choice.function = super(self.owner, method).estimate  # type: ignore[arg-type,misc]
        return choice

    def __set__(self, method: Any, choice: str) -> None:
        method.estimate_ = check_estimate(choice)


def check_estimate(choice: str) -> str:
    """`mean` or `mode`, as a plain string."""
    if choice not in ("mean", "mode"):
        raise InputError(f"method.estimate must be mean or mode, not {choice!r}.")
    return str(choice)


class _CallableChoice(str):
    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return str, (str(self),)
