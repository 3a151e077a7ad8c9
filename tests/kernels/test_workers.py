"""Sharing work among the cores."""

import threading

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._kernels.threads import even_slices, map_batches, threads_by_batch

CPU = torch.device("cpu")


@pytest.fixture
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@given(length=st.integers(1, 200), most=st.integers(1, 60))
def test_slices_cover_a_range_once(length, most):
    values, runs = list(range(length)), even_slices(length, most)
    assert [value for run in runs for value in values[run]] == values
    assert all(0 < len(values[run]) <= most for run in runs)


def test_batches_run_side_by_side_each_with_one_thread_and_the_callers_mode(two_threads):
    together = threading.Barrier(2, timeout=60)

    def work(batch):
        together.wait()
        return batch, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad(), threads_by_batch():
        assert torch.get_num_threads() == 1
        assert map_batches(work, "abcd", CPU) == [(batch, 1, False) for batch in "abcd"]
    assert torch.get_num_threads() == 2


def test_a_fault_reaches_the_caller_and_gives_back_the_threads(two_threads):
    with pytest.raises(ZeroDivisionError), threads_by_batch():
        map_batches(lambda batch: 1 / batch, [1, 0, 2], CPU)
    assert torch.get_num_threads() == 2
