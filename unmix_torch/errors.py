"""The one exception and the one warning that the package raises on purpose."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """A file, array or parameter cannot be used. The message names the cause and the cure."""


class UnmixWarning(UserWarning):
    """The run goes on, but the data do not fit the model, or hold no signal."""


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
