"""A result and its photons as one web page. The page adds up and draws the tables that are made here."""

import html
import json
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.resources import files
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
from unmix_torch.io.saved_results import MovieRecord
from unmix_torch.report._histograms import Bins, Histograms
from unmix_torch.report._packing import Packed, pack, pack_counts, pack_curves, pack_rounded
from unmix_torch.report._thinning import Thinned
from unmix_torch.report._view_options import ViewOptions, upsampling
from unmix_torch.report._viewer_cloud import ViewerCloud
from unmix_torch.report.plots import brightness_of, colour_limits
from unmix_torch.report.summaries import describe_capture, describe_instrument, describe_result, duration
from unmix_torch.result import Result

PAGE = files("unmix_torch.report") / "page"
SCRIPTS = ("unpack.js", "picture.js", "photons.js", "cloud.js", "movie.js", "main.js")

MOST_DATA = 19_500_000  # characters; with the plotting library, the page stays under 25 MB
MOST_PIXELS = 1 << 20  # in a picture that a browser redraws at once
MOST_CELLS = 1 << 27  # pixels times bins, which a box over the whole image adds up
BAND_CELLS = 1 << 21  # a click unpacks one band
FEWEST_FRAMES, MOST_FRAMES = 4, 2048  # images of a movie; before there are fewer, they lose detail
SAMPLE_RUNS, SAMPLE_RUN = 16, 256  # runs of pixels whose size stands for that of all


@torch.no_grad()
def write_viewer(result: Result, capture: Capture | None, output: ViewOptions, path: Path) -> None:
    """Write the page of a result on the CPU. Without its `capture`, the page has no histograms."""
    upsample = 1 if capture is None else upsampling(result, capture)
    cloud = ViewerCloud(result, output, output.rays_of(result, capture))
    capture = None if capture is None else _calibrated(capture, result)
    histograms = None if capture is None else Histograms(capture, result)
    step, detail, tables = _fitted(result, histograms, MOST_DATA - cloud.size)
    bins = None if histograms is None else list(histograms.choices())[detail]
    height, width = result.depth.shape
    title = describe_capture(capture) if capture else f"{height} rows x {width} columns"
    page = _Page(
        title=title if upsample == 1 else f"{title}; upsampled to {height} x {width}",
        summary=describe_result(result),
        grid=_Grid((height, width), step, upsample),
        frames=[tables | ({"bins": _time_axis(capture, bins)} if capture and bins else {})],
        cloud=cloud,
        notes=[*_binning(capture, bins), *(capture.notes if capture else ())],
    )
    _write(page, result, output, path)


