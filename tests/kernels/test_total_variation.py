"""The in-place Chambolle-Pock steps, against their plain twin."""

from unittest.mock import patch

import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._kernels import ragged, total_variation
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.optim.schemes import ChambollePock, QuadraticModel, Scheme


@given(
    shape=st.sampled_from([(1, 1), (1, 5), (6, 1), (5, 4), (70, 3), (3, 4, 5), (2, 50, 2)]),
    weights=st.sampled_from([None, "of pixels", "of steps"]),
    smoothing=st.sampled_from([0.0, 0.3]),
    is_bounded=st.booleans(),
)
def test_steps_in_place_and_in_bands_equal_plain_steps(device, shape, weights, smoothing, is_bounded):
    random = torch.rand(5, *shape, generator=torch.Generator().manual_seed(len(shape))).to(device)
    anchor, gradient, curvature = 3 * random[0], random[1] - 0.5, random[2]
    model = QuadraticModel(anchor, gradient, curvature, anchor / 4 if is_bounded else None, None)
    penalty = TotalVariation(smoothing, {None: None, "of pixels": random[3], "of steps": random[3:]}[weights])
    scheme = ChambollePock(penalty, torch.tensor(0.4, device=device))
    fast = plain = scheme.start(model)
    with torch.no_grad(), patch.object(ragged, "CACHE_ELEMENTS", 1), patch.object(total_variation, "LEAST_BAND", 1):
        for round_ in range(2):
            fast, plain = scheme.advance(model, round_, fast), Scheme.advance(scheme, model, round_, plain)
    torch.testing.assert_close(fast, plain)
