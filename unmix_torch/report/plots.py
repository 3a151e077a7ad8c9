"""Pictures of results, captures, sweeps and tuning runs. No pyplot, so they need no screen and keep no state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch.capture import Capture, Truth
from unmix_torch.physics import Instrument, TimeProfile
from unmix_torch.physics.pulse import Pulse
from unmix_torch.result import Result

PANEL_INCHES = 4.0
MARGINS = 0.85, 1.25, 0.55, 0.35  # inches left of, right of, below and above a panel
OUTLIER_PERCENT = 0.5
HISTOGRAM_BINS = 1000
MOST_TICKS = 5  # of an axis; they take most of the time to draw
BLANK = "white"


@dataclass(frozen=True)
class Panel:
    """An (H, W) image, blank where it is NaN, with the label and the `limits` of its colour bar."""

    title: str
    image: NDArray
    unit: str
    colours: str
    limits: tuple[float, float]
    scale: str = "linear"


def colour_limits(*images: NDArray, from_zero: bool = False) -> tuple[float, float]:
    """Limits that a few outliers do not move, and that differ even for a flat or an empty image."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not len(values):
        return 0.0, 1.0
    low, high = (float(limit) for limit in np.percentile(values, [OUTLIER_PERCENT, 100 - OUTLIER_PERCENT]))
    if from_zero:
        return 0.0, high or float(values.max()) or 1.0
    margin = max(1e-5 * abs(high), 1e-3)
    return (low, high) if high - low > margin else (low - margin, high + margin)


def brightness_of(result: Result) -> tuple[str, str, str]:
    """The name, title and unit of the image that shows brightness. It is `signal` where there is no reflectivity."""
    if not result.has_reflectivity:
        return "signal", "Signal", "signal photons a pixel"
    is_scaled = not torch.equal(result.reflectivity, result.signal)
    return "reflectivity", "Reflectivity", "signal photons / (pulses × gain)" if is_scaled else "signal photons a pixel"


def known_depth(truth: Truth) -> NDArray:
    """(H, W) metres; NaN in the truth's holes, and where no light returns."""
    is_lit = truth.signal != 0  # NaN, where only the depth is known, counts as lit
    return _pixels(truth.depth, is_lit if truth.known is None else is_lit & truth.known)


def overview(result: Result, truth: Truth | None = None) -> Figure:
    """Depth, reflectivity and validity; then, where known, the uncertainty, the error, every layer, and the fit."""
    depth = _pixels(result.depth, result.valid)
    true_depth = None if truth is None else known_depth(truth)
    limits = colour_limits(depth if true_depth is None else true_depth)
    name, title, unit = brightness_of(result)
    panels = [
        Panel("Depth (blank: not valid)", depth, "m", "turbo", limits),
        _from_zero(title, _pixels(getattr(result, name)), unit, "gray"),
        Panel(f"Valid: {result.valid.float().mean():.1%} of pixels", _pixels(result.valid), "", "flag", (0, 1)),
    ]
    if result.depth_std is not None:
        panels.append(_errors("Depth standard deviation", _pixels(result.depth_std, result.valid)))
    if true_depth is not None:
        blank = " (blank: unknown)" if np.isnan(true_depth).any() else ""
        panels.append(Panel(f"True depth{blank}", true_depth, "m", "turbo", limits))
        panels.append(_errors("Absolute depth error", np.abs(_pixels(result.depth) - true_depth)))
    if result.layer_depth is not None:
        for index, layer in enumerate(_pixels(result.layer_depth)):
            panels.append(Panel(f"Layer {index + 1}: depth", layer, "m", "turbo", colour_limits(layer)))
    if result.layer_signal is not None:
        for index, layer in enumerate(_pixels(result.layer_signal)):
            panels.append(_from_zero(f"Layer {index + 1}: signal", layer, "photons a pixel", "gray"))
    if result.misfit is not None:
        panels.append(Panel("Misfit (about 1 where the model holds)", _pixels(result.misfit), "", "magma", (0, 6)))
    count = len(panels) + len(result.residual)
    columns = 4 if count > 6 else 2 if count == 4 else 3
    figure, axes = _grid(count, columns, depth.shape[0] / depth.shape[1], fixed_margins=True)
    for ax, panel in zip(axes, panels, strict=False):
        _show(ax, panel)
    for ax, (name, curves) in zip(axes[len(panels) :], result.residual.items(), strict=True):
        _show_residual(ax, name, curves)
    return figure


def inspection(capture: Capture) -> Figure:
    """The counts, the background where it is a map, the time histogram with the background's shape, and the pulse."""
    background = capture.instrument.background
    panels = [_from_zero("Counts (blank: masked)", _pixels(capture.counts, capture.live), "photons", "viridis")]
    if isinstance(background, Tensor):
        panels.append(_from_zero("Background", _pixels(background, capture.live), "photons a pixel", "viridis"))
    count = len(panels) + 1 + (capture.instrument.pulse is not None)
    figure, axes = _grid(count, 2 if count == 4 else count, max(capture.shape[0] / capture.shape[1], 0.75))
    for ax, panel in zip(axes, panels, strict=False):
        _show(ax, panel)
    _show_histogram(axes[len(panels)], capture)
    if capture.instrument.pulse is not None:
        _show_pulse(axes[-1], capture.instrument.pulse)
    return figure


