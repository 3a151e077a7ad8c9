"""A guide, a finer grid and a beam, each against ignoring it, and each beside the instrument's other effects."""

import warnings

import numpy as np
import pytest
import torch

import unmix_torch as ut
from unmix_torch.methods.base import Method
from unmix_torch.methods.footprint import _constants
from unmix_torch.physics import TimeProfile

LIDAR = {"bin_width": 8e-11, "period": 256 * 8e-11, "protocol": "histogram"}
ROW, COLUMN = torch.meshgrid(torch.arange(48.0), torch.arange(64.0), indexing="ij")
RNG = np.random.default_rng(0)
SOFT = ut.Soft()


def discs(seed=0):
    """Coloured discs before a tilted wall."""
    rng = np.random.default_rng(seed)
    depth, colour = 2.0 + 0.002 * COLUMN, torch.full((48, 64, 3), 0.5)
    for distance in np.linspace(1.8, 1.2, 9):
        inside = (ROW - rng.uniform(0, 48)).hypot(COLUMN - rng.uniform(0, 64)) < rng.uniform(4, 10)
        depth[inside], colour[inside] = float(distance), torch.tensor(rng.uniform(0.15, 1, 3)).float()
    return ut.Scene(depth, colour.mean(-1), colour=colour)


def draw(scene=None, **keys):
    return ut.simulate(scene or discs(), **LIDAR | {"signal": 100, "background": 50} | keys)


def error(result, capture):
    depth = result.depth if result.depth.shape == capture.truth.depth.shape else capture.footprint.repeat(result.depth)
    return float((depth - capture.truth.depth).abs().mean())


def against_ignoring(capture, method=SOFT):
    first = method(capture.without_footprint())
    result = ut.invert_footprint(capture, first)
    return error(result, capture) / error(first, capture), result


@pytest.fixture(scope="module")
def array():
    capture = draw(guide="scene", upsample=4)
    return capture, SOFT(capture.without_footprint())


@pytest.mark.parametrize("method", [ut.Soft, ut.Learned])
def test_a_guide_halves_the_error_and_all_images_are_on_the_fine_grid(array, method):
    capture, first = array
    plain = capture.without_footprint().changed(truth=None)
    result = ut.reconstruct(plain, method(), guide=discs().colour, upsample=4)
    assert {image.shape for image in result.images().values()} == {(48, 64)} and not result.warnings
    assert error(result, capture) < 0.5 * error(first, capture)
    assert ((result.depth - capture.truth.depth).abs() < 2 * result.depth_std).float().mean() > 0.88
    assert result.valid.all() and result.misfit.median() < 1.5
    blocky = (capture.footprint.repeat(first.signal) - capture.truth.signal).abs().mean()
    assert (result.signal - capture.truth.signal).abs().mean() < 0.5 * blocky


EFFECTS = {
    "none": {},
    "picoseconds": {"bin_width": 1e-12, "period": 1e-7},
    "wide bins": {"bin_width": 64e-11, "pulse_sigma": 3e-10},
    "short pulse": {"bin_width": 4e-12, "pulse_sigma": 8e-12},
    "tail": {"pulse_shape": np.exp(-np.arange(24) / 2) * np.arange(24)},
    "period's end": {"period": 168 * 8e-11, "time_offset": -2e-9},
    "fog": {"background_shape": TimeProfile(1 / (8 + torch.arange(256.0))), "background": 300},
    "uneven ticks": {"tick_widths": TimeProfile(torch.tensor(RNG.uniform(0.5, 1.5, 256)))},
    "pile-up": {"detector": "first_photon", "pulses": 150},
    "skew": {"time_offset": RNG.normal(0, 3e-10, (12, 16))},
    "gains": {"gain": RNG.uniform(0.5, 1.5, (12, 16))},
    "dead pixels": {"mask": RNG.random((12, 16)) < 0.03},
    "beam": {"beam": 0.5},
}


