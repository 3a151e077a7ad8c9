"""Pooling, the sieve, windowing and borrowing, against loops over single photons."""

import math
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch import Capture, GaussianPulse, Instrument, MeasuredPulse
from unmix_torch._kernels import blocks, pooling, ragged, sieve
from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch._kernels.windows import PhotonRows
from unmix_torch.photons.clusters import minimum_cluster_size
from unmix_torch.photons.delay import likeliest_delay
from unmix_torch.photons.superpixels import BorrowingRound, Incremental, Slic, Square, square_around
from unmix_torch.photons.windowing import Windower
from unmix_torch.physics import TimeProfile


def capture_of(lists, shape, span, cyclic=True, background=3.0, mask=None):
    instrument = Instrument(1.0, span * (1.0 if cyclic else 2.0), (0.0, span), GaussianPulse(1.0), background, mask)
    pixel = np.repeat(np.arange(len(lists)), [len(ticks) for ticks in lists])
    return Capture.from_pixels(pixel, np.concatenate(lists).astype(np.int64), shape, instrument)


def random_lists(rng, pixels, span, most):
    """Empty pixels, and clusters with equal times that often straddle the period's end."""
    lists = []
    for _ in range(pixels):
        noise = rng.integers(span, size=rng.choice([0, 1, rng.integers(most + 1), most]))
        echo = rng.choice([0, span // 2]) + rng.integers(-3, 4, size=rng.choice([0, 0, rng.integers(most + 1)]))
        lists.append(np.concatenate([noise, echo % span]))
    return lists


def brute_window(ticks, width, span, cyclic, luck):
    """Size, start and mean time."""
    if not len(ticks):
        return 0, 0, 0.0
    starts = np.unique(ticks)
    lags = (ticks - starts[:, None]) % (span if cyclic else 4 * span)
    sizes = (lags < width).sum(1)
    ties = np.flatnonzero(sizes == sizes.max())
    best = ties[int(luck * len(ties))]
    return sizes[best], starts[best], starts[best] + lags[best][lags[best] < width].mean()


def brute_members(pixel, shape, radius, signal, tolerance):
    row, col = divmod(pixel, shape[1])
    return [
        y * shape[1] + x
        for y, x in np.ndindex(shape)
        if max(abs(y - row), abs(x - col)) <= radius and abs(signal[y, x] - signal[row, col]) <= tolerance
    ]


def luck_of(pixels, seed=0):
    return torch.rand(pixels, generator=torch.Generator().manual_seed(seed)).numpy()


def in_bins(capture):
    """The same photons, stored as a bright capture's are."""
    pixel = capture.per_photon(torch.arange(capture.counts.numel()))
    (pixel, tick), repeats = torch.stack([pixel, capture.ticks]).unique(dim=1, return_counts=True)
    lengths = torch.bincount(pixel, minlength=capture.counts.numel()).view(capture.shape)
    return capture.changed(tally=SparseHistograms(tick.int(), lengths, repeats.int()))


@contextmanager
def pooling_by(way, budget=1 << 20):
    dense = 1e9 * ("dense" in way)
    with (
        mock.patch.object(ragged, "CACHE_ELEMENTS", budget),
        mock.patch.object(blocks, "NUMPY_SORTS_ON", ("cpu",) * ("torch" not in way)),
        mock.patch.object(sieve, "BINS_PER_PHOTON", math.inf if "sieve" in way else 0),
        mock.patch.multiple(pooling, BINS_PER_PHOTON=dense, BINS_PER_COUNTED_ENTRY=dense),
    ):
        yield


@pytest.mark.parametrize("way", ["sort", "sieve", "torch sieve", "dense", "sort of bins", "dense of bins"])
@given(
    seed=st.integers(0, 10_000),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5)),
    span=st.sampled_from([7, 50, 1000]),
    width=st.sampled_from([1, 2, 5, 7, 33]),
    most=st.sampled_from([0, 3, 17, 70]),
    radius=st.integers(0, 2),
    cyclic=st.booleans(),
    budget=st.sampled_from([700, 1 << 20]),
)
def test_borrowing_equals_brute_force(device, way, seed, shape, span, width, most, radius, cyclic, budget):
    rng, pixels, width = np.random.default_rng(seed), math.prod(shape), min(width, span)
    lists = random_lists(rng, pixels, span, most)
    signal, background, mask = rng.integers(3, size=shape), rng.integers(9, size=shape), rng.random(shape) < 0.1
    capture = capture_of(lists, shape, span, cyclic, torch.tensor(background).float(), torch.tensor(mask))
    with pooling_by(way, budget):
        windower = Windower((in_bins(capture) if "bins" in way else capture).to(device), width, seed)
        search = BorrowingRound(windower, torch.tensor(signal).float().to(device), radius, torch.tensor(1.0), 0.01)
        found, accepted = Square()(search, torch.arange(pixels, device=device))
    own = windower.count_between(found.start.view(shape), found.start.view(shape) + width).flatten()
    minimum = minimum_cluster_size(found.background.cpu().numpy(), width / span, 0.01)
    for pixel, luck in enumerate(luck_of(pixels, seed)):
        members = [other for other in brute_members(pixel, shape, radius, signal, 1) if not mask.flat[other]]
        ticks = np.concatenate([[], *(lists[other] for other in members)])
        size, start, mean = brute_window(ticks, width, span, cyclic, luck)
        assert (found.size[pixel], found.start[pixel], found.members[pixel]) == (size, start, len(members))
        assert float(found.centre[pixel]) == pytest.approx(mean % span, abs=1e-3)
        assert found.background[pixel] == background.flat[members].sum()
        assert accepted[pixel] == (size >= minimum[pixel])
        lags = (lists[pixel] - start) % (span if cyclic else 4 * span)
        assert own[pixel] == (0 if mask.flat[pixel] else (lags < width).sum())