def rig(instrument: Instrument) -> Figure:
    """The maps, the pulse and the ticks' widths that `unmix calibrate` found."""
    maps = instrument.maps
    delay, gain = _pixels(maps["time_offset"] * 1e12, ~maps["mask"]), _pixels(maps["gain"], ~maps["mask"])
    panels = [
        Panel("Delay", delay, "ps", "coolwarm", colour_limits(delay)),
        Panel("Gain", gain, "", "viridis", colour_limits(gain)),
        _from_zero("Dark rate", _pixels(maps["dark_rate"], ~maps["mask"]), "photons in this capture", "viridis"),
        Panel(f"Good pixels: {int(maps['mask'].sum()):,} are not", _pixels(~maps["mask"]), "", "flag", (0, 1)),
    ]
    figure, axes = _grid(6, 3, max(delay.shape[0] / delay.shape[1], 0.75))
    for ax, panel in zip(axes, panels, strict=False):
        _show(ax, panel)
    assert instrument.pulse is not None
    _show_pulse(axes[4], instrument.pulse)
    ticks = instrument.gate_ticks
    widths = instrument.tick_widths if isinstance(instrument.tick_widths, TimeProfile) else None
    axes[5].plot(
        *((widths.first + widths.stride * np.arange(len(widths.values)), widths.values) if widths else (ticks, (1, 1)))
    )
    axes[5].set(title="Widths of the timer's ticks", xlabel="tick", ylim=(0, None))
    return figure


def tuning_progress(history: Sequence[Mapping[str, float]]) -> Figure:
    """The loss and each weight, step by step."""
    figure, (left, right) = _grid(2, 2, 0.75)
    left.plot([step["loss"] for step in history], marker=".")
    left.set(xlabel="step", ylabel="loss")
    for name in dict.fromkeys(name for step in history for name in step if name != "loss"):
        right.plot([step.get(name, math.nan) for step in history], marker=".", label=_literal(name))
    right.set(xlabel="step", ylabel="weight", yscale="log")
    if right.lines:
        right.legend()
    return figure


def sweep(rows: Sequence[Mapping[str, Any]], keys: Sequence[str], metrics: Sequence[str]) -> Figure:
    """Each of `metrics` against each of `keys`, a dot a job, with a line through the lowest of each value."""
    figure, axes = _grid(len(keys) * len(metrics), len(keys), 0.7)
    for ax, (metric, key) in zip(axes, ((metric, key) for metric in metrics for key in keys), strict=True):
        jobs = [row for row in rows if row.get(metric) is not None]
        values = list(dict.fromkeys(row.get(key) for row in jobs))
        if all(isinstance(value, int | float) for value in values):
            values.sort(key=float)  # type: ignore[arg-type]
        ax.plot([values.index(row.get(key)) for row in jobs], [row[metric] for row in jobs], "o", alpha=0.5)
        ax.plot([min(row[metric] for row in jobs if row.get(key) == value) for value in values], label="lowest")
        labels = [_literal(str(value)[-24:]) for value in values]
        ax.set_xticks(range(len(values)), labels, rotation=30 if len("".join(labels)) > 36 else 0)
        ax.set(xlabel=_literal(key), ylabel=metric + " (m)" * (metric == "depth_rmse"))
        scores = [row[metric] for row in jobs]
        if scores and 0 < 20 * min(scores) < max(scores):
            ax.set_yscale("log")
    axes[0].legend()
    return figure