@pytest.mark.parametrize("effect", EFFECTS)
def test_upsampling_works_beside_every_other_effect(effect):
    capture = draw(guide="scene", upsample=4, **EFFECTS[effect])
    ratio, result = against_ignoring(capture)
    assert ratio < 0.5 and abs((result.depth - capture.truth.depth).median()) < 0.003
    assert float(result.signal.mean()) == pytest.approx(float(capture.truth.signal.mean()), rel=0.1)


@pytest.mark.parametrize(("keys", "most"), [({}, 0.55), ({"signal": 10, "background": 10}, 0.75), ({"signal": 2}, 1)])
def test_a_known_beam_is_undone(keys, most):
    assert against_ignoring(draw(beam=1.5, **keys))[0] < most


def test_a_lopsided_kernel_is_undone():
    kernel = np.zeros((5, 5))
    kernel[2, 2:], kernel[3, 4] = 1, 2
    assert against_ignoring(draw(beam=kernel))[0] < 0.55


def test_a_shifted_guide_is_reported_and_corrected(array):
    capture, first = array
    with pytest.warns(ut.UnmixWarning, match="2 down and 3 to the left"):
        result = ut.invert_footprint(ut.with_guide(capture, discs().colour.roll((2, -3), (0, 1))), first)
    assert error(result, capture) < 0.5 * error(first, capture)


@pytest.mark.parametrize(
    ("guide", "message"), [(discs(1).colour, "Nothing in the photons"), (discs().colour.flip(1), "mirrored")]
)
def test_a_wrong_guide_warns_and_changes_nothing(array, guide, message):
    capture, first = array
    with pytest.warns(ut.UnmixWarning, match=message):
        result = ut.invert_footprint(ut.with_guide(capture, guide), first)
    unguided = ut.invert_footprint(capture.changed(guide=None), first)
    assert torch.equal(result.depth, unguided.depth) and error(unguided, capture) < error(first, capture)


@pytest.mark.parametrize("tilt", [0, 0.004])
def test_paint_does_not_become_relief(tilt):
    wall = ut.Scene(2 + tilt * COLUMN, discs().intensity, colour=discs().colour)
    capture = draw(wall, guide="scene", upsample=4)
    relief = SOFT(capture).depth - wall.depth
    noise = 0.02 / 100**0.5  # of one pixel: the pulse's width over the root of its photons
    assert relief.square().mean().sqrt() < 1.5 * noise
    assert abs(np.corrcoef(relief.flatten(), wall.intensity.flatten())[0, 1]) < 0.25


def test_a_shadow_lies_on_the_surface_that_the_guide_joins_it_to():
    is_box, is_shadow = (COLUMN < 30) & (ROW > 8), (COLUMN >= 30) & (COLUMN < 48) & (ROW > 14)
    colour = torch.where(is_box, 0.2, 0.7) + 0.1 * discs().intensity
    scene = ut.Scene(torch.where(is_box, 1.2, 2.0), colour * ~is_shadow)
    result = SOFT(draw(scene, signal=5, background=5, guide=colour))
    assert (result.depth[is_shadow] > 1.9).float().mean() > 0.9 and result.valid[is_shadow].float().mean() < 0.2


@pytest.mark.parametrize("behind", [1.0, 0.0], ids=["wall", "sky"])
def test_glare_is_named_and_with_its_kernel_leaves_no_phantom(behind):
    is_reflector = ((ROW - 20).abs() < 3) & ((COLUMN - 30).abs() < 3)
    intensity = torch.where(is_reflector, 1000, torch.where(ROW < 40, behind, 1.0))
    halo = (-((ROW[:25, :25] - 12) ** 2 + (COLUMN[:25, :25] - 12) ** 2) / 32).exp()
    halo[12, 12] += 19 * halo.sum()
    scene = ut.Scene(torch.where(is_reflector, 0.7, 2.0), intensity)
    capture = draw(scene, protocol="paper", signal=20 * float(intensity.mean()), background=20, beam=halo)

    def phantoms(result):
        return float((result.valid & (result.depth < 1) & ~is_reflector).float().mean())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ut.UnmixWarning)
        ignored = ut.reconstruct(capture.without_footprint(), SOFT)
    result = ut.reconstruct(capture, SOFT)
    assert any("glare" in message for message in ignored.warnings) and phantoms(ignored) > 0.03
    assert phantoms(result) < 0.01 and result.valid[is_reflector].all()


