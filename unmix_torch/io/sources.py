"""Opens whatever holds photons: a file, arrays in memory, or an iterable that hands out frames."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io._memory import from_memory
from unmix_torch.io.atomic import is_among
from unmix_torch.io.captures import recording_of
from unmix_torch.io.files import naming_faults, reading, split_variable
from unmix_torch.io.layouts.frame_streams import summed
from unmix_torch.io.readers.formats import reader_for
from unmix_torch.io.recording import Recording, Request


def file_of(source: Any) -> str | None:
    """The path of a source that is a file, without the variable of `FILE:variable`."""
    return split_variable(source)[0] if isinstance(source, str | PathLike) else None


def variables_in(source: Any, others: Iterable[Any]) -> tuple[str, ...]:
    """The variables of the source's own file that some of the `others` name as `FILE:variable`."""
    named = (split_variable(other) for other in others if isinstance(other, str | PathLike))
    file = file_of(source)
    return tuple(
        variable for other, variable in named if variable and file and is_among(Path(other).expanduser(), [file])
    )


def open_source(source: Any, request: Request, files: ExitStack) -> Recording:
    """The source's first image. For a movie, `files` keeps open what its later images are read from."""
    if request.frames_per_image is None:
        return _read(source, request)
    if _hands_out_frames(source, request):
        images = files.enter_context(closing(_live_images(source, request)))
        return replace(next(images), later=images)
    recording = _read(source, replace(request, files=files))
    if recording.starts is None:
        if recording.frames > 1:
            raise InputError("Its reader cannot tell the frames apart. Leave frames_per_image out.")
        return replace(recording, starts=request.choose_runs(1))
    return recording


def _read(source: Any, request: Request) -> Recording:
    if not isinstance(source, str | PathLike):
        recording = from_memory(source, request)
        request.check_fits(recording)
        return recording
    file, variable = split_variable(source)
    with reading(file) as path:
        recording = reader_for(path).read(path, replace(request, variable=request.variable or variable))
        request.check_fits(recording)
    return replace(recording, later=_later_images(recording.later, path))


def _later_images(images: Iterable[Recording], path: Path) -> Iterator[Recording]:
    """The images of an open file. A fault in one of them names the file, as a fault in the first does."""
    with naming_faults(path):
        yield from images


def _hands_out_frames(source: Any, request: Request) -> bool:
    """Whether each item of the source is a frame. Otherwise the source is one array or table with all frames."""
    if isinstance(source, Capture):
        raise InputError("A Capture has its frames summed. Give its file or its array, or a list of captures.")
    if isinstance(source, tuple | list):
        return "frame" not in (request.axes or ())
    is_whole = isinstance(source, str | PathLike | Mapping) or hasattr(source, "shape")
    return isinstance(source, Iterable) and not is_whole


def _live_images(source: Iterable[Any], request: Request) -> Generator[Recording, None, None]:
    """The sum of each run of frames. Every frame is read with the layout that was found for the first."""
    start, stop = request.frames or (0, None)
    numbered = enumerate(islice(source, start, stop), start)
    keys, size = replace(request, frames=None, frames_per_image=None), request.frames_per_image or 1
    first = next((_frame(item, index, keys) for index, item in numbered), None)
    if first is None:
        raise InputError("The source gave no frame." + f" Start before frames=[{start},{stop}]." * bool(start))
    keys = replace(keys, **{"shape": first.shape, **first.inferred})
    frames, count = chain([first], (_frame(item, index, keys, first) for index, item in numbered)), 0
    while len(run := list(islice(frames, size))) == size:
        yield summed(run) if count else replace(summed(run), notes=first.notes)
        count += size
    replace(request, frames=None).choose_runs(count + len(run))  # warns of frames left over, or refuses too few


def _frame(item: Any, index: int, request: Request, first: Recording | None = None) -> Recording:
    try:
        if isinstance(item, Capture):
            frame = recording_of(item)
        else:
            if "frame" in (axes := request.axes or ()) and getattr(item, "ndim", None) == len(axes) - 1:
                request = replace(request, axes=tuple(name for name in axes if name != "frame"))
            frame = _read(item, request)
        if first is not None and _form(frame) != _form(first):
            raise InputError(f"Its shape, bins or tick differ from the first frame's: {_form(frame)}, {_form(first)}.")
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from error
    # The times are copied, as a camera may fill the same buffer again.
    return replace(frame, time=frame.time.copy(), is_signal=None, truth=None)


def _form(frame: Recording) -> tuple[Any, ...]:
    return frame.shape, frame.bins, frame.header.get("bin_width"), frame.time_unit
