"""Tests of a fitted image for skew, a delay of each pixel's own. Each gives the delays' scatter, or 0 for none."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtrc

from unmix_torch.calibration._checks import MOST_SAMPLES, ODDS
from unmix_torch.calibration._histograms import Flags, Floats
from unmix_torch.calibration._scene import poisson_llr
from unmix_torch.errors import warn

USUAL_SKEW = 2.5e-9  # seconds, by which the delays of a sensor's pixels differ at most
ROUGH = 2.0  # pulse widths, by which a second difference of the delays is rough
ROUGH_CHANCE = 0.01  # that an image in which half of them are rough is taken for a rougher one
MEDIAN_BEND = 0.6745 * math.sqrt(6)  # the median size of a second difference of independent standard Gaussians
PEAK_WINDOW = 3.5  # pulse widths
MOST_ASIDE = 0.05  # of the pixels, whose own peak may lie on either side of their return, as at a scene's edges


def check_skew(scatter: float) -> float:
    """Warn of a `scatter` of the delays, in seconds. Returns as much of it as `depth_std` must allow for.

    That is none where it is more than electronics cause, because the scene itself is then that rough.
    """
    if not scatter:
        return 0.0
    is_usual = scatter < USUAL_SKEW
    warn(
        f"Neighbouring pixels disagree in time by about {scatter * 1e12:.0f} ps, which is more than the pulse's width, "
        "as no smooth surface does. If each pixel has its own delay, give their map as instrument.time_offset; "
        "`unmix calibrate` measures it." + " Until then, any depth_std includes this scatter." * is_usual
    )
    return scatter * is_usual


def scatter_of_image(time: Floats, is_clear: Flags) -> float:
    """Is the image rough nearly everywhere? On a surface, however steep, a delay is about the mean of its neighbours'.

    Args:
        time: (..., H, W) delays in pulse widths, which is also the unit of the result.
        is_clear: where a pixel's own photons bear its delay out.
    """
    along_rows = _bends(time, is_clear)
    along_columns = _bends(time.swapaxes(-1, -2), is_clear.swapaxes(-1, -2))
    # A sensor's delays often differ by column alone, so each direction is also judged by itself.
    rough = filter(_is_rough, (along_rows, along_columns, np.append(along_rows, along_columns)))
    return max((float(np.median(bends[bends > 0])) / MEDIAN_BEND for bends in rough), default=0.0)


def scatter_of_peaks(seen: Floats, background: Floats, edges: Floats) -> float:
    """Do the pixels' own peaks lie on both sides of the fitted returns? A method that smooths skew away leaves that.

    Args:
        seen, background: (bins, pixels) photons about each fitted return, and the fitted background.
        edges: (bins + 1,) in pulse widths from it, which is also the unit of the result.
    """
    width = int(np.searchsorted(edges, edges[0] + PEAK_WINDOW))
    seen, background = (sliding_window_view(each, width, 0).sum(-1) for each in (seen, background.clip(min=1e-3)))
    llr = poisson_llr(seen, background)
    is_clear = llr.max(0) > math.log(ODDS)
    # Of equally full windows, the mean: a faint pixel's few photons fit into several.
    is_fullest = (llr >= llr.max(0) - 1)[:, is_clear]
    offset = (edges[:-width] + edges[width:]) / 2 @ is_fullest / is_fullest.sum(0)
    fewer = min((offset < -ROUGH).sum(), (offset > ROUGH).sum())
    is_skewed = fewer and bdtrc(fewer - 1, len(offset), MOST_ASIDE) < 1 / ODDS
    return math.sqrt(np.mean(offset**2)) if is_skewed else 0.0


def _bends(time: Floats, is_clear: Flags) -> Floats:
    """The sizes of second differences along some of the rows; 0 where delays alternate, as those of a fence do."""
    rows = np.s_[..., :: time.size // MOST_SAMPLES + 1, :]
    time, is_clear = time[rows], is_clear[rows]
    left, middle, right = time[..., :-2], time[..., 1:-1], time[..., 2:]
    bends = abs(left - 2 * middle + right) * (abs(left - right) > ROUGH / 4)
    return bends[is_clear[..., :-2] & is_clear[..., 1:-1] & is_clear[..., 2:]]


def _is_rough(bends: Floats) -> bool:
    """Whether most `bends` are rough, and they do not crowd at 0 as those of a scene with many edges still do."""

    def is_most(count: int, total: int) -> bool:
        return bool(count and bdtrc(count - 1, total, 0.5) < ROUGH_CHANCE)

    smooth = int((bends <= ROUGH).sum())
    return is_most(len(bends) - smooth, len(bends)) and not is_most(smooth, int((bends <= 3 * ROUGH).sum()))
