import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(params=DEVICES, scope="session")
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("UNMIX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the scenes and captures in $UNMIX_DATA")
    return Path(folder).resolve()