def test_a_reflector_on_a_board_is_no_glare():
    reach = torch.maximum((ROW - 24).abs(), (COLUMN - 30).abs())
    scene = ut.Scene(torch.where(reach < 8, 0.7, 2.0), torch.where(reach < 3, 300.0, 1.0))
    assert not ut.reconstruct(draw(scene, protocol="paper", signal=70), SOFT).warnings


def test_tiles_agree_with_the_whole(array, monkeypatch):
    capture, first = array
    whole = ut.invert_footprint(capture, first)
    monkeypatch.setattr(_constants, "TILE", 8)
    monkeypatch.setattr("unmix_torch._kernels.ragged.CACHE_ELEMENTS", 50)
    assert ((ut.invert_footprint(capture, first).depth - whole.depth).abs() < 0.005).float().mean() > 0.98


@pytest.mark.filterwarnings("ignore::unmix_torch.UnmixWarning")
@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (2, 24), (8, 8)])
@pytest.mark.parametrize("signal", [0, 200])
def test_tiny_and_empty_captures(rows, columns, signal):
    wall = ut.Scene(torch.full((rows, columns), 2.0), torch.ones(rows, columns))
    result = ut.reconstruct(draw(wall, signal=signal, guide="scene", upsample=2, beam=0.7), SOFT)
    assert all(image.shape == (rows, columns) and image.isfinite().all() for image in result.images().values())
    assert (result.depth - 2).abs().max() < 0.01 if signal else not result.valid.any()


def test_gradients_reach_the_beam_through_the_result():
    # On a wall, as the choice between two surfaces is a jump, which has no gradient.
    capture = draw(ut.Scene(2 + 0.002 * COLUMN, discs().intensity).crop(slice(8, 32), slice(8, 32)), beam=1.2)
    first = SOFT(capture.without_footprint())

    def contrast(beam):
        return ut.invert_footprint(capture.with_instrument(beam=beam), first).signal.std()

    beam = torch.tensor(0.85, requires_grad=True)
    contrast(beam).backward()
    assert float(beam.grad) == pytest.approx(float(contrast(0.9) - contrast(0.8)) / 0.1, rel=0.1)


def test_a_users_method_takes_the_keys_and_the_others_refuse_them(array):
    class Sharpened(Method):
        inverts_footprint = True

        def estimate(self, capture):
            return ut.invert_footprint(capture, ut.Unmixing()(capture.without_footprint()))

    capture, first = array
    assert error(Sharpened()(capture), capture) < 0.5 * error(first, capture)
    with pytest.raises(ut.InputError, match=r"cannot use guide or upsample.*learned"):
        ut.reconstruct(capture, ut.Unmixing())
    with pytest.raises(ut.InputError, match="surfaces"):
        ut.reconstruct(capture, ut.Soft(surfaces=2))


def test_noise_in_the_sky_stays_invalid_and_dark():
    scene = ut.Scene(2 + 0.002 * COLUMN, (ROW > 32).float())
    result = SOFT(draw(scene, protocol="paper", signal=0.7, background=1, beam=1.5))
    assert not result.valid[:22].any() and result.valid[36:].all()
    assert result.signal[:22].mean() < 0.05 * result.signal[36:].mean()


def test_a_sheet_of_glass_is_not_laid_beside_the_wall_in_silence():
    wall = ut.Scene(torch.full((32, 32), 2.0), torch.ones(32, 32))
    with pytest.warns(ut.UnmixWarning, match="If it is glass"):
        SOFT(draw(wall, signal=1000, veil=1.0, veil_share=0.4, beam=2.0))