@torch.no_grad()
def write_movie_viewer(
    results: Callable[[range], Iterator[Result]],
    captures: Thinned[Capture],
    movie: MovieRecord,
    sample: Result,
    notes: Sequence[str],
    output: ViewOptions,
    path: Path,
) -> None:
    """Write the page of a movie: as many images as fit, evenly spaced, and the photons of as many of those as fit.

    Args:
        results: reads some of the movie's images.
        captures: the photons of some.
        sample: images from all over the movie as one result, which sets the colour limits.
        notes: those of reading.
    """

    def result_at(index: int) -> Result:
        return next(results(range(index, index + 1)))

    count = movie.images or 0
    index, fullest = max(captures.items.items(), key=lambda item: item[1].photons)
    histograms = Histograms(fullest.changed(), result := result_at(index))
    cloud = ViewerCloud(sample, output, output.rays_of(result, fullest))
    room, (height, width) = MOST_DATA - cloud.size, result.depth.shape
    step, detail, _ = _fitted(result, histograms, room / 2 / min(count, FEWEST_FRAMES))
    grid = _Grid((height, width), step, upsampling(result, fullest))
    frames = Thinned[Packed](room / 2, stride=1 << ((count - 1) // MOST_FRAMES).bit_length())
    for index in filter(frames.wants, range(count)):
        cloud.make_room_for(result := result_at(index))
        frame = {"image": index, "span": _frames_of(movie, index), "images": _images(result, step)}
        frames.add(index, frame, _size(frame))
    photons = Thinned[Packed](room - frames.size, max(frames.stride, captures.stride))
    for index in filter(photons.wants, range(count)):
        capture = captures.items[index].changed()  # a copy, so that what it caches is freed
        tables = Histograms(capture, result_at(index))
        bins = list(tables.choices())[detail]
        packed = {"bins": _time_axis(capture, bins), "bands": _bands(tables, grid.pixels_with_photons(), bins)}
        photons.add(index, packed, _size(packed))
    left_out = [] if movie.finished else ["The run was stopped before the movie's end."]
    if frames.stride > 1:
        left_out.append(f"To fit, the page holds one image in {frames.stride}; result.npz has all.")
    if photons.stride > frames.stride:
        left_out.append(f"It holds the photons of one image in {photons.stride}. With fewer frames, it holds more.")
    sampled = len(sample.depth) // height
    page = _Page(
        title=f"{count:,} images of {height} rows x {width} columns",
        summary=f"{describe_result(sample)}, over {'all' if sampled == count else f'{sampled:,} of the'} images",
        grid=grid,
        frames=[frame | photons.items.get(index, {}) for index, frame in frames.items.items()],
        cloud=cloud,
        notes=[*left_out, *_binning(fullest, list(histograms.choices())[detail]), *notes],
    )
    _write(page, sample, output, path)


class _Grid(NamedTuple):
    """The page holds every `step`-th row and column of images of `shape`, `upsample` times finer than the capture."""

    shape: tuple[int, int]
    step: int
    upsample: int

    def lines_with_photons(self, axis: int) -> tuple[Tensor, Tensor]:
        """The capture's rows (or columns) whose photons the page holds, and which of them each shown one lies in."""
        return (torch.arange(0, self.shape[axis], self.step) // self.upsample).unique(return_inverse=True)

    def pixels_with_photons(self) -> Tensor:
        """Ascending row-major indices in the capture."""
        rows, columns = (self.lines_with_photons(axis)[0] for axis in (0, 1))
        return (rows[:, None] * (self.shape[1] // self.upsample) + columns).flatten()


class _Page(NamedTuple):
    """`frames` are the packed images and tables; `notes` say what was binned, left out and read."""

    title: str
    summary: str
    grid: _Grid
    frames: list[Packed]
    cloud: ViewerCloud
    notes: Sequence[str]


def _write(page: _Page, result: Result, output: ViewOptions, path: Path) -> None:
    """`result` gives the colour limits, and what is said of the run."""
    from plotly.offline import get_plotlyjs

    grid = page.grid
    rows, columns = (grid.lines_with_photons(axis)[1].tolist() for axis in (0, 1))
    data = {
        "height": len(rows),
        "width": len(columns),
        "step": grid.step,
        "upsample": grid.upsample,
        "tableRow": rows,
        "tableColumn": columns,
        "views": _views(result),
        "cloud": page.cloud.packed(grid.shape, grid.step),
        "frames": page.frames,
    }
    texts = {
        "summary": page.summary,
        "photons": page.title,
        "origin": _origin(grid.upsample, output.crop),
        "no_certainty": page.cloud.why_no_slider,
        "command": output.command or "Made in Python.",
        "calibration": describe_instrument(result.instrument, result.estimated),
        "method": _parameters(result.method),
        "version": __version__,
    }
    text = Template((PAGE / "viewer.html").read_text("utf-8")).substitute(
        {name: html.escape(text) for name, text in texts.items()},
        warnings=_items(result.warnings),
        notes=_items([*_notes(grid), page.cloud.note(grid.shape, grid.step), *page.notes]),
        style=(PAGE / "viewer.css").read_text("utf-8"),
        data=json.dumps(data, allow_nan=False),  # numbers and our own words: no text of the user's
        plotly=get_plotlyjs(),
        script="\n".join((PAGE / name).read_text("utf-8") for name in SCRIPTS),
    )
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def _calibrated(capture: Capture, result: Result) -> Capture:
    """As the method saw it."""
    with warnings.catch_warnings(action="ignore", category=UnmixWarning):  # the result has them
        return calibrate(capture.to("cpu"), surfaces=len(result.surfaces()[0]))


def _frames_of(movie: MovieRecord, image: int) -> str:
    first = movie.first_frame + image * movie.frames_per_image
    last = first + movie.frames_per_image - 1
    return f"frame {first:,}" if first == last else f"frames {first:,}–{last:,}"


def _fitted(result: Result, histograms: Histograms | None, size: float) -> tuple[int, int, Packed]:
    """The most detail that fits `size`: the step between pixels, the index of the bins, and the images and tables."""
    height, width = result.depth.shape
    upsample = upsampling(result, histograms.capture) if histograms else 1
    choices = list(histograms.choices()) if histograms else []
    for step in range(math.ceil(math.sqrt(height * width / MOST_PIXELS)), max(height, width) + 1):
        pixels, images = _Grid((height, width), step, upsample).pixels_with_photons(), _images(result, step)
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
    raise InputError("Not even one pixel's histogram fits the viewer; narrow instrument.gate.")


def _size(packed: Any) -> int:
    return len(json.dumps(packed))


def _images(result: Result, step: int) -> Packed:
    """Depths are exact, since a far scene needs every digit."""
    images = {name: image[..., ::step, ::step] for name, image in result.images().items()}
    if not result.has_reflectivity:
        del images["reflectivity"]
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
        blank = "are not valid" if masked else "have no such surface" if name == "layer_depth" else None
        return fields | {"masked": masked, "log": log, "blank": blank, "hasValues": bool(np.isfinite(values).any())}

    name, title, unit = brightness_of(result)
    views = [view("Depth", "depth", "m", "turbo"), view(title, name, unit, "gray")]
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


def _notes(grid: _Grid) -> Iterator[str]:
    if grid.step > 1:
        yield f"To fit, the page holds one row and column in {grid.step}. Crop the capture to see every pixel."
    if grid.upsample > 1:
        yield f"The images are {grid.upsample} times as high and as wide as the capture, whose pixels hold the photons."
    yield "Counts and depths are exact. Other values have three digits, and curves are good to about 1% of their peak."


def _origin(upsample: int, crop: Sequence[int] | None) -> str:
    """From where rows and columns count."""
    if crop is None:
        return "Rows and columns count from 0 at the top left of this picture, after any crop."
    top, _, left, _ = crop
    whole = "the whole image" if upsample == 1 else "the sensor"
    return f"Rows and columns count from the crop, which starts at row {top}, column {left} of {whole}."


def _parameters(method: dict[str, Any], indent: str = "  ") -> str:
    return "\n".join(
        f"{indent}{key}\n{_parameters(value, indent + '  ')}"
        if isinstance(value, dict)
        else f"{indent + key:<23} {value}"
        for key, value in method.items()
    )


def _items(sentences: Iterable[str]) -> str:
    return "".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)