def _literal(text: str) -> str:
    """Matplotlib would read what stands between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _pixels(image: Tensor, shown: Tensor | None = None) -> NDArray:
    values = image.detach().cpu().double().numpy()
    return values if shown is None else np.where(shown.cpu().numpy(), values, np.nan)


def _from_zero(title: str, image: NDArray, unit: str, colours: str) -> Panel:
    return Panel(title, image, unit, colours, colour_limits(image, from_zero=True))


def _errors(title: str, metres: NDArray) -> Panel:
    """Errors at depth edges are a hundred times the others, which a linear scale would leave black."""
    high = colour_limits(metres, from_zero=True)[1]
    low = high / 10 if np.isnan(metres).all() else float(np.clip(np.nanmedian(metres) / 2, high / 1e4, high / 10))
    return Panel(title, np.maximum(metres, low), "m", "magma", (low, high), "log")


def _grid(count: int, columns: int, aspect: float, fixed_margins: bool = False) -> tuple[Figure, list[Axes]]:
    """Fitting the margins to the labels takes longer than all else, so labels of a known length get `fixed_margins`."""
    rows = math.ceil(count / columns)
    width, height = PANEL_INCHES + 1.7, PANEL_INCHES * min(max(aspect, 0.4), 1.5) + 0.6
    figure = Figure(figsize=(columns * width, rows * height), dpi=100, layout=None if fixed_margins else "constrained")
    if fixed_margins:
        left, right, bottom, top = MARGINS
        figure.subplots_adjust(
            left=left / (columns * width),
            right=1 - right / (columns * width),
            bottom=bottom / (rows * height),
            top=1 - top / (rows * height),
            wspace=(left + right) / (width - left - right),
            hspace=(bottom + top) / (height - bottom - top),
        )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _show(ax: Axes, panel: Panel) -> None:
    flags = panel.colours == "flag"
    colours = ListedColormap(["0.15", "#8fd18f"]) if flags else colormaps[panel.colours].with_extremes(bad=BLANK)
    height, width = panel.image.shape
    drawn = ax.imshow(
        panel.image,
        cmap=colours,
        norm=panel.scale,
        vmin=panel.limits[0],
        vmax=panel.limits[1],
        interpolation="nearest",
        interpolation_stage="data",  # colours only the pixels that are shown
        aspect="equal" if 0.1 < height / width < 10 else "auto",  # a line scan would be a hairline
    )
    ax.set_title(panel.title, y=1)
    ax.locator_params(nbins=MOST_TICKS)
    bar = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(drawn, cax=bar, label=panel.unit)
    if flags:
        bar.set_yticks([0.25, 0.75], ["no", "yes"])
    elif panel.scale == "linear":
        bar.ticklabel_format(useOffset=False)
        bar.locator_params(axis="y", nbins=MOST_TICKS)
    else:  # the default labels are mathematics, whose parser is slow to start
        bar.yaxis.set_major_formatter("{x:g}")
        bar.yaxis.set_minor_formatter(_twos_and_fives if panel.limits[1] < 100 * panel.limits[0] else "")
    bar.set_title("", y=1)
    for axis in (ax.xaxis, ax.yaxis, bar.xaxis):  # or even an empty label is placed by measuring every tick's
        axis.set_label_coords(0, 0)


def _twos_and_fives(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:.0e}"[0] in "25" else ""


def _show_residual(ax: Axes, name: str, curves: Mapping[str, list[float]]) -> None:
    edges, seen, expected = (np.array(curves[key]) for key in ("edges", "seen", "expected"))
    edges = edges * 1e9
    ax.stairs(seen, edges, label="photons", baseline=None)
    ax.stairs(expected, edges, label="fitted model", baseline=None, linestyle="--")
    ax.stairs(seen - expected, edges, label="residual", fill=True, color="C3", alpha=0.6)
    title, label = ("over the gate", "time") if name == "gate" else ("about the returns", "time after the return")
    ax.set_title(f"The fit {title}", y=1)
    ax.locator_params(nbins=MOST_TICKS)
    ax.set(xlabel=f"{label} (ns)", ylabel="photons of a sample of pixels")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend()


def _show_pulse(ax: Axes, pulse: Pulse) -> None:
    offset = torch.linspace(*pulse.reach, 400, dtype=torch.float64)
    ax.plot(offset * 1e12, pulse.density(offset).detach() * 1e-12)
    ax.set(title=f"Pulse: σ = {pulse.sigma * 1e12:.3g} ps", xlabel="time after its peak (ps)", ylabel="share / ps")


def _show_histogram(ax: Axes, capture: Capture) -> None:
    ax.set(title="Arrival times, all pixels", xlabel="time (ns)")
    tally, instrument = capture.tally, capture.instrument
    if not capture.photons:
        return
    span = int(tally.ticks.max()) + 1 if instrument.gate is None else capture.span
    width = math.ceil(span / HISTOGRAM_BINS)  # whole ticks, or the bins make a comb
    edges = (torch.arange(math.ceil(span / width) + 1) * width).clamp(max=span)
    one_group = torch.zeros_like(capture.counts)
    counts = histograms_by_group(tally, one_group, (1, len(edges) - 1), width, dtype=torch.int64)[0]
    nanoseconds = (edges.numpy() + capture.origin) * instrument.bin_width * 1e9
    ax.stairs(counts.cpu().numpy() / np.diff(nanoseconds), nanoseconds, baseline=None)
    if instrument.background is not None and instrument.gate is not None and capture.background.any():
        model = capture.to("cpu").model
        background = model.pooled_background(model.ambient[capture.live.cpu()].sum(0), edges[:-1], edges[1:])
        ax.stairs(
            background.numpy() / np.diff(nanoseconds), nanoseconds, baseline=None, linestyle="--", label="background"
        )
        ax.legend()
    ax.set(ylabel="photons / ns", yscale="log")
    ax.ticklabel_format(axis="x", useOffset=False)