def test_the_sieve_drops_most_photons_and_changes_nothing(device):
    rng = np.random.default_rng(0)
    capture = capture_of([rng.integers(100_000, size=rng.poisson(200)) for _ in range(1200)], (40, 30), 100_000)
    windower, pixels = Windower(capture.to(device), 540), torch.arange(1200, device=device)
    square = square_around(pixels, capture.shape, 2)
    pool = pooling.PhotonPool(windower.capture.tally, 100_000)
    kept = sum(int((photons.ticks < 100_000).sum()) for _, photons in pool.pool(*square, for_densest=540))
    assert kept < 0.15 * 25 * len(capture.ticks)
    sifted = windower(pixels, *square)
    with mock.patch.object(sieve, "BINS_PER_PHOTON", 0):
        torch.testing.assert_close(tuple(sifted), tuple(windower(pixels, *square)))


@pytest.mark.parametrize("echo", [28, 29, 255, 256, 3641, 2**15])
@pytest.mark.parametrize(("span", "width"), [(1000, 20), (10**9, 10**7 + 1)])
def test_the_sieve_counts_past_every_integers_range(device, echo, span, width):
    """Nine echoes of 29 photons overflow a byte, and of 3,641 two. What is left of them must not lose to the decoy."""
    rng = np.random.default_rng(echo)
    lists = [np.append(span // 2 + rng.integers(2, size=echo), [span // 5] * (echo < 255) * 20) for _ in range(9)]
    lists[0] = np.append(lists[0], [span // 5] * 20)
    middle = torch.tensor([4], device=device)
    with pooling_by("sieve"):
        windower = Windower(capture_of(lists, (3, 3), span).to(device), width)
        found = windower(middle, *square_around(middle, (3, 3), 1))
    assert (found.size.item(), found.start.item()) == (9 * echo, span // 2)


@given(seed=st.integers(0, 10_000), width=st.sampled_from([5_999, 60_001, 200_000, 10**7 + 1]))
def test_the_sieve_is_exact_at_the_edges_of_long_bins(device, seed, width):
    rng, span = np.random.default_rng(seed), 90 * width
    edges = rng.integers(170, 180, size=(9, 4)) * width // 2
    lists = list((edges + rng.integers(-1, 2, size=edges.shape)) % span)
    windower, middle = Windower(capture_of(lists, (3, 3), span).to(device), width), torch.tensor([4], device=device)
    with mock.patch.object(sieve, "BINS_PER_PHOTON", math.inf):
        found = windower(middle, *square_around(middle, (3, 3), 1))
    expected = brute_window(np.concatenate(lists), width, span, True, luck_of(9)[4])
    assert (found.size.item(), found.start.item()) == expected[:2]


def test_the_longest_gate_does_not_overflow(device):
    span = 1_000_000_000
    capture = capture_of([[5, 400_000_000, span - 9, span - 1]], (1, 1), span).to(device)
    found = Windower(capture, span // 2).alone()
    assert (found.size.item(), found.start.item()) == (4, span - 9)


def test_ties_are_even_and_follow_the_seed(device):
    capture = capture_of([[10, 10, 40, 41, 99, 0]] * 3000, (50, 60), 100).to(device)
    first, again, other = (Windower(capture, 3, seed).alone().start.cpu() for seed in (0, 0, 1))
    assert first.equal(again) and not first.equal(other)
    assert [float((first == start).float().mean()) for start in (10, 40, 99)] == pytest.approx([1 / 3] * 3, abs=0.03)


def test_rows_are_sorted_by_several_threads():
    times = torch.randint(1000, (999, 700), dtype=torch.int32)
    with mock.patch("torch.get_num_threads", return_value=3):
        assert blocks.sort_rows(times.clone()).equal(times.sort().values)


def test_the_delay_of_a_lopsided_pulse_is_the_likeliest(device):
    axis = np.arange(300.0)
    pulse = MeasuredPulse(axis**3 * np.exp(-axis / 12), 1.0)
    offsets = torch.tensor(pulse.sample(8 * 400, np.random.default_rng(0)), dtype=torch.float32).view(8, -1)
    grid = torch.linspace(-15, 15, 301)
    best = grid[(pulse.density(offsets[..., None] - grid) + 1e-6).log().sum(1).argmax(1)]
    found = likeliest_delay(offsets.to(device), torch.ones_like(offsets, dtype=torch.bool, device=device), pulse)
    assert (found.cpu() - best).abs().max() < 0.1 * pulse.sigma < (offsets.mean(1) - best).abs().min() / 3


@pytest.mark.parametrize("radius", [1, 2])
def test_incremental_borrowing_stops_at_the_first_cluster(device, radius):
    rng, shape = np.random.default_rng(radius), (6, 7)
    lists = [np.append(rng.integers(1000, size=3), rng.integers(500, 504, rng.poisson(0.7))) for _ in range(42)]
    signal = rng.random(shape)
    windower = Windower(capture_of(lists, shape, 1000).to(device), 5)
    search = BorrowingRound(windower, torch.tensor(signal).float().to(device), radius, torch.tensor(0.5), 0.01)
    found, accepted = Incremental()(search, torch.arange(42, device=device))
    early, final = (minimum_cluster_size(3.0 * np.arange(26), 5 / 1000, tau) for tau in (2e-4 / (8 * radius), 0.0098))
    for pixel in range(42):
        members = brute_members(pixel, shape, radius - 1, signal, 0.5)
        ring = sorted(
            (math.dist(divmod(pixel, 7), divmod(other, 7)), abs(signal.flat[pixel] - signal.flat[other]), other)
            for other in set(brute_members(pixel, shape, radius, signal, 0.5)) - set(members)
        )
        for joining in [[other] for *_, other in ring] or [[]]:
            members += joining
            size = brute_window(np.concatenate([lists[member] for member in members]), 5, 1000, True, 0)[0]
            if size >= early[len(members)]:
                break
        assert (found.members[pixel], found.size[pixel]) == (len(members), size)
        assert accepted[pixel] == (size >= final[len(members)])
    assert 0 < accepted.sum() < 42


def test_slic_does_not_borrow_across_an_edge(device):
    bright = (torch.arange(36) >= 16).expand(36, 36)
    capture = capture_of([[700] if side else [200] for side in bright.flatten()], (36, 36), 1000).to(device)
    search = BorrowingRound(Windower(capture, 5), bright.float().to(device), 1, torch.tensor(9.0), 0.01)
    found, _ = Slic()(search, torch.arange(36 * 36, device=device))
    assert found.size.equal(found.members) and found.members.float().mean() > 6


@pytest.mark.parametrize("way", ["sort", "dense", "sort of bins", "dense of bins"])
@given(seed=st.integers(0, 10_000), width=st.sampled_from([1, 4, 20]), cyclic=st.booleans())
def test_in_fog_the_window_is_the_one_that_noise_explains_least(device, way, seed, width, cyclic):
    rng, span = np.random.default_rng(seed), 50
    lists, fog = random_lists(rng, 3, span, 30), rng.uniform(0.1, 3, span)
    capture = capture_of(lists, (1, 3), span, cyclic).with_instrument(
        background_shape=TimeProfile(torch.tensor(fog), 0)
    )
    middle = torch.tensor([1], device=device)
    with pooling_by(way):
        windower = Windower((in_bins(capture) if "bins" in way else capture).to(device), width)
        found = windower(middle, *square_around(middle, (1, 3), 1))
    ticks, merits = np.concatenate(lists), {}
    for start in set(ticks):
        inside = (np.arange(span) - start) % (span if cyclic else 4 * span) < width
        size, mean = inside[ticks].sum(), 9 * fog[inside].sum() / fog.sum()
        merits[start, size] = np.sign(size - mean) * (size * np.log(size / mean) - size + mean)
    merits = merits or {(0, 0): 0}
    assert merits[found.start.item(), found.size.item()] == pytest.approx(max(merits.values()), abs=1e-3)


@given(seed=st.integers(0, 10_000), width=st.integers(1, 50), cyclic=st.booleans(), is_binned=st.booleans())
def test_window_sizes_and_extents_equal_brute_force(device, seed, width, cyclic, is_binned):
    lists = random_lists(np.random.default_rng(seed), 4, 50, 12)
    capture = capture_of(lists, (2, 2), 50, cyclic)
    for pixels, ticks, repeats in (in_bins(capture) if is_binned else capture).tally.to(device).padded():
        found = torch.stack(PhotonRows(ticks, repeats, 50).window_sizes_and_extents(width, cyclic), -1)
        for pixel, row, windows in zip(pixels.tolist(), ticks.tolist(), found.tolist(), strict=True):
            for start in set(lists[pixel]):
                lags = (lists[pixel] - start) % (50 if cyclic else 200)
                assert windows[row.index(start)] == [(lags < width).sum(), lags[lags < width].max()]


@given(seed=st.integers(0, 10_000), cyclic=st.booleans(), is_binned=st.booleans())
def test_moving_the_photons_of_each_pixel_equals_moving_and_sorting(device, seed, cyclic, is_binned):
    rng = np.random.default_rng(seed)
    lists, shift = random_lists(rng, 6, 50, 12), rng.integers(-70, 70, 6)
    capture = capture_of(lists, (2, 3), 50, cyclic)
    tally = (in_bins(capture) if is_binned else capture).tally.to(device)
    moved = tally.moved_earlier(torch.tensor(shift).int().view(2, 3).to(device), 50, cyclic).one_by_one()
    plain = [np.sort((ticks - by) % 50 if cyclic else ticks - by) for ticks, by in zip(lists, shift, strict=True)]
    plain = [ticks[(ticks >= 0) & (ticks < 50)] for ticks in plain]
    assert moved.ticks.tolist() == np.concatenate(plain).tolist()
    assert moved.lengths.flatten().tolist() == list(map(len, plain))
