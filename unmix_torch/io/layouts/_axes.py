"""Finds what each axis of an array is: from the keys, the file's labels, the lengths and the values."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io._keys import either, spell
from unmix_torch.io.layouts import _evidence as evidence
from unmix_torch.io.layouts.picture import find_lines, shape_offers
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Recording, Request
from unmix_torch.io.stored import RECORD_AXIS, Stored

MANY_BINS = 128  # a shorter axis is no likelier to be time than a side of the image
CLEAR_CONTRAST, STRONG_CONTRAST = 0.1, 0.5  # that show a time axis; the second even where values may be times
MOST_CHANNELS = 3  # an axis that is no longer is hardly a side of the image
LABELS = {
    **dict.fromkeys(["y", "row", "rows"], "row"),
    **dict.fromkeys(["x", "col", "cols", "column", "columns"], "col"),
    **dict.fromkeys(["h", "bin", "bins", "tof"], "bin"),
    **dict.fromkeys(["t", "time"], "time"),  # the bins, or beside bins the frames
    **dict.fromkeys(["frame", "frames"], "frame"),
    **dict.fromkeys(["pixel", "pixels"], "pixel"),
}

Axes = tuple[str, ...]  # a name for every axis; "" for one of length 1 that means nothing


def fit_axes(array: Stored, request: Request) -> tuple[Stored, Axes]:
    """Match the request's axes to the array's, passing over those of length 1, and folding a flat vector."""
    assert request.axes is not None
    names, long_axes = request.axes, array.long_axes
    known = (
        {"row": request.shape[0], "col": request.shape[1], "pixel": math.prod(request.shape)} if request.shape else {}
    )
    spare = [axis for axis in range(len(array.shape)) if axis not in long_axes]
    if len(long_axes) <= len(names) <= len(array.shape):
        named = iter(names)
        chosen = long_axes + spare[len(array.shape) - len(names) :]
        axes = tuple(next(named) if axis in chosen else "" for axis in range(len(array.shape)))
        is_flat = not known and len(long_axes) == 1 < len(names) and "pixel" in names
        if not is_flat and all(known.get(name, n) == n for name, n in zip(axes, array.shape, strict=True)):
            return array, axes
    unknown = [name for name in names if name not in known]
    if len(long_axes) == 1 and array.is_numeric and len(names) > 1:
        if not known or len(unknown) > 1:
            raise InputError(f"To fold {array.size:,} values, give shape=[rows,columns] and one other axis at most.")
        rest, remainder = divmod(array.size, known["pixel"])
        if not remainder and (unknown or rest == 1):
            return Stored.of_runs(tuple(known.get(name, rest) for name in names), array.dtype, array.run), names
    raise InputError(
        f"The array is {dimensions(array)}, which does not fit {spell(axes=names, shape=request.shape)}. "
        "Name each of its axes in order; the pixels must be as many as the shape has."
    )


def dimensions(array: Stored) -> str:
    return "x".join(map(str, array.shape)) or "1"


def infer_axes(array: Stored, request: Request, frame_axes: int = 0) -> tuple[Request, str | None]:
    """The request with the `axes` and `pad` that the array decides, and a note unless the keys did.

    Args:
        frame_axes: 1 if the first axis is known to be the frames.
    """
    free = list(range(frame_axes, len(array.shape)))
    for axis in [axis for axis in free if array.shape[axis] == 1][: max(len(free) - 3, 0)]:
        free.remove(axis)
    if len(free) not in (2, 3) or (len(free) == 2 and len(array.long_axes) < 2):
        axes = _declared(array) or _refuse_unlabelled(array, request)
        return replace(request, axes=axes), f"Took the axes from the file's labels: {spell(axes=axes)}"
    if len(free) == 3:
        check_limit("time bins", max(array.shape))
    choice = _AxisChoice(array, request, free, frame_axes)
    if slots := choice.slots():
        (axis, pad), name, what = slots, "frame", "times"
    else:
        axis, pad, name, what = choice.bins(), None, "bin", "counts"
    axes = choice.named(axis, name)
    told = request.time_axis is not None or (request.pad is not None and axis == free[-1])
    note = f"Took the {dimensions(array)} array for {what}: {spell(axes=axes, pad=pad, scan=request.scan)}"
    return replace(request, axes=axes, pad=pad), None if told else note


@dataclass(frozen=True)
class _AxisChoice:
    """Picks, of two or three `free` axes, the one that is not the image's: the slots of times, or the bins."""

    array: Stored
    request: Request
    free: list[int]
    frame_axes: int

    def named(self, axis: int, name: str) -> Axes:
        image = iter(("row", "col") if len(self.free) == 3 else ("pixel",))
        return ("frame",) * self.frame_axes + tuple(name if each == axis else next(image) for each in self.free)

    def slots(self) -> tuple[int, float] | None:
        """The axis along which a pixel's times lie, and their pad value; None for counts."""
        first = self.array.sample()
        if self.request.pad is None and 2 * np.count_nonzero(first) < first.size and evidence.has_small_counts(first):
            return None  # the usual case, which needs no pass over the file
        across = self.free[1] if len(self.free) == 3 else max(self.free, key=self.array.shape.__getitem__)
        sample, pad = evidence.cross_section(self.array, across), self.request.pad
        if pad is None and evidence.has_small_counts(sample):
            return None
        padding = evidence.padding(sample)
        packed = padding[0] if padding and padding[0] in self._candidates else None
        if pad is not None:
            return self._slot_axis(pad) if packed is None else packed, pad
        if padding and packed is not None:
            if evidence.rises_and_falls(sample, *padding):  # histograms that were shifted, each by its own delay
                return None
            if self.request.time_axis is not None:
                raise InputError(self._both_readings(*padding))
            return padding
        if (
            not evidence.scatters_like_counts(sample)
            and evidence.time_axis(self._contrasts, least=STRONG_CONTRAST) is None
        ):
            pad = evidence.likely_pad(sample)
            message = self._both_readings(self._slot_axis(pad or 0), pad)
            if self.request.time_axis is None:
                raise InputError(message)
            warn(message)
        return None

    def bins(self) -> int:
        """The time axis of counts. It is decided by the keys, else by the lengths, else by the values."""
        if self.request.time_axis is not None:
            return self.free[0 if self.request.time_axis == "first" else -1]
        ends = [axis for axis in (self.free[-1], self.free[0]) if axis in self._candidates]
        if len(self._candidates) == 1 or (self.request.shape and len(ends) == 1):
            return (ends or self._candidates)[0]
        long = [axis for axis in ends if self._is_long(axis)]
        if long and max(sides := self._sides(long[0])) <= 2 * min(sides):
            return long[0]
        favoured = {axis for axis in ends if self._is_long(axis) or self._is_usual(axis)}
        if len(favoured) == 1 and self._values_agree(*favoured):
            return favoured.pop()
        clear = evidence.time_axis(self._contrasts, least=CLEAR_CONTRAST)
        if clear in self._candidates:
            longest_side = max(self._sides(clear)) * (1 if clear in ends else 2)
            if len(self.free) == 2 or self.array.shape[clear] >= longest_side:
                return clear
        offers = [spell(axes=self.named(axis, "bin")) for axis in [clear, *ends] if axis in self._candidates]
        shorthand = " (time_axis=first and time_axis=last name an end)" * (len(self.free) == 3)
        raise InputError(
            f"The time axis of the {dimensions(self.array)} histogram is ambiguous{shorthand}. Give {either(offers)}"
        )

    @cached_property
    def _candidates(self) -> list[int]:
        """The axes without which the given shape is left."""
        shape = self.request.shape
        fitting = [axis for axis in self.free if shape is None or self._sides(axis) in (shape, (math.prod(shape),))]
        if not fitting:
            raise InputError(
                f"The {dimensions(self.array)} array holds no image of {spell(shape=shape)} beside an axis of bins. "
                f"Correct the shape, or name its axes, as in {spell(axes=self.named(self.free[-1], 'bin'))}"
                + " or, for one time a pixel, axes=[row,col]"
                * (len(self.free) == 2)
            )
        return fitting

    @cached_property
    def _contrasts(self) -> dict[int, evidence.Contrast]:
        return evidence.contrasts(self.array, self.free)

    def _values_agree(self, axis: int) -> bool:
        """Whether the values agree that time is this end, which the lengths favour.

        The more its length stands out, the less is asked: from showing it, down to not showing the other end.
        """
        if not self._contrasts:
            return True
        other_end = self.free[0 if axis == self.free[-1] else -1]
        this, other = self._contrasts[axis], self._contrasts[other_end]
        length, side = self.array.shape[axis], max(self._sides(axis))
        if length > side or 3 * length <= side or self._convention == axis:
            return other_end != evidence.time_axis(self._contrasts, least=CLEAR_CONTRAST)
        return not other.is_below(this) if 2 * length <= side else this.is_below(other)

    def _slot_axis(self, pad: float) -> int:
        if len(self._candidates) > 1:
            axis = evidence.sharpest(evidence.contrasts(self.array, self.free, pad))
            if axis in self._candidates:
                return axis
        return self._candidates[-1]

    def _sides(self, axis: int) -> tuple[int, ...]:
        return tuple(self.array.shape[other] for other in self.free if other != axis)

    def _is_long(self, axis: int) -> bool:
        """Whether this end of a cube is much the longest axis, or a long power of two."""
        length, sides = self.array.shape[axis], self._sides(axis)
        factor = 2 if self._convention in (None, axis) else 4
        other_end = sides[-1 if axis == self.free[0] else 0]
        return len(sides) == 2 and (
            length >= max(factor * max(sides), MANY_BINS)
            or (length > max(*sides, 512) and length.bit_count() == 1 and other_end.bit_count() > 1)
        )

    def _is_usual(self, axis: int) -> bool:
        """Whether a convention puts time there; without one, whether that leaves a square image."""
        sides = self._sides(axis)
        return self._convention == axis if self._convention is not None else len(sides) == 2 and len(set(sides)) == 1

    @cached_property
    def _convention(self) -> int | None:
        """The time axis by the file's labels, or as in deepinv's (1, bins, rows, columns). In a log it comes last."""
        if RECORD_AXIS in self.array.labels:
            return self.free[-1]
        if declared := _declared(self.array):
            return self.array.long_axes[declared.index("bin")]
        return self.free[0] if len(self.free) == 3 and self.free[0] > self.frame_axes else None

    def _both_readings(self, slots: int, pad: float | None) -> str:
        longest = max(reversed(self._candidates), key=self.array.shape.__getitem__)
        bins = {"first": self.free[0], "last": self.free[-1]}.get(self.request.time_axis or "", longest)
        times = [self.named(slots, "frame")] + [("row", "col")] * (len(self.free) == 2)
        return (
            f"The {dimensions(self.array)} array may hold times, and not counts. "
            f"For times give {either(spell(axes=axes, pad=pad) for axes in times)} "
            f"and for counts {spell(axes=self.named(bins, 'bin'))}"
        )


