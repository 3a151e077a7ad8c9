"""The demo's picture: what the photons show by themselves, and what each method makes of them."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from unmix_torch.capture import Truth
from unmix_torch.report.plots import colour_limits, known_depth
from unmix_torch.result import Result

PANEL_INCHES = 4.2


def side_by_side(results: Mapping[str, Result], truth: Truth) -> Figure:
    """A column for each titled result, with depth above signal. The first, of raw counts, has greys of its own."""
    height, width = truth.depth.shape
    size = len(results) * PANEL_INCHES + 1, 2 * PANEL_INCHES * min(max(height / width, 0.4), 1.5) + 0.9
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    axes = figure.subplots(2, len(results), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    true_depth = known_depth(truth)
    depths, signals = colour_limits(true_depth), colour_limits(truth.signal.numpy(), from_zero=True)
    for column, (title, result) in enumerate(results.items()):
        above, below = axes[:, column]
        greys = signals if column else colour_limits(result.signal.numpy())
        depth = above.imshow(result.depth.numpy(), cmap="turbo", clim=depths, interpolation="nearest")
        signal = below.imshow(result.signal.numpy(), cmap="gray", clim=greys, interpolation="nearest")
        error = np.asarray(result.depth - truth.depth)[... if truth.known is None else truth.known.numpy()]
        above.set_title(f"{title}\ndepth RMSE {np.sqrt(np.mean(error**2)):.3f} m")
    axes[1, 0].set_xlabel("photon counts")
    figure.colorbar(depth, ax=axes[0], label="depth (m)", pad=0.01, shrink=0.9)
    figure.colorbar(signal, ax=axes[1], label="signal photons", pad=0.01, shrink=0.9)
    return figure
