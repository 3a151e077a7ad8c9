"""Tells from the picture how long a scan's lines were, and whether every other one ran backwards.

Neighbours in a scene look alike, so the true arrangement is the one in which each line resembles the next.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix_torch.capture import Capture
from unmix_torch.io._keys import either, spell
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.recording import Array, Recording, Request

TIME_CELLS = 32
MOST_PIXELS = 1 << 17  # that are looked at
QUANTILE_SAMPLE = 100_003  # events, at even steps, that set the cells
WIDEST = 16  # ratio of an image's sides
MARGIN = 0.1  # of the covariance of neighbours along a line
SURE = 5  # standard errors


class Lines(NamedTuple):
    length: int
    serpentine: bool


def find_lines(recording: Recording, current: Lines | None = None, *, any_length: bool = True) -> Lines | None:
    """The lines that clearly fit better than the `current` ones, for pixels that are numbered as they were stored."""
    pixels = math.prod(recording.shape)
    features = _features(recording, min(pixels, MOST_PIXELS))
    along, error = _covariance(features[:-1], features[1:])
    if along <= SURE * error:
        return None
    lengths = _line_lengths(pixels) if any_length else [current.length] if current else []
    scores = {
        lines: _across(features, lines)
        for length in lengths
        if 4 <= length <= len(features) // 4
        for lines in (Lines(length, False), Lines(length, True))
    }
    margin = max(MARGIN * along, SURE * error)
    # In a scene of level stripes any short line resembles the next; the true one does so only where they align.
    aligned = [lines for lines in scores if scores[lines] > _across(features, lines, lines.length // 4) + margin]
    best = max(aligned, key=scores.__getitem__, default=None)
    if best is None or scores[best] < along / 2:
        return None
    if current and best.length < current.length and current.length % best.length == 0:
        margin /= 5  # lines that are too long show the scene several times, and each copy is only a little coarser
    return best if current is None or scores[best] > _across(features, current) + margin else None


def shape_offers(pixels: int, lines: Lines | None) -> list[str]:
    """The keys for `pixels` in such lines, which may be rows or columns; without lines, for the squarest images."""
    if lines is None:
        lengths = sorted(_line_lengths(pixels), key=lambda length: (abs(math.log(length**2 / pixels)), -length))
        return [spell(shape=(pixels // length, length)) for length in lengths[:2] or [pixels]]
    count = pixels // lines.length
    return [
        spell(shape=(count, lines.length), scan="serpentine" if lines.serpentine else "rows"),
        spell(shape=(lines.length, count), scan="column_serpentine" if lines.serpentine else "columns"),
    ]


def doubt_arrangement(capture: Capture, scan: str | None) -> str | None:
    """A warning, if the picture of an uncropped capture suggests another `scan` or another shape."""
    tally, pixels = capture.to("cpu").tally, math.prod(capture.shape)
    pixel = np.arange(pixels, dtype=np.int32).repeat(tally.lengths.flatten().numpy())
    repeats = None if tally.repeats is None else tally.repeats.numpy()
    scan = scan or "rows"
    # Pixels that are stored by row and column may have been visited along either.
    for order in [scan] + ["columns"] * (scan == "rows"):
        by_columns = order.startswith("column")
        visit = pixel_table(capture.shape, Request(scan=order), in_sequence=True).argsort().astype(np.int32)
        current = Lines(capture.shape[0 if by_columns else 1], order.endswith("serpentine"))
        recording = Recording(visit[pixel], tally.ticks.numpy(), capture.shape, repeats=repeats)
        lines = find_lines(recording, current, any_length=order == scan)
        if lines and lines.length != current.length:
            offers = sorted(shape_offers(pixels, lines), key=lambda keys: spell(shape=capture.shape) not in keys)
            return f"The picture suggests a wrong shape or scan: lines of {lines.length} pixels. Try {either(offers)}"
        if lines:
            keys = shape_offers(pixels, lines)[by_columns].split()[-1]
            return f"Every other line of the picture seems to run backwards. Try {keys}"
    return None


def _line_lengths(pixels: int) -> list[int]:
    shortest, longest = math.ceil(math.sqrt(pixels / WIDEST)), math.isqrt(pixels * WIDEST)
    return [length for length in range(shortest, longest + 1) if pixels % length == 0]


def _features(recording: Recording, pixels: int) -> Array:
    """(pixels, TIME_CELLS) square roots of coarse histograms, less their mean.

    The root makes Poisson noise even. The cells are quantiles of time, so each holds as many photons.
    """
    seen = recording.keeping(recording.pixel < pixels, "")
    if not len(seen.time):
        return np.zeros((pixels, TIME_CELLS), np.float32)
    every = slice(None, None, len(seen.time) // QUANTILE_SAMPLE + 1)
    weights = None if seen.repeats is None else seen.repeats[every]
    edges = np.quantile(seen.time[every], np.arange(1, TIME_CELLS) / TIME_CELLS, method="inverted_cdf", weights=weights)
    cell = seen.pixel * TIME_CELLS + np.searchsorted(edges, seen.time)
    features = np.sqrt(np.bincount(cell, seen.repeats, pixels * TIME_CELLS), dtype=np.float32).reshape(pixels, -1)
    return features - features.mean(0)


def _across(features: Array, lines: Lines, shift: int = 0) -> float:
    """The covariance of each line to the next, moved along by `shift` pixels."""
    image = features[: len(features) // lines.length * lines.length].reshape(-1, lines.length, TIME_CELLS)
    following = image[1:, ::-1] if lines.serpentine else image[1:]
    return _covariance(image[:-1], np.roll(following, shift, 1))[0]


def _covariance(first: Array, second: Array) -> tuple[float, float]:
    """The mean product of two sets of features, and its standard error."""
    products = np.einsum("...t,...t->...", first, second)
    return (float(products.mean()), float(products.std()) / math.sqrt(products.size)) if products.size else (0, 0)