def _declared(array: Stored) -> Axes | None:
    """The axes that the file's labels decide. Planes and the like count as channels, so that they are not summed."""
    names = {axis: LABELS.get(array.labels[axis].casefold(), "channel") for axis in array.long_axes if array.labels}
    if "bin" not in names.values():
        others = [axis for axis, name in names.items() if name in ("time", "channel")]
        if not others:
            return None
        # ImageJ calls the slices of a stack Z or C, whatever they are.
        names[max(others, key=lambda axis: array.shape[axis] * (4 if names[axis] == "time" else 1))] = "bin"
    axes = tuple("frame" if name == "time" else name for name in names.values())
    return axes if len(set(axes)) == len(axes) and ({"row", "col"} <= set(axes) or "pixel" in axes) else None


def _refuse_unlabelled(array: Stored, request: Request) -> NoReturn:
    lengths = [array.shape[axis] for axis in array.long_axes]
    if len(lengths) > 5:
        raise InputError(f"The array is {dimensions(array)}, and five axes are the most. Save one capture a file.")
    if len(lengths) > 1:
        raise InputError(
            f"The {dimensions(array)} array does not say what its axes are. "
            f"Give one capture at a time, or name them: {either(_stack_offers(lengths, request))}"
        )
    shape = spell(shape=request.shape or ("ROWS", "COLUMNS"))
    values = array.run(0, min(array.size, 4 * evidence.SAMPLE)) if array.is_numeric else np.zeros(0)
    if len(values) > 2 and values[-1] > values[0] and np.mean(values[1:] >= values[:-1]) > 0.99:
        raise InputError(
            f"The {array.size:,} values ascend, like a stream of time tags. Give the image's shape, the time spent on "
            f"a pixel and the laser's period, as in {shape} dwell=100us instrument.period=100ns"
        )
    offers = [f"axes=[pixel,bin] {shape}", f"axes=[bin,pixel] {shape}"]
    side = math.isqrt(array.size)
    if request.shape is None and (bins := evidence.repeat_length(values, array.size)):
        counts = np.nan_to_num(values[: len(values) // bins * bins], posinf=0).reshape(-1, bins)
        pixel, tick = np.nonzero(counts > 0)
        lines = find_lines(Recording(pixel, tick, (1, array.size // bins), repeats=counts[pixel, tick]))
        offers = [f"axes=[pixel,bin] {keys}" for keys in shape_offers(array.size // bins, lines)]
    elif request.shape is None and side**2 == array.size:
        shape = spell(shape=(side, side))
    raise InputError(
        f"A vector of {array.size:,} values does not say how it is laid out. "
        f"For counts try {either(offers)} and for one time a pixel axes=[pixel] {shape}"
    )


def _stack_offers(lengths: list[int], request: Request) -> list[str]:
    """Readings of four or five axes, the likeliest first.

    The image is two neighbouring axes: of the given shape, or else as square as can be. Time is the longest of the
    others, or the last.
    """
    pairs = [(axis, axis + 1) for axis in range(len(lengths) - 1)]
    longest = max(reversed(range(len(lengths))), key=lengths.__getitem__)

    def unlikeliness(pair: tuple[int, int]) -> tuple[bool, bool, float]:
        sides = lengths[pair[0]], lengths[pair[1]]
        return (
            sides != request.shape,
            min(sides) <= MOST_CHANNELS,
            abs(math.log(sides[0] / sides[1])) + (longest in pair),
        )

    offers = []
    for row, col in sorted(pairs, key=unlikeliness)[:2]:
        others = [axis for axis in range(len(lengths)) if axis not in (row, col)]
        time = max(reversed(others), key=lengths.__getitem__)
        extra = [axis for axis in others if axis != time]
        for names in (["frame", "channel"], ["channel", "frame"]):
            roles = {row: "row", col: "col", time: "bin", **dict(zip(extra, names, strict=False))}
            offers.append(spell(axes=[roles[axis] for axis in range(len(lengths))]))
        if len(others) == 2:  # a long film has more frames than bins
            roles = {row: "row", col: "col", others[0]: "frame", others[1]: "bin"}
            offers.append(spell(axes=[roles[axis] for axis in range(len(lengths))]))
    return offers
