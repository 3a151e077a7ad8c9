"""The pictures of a sweep."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullFormatter, NullLocator

from unmix_torch.report.plots import colour_limits
from unmix_torch.report.previews import Preview
from unmix_torch.report.ranking import REPEATS, Cell, Ranking, Row, are_numbers, group, is_condition

UNITS = {"depth_rmse": " (m)", "depth_mae": " (m)", "held_out_score": " (nats a pixel)"}
MOST_LABELS = 12  # values of a key that each get a tick, a line or a column
LOG_RANGE = 20
PANEL = (4.2, 3.0)  # inches
MARK = "red"
IMAGE_INCHES = 2.0
ERROR_DECADES = 2.5  # the range of the colours of errors


def sweep(rows: Sequence[Row], swept: Sequence[str], rankings: Sequence[Ranking]) -> Figure:
    """A row of panels for each ranking: a heat map if two keys form a grid, and the metric against each key.

    Jobs that differ only in seed, scene or file are repeats. They are averaged, with a bar of one standard error.
    """
    keys = [key for key in swept if key not in REPEATS] or [key for key in swept if key != "seed"] or list(swept)
    values = [_ordered([row.get(key) for row in rows]) for key in keys]
    is_grid = len(keys) == 2 and _fill_a_grid([tuple(row.get(key) for key in keys) for row in rows])
    columns = len(keys) + is_grid
    longest = max(len(_text(value)) for each in values for value in each)
    figure = _figure(len(rankings), columns, longest)
    for ranking, axes in zip(rankings, figure.subplots(len(rankings), columns, squeeze=False), strict=True):
        cells = group(rows, keys, ranking.metric)
        best = [cell for cell in cells if _is_best(cell, keys, ranking)]
        if is_grid and cells:
            _heat_map(axes[0], cells, best, keys, values, ranking)
        for place, ax in enumerate(axes[is_grid:]):
            _profile(ax, cells, best, keys, place, values[place], ranking)
    if any(ranking.keys for ranking in rankings):
        figure.text(0.005, 0.005, "Red marks the best setting.", color=MARK, va="bottom")
    return figure


def depths_and_errors(cases: Mapping[str, Mapping[str, Preview | None]]) -> Figure:
    """A row for each titled case: the true depth, each method's depth, and each method's absolute error.

    The depths of a row share their colours, and so do all errors. A method without a preview stays blank.
    """
    found = {title: {name: each for name, each in jobs.items() if each} for title, jobs in cases.items()}
    found = {title: previews for title, previews in found.items() if previews}
    names = list(dict.fromkeys(name for jobs in cases.values() for name in jobs))
    truths = {title: next(iter(previews.values())).truth for title, previews in found.items()}
    aspect = np.clip(max(truth.shape[0] / truth.shape[1] for truth in truths.values()), 0.4, 1.5)
    size = (1 + 2 * len(names)) * IMAGE_INCHES + 2, len(found) * (IMAGE_INCHES * aspect + 0.3) + 0.4
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    grid = figure.subplots(len(found), 1 + 2 * len(names), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    largest = max(max(colour_limits(truth)[1] - colour_limits(truth)[0] for truth in truths.values()) / 2, 0.1)
    smallest = largest / 10**ERROR_DECADES
    errors = LogNorm(smallest, largest, clip=True)
    for (title, previews), axes in zip(found.items(), grid, strict=True):
        depths: dict[str, Any] = {"cmap": "turbo", "clim": colour_limits(truths[title]), "interpolation": "nearest"}
        figure.colorbar(axes[0].imshow(truths[title], **depths), ax=axes[len(names)], label="depth (m)", shrink=0.9)
        axes[0].set_title("truth", fontsize="medium")
        axes[0].set_ylabel("\n".join(map(_text, title.splitlines())))
        for name, left, right in zip(names, axes[1:], axes[1 + len(names) :], strict=False):
            left.set_title(_text(name), fontsize="medium")
            if preview := previews.get(name):
                left.imshow(preview.truth + preview.error, **depths)
                error = np.where(np.isnan(preview.truth), np.nan, abs(preview.error).clip(smallest))
                right.imshow(error, cmap="magma", norm=errors, interpolation="nearest")
                right.set_title(f"{_text(name)}: RMSE {preview.rmse:.4f} m", fontsize="small")
        figure.colorbar(ScalarMappable(errors, "magma"), ax=axes[-1], label="error (m)", shrink=0.9)
    return figure


def _figure(rows: int, columns: int, label_length: int) -> Figure:
    """Margins in inches that hold the labels. A layout engine would take longer than the jobs of a small sweep."""
    left, bottom, right, top = max(1.1, 0.5 + 0.085 * label_length), 0.65 + 0.045 * label_length, 0.4, 0.2
    width, height = columns * (left + PANEL[0] + right), rows * (bottom + PANEL[1] + top)
    figure = Figure(figsize=(width, height), dpi=100)
    margins = (left / width, bottom / height, 1 - right / width, 1 - top / height)
    figure.subplots_adjust(*margins, wspace=(left + right) / PANEL[0], hspace=(bottom + top) / PANEL[1])
    return figure


def _fill_a_grid(points: list[tuple[Any, ...]]) -> bool:
    """Whether they cover most combinations of their values, as the points of a search do not."""
    return 2 * len(set(points)) > math.prod(len(set(axis)) for axis in zip(*points, strict=True))


def _is_best(cell: Cell, keys: list[str], ranking: Ranking) -> bool:
    """Whether the cell has the best setting, under any condition."""
    if ranking.best is None or not ranking.keys:
        return False
    return (
        dict(zip(ranking.keys, ranking.best.values, strict=True)).items()
        <= dict(zip(keys, cell.values, strict=True)).items()
    )


def _heat_map(
    ax: Axes, cells: list[Cell], best: list[Cell], keys: list[str], values: list[list[Any]], ranking: Ranking
) -> None:
    def corner(cell: Cell) -> tuple[int, int]:
        return values[0].index(cell.values[0]), values[1].index(cell.values[1])

    means = np.full((len(values[1]), len(values[0])), np.nan)
    for cell in cells:
        means[corner(cell)[::-1]] = cell.mean
    norm = LogNorm() if _spans_decades([cell.mean for cell in cells]) else Normalize()
    colours = "viridis" if ranking.higher else "viridis_r"  # bright is good
    image = ax.imshow(means, cmap=colours, norm=norm, origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=_axis_label(ranking))
    for cell in cells if max(means.shape) <= 7 else ():
        ink = "black" if sum(image.cmap(norm(cell.mean))[:3]) > 1.3 else "white"
        ax.text(*corner(cell), f"{cell.mean:.4g}", ha="center", va="center", fontsize="x-small", color=ink)
    for x, y in map(corner, best):
        ax.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fill=False, edgecolor=MARK, linewidth=2.5, clip_on=False))
    _label_values(ax, range(len(values[0])), values[0])
    ax.set_yticks(range(len(values[1])), [_text(value) for value in values[1]])
    ax.set(xlabel=_text(keys[0]), ylabel=_text(keys[1]))


def _profile(
    ax: Axes, cells: list[Cell], best: list[Cell], keys: list[str], place: int, values: list[Any], ranking: Ranking
) -> None:
    """The metric against `keys[place]`: a line for each combination of the other keys, or dots if there are many."""
    numeric = are_numbers(values) and (len(values) > MOST_LABELS or not _fill_a_grid([cell.values for cell in cells]))

    def x_of(chosen: list[Cell]) -> list[Any]:
        return [cell.values[place] if numeric else values.index(cell.values[place]) for cell in chosen]

    def draw(chosen: list[Cell], **style: Any) -> None:
        errors = [cell.standard_error for cell in chosen]
        ax.errorbar(x_of(chosen), [cell.mean for cell in chosen], errors if any(errors) else None, capsize=3, **style)

    lines: dict[str, list[Cell]] = {}
    for cell in sorted(cells, key=lambda cell: values.index(cell.values[place])):
        others = [(key, value) for key, value in zip(keys, cell.values, strict=True) if key != keys[place]]
        name = ", ".join(f"{_text(key.rpartition('.')[2])}={_text(value)}" for key, value in others)
        lines.setdefault(name, []).append(cell)
    if len(lines) <= 10 and (len(lines) < len(cells) or len(lines) == 1):
        for name, line in lines.items():
            draw(line, marker="o", linestyle="-" if are_numbers(values) else "", label=name or None)
    else:
        draw(cells, marker="o", linestyle="", alpha=0.4)
        if not numeric and not any(is_condition(key, ranking.metric) for key in keys):
            alike = ([cell for cell in cells if cell.values[place] == value] for value in values)
            draw([ranking.best_of(some) for some in alike if some], label="best at each value")
    if best:
        means = [cell.mean for cell in best]
        ax.plot(x_of(best), means, "o", markersize=13, fillstyle="none", color=MARK)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="x-small")
    if not numeric:
        _label_values(ax, range(len(values)), values)
    elif _spans_decades(values):
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    if _spans_decades([cell.mean for cell in cells]):
        ax.set_yscale("log")
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.set(xlabel=_text(keys[place]), ylabel=_axis_label(ranking))


def _label_values(ax: Axes, places: Sequence[int], values: list[Any]) -> None:
    step = -(-len(values) // (2 * MOST_LABELS))
    labels = [_text(value) for value in values[::step]]
    style: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(labels)) > 36 else {}
    ax.set_xticks(places[::step], labels, **style)
    ax.xaxis.set_minor_locator(NullLocator())


def _ordered(values: list[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(values))
    return sorted(distinct) if are_numbers(distinct) else distinct


def _spans_decades(values: list[float]) -> bool:
    return bool(values) and 0 < LOG_RANGE * min(values) < max(values)


def _axis_label(ranking: Ranking) -> str:
    return ranking.metric + UNITS.get(ranking.metric, "")


def _text(value: Any) -> str:
    """A short label. Matplotlib would read what stands between two dollar signs as mathematics."""
    return (f"{value:g}" if isinstance(value, float) else str(value))[-32:].replace("$", r"\$")
