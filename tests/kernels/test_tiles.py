from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from unmix_torch._kernels import ragged, tiles

SEEDS, SIZES = st.integers(0, 999), st.integers(1, 9)


def ascending_labels(shape, count, lattice):
    return lattice.first + lattice.step * torch.rand(*shape, lattice.size).argsort()[..., :count].sort().values


@given(height=SIZES, width=SIZES, side=st.integers(1, 4))
def test_a_pixel_lies_in_its_tile_and_comes_back(height, width, side):
    image = torch.arange(2 * height * width).view(2, height, width)
    cut, row, column = tiles.to_tiles(image, side), torch.arange(height)[:, None], torch.arange(width)
    assert torch.equal(cut[:, row // side, column // side, row % side, column % side], image)
    assert torch.equal(tiles.from_tiles(cut, (height, width)), image)
    corners = image[:, row // side * side, column // side * side]
    assert torch.equal(tiles.for_each_pixel(cut[..., 0, 0], side, (height, width)), corners)


@pytest.mark.parametrize("on_lattice", [False, True])
@given(seed=SEEDS, events=st.integers(0, 60), count=st.integers(1, 12))
def test_the_sum_over_nearby_labels_equals_that_over_all(device, on_lattice, seed, events, count):
    torch.manual_seed(seed)
    lattice = tiles.Lattice(5.0, 3, 20)
    labels, initial = ascending_labels((2, 3), count, lattice), torch.rand(2, 3, 2, 2, count)
    place, value, weight = torch.randint(24, (events,)).int(), torch.randint(75, (events,)).float(), torch.rand(events)

    def term(run, offset):  # zero outside offsets from -4 to 8, which span four steps
        return (6 - (offset - 2).abs()).clamp(min=0) * weight[run].to(offset.device)

    expected = initial.clone()
    for event in range(events):
        expected.view(24, -1)[place[event]] += term(event, value[event] - labels.view(6, -1)[place[event] // 4])
    given = (each.to(device) for each in (initial, labels, place, value))
    with patch.object(ragged, "CACHE_ELEMENTS", 100):
        found = tiles.sum_over_events(term, *given, latest=7, taps=4, lattice=lattice if on_lattice else None)
    torch.testing.assert_close(found.cpu(), expected)


@given(seed=SEEDS)
def test_the_highest_value_and_its_label_are_those_of_max(seed):
    torch.manual_seed(seed)
    values, labels = torch.rand(3, 5, 7), torch.rand(3, 1, 7).cumsum(-1)
    highest, index = values.max(-1)
    found = tiles.highest_and_its_label(values, labels)
    assert torch.equal(found[0], highest) and torch.equal(found[1], labels[:, 0].gather(1, index))


@given(rows=SIZES, columns=SIZES, size=st.integers(2, 3), stride=st.integers(1, 2))
def test_pooling_equals_torchs(rows, columns, size, stride):
    grid = torch.rand(rows, columns, 4)
    padded = functional.pad(grid.movedim(-1, 0), (1, 1, 1, 1))
    sums, maxima = functional.avg_pool2d(padded, size, stride) * size**2, functional.max_pool2d(padded, size, stride)
    torch.testing.assert_close(tiles.pool(grid, torch.add, size, stride, 1), sums.movedim(0, -1))
    torch.testing.assert_close(tiles.pool(grid, torch.maximum, size, stride, 1), maxima.movedim(0, -1))


@given(height=SIZES, width=SIZES, radius=st.integers(0, 2))
def test_the_neighbours_are_those_of_unfold(height, width, radius):
    frames = torch.rand(2, height, width)
    expected = functional.unfold(frames[:, None], 2 * radius + 1, padding=radius).transpose(0, 1)
    assert torch.equal(tiles.neighbours(frames, radius).flatten(-2), expected)


@given(keys=st.lists(st.integers(0, 5), max_size=20))
def test_distinct_keys_beyond_32_bits_stay_apart(device, keys):
    keys = torch.tensor(keys, dtype=torch.int64) << 33
    for found, expected in zip(tiles.distinct(keys.to(device)), keys.unique(return_inverse=True), strict=True):
        assert torch.equal(found.cpu(), expected)


@given(seed=SEEDS, count=st.integers(1, 4))
def test_the_top_of_each_group_is_that_of_a_stable_sort(seed, count):
    torch.manual_seed(seed)
    group, merit = (
        torch.cat([torch.randint(3, (20,)), torch.arange(3).repeat(count)]),
        torch.randint(5, (20 + 3 * count,)),
    )
    members = [[index for index in range(len(group)) if group[index] == each] for each in range(3)]
    expected = [sorted(each, key=lambda index: -merit[index])[:count] for each in members]
    assert tiles.top_of_each_group(group, merit, 3, count).tolist() == expected
