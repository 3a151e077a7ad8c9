"""A result and its photons as one web page. The page adds up and draws the tables that are made here."""

import html
import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.resources import files
from itertools import count
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import to_hex
from torch import Tensor

from unmix_torch import __version__
from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, UnmixWarning
from unmix_torch.io.rays import DEFAULT_FIELD_OF_VIEW, focal_length
from unmix_torch.io.saved_results import MovieRecord
from unmix_torch.io.writers.cloud import flying_limit
from unmix_torch.report._histograms import Bins, Histograms
from unmix_torch.report._packing import Packed, pack, pack_counts, pack_curves, pack_rounded
from unmix_torch.report._thinning import Thinned
from unmix_torch.report.folder import OutputFolder
from unmix_torch.report.plots import colour_limits
from unmix_torch.report.summaries import describe_capture, describe_instrument, describe_result, duration
from unmix_torch.result import Result

PAGE = files("unmix_torch.report") / "page"
SCRIPTS = ("unpack.js", "picture.js", "photons.js", "cloud.js", "movie.js", "main.js")

MOST_DATA = 19_500_000  # characters; with the plotting library, the page stays under 25 MB
MOST_PIXELS = 1 << 20  # in a picture that a browser redraws at once
MOST_POINTS = 100_000  # in a cloud that turns smoothly
MOST_CELLS = 1 << 27  # pixels times bins, which a box over the whole image adds up
BAND_CELLS = 1 << 21  # a click unpacks one band
FEWEST_FRAMES, MOST_FRAMES = 4, 2048  # images of a movie; before there are fewer, they lose detail
SAMPLE_RUNS, SAMPLE_RUN = 16, 256  # runs of pixels whose size stands for that of all


def write_viewer(result: Result, capture: Capture | None, output: OutputFolder, path: Path) -> None:
    """Write the page of a result on the CPU. The options are those of `save_result`."""
    capture = None if capture is None else _calibrated(capture, result)
    histograms = None if capture is None else Histograms(capture, result)
    step, detail, tables = _fitted(result, histograms, MOST_DATA)
    bins = None if histograms is None else list(histograms.choices())[detail]
    height, width = result.depth.shape
    page = _Page(
        title=describe_capture(capture) if capture else f"{height} rows x {width} columns",
        shape=(height, width),
        step=step,
        frames=[tables | ({"bins": _time_axis(capture, bins)} if capture and bins else {})],
        binning=_binning(capture, bins),
        notes=capture.notes if capture else (),
    )
    _write(page, result, path, output.command, output.field_of_view, output.max_depth_std)


