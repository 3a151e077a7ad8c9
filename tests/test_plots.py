import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from unmix_torch.capture import Capture, Truth
from unmix_torch.physics.instrument import Instrument
from unmix_torch.report import plots
from unmix_torch.result import Result


def make_result(shape=(20, 30)):
    depth = torch.linspace(2, 3, shape[0] * shape[1]).view(shape)
    return Result(depth, depth / 2, depth / 2, torch.ones(shape, dtype=torch.bool))


def images(figure):
    with warnings.catch_warnings(action="error"):
        figure.savefig(io.BytesIO(), dpi=20)
    return {ax.get_title(): ax.images[0] for ax in figure.axes if ax.images}


def test_depth_is_blank_where_not_valid_and_outliers_leave_the_colours():
    result = make_result()
    result.valid[:5] = False
    result.depth[:5] = result.depth[10, 10] = 1000
    depth = images(plots.overview(result))["Depth (blank: not valid)"]
    np.testing.assert_array_equal(depth.get_array().mask, ~result.valid)
    assert depth.get_clim() == pytest.approx((2.25, 3), abs=0.02)
    assert depth.colorbar.ax.get_ylabel() == "m"


def test_uncertainty_layers_and_truth_are_shown():
    result = make_result()
    layers = torch.stack([result.depth, torch.full_like(result.depth, torch.nan)])
    result = replace(result, depth_std=result.depth / 100, layer_depth=layers, layer_signal=layers.nan_to_num())
    shown = images(plots.overview(result, Truth(layers[:1] + 0.5, layers[:1])))
    assert {"Depth standard deviation", "True depth", "Layer 1: depth", "Layer 2: signal"} <= set(shown)
    np.testing.assert_allclose(shown["Absolute depth error"].get_array(), 0.5, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300)])
def test_a_result_with_nothing_valid(shape):
    result = make_result(shape)
    result.valid[:] = False
    assert images(plots.overview(result))["Depth (blank: not valid)"].get_array().mask.all()


def test_the_histogram_of_a_flat_background_is_flat():
    ticks = np.arange(500, 3001)  # no whole number of bins
    capture = Capture.from_pixels(ticks % 6, ticks, (2, 3), Instrument(1e-9))
    rate, edges, _ = plots.inspection(capture).axes[-1].patches[0].get_data()
    np.testing.assert_allclose(rate, 1)
    assert (edges[0], edges[-1]) == pytest.approx((500, 3001))


def test_small_errors_show_beside_those_at_edges():
    result = make_result()
    spread = torch.full_like(result.depth, 0.002)
    spread[:, :10], spread[:, 10], spread[0, 0] = 0.02, 1.0, 0.0
    shown = images(plots.overview(replace(result, depth_std=spread)))["Depth standard deviation"]
    shade = shown.norm(shown.get_array())
    assert shade[5, 5] - shade[5, 20] > 0.25 and shade[5, 10] > 0.9
    assert not np.ma.is_masked(shade)  # blank means not valid, so no error of 0 may be


@pytest.mark.parametrize("shape", [(20, 30), (30, 10), (1, 300)])
def test_the_overviews_margins_hold_long_labels(shape):
    result = make_result(shape)
    curves = {"edges": [0.14000e-3, 0.14001e-3, 0.14002e-3], "seen": [0, 520_000], "expected": [90_000, 500_000]}
    far = replace(result, depth=21_350 + result.depth / 10, depth_std=result.depth / 1e4, residual={"gate": curves})
    figure = plots.overview(far)
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_nothing_is_shown_that_a_result_or_a_truth_lacks():
    result = make_result()
    unknown, known = torch.full_like(result.depth, torch.nan), result.depth < 2.5
    truth = Truth(result.depth.where(known, 99)[None] + 0.5, unknown[None], known)
    shown = images(plots.overview(replace(result, reflectivity=unknown), truth))
    assert "Reflectivity" not in shown
    np.testing.assert_array_equal(shown["Signal"].get_array(), result.signal)
    for title in ("True depth (blank: unknown)", "Absolute depth error"):
        np.testing.assert_array_equal(shown[title].get_array().mask, ~known)
    assert shown["Depth (blank: not valid)"].get_clim()[1] < 3.01
