import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import label
from scipy.sparse.csgraph import connected_components

from unmix_torch.optim.regions import label_regions


@given(seed=st.integers(0, 999), height=st.integers(1, 40), width=st.integers(1, 40), share=st.floats(0, 1))
def test_the_regions_are_scipys_and_stay_within_their_frame(device, seed, height, width, share):
    frames = np.random.default_rng(seed).random((2, height, width)) < share
    ours = label_regions(torch.from_numpy(frames).to(device)).cpu().numpy()
    (first, count), (second, _) = (label(frame) for frame in frames)
    theirs = np.stack([first, (second + count) * frames[1]])
    assert ((ours > 0) == frames).all()
    assert len(set(zip(ours.flat, theirs.flat, strict=True))) == len(np.unique(ours)) == len(np.unique(theirs))


@given(seed=st.integers(0, 999), height=st.integers(1, 9), width=st.integers(1, 9))
def test_linked_regions_are_the_components_of_their_graph(device, seed, height, width):
    inside, down, right = drawn = np.random.default_rng(seed).random((3, height, width)) < 0.7
    index, edges = np.arange(height * width).reshape(height, width), np.zeros((height * width,) * 2, bool)
    edges[index[:-1], index[1:]] = down[:-1] & inside[:-1] & inside[1:]
    edges[index[:, :-1], index[:, 1:]] = right[:, :-1] & inside[:, :-1] & inside[:, 1:]
    theirs = (connected_components(edges, directed=False)[1].reshape(height, width) + 1) * inside
    given = torch.from_numpy(drawn).to(device)
    ours = label_regions(given[0], given[1:]).cpu().numpy()
    assert len(set(zip(ours.flat, theirs.flat, strict=True))) == len(np.unique(ours)) == len(np.unique(theirs))