@torch.no_grad()
def write_movie_viewer(
    results: Callable[[range], Iterator[Result]],
    captures: Thinned[Capture],
    movie: MovieRecord,
    sample: Result,
    notes: Sequence[str],
    output: OutputFolder,
    path: Path,
) -> None:
    """Write the page of a movie: as many images as fit, evenly spaced, and the photons of as many of those as fit.

    Args:
        results: reads some of the movie's images.
        captures: the photons of some.
        sample: images from all over the movie as one result, which sets the colour limits.
    """

    def result_at(index: int) -> Result:
        return next(results(range(index, index + 1)))

    count = movie.images or 0
    index, fullest = max(captures.items.items(), key=lambda item: item[1].photons)
    histograms = Histograms(fullest.changed(), result := result_at(index))
    step, detail, _ = _fitted(result, histograms, MOST_DATA / 2 / min(count, FEWEST_FRAMES))
    pixels = torch.arange(result.depth.numel()).view_as(result.depth)[::step, ::step].flatten()
    frames = Thinned[Packed](MOST_DATA / 2, stride=1 << ((count - 1) // MOST_FRAMES).bit_length())
    for index in filter(frames.wants, range(count)):
        first = movie.first_frame + index * movie.frames_per_image
        span = (
            f"frame {first:,}"
            if movie.frames_per_image == 1
            else f"frames {first:,}–{first + movie.frames_per_image - 1:,}"
        )
        frame = {"image": index, "span": span, "images": _images(result_at(index), step)}
        frames.add(index, frame, _size(frame))
    photons = Thinned[Packed](MOST_DATA - frames.size, max(frames.stride, captures.stride))
    for index in filter(photons.wants, range(count)):
        capture = captures.items[index].changed()  # a copy, so that what it caches is freed
        tables = Histograms(capture, result_at(index))
        bins = list(tables.choices())[detail]
        packed = {"bins": _time_axis(capture, bins), "bands": _bands(tables, pixels, bins)}
        photons.add(index, packed, _size(packed))
    left_out = [] if movie.finished else ["The run was stopped before the movie's end."]
    if frames.stride > 1:
        left_out.append(f"To fit, the page holds one image in {frames.stride}; result.npz has all.")
    if photons.stride > frames.stride:
        left_out.append(f"It holds the photons of one image in {photons.stride}. With fewer frames, it holds more.")
    page = _Page(
        title=f"{count:,} images of {fullest.shape[0]} rows x {fullest.shape[1]} columns",
        shape=fullest.shape,
        step=step,
        frames=[frame | photons.items.get(index, {}) for index, frame in frames.items.items()],
        binning=[*left_out, *_binning(fullest, list(histograms.choices())[detail])],
        notes=notes,
    )
    _write(page, sample, path, output.command, output.field_of_view, output.max_depth_std)


class _Page(NamedTuple):
    """Its `frames` hold every `step`-th row and column of images of `shape`. `notes` are those of reading."""

    title: str
    shape: tuple[int, int]
    step: int
    frames: list[Packed]
    binning: Sequence[str]
    notes: Sequence[str]


def _write(
    page: _Page,
    result: Result,
    path: Path,
    command: str | None,
    field_of_view: float | None,
    max_depth_std: float | None,
) -> None:
    """`result` gives the colour limits, and what is said of the run."""
    from plotly.offline import get_plotlyjs

    (height, width), step = page.shape, page.step
    rows, columns = math.ceil(height / step), math.ceil(width / step)
    limit = flying_limit(result) if max_depth_std is None else max_depth_std
    cloud_step = math.ceil(math.sqrt(rows * columns * len(result.surfaces()[0]) / MOST_POINTS))
    data = {
        "height": rows,
        "width": columns,
        "step": step,
        "views": _views(result),
        "cloud": {
            "step": cloud_step,
            "focal": focal_length(width, field_of_view),
            "centre": [(height - 1) / 2, (width - 1) / 2],
            "limit": limit if math.isfinite(limit) else None,
        },
        "frames": page.frames,
    }
    texts = {
        "summary": describe_result(result),
        "photons": page.title,
        "command": command or "Made in Python.",
        "calibration": describe_instrument(result.instrument, result.estimated),
        "method": _parameters(result.method),
        "version": __version__,
    }
    text = Template((PAGE / "viewer.html").read_text("utf-8")).substitute(
        {name: html.escape(text) for name, text in texts.items()},
        warnings=_items(result.warnings),
        notes=_items([*_notes(step, step * cloud_step, field_of_view, page.binning), *page.notes]),
        style=(PAGE / "viewer.css").read_text("utf-8"),
        data=json.dumps(data, allow_nan=False),  # numbers and our own words: no text of the user's
        plotly=get_plotlyjs(),
        script="\n".join((PAGE / name).read_text("utf-8") for name in SCRIPTS),
    )
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def _calibrated(capture: Capture, result: Result) -> Capture:
    """As the method saw it."""
    if not isinstance(capture, Capture) or capture.shape != result.depth.shape:
        raise InputError(f"capture must be the Capture that gave this {result!r}, not {capture!r}.")
    with warnings.catch_warnings(action="ignore", category=UnmixWarning):  # the result has them
        return calibrate(capture.to("cpu"), surfaces=len(result.surfaces()[0]))


@torch.no_grad()
def _fitted(result: Result, histograms: Histograms | None, size: float) -> tuple[int, int, Packed]:
    """The most detail that fits `size`: the step between pixels, the index of the bins, and the images and tables."""
    everything = torch.arange(result.depth.numel()).view_as(result.depth)
    choices = list(histograms.choices()) if histograms else []
    for step in count(math.ceil(math.sqrt(everything.numel() / MOST_PIXELS))):
        pixels, images = everything[::step, ::step].flatten(), _images(result, step)
        room = size - _size(images)
        if histograms is None:
            if room > 0:
                return step, 0, {"images": images}
            continue
        runs = pixels.split(SAMPLE_RUN)
        sample = torch.cat(runs[:: math.ceil(len(runs) / SAMPLE_RUNS)])
        for detail, bins in enumerate(choices):
            if len(pixels) * len(bins) > MOST_CELLS:
                continue
            if _size(_bands(histograms, sample, bins)) * len(pixels) / len(sample) < room:
                bands = _bands(histograms, pixels, bins)
                if _size(bands) < room:
                    return step, detail, {"images": images, "bands": bands}
        if len(pixels) == 1:
            break
    raise InputError("Not even one pixel's histogram fits the viewer; narrow instrument.gate.")


def _size(packed: Any) -> int:
    return len(json.dumps(packed))


def _images(result: Result, step: int) -> Packed:
    """Depths are exact, since a far scene needs every digit."""
    images = {name: image[..., ::step, ::step] for name, image in result.images().items()}
    exact = {name: pack(images.pop(name).float().numpy()) for name in ("depth", "layer_depth") if name in images}
    return exact | {name: pack_rounded(image) for name, image in images.items()}


def _bands(histograms: Histograms, pixels: Tensor, bins: Bins) -> list[Packed]:
    return [
        {
            "pixels": len(band),
            "seen": pack_counts(histograms.seen(band, bins)),
            "background": pack_curves(histograms.background(band, bins)),
            "signal": pack_curves(histograms.signal(band, bins)),
        }
        for band in pixels.split(max(BAND_CELLS // max(len(bins), histograms.samples), 1))
    ]


def _time_axis(capture: Capture, bins: Bins) -> dict[str, Any]:
    tick = capture.instrument.bin_width
    return {
        "edges": bins.edges.tolist(),
        "origin": capture.origin,
        "nanoseconds": tick * 1e9,
        "margin": 6 * capture.pulse.sigma,
        "narrow": {"ticks": bins.narrow, "text": duration(bins.narrow * tick)},
        "wide": {"ticks": bins.wide, "text": duration(bins.wide * tick)},
    }


def _views(result: Result) -> list[dict[str, Any]]:
    """What the page can show as a picture: an `image` of the result, or one `layer` of it."""

    def view(title: str, name: str, unit: str, colours: str, layer: int | None = None) -> dict[str, Any]:
        image = getattr(result, name)[... if layer is None else layer]
        masked, log = name in ("depth", "depth_std"), name == "depth_std"
        values = (image[result.valid] if masked else image).numpy()
        limits = colour_limits(values, from_zero=name not in ("depth", "layer_depth"))
        if log:  # at depth edges it is a hundred times larger than elsewhere
            limits = float(np.clip(colour_limits(values)[0], limits[1] / 1e4, limits[1] / 10)), limits[1]
        scale = [[level, to_hex(colormaps[colours](level))] for level in np.linspace(0, 1, 33).tolist()]
        fields = {"title": title, "image": name, "layer": layer, "unit": unit, "limits": limits, "colours": scale}
        return fields | {"masked": masked, "log": log}

    scaled = not torch.equal(result.reflectivity, result.signal)
    views = [
        view("Depth", "depth", "m", "turbo"),
        view("Reflectivity", "reflectivity", "photons / (pulses × gain)" if scaled else "signal photons", "gray"),
    ]
    if result.depth_std is not None:
        views.append(view("depth_std", "depth_std", "m", "magma"))
    if result.misfit is not None:
        views.append(view("misfit", "misfit", "reduced deviance", "viridis"))
    for layer in range(0 if result.layer_depth is None else len(result.layer_depth)):
        views.append(view(f"Surface {layer + 1}: depth", "layer_depth", "m", "turbo", layer))
        views.append(view(f"Surface {layer + 1}: signal", "layer_signal", "signal photons", "gray", layer))
    return views


def _binning(capture: Capture | None, bins: Bins | None) -> list[str]:
    if capture is None or bins is None:
        return ["The photons are left out. For histograms, save the result with capture=."]
    tick = capture.instrument.bin_width
    note = f"Ticks of {duration(tick)} are counted in bins of {duration(bins.narrow * tick)}."
    if len(bins) < capture.span / bins.narrow:
        note += (
            f" Away from the scene the bins are {duration(bins.wide * tick)} wide, and the close-up shows their mean."
        )
    return [note, "Photons outside the gate and in masked pixels are left out, as they were from the fit."]


def _notes(step: int, cloud_step: int, field_of_view: float | None, binning: Sequence[str]) -> list[str]:
    """What was binned or left out."""
    notes = []
    if step > 1:
        notes.append(f"To fit, the page holds one row and column in {step}. Crop the capture to see every pixel.")
    notes += binning
    notes.append(
        "Counts and depths are exact. Other values have three digits, and curves are good to about 1% of their peak."
    )
    notes.append(f"The point cloud takes the image to be {field_of_view or DEFAULT_FIELD_OF_VIEW:g}° wide.")
    if cloud_step > 1:
        notes[-1] += f" It shows one row and column in {cloud_step}."
    return notes


def _parameters(method: dict[str, Any], indent: str = "  ") -> str:
    return "\n".join(
        f"{indent}{key}\n{_parameters(value, indent + '  ')}"
        if isinstance(value, dict)
        else f"{indent + key:<23} {value}"
        for key, value in method.items()
    )


def _items(sentences: Iterable[str]) -> str:
    return "".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)
